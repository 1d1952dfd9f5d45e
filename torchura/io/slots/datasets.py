"""Writing simulated slots as one .npz or .mat file, a batch at a time.

NumPy and SciPy write only arrays that are whole in memory. So each array is collected in a scratch file, in its final
byte order, and then copied behind its header.
"""

import shutil
import struct
import tempfile
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchura._core.errors import TorchuraError
from torchura._core.files import atomic, header
from torchura.io.arrays.containers import reading, variables

VERSION = 1
_MATLAB_BYTES = 2**31 - 2**10  # of one variable
# From MathWorks' "MAT-File Format", level 5: the class and the type of each kind of number, and the other tags.
_MATLAB_NUMBERS = {"float32": (7, 7), "float64": (6, 9), "bool": (9 | 0x200, 2)}
_COMPLEX_FLAG, _INT8, _INT32, _UINT32, _MATRIX = 0x800, 1, 5, 6, 14


class _Spool:
    """An array that grows along its first axis, which the file has last if `matlab`."""

    def __init__(self, first: np.ndarray, matlab: bool, stack: ExitStack, folder: Path) -> None:
        self.dtype, self.item, self.count, self._matlab = first.dtype, first.shape[1:], 0, matlab
        parts = 2 if matlab and first.dtype.kind == "c" else 1  # MATLAB stores the imaginary part after the real one
        self.files = [stack.enter_context(tempfile.TemporaryFile(dir=folder)) for _ in range(parts)]  # noqa: SIM115

    def append(self, batch: np.ndarray) -> None:
        self.count += len(batch)
        for file, part in zip(self.files, [batch] if len(self.files) == 1 else [batch.real, batch.imag], strict=True):
            file.write(np.moveaxis(part, 0, -1).tobytes("F") if self._matlab else part.tobytes())


def write_dataset(path: Path, batches: Iterable[Mapping[str, np.ndarray]], facts: dict[str, Any]) -> None:
    """Join the batches of each array along their first axis. `facts` are small, and are stored as they are.

    The batches of S are codewords [count, L], and the file holds [L, N]. A .mat file has every such axis last.
    """
    matlab = path.suffix == ".mat"
    facts = facts | header("slots", VERSION) | {"slot_axis": -1 if matlab else 0}
    spools: dict[str, _Spool] = {}
    with ExitStack() as stack:
        for batch in batches:
            for name, values in batch.items():
                spools[name] = spools.get(name) or _Spool(values, matlab, stack, path.parent)
                spools[name].append(values)
        with atomic(path) as scratch, scratch.open("wb") as file:
            (_write_mat if matlab else _write_npz)(file, spools, facts)


def stored_codewords(path: Path) -> np.ndarray | None:
    """S [L, N], if the file is such a data set."""
    with variables(path) as found, reading(path):
        return np.asarray(found.arrays["S"].open()[:, :]) if {"S", "slot_axis"} <= set(found.arrays) else None


def require_room(path: Path, sizes: Mapping[str, int]) -> None:
    """Refuse at once what could not be written in the end. `sizes` are the bytes of each array."""
    for name, size in sizes.items():
        if path.suffix == ".mat" and size > _MATLAB_BYTES:
            raise TorchuraError(
                f"{name} would take {size / 1e9:.3g} GB, and a variable of a .mat file holds 2 GB; drop --mat, or "
                "write fewer slots into each of several folders, each with its own evaluation.seed"
            )
    if (needed := 2 * sum(sizes.values())) > (free := shutil.disk_usage(path.parent).free):
        raise TorchuraError(
            f"writing {path} takes {needed / 1e9:.3g} GB with its scratch files, but {free / 1e9:.3g} GB are free"
        )


def _write_npz(file: IO[bytes], spools: dict[str, _Spool], facts: dict[str, Any]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, spool in spools.items():
            shape, by_column = (spool.count, *spool.item), name == "S"
            layout = {
                "descr": spool.dtype.str,
                "fortran_order": by_column,
                "shape": shape[::-1] if by_column else shape,
            }
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, layout)
                _copy(spool.files[0], member)
        for name, value in facts.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, np.asarray(value))


def _write_mat(file: IO[bytes], spools: dict[str, _Spool], facts: dict[str, Any]) -> None:
    import scipy.io

    scipy.io.savemat(file, facts)
    for name, spool in spools.items():
        kind, number = _MATLAB_NUMBERS[np.zeros(0, spool.dtype).real.dtype.name]
        opening = (
            _element(_UINT32, struct.pack("=2I", kind | _COMPLEX_FLAG * (len(spool.files) == 2), 0))
            + _element(_INT32, np.array([*spool.item, spool.count], np.int32).tobytes())
            + _element(_INT8, name.encode())
        )
        size = spool.files[0].tell()
        padding = bytes(-size % 8)
        file.write(struct.pack("=2I", _MATRIX, len(opening) + len(spool.files) * (8 + size + len(padding))) + opening)
        for part in spool.files:
            file.write(struct.pack("=2I", number, size))
            _copy(part, file)
            file.write(padding)


def _element(kind: int, content: bytes) -> bytes:
    return struct.pack("=2I", kind, len(content)) + content + bytes(-len(content) % 8)


def _copy(source: IO[bytes], target: IO[bytes]) -> None:
    source.seek(0)
    shutil.copyfileobj(source, target)
