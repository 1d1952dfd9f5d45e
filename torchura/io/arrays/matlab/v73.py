"""MATLAB's format 7.3, which is HDF5 with the axes reversed and the complex parts as two fields."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from torchura._core.memory import require_memory
from torchura.io.arrays.matlab.values import DTYPES, as_declared, dense, element
from torchura.io.arrays.variables import Entries, Other, Stored


def entries(file: Any) -> Entries:
    """MATLAB's own groups, #refs# and #subsystem#, are left out."""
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
    if node.attrs.get("MATLAB_empty"):  # the data is then the shape
        shape = tuple(node[()].ravel().tolist())
        return Stored(shape, partial(np.zeros, shape, DTYPES[kind])) if kind in DTYPES else Other(str(kind), shape)
    if kind == "cell":
        return Other(kind, node.shape[::-1], lambda: [(f"{{{i + 1}}}", each) for i, each in enumerate(_targets(node))])
    if node.dtype.kind in "biufc" or set(node.dtype.names or ()) == {"real", "imag"}:
        return Stored(node.shape[::-1], partial(_Reversed, node, kind))
    return Other("dataset of no numbers")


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

    return Other("struct", shape, members)


def _targets(references: Any) -> list[Stored | Other]:
    """With the axes reversed, the order of storage is MATLAB's order of elements."""
    return [_entry(references.file[reference]) for reference in references[()].ravel()]


def _numbers(values: np.ndarray, kind: str | None) -> np.ndarray:
    if values.dtype.names:
        single = kind == "single" or (kind is None and values["real"].dtype == np.float32)
        return as_declared("single" if single else "double", values["real"], values["imag"])
    return values if kind not in DTYPES or values.dtype.kind == "c" else as_declared(kind, values)


def _sparse(parts: dict[str, Any], kind: str | None, shape: tuple[int, int]) -> np.ndarray:
    require_memory(16 * shape[0] * shape[1], f"a sparse matrix of shape {list(shape)}", "use a smaller one")
    values, rows = (parts[name][()] if name in parts else np.zeros(0) for name in ("data", "ir"))
    return dense(shape, _numbers(values, kind), rows, parts["jc"][()])


class _Reversed:
    def __init__(self, dataset: Any, kind: str | None) -> None:
        self._dataset, self._kind = dataset, kind

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return _numbers(np.asarray(self._dataset[index[::-1]]), self._kind).T
