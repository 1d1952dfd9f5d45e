"""The one reader of users' arrays."""

import difflib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torchura._core.errors import TorchuraError
from torchura._core.files import PathLike
from torchura._core.memory import require_memory
from torchura.io.arrays.columns import Shape
from torchura.io.arrays.containers import is_container, reading, variables
from torchura.io.arrays.tables import read_table
from torchura.io.arrays.variables import Fits, Stored, Variables, whole_array

_TABLES = (".csv", ".tsv", ".txt")
_MOST_LISTED = 20
_CONVERT = "save the numbers as a plain array (in MATLAB, table2array or double gives one)"


@dataclass(frozen=True)
class Wanted:
    """What an array is for: the names it may go by, its layout in a table, which shapes could be it, and
    whether it is a series of slots.
    """

    names: Sequence[str] = ()
    layout: Shape = "matrix"
    fits: Fits = lambda shape: math.prod(shape) > 1
    in_slots: bool = False


def read_array(
    file: PathLike,
    *,
    variable: str | None = None,
    db: bool | None = None,
    transpose: bool = False,
    header: bool | None = None,
    labels: bool | None = None,
    decimal: Literal[".", ","] | None = None,
) -> np.ndarray:
    """An array from .npy, .npz, .pt, HDF5, MATLAB's .mat or CSV, with the shape and type that it was saved with.

    A CSV file may be in UTF-8, UTF-16, UTF-32 or a legacy code page, with commas, semicolons, tabs or spaces. It may
    have decimal commas, title lines, a header, blank rows, row labels in the first or the last column, and columns of
    notes, which need a title if they stand between the numbers. If it can be read in two ways, the error names the
    option that settles it. Values in dB leave out the columns of a position, such as x and y.

    MATLAB files of versions 4 to 7.3 give the class that they declare, `bool` for logical values, and a dense matrix
    for a sparse one. Strings, tables and other objects are skipped. Without a `variable`, structs and cells of up to
    1,000 elements are searched. In HDF5, records of two numbers called real and imag, re and im, r and i, or I and Q
    are complex. HDF5, and so version 7.3, has no checksums: rare damage to its index can hang the HDF5 library.

    Args:
        file: The file. It is never unpickled.
        variable: The array's name, or a table's column. By default the file's only array. Inside structs and cells
            it is named as in MATLAB: "results.Y", "runs(2).Y" or "slots{3}"; in HDF5 also "results/Y". A row or
            column of cells that hold arrays of one shape is read as one array, with the cells along the first axis.
        db: Whether the values are in dB; they are returned as linear powers.
        transpose: Swap the last two axes, without conjugating.
        header: For CSV, whether a first row of numbers is a header. Needed only where the file leaves that open.
        labels: Likewise, whether a first column of numbers holds row labels.
        decimal: Likewise, the decimal mark.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pathlib.Path(folder, "gains.csv").write_text("place;RU 1;RU 2\\nhall;0;-10\\nyard;-20;0")
        ...     ura.read_array(f"{folder}/gains.csv", db=True).tolist()
        [[1.0, 0.1], [0.01, 1.0]]
    """
    return read_wanted(Wanted(), file, variable, db, transpose, header=header, labels=labels, decimal=decimal)


def read_wanted(
    wanted: Wanted,
    file: PathLike,
    variable: str | None = None,
    db: bool | None = None,
    transpose: bool = False,
    **dialect: Any,
) -> np.ndarray:
    """`read_array` for a caller that knows what the array is for."""
    path = Path(file)
    if path.suffix.lower() in _TABLES:
        layout, names = ("vector", [variable]) if variable else (wanted.layout, wanted.names)
        values = read_table(path, layout, names, db=db, **dialect)
        if layout == "vector" and min(values.shape) > 1:
            raise TorchuraError(
                f"{path} must have one row, one column, or a column called {names[0]}; it is {list(values.shape)}"
            )
    else:
        with variables(path) as found:
            _, stored = pick(path, found, wanted, variable, lambda shape: wanted.fits(swapped(shape, transpose)))
            require_memory(16 * math.prod(stored.shape), f"the array in {path}", "use a smaller one")
            with reading(path):
                values = whole_array(stored)
    if db:
        if np.iscomplexobj(values):
            raise TorchuraError(f"{path} holds complex values, which cannot be in dB")
        with np.errstate(over="ignore"):
            values = 10 ** (values.astype(np.float64) / 10)
    if not np.isfinite(values).all():
        raise TorchuraError(f"{path} holds NaN or infinity at index {np.argwhere(~np.isfinite(values))[0].tolist()}")
    return values.swapaxes(-2, -1) if transpose and values.ndim > 1 else values


