"""What a file holds, by name: numeric arrays, and other things that may have arrays inside."""

import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

_MOST_ENTRIES = 10**6
_MOST_DEPTH = 32  # a damaged file can hold a struct that contains itself
_INDEX = re.compile(r"([({])(\d+(?:,\d+)*)([)}])")


class Stored(NamedTuple):
    """An array in a file. `open()` gives something to slice, which reads no more than it must."""

    shape: tuple[int, ...]
    open: Callable[[], Any]


class Other(NamedTuple):
    """Anything else. `members()` gives what is inside it, each with the ending of its name, such as ".Y" or "{2}"."""

    kind: str
    shape: tuple[int, ...] = ()
    members: Callable[[], "Entries"] = tuple


Entries: TypeAlias = Iterable[tuple[str, Stored | Other]]


class Variables:
    """A file's entries. Those inside structs and cells are listed only on request, as there may be very many."""

    def __init__(self, entries: Entries) -> None:
        self.arrays: dict[str, Stored] = {}
        self.others: dict[str, Other] = {}
        self._add("", entries)
        self._closed = list(self.others)

    def look_inside(self, name: str | None = None) -> None:
        """List all that is inside the variable with which `name` starts, or inside every variable."""
        root = None if name is None else re.split(r"[.({]", name)[0].lower()
        for each in [each for each in self._closed if root in (None, each.lower())]:
            self._closed.remove(each)
            self._descend(each, _MOST_DEPTH)

    def spelt(self, name: str) -> str:
        """A name as it is listed: c{1,2} as c{2} for a row of cells, and s(1).Y as s.Y for a single struct."""
        name, start = name.replace(" ", "") if _INDEX.search(name.replace(" ", "")) else name, 0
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

    def _descend(self, name: str, depth: int) -> None:
        if not depth or len(self.arrays) + len(self.others) > _MOST_ENTRIES:
            raise ValueError("its structs and cells nest too deeply, or have too many entries")
        for inner in self._add(name, self.others[name].members()):
            self._descend(inner, depth - 1)

    def _add(self, prefix: str, entries: Entries) -> list[str]:
        """Returns the names of those that are no arrays."""
        others = []
        for ending, entry in entries:
            # Names are shown in messages, and a damaged one can hold any bytes.
            name = prefix + (ending if ending.isprintable() else ascii(ending[:20]))
            if isinstance(entry, Stored):
                self.arrays[name] = entry
            else:
                self.others[name] = entry
                others.append(name)
        return others
