"""Where the slots lie in a stored array. NumPy users put the slot axis first, and MATLAB users put it last."""

import math
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from torchura._core.errors import TorchuraError

SlotAxis: TypeAlias = Literal["first", "last"]


class Layout(NamedTuple):
    """An array of shape `stored` as slots of shape `slot`. `axis` is None if it is one slot."""

    stored: tuple[int, ...]
    slot: tuple[int, int]
    axis: int | None
    transpose: bool

    @property
    def slots(self) -> int:
        return 1 if self.axis is None else self.stored[self.axis]

    def take(self, values: Any, start: int, count: int) -> np.ndarray:
        """Up to `count` slots from `start` on, as [count, *slot]. Only those are read from `values`."""
        index = [slice(None)] * len(self.stored)
        if self.axis is not None:
            index[self.axis] = slice(start, min(start + count, self.slots))
        batch = np.moveaxis(np.array(values[tuple(index)]), self.axis or 0, 0)
        if self.transpose:
            return batch.reshape(-1, *self.slot[::-1]).swapaxes(1, 2)
        return batch.reshape(-1, *self.slot)


def possible_layouts(
    stored: tuple[int, ...], slot: tuple[int, int], transpose: bool, side: SlotAxis | None
) -> list[Layout]:
    """Every way to read the array. A slot of one column, as from a single antenna, may lack that axis."""
    forms: list[tuple[int, ...]] = [slot[::-1] if transpose else slot]
    if slot[1] == 1:
        forms.append(slot[:1])
    if stored in forms:
        return [Layout(stored, slot, None, transpose)]
    axes = []
    if math.prod(stored) and side != "last" and stored[1:] in forms:
        axes.append(0)
    if math.prod(stored) and side != "first" and stored[:-1] in forms:
        axes.append(len(stored) - 1)
    return [Layout(stored, slot, axis, transpose) for axis in axes]


def find_layout(
    what: str, stored: tuple[int, ...], slot: tuple[int, int], axes: str, transpose: bool, side: SlotAxis | None
) -> Layout:
    """The only way to read the array `what`, or an error that names the option which settles it."""
    layouts = possible_layouts(stored, slot, transpose, side)
    if len(layouts) > 1:
        raise TorchuraError(
            f"{what} has shape {list(stored)}, so its slot axis is ambiguous; say --slot-axis first or --slot-axis last"
        )
    if not layouts:
        swapped = f"; its two axes look swapped, which {'dropping ' * transpose}--transpose settles"
        raise TorchuraError(
            f"{what} has shape {list(stored)}, but a slot is {axes} = {list(slot)}, with any slot axis "
            f"{side or 'first or last'}{swapped if possible_layouts(stored, slot, not transpose, side) else ''}"
        )
    return layouts[0]
