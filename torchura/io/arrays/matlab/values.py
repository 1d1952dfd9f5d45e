"""What all versions of the format share: the numeric classes, and sparse matrices."""

import math

import numpy as np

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


def dense(shape: tuple[int, ...], values: np.ndarray, rows: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """From compressed columns: column j has the entries from starts[j] to starts[j + 1]."""
    counts: np.ndarray = np.diff(starts.astype(np.int64))
    if len(counts) != shape[1] or counts.sum() > min(len(rows), len(values)):
        raise ValueError("a sparse matrix has a wrong index")
    columns = np.repeat(np.arange(shape[1]), counts)
    matrix = np.zeros(shape, values.dtype)
    matrix[rows[: len(columns)].astype(np.uint64), columns] = values[: len(columns)]
    return matrix


def element(index: int, shape: tuple[int, ...]) -> str:
    """How MATLAB names one struct of an array of them."""
    return f"({index + 1})" if math.prod(shape) > 1 else ""
