"""HDF5 files: plain ones, and MATLAB's format 7.3, which has the axes reversed and a class for each variable."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchura.io.arrays.values import DTYPES, as_declared, element, from_columns
from torchura.io.arrays.variables import Entries, Other, Stored, require_backed

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))
_MOST_AXES = 64
_REFERENCES_AT_ONCE = 1024


def entries(path: Path, stack: ExitStack) -> Entries:
    """MATLAB's own groups, #refs# and #subsystem#, are left out."""
    import h5py

    file = stack.enter_context(h5py.File(path, "r"))
    return [(name, _entry(node)) for name, node in _children(file) if not name.startswith("#")]


def _children(group: Any) -> Iterator[tuple[str, Any]]:
    """Links are not followed, as they can lead to other files."""
    import h5py

    return ((name, group[name]) for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))


def _entry(node: Any) -> Stored | Other:
    import h5py

    declared = node.attrs.get("MATLAB_class")
    kind = declared.decode() if isinstance(declared, bytes) else declared
    if "MATLAB_object_decode" in node.attrs or kind not in (None, "struct", "cell", *DTYPES):
        return Other(str(kind) if str(kind).isprintable() else "object")
    if isinstance(node, h5py.Group):
        if "MATLAB_sparse" not in node.attrs:
            return _struct(node)
        parts = dict(_children(node))
        shape = (int(node.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1)
        return Stored(shape, partial(_sparse, parts, kind, shape))
    if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
        return Other("link to another file")
    if node.shape is None or (node.attrs.get("MATLAB_empty") and node.size > _MOST_AXES):
        return Other("dataset without a shape")
    if node.attrs.get("MATLAB_empty"):  # the data is then the shape
        shape = tuple(_checked(node)[()].ravel().tolist())
        is_array = kind in DTYPES and not math.prod(shape)
        return Stored(shape, partial(np.zeros, shape, DTYPES[kind])) if is_array else Other(str(kind), shape)
    if kind == "cell":
        return Other(kind, node.shape[::-1], lambda: ((f"{{{i + 1}}}", each) for i, each in enumerate(_targets(node))))
    if node.dtype.kind not in "biufc" and not _complex_fields(node.dtype):
        return Other("dataset of no numbers")
    if kind is None and not node.file.filename.lower().endswith(".mat"):
        return Stored(node.shape, partial(_Dataset, node, kind, 1))
    return Stored(node.shape[::-1], partial(_Dataset, node, kind, -1))


def _struct(group: Any) -> Other:
    """In an array of structs, each field is a dataset of references, with no class of its own."""

    def is_spread(node: Any) -> bool:
        return getattr(node, "dtype", None) == np.dtype(object) and "MATLAB_class" not in node.attrs

    first = next((node for _, node in _children(group)), None) if "MATLAB_class" in group.attrs else None
    shape = first.shape[::-1] if first is not None and is_spread(first) else (1, 1)

    def members() -> Entries:
        for name, node in _children(group):
            if "MATLAB_class" in group.attrs and is_spread(node):
                yield from ((f"{element(i, shape)}.{name}", each) for i, each in enumerate(_targets(node)))
            else:
                yield f".{name}", _entry(node)

    return Other("struct" if "MATLAB_class" in group.attrs else "group", shape, members)


def _targets(references: Any) -> Iterator[Stored | Other]:
    """With the axes reversed, the order of storage is MATLAB's order of elements."""
    file, step = _checked(references).file, max(1, _REFERENCES_AT_ONCE // max(1, math.prod(references.shape[1:])))
    for start in range(0, len(references), step):
        yield from (_entry(file[reference]) for reference in references[start : start + step].ravel())


def _checked(dataset: Any) -> Any:
    """HDF5 makes up whatever was declared and never written, and unpacks a whole chunk to read any of it."""
    size = max(dataset.size, math.prod(dataset.chunks or ())) * dataset.dtype.itemsize
    require_backed(size, min(dataset.id.get_storage_size(), dataset.file.id.get_filesize()))
    return dataset


def _complex_fields(dtype: np.dtype) -> list[str]:
    """The names of the real and the imaginary part, if that is what the records hold."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    pairs = (pair for pair in _COMPLEX_FIELDS if set(pair) == set(names) and len(dtype.names or ()) == 2)
    return [names[name] for name in next(pairs, ())]


def _numbers(values: np.ndarray, kind: str | None) -> np.ndarray:
    if values.dtype.names:
        real, imaginary = (values[name] for name in _complex_fields(values.dtype))
        return as_declared("single" if kind == "single" or real.dtype == np.float32 else "double", real, imaginary)
    return values if kind not in DTYPES or values.dtype.kind == "c" else as_declared(kind, values)


def _sparse(parts: dict[str, Any], kind: str | None, shape: tuple[int, int]) -> np.ndarray:
    starts = _checked(parts["jc"])[()]
    values, rows = (
        _checked(parts[name])[: int(starts[-1])] if name in parts else np.zeros(0) for name in ("data", "ir")
    )
    return from_columns(shape, _numbers(values, kind), rows, starts)


class _Dataset:
    """Numbers to slice, with their axes in the `order` 1 of the file, or −1 for the reverse."""

    def __init__(self, dataset: Any, kind: str | None, order: int) -> None:
        self._dataset, self._kind, self._order = _checked(dataset), kind, order

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        values = _numbers(np.asarray(self._dataset[index[:: self._order]]), self._kind)
        return values.transpose(range(values.ndim)[:: self._order])
