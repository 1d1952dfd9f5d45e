"""Feeding slots to a detector, on one process or on many."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any, Protocol, TypeVar

import torch
import torch.distributed as dist
from torch import nn

from torchura._core.errors import TorchuraError
from torchura.detectors.detector import Detector, fitting_batch_size
from torchura.system.slots import Slot

_Item = TypeVar("_Item")


class Slots(Protocol):
    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> Any: ...


@contextmanager
def evaluating(detector: nn.Module) -> Iterator[None]:
    """No gradients and no dropout, and every submodule's mode as it was afterwards."""
    modes = [(module, module.training) for module in detector.modules()]
    try:
        with torch.no_grad():
            detector.eval()
            yield
    finally:
        for module, mode in modes:
            module.training = mode


def batch_size_for(detector: nn.Module) -> int:
    return fitting_batch_size(detector._slot_bytes()) if isinstance(detector, Detector) else 1


def load_batch(slots: Slots, start: int, size: int, detector: nn.Module) -> Slot:
    """Up to `size` slots from `start` on, stacked, on the detector's device."""
    device = next(chain(detector.buffers(), detector.parameters()), torch.zeros(())).device
    items = [slots[index] for index in range(start, min(start + size, len(slots)))]
    return Slot(
        *((torch.stack(parts) if len(parts) > 1 else parts[0][None]).to(device) for parts in zip(*items, strict=True))
    )


def find_device(name: str | torch.device) -> torch.device:
    """A device that exists. Under torchrun, plain "cuda" is this process's own GPU."""
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise TorchuraError(f"device must be 'cpu', 'cuda' or 'cuda:N', got {name!r}")
    if device.type == "cuda":
        index = int(os.environ.get("LOCAL_RANK", 0)) if device.index is None else device.index
        if index >= (count := torch.cuda.device_count()):
            found = f"only {count}" if count else "no CUDA GPU"
            raise TorchuraError(f"device '{name}' is not available: torch {torch.__version__} finds {found}; use 'cpu'")
        return torch.device("cuda", index)
    return device


def process_layout() -> tuple[int, int]:
    """This process's rank, and the number of processes."""
    return (dist.get_rank(), dist.get_world_size()) if dist.is_available() and dist.is_initialized() else (0, 1)


def gathered(item: _Item) -> list[_Item]:
    """Every process's item, in the order of their ranks."""
    items: list[Any] = [item] * process_layout()[1]
    if len(items) > 1:
        dist.all_gather_object(items, item)
    return items
