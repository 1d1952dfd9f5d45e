"""Whether two scenarios are the same, and how they differ."""

from typing import Any

import numpy as np
import torch

from torchura._core.errors import TorchuraError
from torchura.io.classes import is_plain_class
from torchura.system import Scenario
from torchura.system.scenario import require_same_shape

_SAME = 1e-6  # the relative difference that single precision can leave between equal things


def differences(old: Scenario, new: Scenario) -> list[str]:
    """How two networks differ, in words. The noise level does not count, since a receiver is told it."""
    found = []
    for name in ("locations", "radio_units", "antennas", "length", "real", "codewords", "activity"):
        was, now = (_shown(getattr(each, name)) for each in (old, new))
        per_location = name in ("codewords", "activity")
        if not _same(getattr(old, name), getattr(new, name)) and not (per_location and was == now and "to" not in was):
            found.append(f"{name} ({was}, now {now})" if was != now else name)
    if old.gains.shape == new.gains.shape and not _same(old.gains, new.gains):
        gap = float((10 * (new.gains / old.gains).log10()).nan_to_num(0, torch.inf, torch.inf).abs().max())
        found.append(f"gains (by up to {gap:.3g} dB)" if gap < torch.inf else "gains (in which links exist)")
    for name in ("channel", "delays", "traffic"):
        was, now = getattr(old, name), getattr(new, name)
        if not _same(was, now):
            was, now = (repr(each) if " at 0x" not in repr(each) else type(each).__name__ for each in (was, now))
            found.append(f"{name} ({was}, now {now})" if was != now else name)
    if not found and old.geometry is not None and new.geometry is not None and not _same(old.geometry, new.geometry):
        found.append("positions")
    return found


def same_sizes(one: Scenario, other: Scenario) -> bool:
    try:
        require_same_shape(one, other, "the scenarios")
    except TorchuraError:
        return False
    return True


def _shown(value: Any) -> str:
    if not isinstance(value, torch.Tensor):
        return str(value)
    low, high = value.min().item(), value.max().item()
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, torch.Tensor | np.ndarray) and type(one) is type(other):
        ours, theirs = (torch.as_tensor(each).to(torch.complex128) for each in (one, other))
        return ours.shape == theirs.shape and torch.allclose(ours, theirs, rtol=_SAME, atol=0)
    if type(one) is not type(other):
        return False
    if isinstance(one, list | tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, dict):
        return all(_same(one[key], other[key]) for key in one.keys() & other.keys())
    if is_plain_class(type(one)):
        public = [{name: item for name, item in vars(each).items() if name[0] != "_"} for each in (one, other)]
        return _same(*public)
    return bool(one == other)
