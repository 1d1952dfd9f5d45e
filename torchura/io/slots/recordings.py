"""Recorded slots from a file: the received signal, and for evaluation or training what was really sent."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.checks import as_tensor
from torchura._core.errors import TorchuraError, warn
from torchura._core.files import PathLike, check_version
from torchura._core.memory import require_memory
from torchura._core.tensors import signal_dtype
from torchura.io.arrays.containers import is_container, reading, variables
from torchura.io.arrays.reader import Wanted, listing, pick
from torchura.io.arrays.variables import STACKED, Stored, Variables, whole_array
from torchura.io.slots.datasets import VERSION
from torchura.io.slots.layout import SlotAxis, find_layout, possible_layouts
from torchura.system.scenario import Scenario


class _Part(NamedTuple):
    """One of a slot's arrays: the names that it usually has in a file, what a row is, and the axes of one slot."""

    names: tuple[str, ...]
    row: str
    axes: str
    shape: tuple[int, int]


def _parts(scenario: Scenario) -> dict[str, _Part]:
    rows, antennas = scenario.total_codewords, scenario.total_antennas
    return {
        "y": _Part(("Y",), "symbol", "[length, antennas]", (scenario.length, antennas)),
        "x": _Part(
            ("X", "H", "channels"),
            "codeword",
            "[codewords, taps × antennas]" if scenario.taps > 1 else "[codewords, antennas]",
            (rows, scenario.columns),
        ),
        "active": _Part(("active", "labels", "support", "A"), "codeword", "[codewords, 1]", (rows, 1)),
    }


class Recording:
    """One array of slots in an open file.

    Attributes:
        single: Whether the file has no slot axis.
        size: The number of slots.
    """

    def __init__(
        self, path: Path, name: str, stored: Stored, part: _Part, transpose: bool, side: SlotAxis | None
    ) -> None:
        side = "first" if stored.stacked else side
        self.layout = find_layout(f"{name} in {path}", stored.shape, part.shape, part.axes, transpose, side)
        self.path, self.name, self._row_name = path, name, part.row
        self.single, self.size = self.layout.axis is None, self.layout.slots
        with reading(path):
            self._values = stored.open()

    def read(self, start: int, count: int, dtype: torch.dtype) -> Tensor:
        """Up to `count` slots from `start` on, as [count, rows, columns]."""
        with reading(self.path):
            values = self.layout.take(self._values, start, count)
        batch = as_tensor(str(self.path), values)
        if batch.is_complex() and not dtype.is_complex:
            if batch.imag.any():
                raise TorchuraError(f"{self.path} holds complex values in {self.name}, where real ones are needed")
            batch = batch.real
        if dtype.is_complex and not batch.is_complex() and batch.any():  # MATLAB stores zeros as real
            raise TorchuraError(
                f"{self.path} holds real values in {self.name}, but the scenario is complex; either the imaginary "
                "part was lost when it was saved, or the scenario needs real: true"
            )
        batch = batch.to(dtype).contiguous()
        if not batch.isfinite().all():
            slot, row, antenna = (~batch.isfinite()).nonzero()[0].tolist()
            raise TorchuraError(
                f"{self.path} holds NaN or infinity in slot {start + slot}, {self._row_name} {row}, "
                f"antenna {antenna} of {self.name}"
            )
        return batch


@contextmanager
def open_recording(
    file: PathLike, scenario: Scenario, variable: str | None, slot_axis: SlotAxis | None, transpose: bool
) -> Iterator[Recording]:
    """The received signal of a file, to be read a batch at a time."""
    path, part = Path(file), _parts(scenario)["y"]
    with variables(path) as found:
        slot_axis = _simulated_slot_axis(path, found) or slot_axis

        def fits(shape: tuple[int, ...]) -> bool:
            return bool(possible_layouts(shape, part.shape, transpose, slot_axis))

        name, stored = pick(path, found, Wanted(part.names, in_slots=True), variable, fits)
        yield Recording(path, name, stored, part, transpose, slot_axis)


def _simulated_slot_axis(path: Path, found: Variables) -> SlotAxis | None:
    """The files of `torchura simulate` say where their slot axis is, and which version of that format they are."""
    numbers = [found.arrays.get(name) for name in ("version", "slot_axis")]
    if "format" not in found.others or not all(each and math.prod(each.shape) == 1 for each in numbers):
        return None
    with reading(path):
        version, axis = (int(whole_array(each).item()) for each in numbers if each)
    check_version(version, "slots", VERSION, path)
    return "last" if axis else "first"


