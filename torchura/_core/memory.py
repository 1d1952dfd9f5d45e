"""Refuse what cannot fit before allocating it, and keep what fits from being allocated slowly."""

import ctypes
import math
import os
import platform
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

from torchura._core.errors import TorchuraError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def host_memory() -> float:
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def hold_freed_memory() -> None:
    """Tell glibc to keep freed memory. It is a setting of the whole process, so only the command line calls this.

    Otherwise glibc hands large temporaries back to the system, and paging them in again in the next iteration can
    take longer than the arithmetic on them.
    """
    trim_threshold, mmap_threshold = -1, -3  # glibc's numbers for these options
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(mmap_threshold, 2**25)
        libc.mallopt(trim_threshold, 2**29)


def require_memory(size: float, what: str, way_out: str, device: torch.device | None = None) -> None:
    """Raise if `size` bytes exceed what the device has in all. A traced program may run on another."""
    if torch.compiler.is_compiling():
        return
    on_gpu = device is not None and device.type == "cuda" and torch.cuda.is_available()
    capacity = torch.cuda.get_device_properties(device).total_memory if on_gpu else host_memory()
    if size > capacity:
        raise TorchuraError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and there are {capacity / 1e9:,.1f} GB; {way_out}"
        )
