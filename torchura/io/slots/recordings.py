"""Received slots from a file, a batch at a time."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchura._core.checks import as_tensor
from torchura._core.errors import TorchuraError
from torchura._core.files import PathLike
from torchura.io.arrays.containers import Stored, reading, variables
from torchura.io.arrays.reader import Wanted, pick, swapped
from torchura.system.scenario import Scenario

SlotAxis: TypeAlias = Literal["first", "last"]


class Recording:
    """Slots in an open file. `single` says whether the file has no slot axis."""

    def __init__(self, path: Path, stored: Stored, axis: int | None, transpose: bool, real: bool) -> None:
        self._path, self._axis, self._transpose, self._real = path, axis, transpose, real
        self.single, self.size = axis is None, 1 if axis is None else stored.shape[axis]
        with reading(path):
            self._values = stored.open()

    def read(self, start: int, count: int, dtype: torch.dtype) -> Tensor:
        """Up to `count` slots from `start` on, as [count, L, F]."""
        index = [slice(None)] * (2 if self._axis is None else 3)
        if self._axis is not None:
            index[self._axis] = slice(start, min(start + count, self.size))
        with reading(self._path):
            values = np.array(self._values[tuple(index)])
        y = as_tensor(str(self._path), values[None] if self._axis is None else np.moveaxis(values, self._axis, 0))
        if y.is_complex() and self._real and not y.imag.any():
            y = y.real
        if y.is_complex() and self._real:
            raise TorchuraError(f"{self._path} holds complex values, but the scenario is real")
        if not y.is_complex() and not self._real:
            raise TorchuraError(
                f"{self._path} holds real values, but the scenario is complex; either the imaginary part was lost "
                "when it was saved, or the scenario needs real: true"
            )
        y = (y.mT if self._transpose else y).to(dtype).contiguous()
        if not y.isfinite().all():
            slot, symbol, antenna = (~y.isfinite()).nonzero()[0].tolist()
            raise TorchuraError(
                f"{self._path} holds NaN or infinity in slot {start + slot}, symbol {symbol}, antenna {antenna}"
            )
        return y


@contextmanager
def open_recording(
    file: PathLike, scenario: Scenario, variable: str | None, slot_axis: SlotAxis | None, transpose: bool
) -> Iterator[Recording]:
    path, slot = Path(file), (scenario.length, scenario.total_antennas)
    with variables(path) as found:
        expected = swapped(slot, transpose)
        name, stored = pick(
            path, found, Wanted(["Y"]), variable, lambda shape: bool(_slot_axes(shape, expected, slot_axis))
        )
        axes, shape = _slot_axes(stored.shape, expected, slot_axis), list(stored.shape)
        if not axes:
            flipped = _slot_axes(stored.shape, expected[::-1], slot_axis)
            hint = (
                f"; its symbols and antennas look swapped, which {'dropping ' * transpose}--transpose settles"
                * bool(flipped)
            )
            where = "first or last" if slot_axis is None else slot_axis
            raise TorchuraError(
                f"{name} in {path} has shape {shape}, but a slot is [length, antennas] = {list(slot)}, "
                f"with any slot axis {where}{hint}"
            )
        if len(axes) > 1:
            raise TorchuraError(
                f"{name} in {path} has shape {shape}, so its slot axis is ambiguous; "
                "say --slot-axis first or --slot-axis last"
            )
        yield Recording(path, stored, axes[0], transpose, scenario.real)


def _slot_axes(shape: tuple[int, ...], slot: tuple[int, ...], given: SlotAxis | None) -> list[int | None]:
    """Every place where the slot axis could be; None for an array that is one slot."""
    if shape == slot:
        return [None]
    if len(shape) != 3 or not math.prod(shape):
        return []
    first, last = shape[1:] == slot and given != "last", shape[:2] == slot and given != "first"
    return [axis for axis, possible in ((0, first), (2, last)) if possible]
