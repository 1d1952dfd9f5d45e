"""IQ samples from a file, a piece at a time: SigMF, raw interleaved numbers, or an array."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from torchura._core.errors import TorchuraError, warn
from torchura._core.files import existing
from torchura.io.arrays.containers import is_container, reading, variables
from torchura.io.arrays.reader import Wanted, pick
from torchura.io.arrays.variables import Variables

Datatype: TypeAlias = Literal["cf32", "ci16"]

_PARTS: dict[str, np.dtype] = {"cf32": np.dtype("<f4"), "ci16": np.dtype("<i2")}
_RAW_SUFFIXES = dict.fromkeys((".cf32", ".fc32", ".cfile"), "cf32") | dict.fromkeys((".ci16", ".cs16", ".sc16"), "ci16")
_SIGMF_ENDINGS = (".sigmf", ".sigmf-meta", ".sigmf-data", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


class Samples(NamedTuple):
    """`size` complex samples, of which `read(start, count)` gives some as [count, antennas]. `rate` is in Hz."""

    size: int
    read: Callable[[int, int], np.ndarray]
    rate: float | None = None


@contextmanager
def open_iq(path: Path, antennas: int, datatype: Datatype | None, variable: str | None) -> Iterator[Samples]:
    """A `datatype` makes any file a raw one, and `variable` names the array in a file of several."""
    if raw := datatype or _RAW_SUFFIXES.get(existing(path).suffix.lower()):
        yield _raw(existing(path), antennas, _PARTS[raw])
    elif path.name.lower().endswith(_SIGMF_ENDINGS):
        yield _sigmf(path, antennas)
    elif is_container(path.name):
        with variables(path) as found:
            yield _array(path, found, antennas, variable)
    else:
        raise TorchuraError(
            f"{path} is neither SigMF nor an array file; for raw samples, say --datatype cf32 or --datatype ci16"
        )


def _raw(path: Path, antennas: int, part: np.dtype) -> Samples:
    width = 2 * antennas * part.itemsize
    size, extra = divmod(path.stat().st_size, width)
    if extra:
        warn(f"{path} ends {extra} bytes into a sample of {width} bytes; check the datatype and the antennas")

    def read(start: int, count: int) -> np.ndarray:
        return _from_pairs(np.fromfile(path, part, 2 * antennas * count, offset=start * width), antennas)

    return Samples(size, read)


def _sigmf(path: Path, antennas: int) -> Samples:
    import sigmf

    with reading(path):
        file = sigmf.fromfile(path, skip_checksum=True)  # which would read all of it once more
        if file.data_file is None and file.data_buffer is None:
            raise TorchuraError(f"{path} has no samples: its .sigmf-data file is missing")
        kind, channels = file.get_global_field("core:datatype"), file.get_global_field("core:num_channels", 1)
        rate = file.get_global_field("core:sample_rate")
        rate = None if rate is None else float(rate)
    if not file.is_complex_data:
        raise TorchuraError(f"{path} holds real samples ({kind}), and IQ samples are complex")
    if channels != antennas:
        raise TorchuraError(
            f"{path} has {channels} channels, but the cell has {antennas}; say cell.antennas={channels}"
        )
    return Samples(file.sample_count, lambda start, count: file.read_samples(start, count).reshape(count, -1), rate)


def _array(path: Path, found: Variables, antennas: int, variable: str | None) -> Samples:
    """The samples lie along the longest axis. Real arrays hold pairs (I, Q), on the axis that varies fastest."""

    def fits(shape: tuple[int, ...]) -> bool:
        others = sorted(size for size in sorted(shape)[:-1] if size > 1)
        forms = ([antennas], [2, antennas], [2 * antennas])
        return max(shape, default=0) > 2 * antennas and others in [
            [size for size in form if size > 1] for form in forms
        ]

    name, stored = pick(path, found, Wanted(["iq", "samples", "Y"]), variable, fits)
    if fits(stored.shape):
        with reading(path):
            values = stored.open()
        axis = int(np.argmax(stored.shape))

        def piece(start: int, count: int) -> np.ndarray:
            index = tuple(
                slice(start, start + count) if each == axis else slice(None) for each in range(len(stored.shape))
            )
            # A memory map keeps all that was read of it in memory, so each piece gets its own.
            part = np.array((stored.open() if isinstance(values, np.memmap) else values)[index])
            # MATLAB puts the fastest axis first.
            return (part.T if axis == part.ndim - 1 else np.moveaxis(part, axis, 0)).reshape(count, -1)

        with reading(path):
            first = piece(0, 1)
        if np.iscomplexobj(first) and first.size == antennas:
            return Samples(stored.shape[axis], piece)
        if not np.iscomplexobj(first) and first.size == 2 * antennas:
            return Samples(stored.shape[axis], lambda start, count: _from_pairs(piece(start, count), antennas))
    raise TorchuraError(
        f"{name} in {path} has shape {list(stored.shape)}, but the cell needs complex samples [samples, {antennas}], "
        f"or real pairs (I, Q) [samples, {antennas}, 2]; check cell.antennas, and that no imaginary part was lost"
    )


def _from_pairs(values: np.ndarray, antennas: int) -> np.ndarray:
    return np.ascontiguousarray(values, np.float64).view(np.complex128).reshape(-1, antennas)
