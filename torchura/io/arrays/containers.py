"""The arrays inside NumPy, PyTorch, HDF5 and MATLAB files. Nothing is unpickled."""

import io
import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchura._core.errors import TorchuraError, first_line
from torchura._core.files import existing
from torchura._core.memory import require_memory
from torchura.io.arrays import hdf5, matlab
from torchura.io.arrays.variables import Entries, Other, Stored, Variables, require_backed

_NPY_HEADER_BYTES = 2**14  # NumPy refuses longer ones, but only after reading them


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
def variables(path: Path) -> Iterator[Variables]:
    """What a file holds, for as long as it is open."""
    suffix = existing(path).suffix.lower()
    if suffix not in _READERS:
        raise TorchuraError(f"{path} has an unknown type; use one of {', '.join(_READERS)}")
    with ExitStack() as stack:
        with reading(path):
            found = Variables(_READERS[suffix](path, stack))
        yield found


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
                    entries = archive.infolist()
                    require_backed(sum(entry.file_size for entry in entries), path.stat().st_size)
                    if any(entry.CRC for entry in entries) and archive.testzip():
                        raise zipfile.BadZipFile
                    mapped &= all(entry.compress_type == zipfile.ZIP_STORED for entry in entries)
            return torch.load(path, map_location="cpu", weights_only=True, mmap=mapped and zipped)
    except PermissionError:
        raise
    except Exception:
        # Torch's own message advises unpickling the file.
        raise TorchuraError(
            f"{path} is truncated, damaged, not a PyTorch file, or holds objects other than tensors, "
            "which are never unpickled"
        ) from None


def _npy(path: Path, stack: ExitStack) -> Entries:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
    if dtype.kind not in "biufc":
        raise TorchuraError(f"{path} holds {dtype} values, not numbers; objects are never unpickled")
    return [(path.stem, Stored(shape, partial(np.load, path, mmap_mode="r", allow_pickle=False)))]


def _npz(path: Path, stack: ExitStack) -> Entries:
    archive = stack.enter_context(zipfile.ZipFile(path))

    def load(entry: zipfile.ZipInfo, size: int) -> np.ndarray:
        if size > entry.file_size:
            raise ValueError(f"{entry.filename} declares {size:,} bytes, but has {entry.file_size:,}")
        require_backed(size, path.stat().st_size)
        require_memory(size, f"{entry.filename} of {path}", "save it as .npy, which is read piece by piece")
        with archive.open(entry) as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    found: list[tuple[str, Stored | Other]] = []
    for entry in archive.infolist():
        if entry.filename.endswith(".npy"):
            with archive.open(entry) as member:
                shape, dtype = _npy_header(member)
            stored = Stored(shape, partial(load, entry, math.prod(shape) * dtype.itemsize))
            other = Other("Python object" if dtype.hasobject else "text or record array")
            found.append((entry.filename.removesuffix(".npy"), stored if dtype.kind in "biufc" else other))
    return found


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    file = io.BytesIO(file.read(_NPY_HEADER_BYTES))
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    return shape, dtype


def _pt(path: Path, stack: ExitStack) -> Entries:
    def convert(tensor: torch.Tensor) -> np.ndarray:
        if tensor.layout == torch.strided:  # an expanded tensor is stored as its one value
            require_backed(tensor.nbytes, tensor.untyped_storage().nbytes())
        else:
            require_memory(16 * tensor.numel(), f"a sparse tensor of {path}", "use a smaller one")
        return tensor.to_dense().to(torch.promote_types(tensor.dtype, torch.float32)).numpy(force=True)

    def entry(value: Any) -> Stored | Other:
        if isinstance(value, torch.Tensor):
            return Stored(tuple(value.shape), partial(convert, value))
        shape = (len(value),) if isinstance(value, list | tuple) else ()
        return Other(type(value).__name__, shape, lambda: ((f".{name}", entry(item)) for name, item in _items(value)))

    content = load_tensors(path, mapped=True)
    return [(str(name), entry(item)) for name, item in _items(content) or [(path.stem, content)]]


def _items(value: Any) -> list[tuple[Any, Any]]:
    if isinstance(value, dict):
        return list(value.items())
    return list(enumerate(value)) if isinstance(value, list | tuple) else []


_READERS = {".npy": _npy, ".npz": _npz, ".pt": _pt, ".pth": _pt, ".mat": matlab.entries}
_READERS |= dict.fromkeys((".h5", ".hdf5"), hdf5.entries)
