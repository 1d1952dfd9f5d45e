"""MATLAB's formats 5, 6 and 7: a header, then tagged elements, each perhaps compressed.

SciPy reads these too. But it cannot list a file that holds a string or a table, offers MATLAB's internal bytes as
an array, and crashes the interpreter on a damaged type code.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from torchura._core.memory import require_memory
from torchura.io.arrays.matlab.values import as_declared, dense, element
from torchura.io.arrays.variables import Entries, Other, Stored

HEADER_BYTES = 128

_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8", 16: "u1"}
_CLASSES = (
    {1: "cell", 2: "struct", 3: "object", 4: "char", 5: "sparse", 6: "double", 7: "single"}
    | {8: "int8", 9: "uint8", 10: "int16", 11: "uint16", 12: "int32", 13: "uint32", 14: "int64", 15: "uint64"}
    | {16: "function_handle", 17: "opaque"}
)
_NOT_NUMBERS = ("object", "char", "function_handle")
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_CHUNK_BYTES = 2**20


class _Variable(NamedTuple):
    """Where in the file a variable lies, after its own tag."""

    path: Path
    order: str
    start: int
    size: int
    compressed: bool


class _Reader:
    """The bytes of one variable, read forwards. Positions count uncompressed bytes."""

    def __init__(self, file: BinaryIO, variable: _Variable) -> None:
        self.variable, self.position = variable, 0
        self._file, self._left = file, variable.size
        self._inflater = zlib.decompressobj() if variable.compressed else None
        file.seek(variable.start)

    def read(self, count: int) -> bytearray:
        data = bytearray()
        while len(data) < count:
            if not (chunk := self._next(min(count - len(data), _CHUNK_BYTES))):
                raise ValueError("a variable ends too early")
            data += chunk
        self.position += count
        return data

    def skip_to(self, position: int) -> None:
        if position < self.position:
            raise ValueError("a variable has a wrong size")
        if self._inflater is None:
            self._file.seek(position - self.position, 1)
            self._left, self.position = self.variable.size - position, position
        while self.position < position:
            self.read(min(position - self.position, _CHUNK_BYTES))

    def verify(self) -> None:
        """The checksum of a compressed variable is at its end."""
        while self._inflater is not None and self._next(_CHUNK_BYTES):
            pass

    def tag(self) -> tuple[int, int]:
        """An element's type code and its size in bytes."""
        return struct.unpack(f"{self.variable.order}II", self._tag_bytes())

    def numbers(self) -> np.ndarray:
        """The next element, flat, in the type in which it is stored."""
        tag = self._tag_bytes()
        code, size = struct.unpack(f"{self.variable.order}II", tag)
        if code & 0xFFFF not in _DATA_TYPES:
            raise ValueError("a variable has an unknown data type")
        inside_the_tag = code >> 16  # the size, if it is at most four bytes
        data = tag[4 : 4 + inside_the_tag] if inside_the_tag else self.read(size)
        return np.frombuffer(data, self.variable.order + _DATA_TYPES[code & 0xFFFF])

    def text(self) -> str:
        return self.numbers().tobytes().decode("utf-8", "replace")

    def _tag_bytes(self) -> bytearray:
        self.skip_to(self.position + -self.position % 8)  # elements start at multiples of eight bytes
        return self.read(8)

    def _next(self, most: int) -> bytes:
        if self._inflater is None:
            return self._raw(most)
        while not self._inflater.eof:
            pending = self._inflater.unconsumed_tail or self._raw(_CHUNK_BYTES // 16)
            if (chunk := self._inflater.decompress(pending, most)) or not pending:
                return chunk
        return b""

    def _raw(self, most: int) -> bytes:
        data = self._file.read(max(0, min(most, self._left)))
        self._left -= len(data)
        return data


@contextmanager
def _reading(variable: _Variable, position: int) -> Iterator[_Reader]:
    with variable.path.open("rb") as file:
        reader = _Reader(file, variable)
        reader.skip_to(position)
        yield reader


def entries(path: Path) -> Entries:
    found, end = [], path.stat().st_size
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(HEADER_BYTES)[HEADER_BYTES - 2 :])
        if order is None:
            raise ValueError("it has no MATLAB header")
        start = HEADER_BYTES
        while start < end:
            file.seek(start)
            code, size = struct.unpack(f"{order}II", file.read(8))
            if code not in (_MATRIX, _COMPRESSED) or start + 8 + size > end:
                raise ValueError("a variable is cut off")
            reader = _Reader(file, _Variable(path, order, start + 8, size, code == _COMPRESSED))
            if code == _COMPRESSED:
                reader.tag()
            name, entry = _entry(reader, nested=False) if size else ("", Other("empty"))
            if name:  # MATLAB keeps the content of its objects in a variable without a name
                found.append((name, entry))
            start += 8 + size
    return found


def _entry(reader: _Reader, nested: bool) -> tuple[str, Stored | Other]:
    """The matrix that starts here. Inside a struct, containers are listed at once, so that all is read only once."""
    flags = int(reader.numbers()[0])
    kind = _CLASSES.get(flags & 0xFF)
    if kind is None:
        raise ValueError("a variable has an unknown class")
    if kind == "opaque":  # a string, table, date, map or other object
        name, _, kind = reader.text(), reader.text(), reader.text()
        return name, Other(kind if kind.isprintable() else "object")
    shape, name = tuple(reader.numbers().tolist()), reader.text()
    if kind in _NOT_NUMBERS:
        return name, Other(kind, shape)
    if kind not in ("cell", "struct"):
        return name, Stored(shape, partial(_array, reader.variable, reader.position, kind, flags, shape))
    if nested:
        return name, Other(kind, shape, _members(reader, kind, shape).copy)
    variable, position = reader.variable, reader.position

    def members() -> Entries:
        with _reading(variable, position) as inside:
            return _members(inside, kind, shape)

    return name, Other(kind, shape, members)


def _members(reader: _Reader, kind: str, shape: tuple[int, ...]) -> list[tuple[str, Stored | Other]]:
    endings: Iterator[str] = (f"{{{index + 1}}}" for index in range(math.prod(shape)))
    if kind == "struct":
        width, names = int(reader.numbers()[0]), reader.numbers().tobytes().decode("latin-1")
        fields = [names[start : start + width].partition("\0")[0] for start in range(0, len(names), width or 1)]
        count = math.prod(shape) if fields else 0
        endings = (f"{element(index, shape)}.{field}" for index in range(count) for field in fields)
    found = []
    for ending in endings:
        _, size = reader.tag()
        end = reader.position + size
        found.append((ending, _entry(reader, nested=True)[1] if size else Stored((0, 0), partial(np.zeros, (0, 0)))))
        reader.skip_to(end)
    return found


def _array(variable: _Variable, position: int, kind: str, flags: int, shape: tuple[int, ...]) -> np.ndarray:
    require_memory(16 * math.prod(shape), f"an array of {variable.path}", "save it with -v7.3, which is read in parts")
    declared = "logical" if flags & _LOGICAL_FLAG else "double" if kind == "sparse" else kind
    with _reading(variable, position) as reader:
        index = (reader.numbers(), reader.numbers()) if kind == "sparse" else None
        if index is not None and declared == "logical":  # its values' type code is not to be trusted
            values = np.ones(len(index[0]), bool)
        else:
            values = as_declared(declared, reader.numbers(), reader.numbers() if flags & _COMPLEX_FLAG else None)
        reader.verify()
    return values.reshape(shape, order="F") if index is None else dense(shape, values, *index)
