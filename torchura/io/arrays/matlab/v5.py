"""MATLAB's formats 5, 6 and 7: a header, then tagged elements, each perhaps compressed.

SciPy reads these too. But it cannot list a file that holds a string or a table, offers MATLAB's internal bytes as
an array, and crashes the interpreter on a damaged type code.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from torchura._core.memory import require_memory
from torchura.io.arrays.values import as_declared, element, from_columns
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
_MOST_LABELS = 2**12  # the axes of a variable, or the letters of its name
_MOST_FIELD_LETTERS = 2**22


class _Reader:
    """The bytes of one variable, which has `size` of them from `start` on. Positions count uncompressed bytes.

    A compressed variable can only be read forwards, so its parts are best visited in order.
    """

    def __init__(self, file: BinaryIO, order: str, start: int, size: int, compressed: bool) -> None:
        self._file, self._order, self._start, self._size = file, order, start, size
        self._compressed = self._unverified = compressed
        self._rewind()

    def read(self, count: int) -> bytearray:
        data = bytearray()
        while len(data) < count:
            if not (chunk := self._next(min(count - len(data), _CHUNK_BYTES))):
                raise ValueError("a variable ends too early")
            data += chunk
        self.position += count
        return data

    def go_to(self, position: int) -> None:
        if not self._compressed:
            self._consumed = self.position = position
        elif position < self.position:
            self._rewind()
        while self.position < position:
            self.read(min(position - self.position, _CHUNK_BYTES))

    def verify(self) -> None:
        """The checksum of a compressed variable is at its end."""
        while self._unverified and (chunk := self._next(_CHUNK_BYTES)):
            self.position += len(chunk)
        self._unverified = False

    def tag(self) -> tuple[int, int]:
        """An element's type code and its size in bytes."""
        return struct.unpack(f"{self._order}II", self._tag_bytes())

    def numbers(self, most: int = _MOST_LABELS) -> np.ndarray:
        """The next element, flat, in the type in which it is stored."""
        tag = self._tag_bytes()
        code, size = struct.unpack(f"{self._order}II", tag)
        if code & 0xFFFF not in _DATA_TYPES:
            raise ValueError("a variable has an unknown data type")
        dtype = np.dtype(self._order + _DATA_TYPES[code & 0xFFFF])
        if inside_the_tag := code >> 16:  # the size, if it is at most four bytes
            return np.frombuffer(tag[4 : 4 + inside_the_tag], dtype)
        if size > most * dtype.itemsize:
            raise ValueError(f"a variable declares {size:,} bytes for at most {most:,} numbers")
        return np.frombuffer(self.read(size), dtype)

    def text(self) -> str:
        return self.numbers().tobytes().decode("utf-8", "replace")

    def _rewind(self) -> None:
        self.position = self._consumed = 0
        self._inflater = zlib.decompressobj() if self._compressed else None

    def _tag_bytes(self) -> bytearray:
        self.go_to(self.position + -self.position % 8)  # elements start at multiples of eight bytes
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
        self._file.seek(self._start + self._consumed)
        data = self._file.read(max(0, min(most, self._size - self._consumed)))
        self._consumed += len(data)
        return data


def entries(path: Path, file: BinaryIO) -> Entries:
    file.seek(HEADER_BYTES - 2)
    order = {b"IM": "<", b"MI": ">"}.get(file.read(2))
    if order is None:
        raise ValueError("it has no MATLAB header")
    start, end = HEADER_BYTES, path.stat().st_size
    while start < end:
        file.seek(start)
        code, size = struct.unpack(f"{order}II", file.read(8))
        if code not in (_MATRIX, _COMPRESSED) or start + 8 + size > end:
            raise ValueError("a variable is cut off")
        reader = _Reader(file, order, start + 8, size, code == _COMPRESSED)
        if code == _COMPRESSED:
            reader.tag()
        name, entry = _entry(path, reader) if size else ("", Other("empty"))
        if name:  # MATLAB keeps the content of its objects in a variable without a name
            yield name, entry
        start += 8 + size


def _entry(path: Path, reader: _Reader) -> tuple[str, Stored | Other]:
    """The matrix that starts here, of which only the head is read."""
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
    if kind in ("cell", "struct"):
        return name, Other(kind, shape, partial(_members, path, reader, reader.position, kind, shape))
    return name, Stored(shape, partial(_array, path, reader, reader.position, kind, flags, shape))


def _members(path: Path, reader: _Reader, position: int, kind: str, shape: tuple[int, ...]) -> Entries:
    reader.go_to(position)
    endings: Iterator[str] = (f"{{{index + 1}}}" for index in range(math.prod(shape)))
    if kind == "struct":
        width, names = int(reader.numbers()[0]), reader.numbers(_MOST_FIELD_LETTERS).tobytes().decode("latin-1")
        fields = [names[start : start + width].partition("\0")[0] for start in range(0, len(names), width or 1)]
        count = math.prod(shape) if fields else 0
        endings = (f"{element(index, shape)}.{field}" for index in range(count) for field in fields)
    position = reader.position
    for ending in endings:
        reader.go_to(position)
        _, size = reader.tag()
        position = reader.position + size
        yield ending, _entry(path, reader)[1] if size else Stored((0, 0), partial(np.zeros, (0, 0)))


def _array(path: Path, reader: _Reader, position: int, kind: str, flags: int, shape: tuple[int, ...]) -> np.ndarray:
    count = max(1, math.prod(shape))
    require_memory(16 * count, f"an array of {path}", "save it with -v7.3, which is read in parts")
    declared = "logical" if flags & _LOGICAL_FLAG else "double" if kind == "sparse" else kind
    reader.go_to(position)
    index = (reader.numbers(count), reader.numbers(shape[1] + 1)) if kind == "sparse" else None
    if index is not None and declared == "logical":  # its values' type code is not to be trusted
        values = np.ones(len(index[0]), bool)
    else:
        values = as_declared(declared, reader.numbers(count), reader.numbers(count) if flags & _COMPLEX_FLAG else None)
    reader.verify()
    return values.reshape(shape, order="F") if index is None else from_columns(shape, values, *index)
