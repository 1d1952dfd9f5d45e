"""Feeding slots, simulated or recorded, to a detector in batches."""

from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from copy import copy
from itertools import chain
from typing import NamedTuple

import torch
from torch import nn
from torch.utils.data import Subset

from torchura._core.errors import TorchuraError, warn
from torchura.detectors.detector import Detector, as_detector, fitting_batch_size
from torchura.detectors.layers.traffic import require_sequences
from torchura.evaluation.rare.sampler import Sampler, Weighted
from torchura.evaluation.recorded import Recorded, RecordedSlots
from torchura.system.codebooks.comparison import same_codebook
from torchura.system.scenario import require_same_shape
from torchura.system.simulation.draws import Draw, Slot, receive
from torchura.system.simulation.slots import SlotDataset

# On a CPU, a larger batch spreads Python's overhead until its arrays outgrow the cache.
_CPU_BYTES, _MOST_ON_CPU = 2**25, 256
# On a GPU, the rest of the memory is for the codebook, the truth, and the error of `slot_bytes`.
_GPU_SHARE, _MOST_ON_GPU = 0.25, 1024


class Batch(NamedTuple):
    """Slots on the detector's device, and the draw that they were made from, if they were simulated."""

    slot: Slot
    draw: Draw | None
    weighted: Weighted | None = None


class Source:
    """Any slots that `evaluate` and `calibrate` take, with what is known of where they come from.

    Attributes:
        detector: The module that will decode them, as a `Detector`.
        simulator: The `SlotDataset` that they are all or part of, or None for recorded slots.
        scenario: The simulator's, or else the one that the detector assumes.
        sequence: The slots of one item.
        sampler: What draws them, with importance sampling.
    """

    sampler: Sampler | None = None

    def __init__(self, slots: Recorded, module: nn.Module, name: str = "slots") -> None:
        if not isinstance(module, nn.Module):
            raise TorchuraError(f"detector must be an nn.Module, got {type(module).__name__}")
        whole, self._indices = _unwrapped(slots)
        self.simulator = whole if isinstance(whole, SlotDataset) else None
        if self.simulator is not None:
            self.scenario = self.simulator.scenario
            self.detector = as_detector(module, self.scenario, self.simulator.codebook)
            _require_fit(self.simulator, self.detector, name)
        elif isinstance(module, Detector):
            self.scenario, self.detector = module.scenario, module
        else:
            raise TorchuraError(
                f"recorded {name} need the scenario that a detector assumes, and {type(module).__name__} has none; "
                "make it a subclass of Detector, or use a SlotDataset"
            )
        # A subclass of SlotDataset may change its slots as it hands them out, so it is read like a recording.
        self._recorded = None if type(whole) is SlotDataset else RecordedSlots(slots, self.scenario, name=name)
        self._size = len(slots if self._recorded is None else self._recorded)
        if not self._size:
            raise TorchuraError(f"{name} is empty")
        self.sequence = (self.scenario.sequence if self._recorded is None else self._recorded.sequence) or 1
        require_sequences(self.detector, self.sequence, name)

    def __len__(self) -> int:
        return self._size

    def items_in(self, slots: int) -> int:
        """How many items make a batch of about so many slots."""
        return max(1, slots // self.sequence)

    def tilt(self) -> None:
        """From now on, draw the slots by importance sampling."""
        if self.simulator is None or self._recorded is not None:
            raise TorchuraError(
                "rare draws slots of its own, so it cannot use recorded slots, or a subclass of SlotDataset; pass a "
                "SlotDataset, or leave out rare"
            )
        if self.scenario.traffic is not None:
            raise TorchuraError(
                "rare weighs slots whose codewords are independent, but this scenario has traffic; leave out rare"
            )
        self.sampler = Sampler(self.simulator)

    def batches(self, size: int, first: int = 0, stride: int = 1) -> Generator[Batch, None, None]:
        """Every `stride`-th batch from the `first` on. For a GPU, the next is drawn while this one is in use."""
        ranges = (range(start, min(start + size, len(self))) for start in range(first * size, len(self), stride * size))
        if self.detector.codebook.device.type == "cpu":
            yield from (self._deliver(self._fetch(indices)) for indices in ranges)
            return
        with ThreadPoolExecutor(1) as drawer:
            ready = None
            for indices in ranges:
                ready, previous = drawer.submit(self._fetch, indices), ready
                if previous is not None:
                    yield self._deliver(previous.result())
            if ready is not None:
                yield self._deliver(ready.result())

    def starts_like(self, other: "Source") -> bool:
        """Whether the first slots of the two are the same."""
        ours, theirs = (copy(each) for each in (self, other))
        ours.sampler = theirs.sampler = None
        first, second = (each._deliver(each._fetch(range(1))).slot.y for each in (ours, theirs))
        return first.dtype == second.dtype and first.equal(second)

    @torch.no_grad()
    def _fetch(self, indices: range) -> Draw | Slot | Weighted:
        if self._recorded is not None:
            return self._recorded.batch(indices)
        assert self.simulator is not None
        chosen = indices if self._indices is None else [self._indices[index] for index in indices]
        return self.simulator.draw(chosen) if self.sampler is None else self.sampler.draw(self.simulator, chosen)

    @torch.no_grad()
    def _deliver(self, fetched: Draw | Slot | Weighted) -> Batch:
        device = self.detector.codebook.device
        if isinstance(fetched, Slot):
            return Batch(Slot(*(part.to(device) for part in fetched)), None)
        if isinstance(fetched, Weighted):
            return self._deliver(fetched.draw)._replace(weighted=fetched)
        assert self.simulator is not None
        slot = receive(self.scenario, self.simulator.codebook, fetched)
        return Batch(Slot(*(part.to(device) for part in slot)), fetched)


def batch_size_for(detector: Detector) -> int:
    """The default for the device that the detector is on. It is a multiple of `counting_step`."""
    step, device = counting_step(detector), detector.codebook.device
    room, most = float(_CPU_BYTES), _MOST_ON_CPU
    if device.type == "cuda":
        room, most = _GPU_SHARE * torch.cuda.get_device_properties(device).total_memory, _MOST_ON_GPU
    return step * max(1, int(min(room / detector.slot_bytes(), most) // step))


def counting_step(detector: Detector) -> int:
    """After how many slots `target_errors` is checked. It is the same on every device, and so are the counts."""
    return fitting_batch_size(detector.slot_bytes())


@contextmanager
def visiting(module: nn.Module, device: torch.device | None) -> Iterator[None]:
    """Move a module for the block alone, since other detectors and datasets may share its codebook."""
    if device is None:
        yield
        return
    homes = [(part, next(chain(part.buffers(False), part.parameters(False)), None)) for part in module.modules()]
    devices = [(part, tensor.device) for part, tensor in homes if tensor is not None]
    try:
        module.to(device)
        yield
    finally:
        for part, home in devices:
            part.to(home)


def _unwrapped(slots: Recorded) -> tuple[Recorded, Sequence[int] | None]:
    """The dataset behind any nesting of `Subset`, and the indices into it; None stands for all."""
    if type(slots) is not Subset:
        return slots, None
    whole, outer = _unwrapped(slots.dataset)
    return whole, slots.indices if outer is None else [outer[index] for index in slots.indices]


def _require_fit(slots: SlotDataset, detector: Detector, name: str) -> None:
    require_same_shape(slots.scenario, detector.scenario, f"the scenarios of {name} and of the detector", taps=False)
    if not same_codebook(slots.codebook, detector.codebook):
        warn("the slots were sent with another codebook than the detector's; draw them with detector.codebook")
