"""The one reader of users' arrays."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torchura._core.errors import TorchuraError, suggestion
from torchura._core.files import PathLike
from torchura._core.memory import require_memory
from torchura.io.arrays.containers import Stored, is_container, reading, variables
from torchura.io.arrays.tables import Shape, read_table

Fits = Callable[[tuple[int, ...]], bool]

_TABLES = (".csv", ".tsv", ".txt")
_MOST_LISTED = 20


@dataclass(frozen=True)
class Wanted:
    """What an array is for: the names it may go by, its layout in a table, and which shapes could be it."""

    names: Sequence[str] = ()
    layout: Shape = "matrix"
    fits: Fits = lambda shape: math.prod(shape) > 1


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
    """An array from .npy, .npz, .pt, MATLAB v5, v7 or v7.3, or CSV, with the shape that it was saved with.

    Args:
        file: The file. It is never unpickled.
        variable: The array's name, or a table's column. By default the file's only array.
        db: Whether the values are in dB; they are returned as linear powers.
        transpose: Swap the last two axes, without conjugating.
        header: For CSV, whether a first row of numbers is a header. Needed only where the file leaves that open.
        labels: Likewise, whether a first column of numbers holds row labels.
        decimal: Likewise, the decimal mark.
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
            require_memory(8 * math.prod(stored.shape), f"the array in {path}", "use a smaller one")
            with reading(path):
                values = np.array(stored.open()[(slice(None),) * len(stored.shape)])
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


def pick(path: Path, found: dict[str, Stored], wanted: Wanted, variable: str | None, fits: Fits) -> tuple[str, Stored]:
    """By the user's name, else by a customary one, else as the only array that fits."""
    if not found:
        raise TorchuraError(f"{path} holds no numeric array; objects, structs and cells are not read")
    if variable is not None:
        candidates = [variable] if variable in found else [name for name in found if name.lower() == variable.lower()]
        if not candidates:
            raise TorchuraError(f"{path} has no numeric variable '{variable}'; {suggestion(variable, found)}")
    else:
        pool = called(found, wanted.names) or list(found)
        candidates = pool if len(pool) == 1 else [name for name in pool if fits(found[name].shape)]
    if len(candidates) != 1:
        shown = listing({name: found[name] for name in candidates or found})
        trouble = "several variables that fit" if candidates else "no variable that fits"
        raise TorchuraError(f"{path} has {trouble}: {shown}; name one with the option variable (--variable)")
    return candidates[0], found[candidates[0]]


def called(found: Iterable[str], names: Sequence[str]) -> list[str]:
    """The variables that have one of these names, in any letter case; or else the fields of structs that do."""
    wanted = {name.lower() for name in names}
    outermost = [name for name in found if name.lower() in wanted]
    return outermost or [name for name in found if name.lower().rpartition(".")[2] in wanted]


def listing(found: dict[str, Stored]) -> str:
    shown = [f"{name} {list(stored.shape)}" for name, stored in found.items()][:_MOST_LISTED]
    return ", ".join(shown) + (f" and {len(found) - len(shown):,} more" if len(found) > len(shown) else "")


def is_array_file(name: str) -> bool:
    return is_container(name) or Path(name).suffix.lower() in _TABLES
