"""Plain data that stands for any object, to tell later whether it is still the same."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from torchura._core.tensors import to_parts

Fingerprint: TypeAlias = dict[str, Any]

_CHUNK = 2**20  # entries at a time, so that a large codebook is never copied whole
_ROUNDING = 1e-5  # of its norm: what another processor or device may make of the same array
_MOST_ITEMS = 1000  # of one container; a longer one is known by its length and its first items


def fingerprint(value: Any) -> Fingerprint:
    """The class and the public attributes of an object and of all that it holds, by their paths.

    Parameters that are being trained count by their shape alone.
    """
    return dict(_walk("", value, set()))


def differences(stored: Fingerprint, present: Fingerprint) -> list[str]:
    """The paths at which two fingerprints disagree. A path that only one has comes from another release."""
    return [path for path, value in stored.items() if path in present and not _agree(value, present[path])]


def digest(values: Tensor) -> dict[str, Any]:
    """An array as its shape and two weighted sums. The sum of the roots also sees entries 80 dB below the rest."""
    flat = to_parts(values.detach()).flatten()
    sums, squares = torch.zeros(2, 2, dtype=torch.float64)
    for start in range(0, len(flat), _CHUNK):
        chunk = flat[start : start + _CHUNK].cpu().double().nan_to_num(0, 0, 0)
        both = torch.stack([chunk, chunk.sign() * chunk.abs().sqrt()])
        weights = torch.from_numpy(np.random.default_rng(start).random(len(chunk))) - 0.5
        sums, squares = sums + both @ (weights + weights.sign()), squares + both.square().sum(1)
    return {"shape": list(values.shape), "sums": sums.tolist(), "norms": squares.sqrt().tolist()}


def _walk(path: str, value: Any, above: set[int]) -> Iterator[tuple[str, Any]]:
    if hasattr(type(value), "_as_stored"):
        value = value._as_stored()
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        value = torch.from_numpy(value.astype(value.dtype.newbyteorder("=")))
    if value is None or isinstance(value, bool | int | float | complex | str):
        yield path, repr(value)
    elif isinstance(value, nn.Parameter) and value.requires_grad:
        yield path, f"parameter {list(value.shape)}"
    elif isinstance(value, Tensor):
        yield path, digest(value.to_dense())
    elif id(value) not in above:
        parts = _parts(value)
        yield path, f"{len(parts)} items" if isinstance(value, Mapping | list | tuple) else type(value).__qualname__
        for name, part in parts[:_MOST_ITEMS]:
            yield from _walk(f"{path}.{name}".lstrip("."), part, above | {id(value)})


def _parts(value: Any) -> list[tuple[Any, Any]]:
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(enumerate(value))
    if callable(value) and not isinstance(value, nn.Module):
        return []
    parts = dict(vars(value)) if hasattr(value, "__dict__") else {}
    if isinstance(value, nn.Module):
        stored = value.state_dict(keep_vars=True).keys()  # buffers that are not stored are derived, or caches
        parts |= {name: each for name, each in value.named_buffers(recurse=False) if name in stored}
        parts |= dict(value.named_parameters(recurse=False)) | dict(value.named_children())
        del parts["training"]
    return [(name, part) for name, part in parts.items() if not name.startswith("_")]


def _agree(stored: Any, present: Any) -> bool:
    if not (isinstance(stored, dict) and isinstance(present, dict)):
        return bool(stored == present)
    sums = zip(stored["sums"], present["sums"], stored["norms"], strict=True)
    return stored["shape"] == present["shape"] and all(
        math.isclose(old, new, rel_tol=0, abs_tol=_ROUNDING * norm) for old, new, norm in sums
    )