@dataclass(frozen=True, kw_only=True)
class LabelledFile:
    """Where recorded slots and their truth are. Each of `y`, `x` and `active` is a variable, or a file of its own.

    Attributes:
        file: A .npz, .pt, .h5 or .mat file; or a .npy file that holds y alone.
        y: The received signal. By default the variable Y, or the only one that fits.
        x: The true channels, which may be absent. By default X, H or channels. Rows of idle codewords are ignored.
        active: Which codewords were sent, as 0 and 1. By default active, labels, support or A; or else the rows of
            x that are not zero.
        slot_axis: Where the slot axis is, if the sizes leave that open.
        transpose: Whether each slot of y and x is stored with its antennas first.
    """

    file: str
    y: str | None = None
    x: str | None = None
    active: str | None = None
    slot_axis: SlotAxis | None = None
    transpose: bool = False

    def read(
        self, scenario: Scenario, precision: torch.dtype = torch.float32, *, need_labels: bool = True
    ) -> tuple[Tensor, ...]:
        """(Y, X, active), or (Y, active) if there are no channels, each with the slot axis first.

        A file with neither gives (Y,), unless `need_labels` makes that an error.
        """
        dtype = signal_dtype(precision, scenario.real)
        file, variable = self._source(self.y)
        with open_recording(file, scenario, variable, self.slot_axis, self.transpose) as recording:
            y = _whole(recording, dtype)
        x = self._truth(self.x, _parts(scenario)["x"], recording, dtype)
        labels = self._truth(self.active, _parts(scenario)["active"], recording, torch.float32)
        if labels is None:
            if x is not None and not x.any(-1).all():  # with no row of zeros it is H, which says nothing of activity
                return y, x, x.any(-1)
            self._explain_no_labels(_parts(scenario)["active"], recording, need_labels, x is not None)
            return (y,)
        if not ((labels == 0) | (labels == 1)).all():
            raise TorchuraError(f"the labels of {self.file} must be 0 or 1 for each codeword, not indices or scores")
        active = labels[..., 0].bool()
        # Most simulators store the channels H of all users, sending or not: X = diag(active) H.
        return (y, active) if x is None else (y, x.masked_fill_(~active[..., None], 0), active)

    def _explain_no_labels(self, part: _Part, signal: Recording, needed: bool, has_channels: bool) -> None:
        """A truth that cannot be used must not be passed over in silence."""
        with variables(Path(self.file)) as found:
            why = ", as its channels have no row of zeros and so are those of all users" * has_channels
            trouble = f"{self.file} does not say which codewords were sent{why}"
            way_out = "call the labels 'active', or name their variable or file with the option active"
            if needed:
                raise TorchuraError(f"{trouble}: it holds {listing(found)}; {way_out}")
            others = (each for name, each in found.arrays.items() if name != signal.name)
            if has_channels or any(_goes_with(signal, each.shape, part, False) for each in others):
                warn(f"{trouble}, so Y is used alone. It holds {listing(found)}; to use a truth, {way_out}")

    def _source(self, given: str | None) -> tuple[Path, str | None]:
        return (Path(given), None) if given and is_container(given) else (Path(self.file), given)

    def _truth(self, given: str | None, part: _Part, signal: Recording, dtype: torch.dtype) -> Tensor | None:
        """An array that goes with the signal. It is never guessed by its shape, as an estimate would fit too."""
        path, variable = self._source(given)
        with variables(path) as found:
            if given is None:
                # Beside runs(2).Y, look for runs(2).X.
                with reading(path):
                    found.find(signal.name)
                holder = signal.name[: signal.name.rfind(".") + 1]
                rows = {(signal.size,), (signal.size, 1), (1, signal.size)}
                cells = [name for name, each in found.others.items() if each.kind in STACKED and each.shape in rows]
                by_lower_case = {name.lower(): name for name in (*found.arrays, *cells) if name != signal.name}
                spellings = [(prefix + each).lower() for prefix in (holder, "") for each in part.names]
                names = [by_lower_case[each] for each in spellings if each in by_lower_case]
                if not names or path.suffix.lower() == ".npy":
                    return None
                variable = names[0]
            transpose = self.transpose and part.shape[1] > 1
            fits = partial(_goes_with, signal, part=part, transpose=transpose)
            name, stored = pick(path, found, Wanted(part.names), variable, fits)
            layouts = possible_layouts(stored.shape, part.shape, transpose, None)
            like_the_signal: SlotAxis = "last" if signal.layout.axis else "first"
            side = (self.slot_axis or like_the_signal) if len(layouts) > 1 else None
            truth = Recording(path, name, stored, part, transpose, side)
            if truth.size != signal.size:
                raise TorchuraError(f"{name} in {path} has {truth.size:,} slots, but the signal has {signal.size:,}")
            return _whole(truth, dtype)


def _goes_with(signal: Recording, shape: tuple[int, ...], part: _Part, transpose: bool) -> bool:
    return any(each.slots == signal.size for each in possible_layouts(shape, part.shape, transpose, None))


def _whole(recording: Recording, dtype: torch.dtype) -> Tensor:
    size = math.prod(recording.layout.stored) * dtype.itemsize
    require_memory(3 * size, f"reading {recording.name} of {recording.path}", "split it into smaller files")
    return recording.read(0, recording.size, dtype)
