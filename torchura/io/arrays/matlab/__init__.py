"""MATLAB files of every version. An array gets the class that its file declares, and nothing else is read as data."""

import mmap
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from torchura._core.errors import TorchuraError
from torchura.io.arrays import hdf5
from torchura.io.arrays.matlab import v5
from torchura.io.arrays.values import dense
from torchura.io.arrays.variables import Entries, Other, Stored

OCTAVE_ADVICE = "in Octave, save it with: save -v7 FILE.mat"
_OCTAVE_STARTS = (b"# Created by Octave", b"# name: ", b"Octave-1-", b"\x1f\x8b")  # text, binary, or either gzipped


def entries(path: Path, stack: ExitStack) -> Entries:
    """The variables of a file, which stays open until `stack` closes."""
    import h5py

    file = stack.enter_context(path.open("rb"))
    head = file.read(v5.HEADER_BYTES)
    if head.startswith(_OCTAVE_STARTS):
        raise TorchuraError(f"{path} is in Octave's own format, not MATLAB's; {OCTAVE_ADVICE}")
    if h5py.is_hdf5(path):
        return hdf5.entries(path, stack)
    if head and not head.translate(None, b"0123456789+-.eE \t\r\n"):
        raise TorchuraError(f"{path} is text, as `save -ascii` writes it; save it with -v7, or rename it to .txt")
    if 0 not in head[:4]:  # a version 4 file starts with a small number, and later ones with text
        return v5.entries(path, file)
    # A map cannot be read beyond its end, whatever size a variable declares.
    return _v4_entries(stack.enter_context(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)))


def _v4_entries(content: mmap.mmap) -> Entries:
    import scipy.io

    def load(name: str) -> np.ndarray:
        value = scipy.io.loadmat(content, variable_names=[name])[name]
        values = value if isinstance(value, np.ndarray) else dense(value)
        return values.astype(np.result_type(values, np.float64))  # version 4 knows only doubles

    return [
        (name, Other(kind) if kind == "char" else Stored(shape, partial(load, name)))
        for name, shape, kind in scipy.io.whosmat(content)
    ]
