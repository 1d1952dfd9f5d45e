"""The arrays inside NumPy, PyTorch and MATLAB files. Nothing is unpickled."""

import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchura._core.errors import TorchuraError, first_line
from torchura._core.files import existing
from torchura._core.memory import require_memory
from torchura.io.arrays import matlab


class Stored(NamedTuple):
    """An array in a file. `open()` gives something to slice, which reads no more than it must."""

    shape: tuple[int, ...]
    open: Callable[[], Any]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Parsers fail in every way on a damaged file. Turn each into one line that names it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except TorchuraError:
        raise
    except Exception as error:
        raise TorchuraError(f"{path} is truncated, damaged or not a {path.suffix} file: {first_line(error)}") from None


@contextmanager
def variables(path: Path) -> Iterator[dict[str, Stored]]:
    """The numeric arrays of a file by name, for as long as it is open."""
    suffix = existing(path).suffix.lower()
    if suffix not in _READERS:
        raise TorchuraError(f"{path} has an unknown type; use one of {', '.join(_READERS)}")
    with ExitStack() as stack:
        with reading(path):
            found = _READERS[suffix](path, stack)
        # Names are shown in messages, and a damaged one can hold any bytes.
        yield {name if name.isprintable() else ascii(name[:20]): stored for name, stored in found.items()}


def is_container(name: str) -> bool:
    """Whether a name is that of a file which `variables` opens."""
    return Path(name).suffix.lower() in _READERS


def load_tensors(path: Path, *, mapped: bool = False) -> Any:
    """What `torch.save` wrote, if it is only tensors and plain data."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            zipped = zipfile.is_zipfile(path)
            if zipped:
                # torch.load does not look at the checksums.
                with zipfile.ZipFile(path) as archive:
                    if any(entry.CRC for entry in archive.infolist()) and archive.testzip():
                        raise zipfile.BadZipFile
            return torch.load(path, map_location="cpu", weights_only=True, mmap=mapped and zipped)
    except PermissionError:
        raise
    except Exception:
        # Torch's own message advises unpickling the file.
        raise TorchuraError(
            f"{path} is truncated, damaged, not a PyTorch file, or holds objects other than tensors, "
            "which are never unpickled"
        ) from None


def _npy(path: Path, stack: ExitStack) -> dict[str, Stored]:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
    if dtype.kind not in "biufc":
        raise TorchuraError(f"{path} holds {dtype} values, not numbers; objects are never unpickled")
    return {path.stem: Stored(shape, partial(np.load, path, mmap_mode="r", allow_pickle=False))}


def _npz(path: Path, stack: ExitStack) -> dict[str, Stored]:
    archive = stack.enter_context(zipfile.ZipFile(path))

    def load(name: str, size: int) -> np.ndarray:
        require_memory(size, f"{name} of {path}", "save it as .npy, which is read piece by piece")
        with archive.open(name) as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    found = {}
    for entry in archive.infolist():
        if entry.filename.endswith(".npy"):
            with archive.open(entry) as member:
                shape, dtype = _npy_header(member)
            if dtype.kind in "biufc":
                found[entry.filename.removesuffix(".npy")] = Stored(
                    shape, partial(load, entry.filename, entry.file_size)
                )
    return found


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    return shape, dtype


def _pt(path: Path, stack: ExitStack) -> dict[str, Stored]:
    def convert(tensor: torch.Tensor) -> np.ndarray:
        return tensor.to_dense().to(torch.promote_types(tensor.dtype, torch.float32)).numpy(force=True)

    content = load_tensors(path, mapped=True)
    if isinstance(content, list | tuple):
        content = dict(enumerate(content))
    named = content if isinstance(content, dict) else {path.stem: content}
    tensors = {str(name): value for name, value in named.items() if isinstance(value, torch.Tensor)}
    return {name: Stored(tuple(tensor.shape), partial(convert, tensor)) for name, tensor in tensors.items()}


def _mat(path: Path, stack: ExitStack) -> dict[str, Stored]:
    return {name: Stored(*array) for name, array in matlab.list_arrays(path, stack).items()}


_READERS = {".npy": _npy, ".npz": _npz, ".pt": _pt, ".pth": _pt, ".mat": _mat}
