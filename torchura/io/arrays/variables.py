"""What a file holds, by name: numeric arrays, and other things that may have arrays inside."""

import math
import re
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from torchura._core.errors import TorchuraError

STACKED = ("cell", "list", "tuple")  # the kinds whose elements may be the slots

_MOST_MEMBERS = 10**6  # of a struct or cell that was asked for by name
# A search passes over larger ones, and gives up at a depth, since a damaged struct can contain itself.
_MOST_SEARCHED, _MOST_ENTRIES, _MOST_DEPTH = 1000, 20_000, 32
_BEST_COMPRESSION, _HARMLESS_BYTES = 2000, 2**24  # deflate cannot exceed 1,032 to one
_INDEX = re.compile(r"([({])(\d+(?:,\d+)*)([)}])")


class Stored(NamedTuple):
    """An array in a file. `open()` gives something to slice, which reads no more than it must.

    If it is `stacked`, its first axis runs over the elements of a cell or a list.
    """

    shape: tuple[int, ...]
    open: Callable[[], Any]
    stacked: bool = False


class Other(NamedTuple):
    """Anything else. `members()` yields what is inside it, each with the ending of its name, such as ".Y" or "{2}"."""

    kind: str
    shape: tuple[int, ...] = ()
    members: Callable[[], "Entries"] = tuple


Entries: TypeAlias = Iterable[tuple[str, Stored | Other]]
Fits: TypeAlias = Callable[[tuple[int, ...]], bool]


def require_backed(declared: int, stored: int) -> None:
    """Refuse an array of `declared` bytes that cannot have been compressed to `stored` ones."""
    if declared > _HARMLESS_BYTES + _BEST_COMPRESSION * stored:
        raise ValueError(f"an array declares {declared:,} bytes, but only {stored:,} are stored")


class Variables:
    """A file's entries. Those inside structs and cells are listed only on request, as there may be very many."""

    def __init__(self, entries: Entries) -> None:
        self.arrays: dict[str, Stored] = {}
        self.others: dict[str, Other] = {}
        self._closed: dict[str, Other] = {}
        self._add("", entries)

    def find(self, name: str) -> str:
        """List the structs and cells on the way to `name`. Returns the name as it is listed."""
        if name in self.arrays:
            return name
        name = name.replace(" ", "") if _INDEX.search(name.replace(" ", "")) else name.strip("/").replace("/", ".")
        while True:
            name = self._spelt(name)
            starts = {name[: mark.start()].lower() for mark in re.finditer(r"[.({]", name)}
            if not (holders := [each for each in self._closed if each.lower() in starts]):
                return name
            for holder in holders:
                self._open(holder, _MOST_MEMBERS)

    def search(self, start: str = "") -> None:
        """List what is inside the smaller structs and cells whose names begin with `start`.

        It goes a level at a time, because a compressed variable can only be read forwards.
        """
        for _ in range(_MOST_DEPTH):
            for name, holder in list(self._closed.items()):
                room = _MOST_ENTRIES - len(self.arrays) - len(self.others)
                if room > 0 and name.startswith(start) and math.prod(holder.shape) <= _MOST_SEARCHED:
                    self._open(name, room)

    def stack(self, name: str, fits: Fits | None = None) -> None:
        """List a row or column of cells as one array, if its cells are arrays of one shape, and that shape `fits`.

        Without `fits` it was asked for by name, and a cell unlike the first is an error.
        """
        holder, parts = self.others[name], list[Stored]()
        if holder.kind not in STACKED or math.prod(holder.shape) != max(holder.shape, default=0):
            return
        for ending, part in holder.members():
            if not parts and not (isinstance(part, Stored) and (fits is None or fits(part.shape))):
                return
            if not isinstance(part, Stored) or (parts and part.shape != parts[0].shape):
                if fits is not None:
                    return
                what = list(part.shape) if isinstance(part, Stored) else f"a {part.kind}"
                raise TorchuraError(f"{name}{ending} is {what}, unlike the {list(parts[0].shape)} of those before it")
            parts.append(part)
        if parts and (fits is None or len(parts) > 1):
            shape = parts[0].shape
            shape = shape[1:] if len(shape) == 2 and shape[0] == 1 else shape  # rows stack to a matrix
            self.arrays[name] = Stored((len(parts), *shape), partial(_Stack, parts, shape), stacked=True)

    def _spelt(self, name: str) -> str:
        """c{1,2} as c{2} for a row of cells, and s(1).Y as s.Y for a single struct."""
        start = 0
        while match := _INDEX.search(name, start):
            head, holder = name[: match.start()], self.others.get(name[: match.start()])
            index = [int(each) - 1 for each in match[2].split(",")]
            if holder is None or len(index) not in (1, len(holder.shape)):
                break
            if len(index) > 1:
                if not all(0 <= each < size for each, size in zip(index, holder.shape, strict=True)):
                    break
                index = [int(np.ravel_multi_index(index, holder.shape, order="F"))]
            single = match[1] == "(" and index == [0] and np.prod(holder.shape) == 1
            head += "" if single else f"{match[1]}{index[0] + 1}{match[3]}"
            name, start = head + name[match.end() :], len(head)
        return name

    def _open(self, name: str, most: int) -> None:
        self._add(name, islice(self._closed.pop(name).members(), most))

    def _add(self, prefix: str, entries: Entries) -> None:
        for ending, entry in entries:
            # Names are shown in messages, and a damaged one can hold any bytes.
            name = prefix + (ending if ending.isprintable() else ascii(ending[:20]))
            if isinstance(entry, Stored):
                self.arrays[name] = entry
            else:
                self.others[name] = self._closed[name] = entry


class _Stack:
    """Arrays of one shape, read as they are sliced along a new first axis."""

    def __init__(self, parts: list[Stored], shape: tuple[int, ...]) -> None:
        self._parts, self._shape = parts, shape

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.stack([whole_array(part).reshape(self._shape)[index[1:]] for part in self._parts[index[0]]])


def whole_array(stored: Stored) -> np.ndarray:
    return np.array(stored.open()[(slice(None),) * len(stored.shape)])
