"""The numeric arrays of MATLAB files: v7.3 through h5py, older ones through SciPy."""

import os
import struct
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

Listing = dict[str, tuple[tuple[int, ...], Callable[[], Any]]]

_NUMBERS = {"double", "single", "logical", "sparse"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}

# Codes of the v5 and v7 formats.
_COMPRESSED = 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
_SPARSE_CLASS, _LAST_NUMERIC_CLASS = 5, 15
_COMPLEX_FLAG = 0x800


def list_arrays(path: Path, stack: ExitStack) -> Listing:
    """Each array's shape and opener, by name. The file stays open until `stack` closes."""
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        file = stack.enter_context(h5py.File(path, "r"))
        nodes = {name: file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)}
        arrays = {name: node for name, node in nodes.items() if isinstance(node, h5py.Dataset) and _is_numeric(node)}
        return {name: (node.shape[::-1], partial(_Reversed, node)) for name, node in arrays.items()}

    listed = scipy.io.whosmat(path)
    names = [name for name, _, _ in listed]

    def load(name: str) -> np.ndarray:
        if scipy.io.matlab.matfile_version(path) == (1, 0):
            _check_type_codes(path, names.index(name))
        value = scipy.io.loadmat(path, variable_names=[name])[name]
        if isinstance(value, np.ndarray):
            return value
        sparse = value.tocsc()
        sparse.check_format(full_check=True)  # `toarray` trusts the indices
        return sparse.toarray()

    return {name: (shape, partial(load, name)) for name, shape, kind in listed if kind in _NUMBERS}


def _check_type_codes(path: Path, position: int) -> None:
    """SciPy trusts the type codes inside a variable, and a damaged one crashes the interpreter."""
    with path.open("rb") as file:
        two_words = struct.Struct("<II" if file.read(128).endswith(b"IM") else ">II")
        for _ in range(position):
            file.seek(two_words.unpack(file.read(8))[1], os.SEEK_CUR)
        code, size = two_words.unpack(file.read(8))
        content = memoryview(zlib.decompress(file.read(size)))[8:] if code == _COMPRESSED else file.read(size)

    flags, _ = two_words.unpack_from(content, 8)
    if not _SPARSE_CLASS <= flags & 0xFF <= _LAST_NUMERIC_CLASS:
        raise ValueError("a variable has an unknown class")
    # Shape, name and real part; then two index arrays if sparse, and an imaginary part if complex.
    parts, offset = 3 + 2 * (flags & 0xFF == _SPARSE_CLASS) + bool(flags & _COMPLEX_FLAG), 16
    for _ in range(parts):
        code, size = two_words.unpack_from(content, offset)
        if code & 0xFFFF not in _DATA_TYPES:
            raise ValueError("a variable has an unknown data type")
        inside_the_tag = code > 0xFFFF
        offset += 8 if inside_the_tag else 8 + size + -size % 8


def _is_numeric(node: Any) -> bool:
    kind = node.attrs.get("MATLAB_class", "double")
    if (kind.decode() if isinstance(kind, bytes) else kind) not in _NUMBERS or node.attrs.get("MATLAB_empty"):
        return False
    elsewhere = node.external or node.is_virtual
    return not elsewhere and (node.dtype.kind in "biufc" or set(node.dtype.names or ()) == {"real", "imag"})


class _Reversed:
    """A MATLAB 7.3 array, which HDF5 stores with its axes reversed and its complex parts as two fields."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        values = self._dataset[index[::-1]]
        return (values["real"] + 1j * values["imag"] if values.dtype.names else values).T
