"""One run at a time in a folder."""

import errno
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchura._core.errors import TorchuraError, warn
from torchura._core.processes import is_first_process

_LOCK_FILE = ".torchura.lock"
_TAKEN = (errno.EACCES, errno.EAGAIN)
# The system's locks keep other processes out. This maps each locked folder to its thread, to keep out other threads.
_holders: dict[Path, int] = {}


@contextmanager
def folder_lock(folder: Path) -> Iterator[None]:
    """Create `folder`, and refuse any other run there until the block ends. It can be nested.

    The first process of a run holds the lock for all. The operating system releases it when that process dies,
    and loader workers do not inherit it, so a killed run never blocks its own resumption.
    """
    key, thread = folder.resolve(), threading.get_ident()
    if not is_first_process() or _holders.get(key) == thread:
        yield
        return
    if _holders.setdefault(key, thread) != thread:
        raise _in_use(folder)
    try:
        descriptor = _acquire(folder)
        try:
            yield
        finally:
            with suppress(OSError):
                (key / _LOCK_FILE).unlink()
            os.close(descriptor)
    finally:
        del _holders[key]


def _acquire(folder: Path) -> int:
    path = folder / _LOCK_FILE
    while True:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            cause = "it is a file" if folder.is_file() else error.strerror
            raise TorchuraError(f"cannot write to the folder {folder}: {cause}") from None
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno in _TAKEN:
                os.close(descriptor)
                raise _in_use(folder) from None
            warn(f"the file system of {folder} has no locks, so a second run into that folder would not be refused")
            return descriptor
        # The last holder may have removed the file between our opening and our locking it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _in_use(folder: Path) -> TorchuraError:
    return TorchuraError(f"{folder} is in use by another run; wait for it to end, or choose another folder")
