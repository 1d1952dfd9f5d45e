"""Refuse what cannot fit before allocating it, and keep what fits from being allocated slowly."""

import ctypes
import math
import os
import platform
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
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


@cache
def keep_heap_warm() -> None:
    """Allocate and free one large block, which is never touched and so costs nothing.

    glibc hands freed memory back to the system once it exceeds twice the largest block (up to 32 MB) that it has
    seen freed. Without such a block, each temporary of an iteration is paged in afresh, which takes longer
    than the arithmetic on it.
    """
    np.empty(32_000_000, dtype=np.uint8)


def hold_freed_memory() -> None:
    """Go further than `keep_heap_warm`, by a setting of the whole process. Only the command line may do that."""
    trim_threshold, mmap_threshold = -1, -3  # glibc's numbers for these options
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(mmap_threshold, 2**25)
        libc.mallopt(trim_threshold, 2**29)


def require_memory(size: float, what: str, way_out: str, device: torch.device | None = None) -> None:
    """Raise if `size` bytes exceed what the device has in all."""
    on_gpu = device is not None and device.type == "cuda" and torch.cuda.is_available()
    capacity = torch.cuda.get_device_properties(device).total_memory if on_gpu else host_memory()
    if size > capacity:
        raise TorchuraError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and there are {capacity / 1e9:,.1f} GB; {way_out}"
        )