def swapped(shape: tuple[int, ...], transpose: bool) -> tuple[int, ...]:
    return (*shape[:-2], *shape[-2:][::-1]) if transpose else shape


def pick(path: Path, found: Variables, wanted: Wanted, variable: str | None, fits: Fits) -> tuple[str, Stored]:
    """By the user's name, else by a customary one, else as the only array that fits.

    Structs and cells are searched only if nothing outside them will do.
    """
    with reading(path):
        if variable is not None:
            return _named(path, found, variable)
        names = _candidates(found, wanted, fits)
        if wanted.in_slots and names and not found.arrays[names[0]].stacked:
            # A cell of slots with a faulty one must be reported, and not give those that are whole.
            cell = names[0].rpartition("{")[0] if names[0].endswith("}") else None
            if cell and (len(names) > 1 or called([cell], wanted.names)):
                return _named(path, found, cell)
    if not found.arrays:
        unread = f", only {listing(found)}; text and objects are not read, so {_CONVERT}" if found.others else ""
        raise TorchuraError(f"{path} holds no numeric array{unread}")
    if len(names) != 1:
        trouble = "several variables that fit" if names else "no variable that fits"
        raise TorchuraError(
            f"{path} has {trouble}: {listing(found, names)}; name one with the option variable (--variable)"
        )
    return names[0], found.arrays[names[0]]


def _candidates(found: Variables, wanted: Wanted, fits: Fits) -> list[str]:
    def best() -> list[str]:
        for name in called(found.others, wanted.names):
            found.stack(name, fits)
        customary = called(found.arrays, wanted.names)
        fitting = [name for name in customary or found.arrays if fits(found.arrays[name].shape)]
        return customary if len(customary) == 1 else fitting

    outermost = list(found.arrays)
    if names := best():
        return names
    found.search()
    if not called([*found.arrays, *found.others], wanted.names):
        for name in found.others:
            found.stack(name, fits)
    names = best()
    # The cells of a stack are not candidates beside it.
    stacks = tuple(name + mark for name in names if found.arrays[name].stacked for mark in ".{")
    names = [name for name in names if not name.startswith(stacks)]
    return names or next((pool for pool in (outermost, list(found.arrays)) if len(pool) == 1), [])


def _named(path: Path, found: Variables, variable: str) -> tuple[str, Stored]:
    variable = found.find(variable)
    for name in found.others:
        if name.lower() == variable.lower() and variable not in found.arrays:
            try:
                found.stack(name)
            except TorchuraError as error:
                raise TorchuraError(f"{name} in {path} is no stack of equal arrays: {error}") from None
    names = [variable] if variable in found.arrays else [n for n in found.arrays if n.lower() == variable.lower()]
    if len(names) == 1:
        return names[0], found.arrays[names[0]]
    if variable in found.others:
        found.search(variable)
        what = f"{variable} in {path} is a {found.others[variable].kind}, not a numeric array"
        inside = [name for name in found.arrays if name.startswith(tuple(variable + mark for mark in ".({"))]
        way_out = f"name one inside it: {listing(found, inside)}" if inside else _CONVERT
        raise TorchuraError(f"{what}; {way_out}")
    found.search()
    near = called(found.arrays, [variable.rpartition(".")[2]]) or difflib.get_close_matches(variable, found.arrays, 1)
    guess = f" did you mean '{near[0]}'?" if near else ""
    root = variable.partition(".")[0].lower()
    ordered = sorted(found.arrays, key=lambda name: not name.lower().startswith(root))  # the struct's own fields first
    held = listing(found, ordered) or "nothing"
    raise TorchuraError(f"{path} has no numeric variable '{variable}';{guess} it holds {held}")


def called(found: Iterable[str], names: Sequence[str]) -> list[str]:
    """The variables that have one of these names, in any letter case; or else the fields of structs that do."""
    wanted = {name.lower() for name in names}
    outermost = [name for name in found if name.lower() in wanted]
    return outermost or [name for name in found if name.lower().rpartition(".")[2] in wanted]


def listing(found: Variables, names: Sequence[str] = ()) -> str:
    """These arrays with their shapes, or all of them."""
    arrays = [f"{name} {list(found.arrays[name].shape)}" for name in names or found.arrays]
    return _shortened(arrays or [f"{name} ({other.kind})" for name, other in found.others.items()])


def _shortened(items: list[str]) -> str:
    rest = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {rest:,} more" if rest > 0 else "")


def is_array_file(name: str) -> bool:
    return is_container(name) or Path(name).suffix.lower() in _TABLES
