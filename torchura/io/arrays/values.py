"""What all versions of MATLAB's format share, HDF5 among them: numeric classes, and sparse matrices."""

import math
from typing import Any

import numpy as np

from torchura._core.memory import require_memory

DTYPES = {"double": "f8", "single": "f4", "logical": "?"} | {
    f"{sign}int{bits}": f"{sign or 'i'}{bits // 8}" for bits in (8, 16, 32, 64) for sign in ("", "u")
}


def as_declared(kind: str, real: np.ndarray, imaginary: np.ndarray | None = None) -> np.ndarray:
    """MATLAB stores a double in the smallest type that holds its values. NumPy has no complex integers."""
    if imaginary is None:
        return real.astype(DTYPES[kind], copy=False)
    values = real.astype(np.complex64 if kind == "single" else np.complex128)
    values.imag = imaginary
    return values


def from_columns(shape: tuple[int, ...], values: np.ndarray, rows: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """A matrix whose column j has the entries from starts[j] to starts[j + 1]."""
    import scipy.sparse

    count = int(starts[-1])
    matrix = scipy.sparse.csc_array((values[:count], rows[:count].astype(np.int64), starts.astype(np.int64)), shape)
    matrix.check_format()
    return dense(matrix)


def dense(sparse: Any) -> np.ndarray:
    require_memory(16 * math.prod(sparse.shape), f"a sparse matrix of shape {list(sparse.shape)}", "use a smaller one")
    return sparse.toarray()


def element(index: int, shape: tuple[int, ...]) -> str:
    """How MATLAB names one struct of an array of them."""
    return f"({index + 1})" if math.prod(shape) > 1 else ""
