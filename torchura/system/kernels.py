"""The two products with a stored complex64 codebook, tuned for x86 CPUs. Each equals the plain matrix product.

A complex product is one real product, if real and imaginary parts stay side by side as they are stored. It then
goes through oneDNN, which on AMD processors is up to twice as fast as the library behind torch's `@`, and which
multiplies bfloat16 as well.
"""

import weakref
from functools import cache

import torch
from torch import Tensor

from torchura._core.memory import host_memory
from torchura._core.tensors import from_parts, readable, to_parts

_LEAST_WORK = 2**21  # multiplications; in a smaller product, setting up costs more than it gains
_COPY_SHARE = 1 / 16  # of the machine's memory, which a second layout of one codebook may take

# The other layouts and precisions of each codebook's entries, by id, with the version that they were made from.
_copies: dict[int, tuple[tuple[int, int], dict[tuple[bool, torch.dtype], Tensor]]] = {}


def suit(entries: Tensor, factor: Tensor) -> bool:
    """Whether the kernels apply to `entries` [N, L, 2] and a `factor` [rows, C]. They keep no gradients."""
    if not (readable(factor) and entries.numel() // 2 * factor.shape[1] >= _LEAST_WORK and readable(entries)):
        return False
    inference = not (torch.is_grad_enabled() and (factor.requires_grad or entries.requires_grad))
    single = factor.dtype == torch.complex64 and entries.dtype == torch.float32 and entries.shape[2] == 2
    return inference and single and entries.is_contiguous() and _has_onednn() and torch.backends.mkldnn.enabled


def product(entries: Tensor, x: Tensor, precision: torch.dtype = torch.float32) -> Tensor:
    """S X, from [N, C] to [L, C]."""
    columns = to_parts(x).flatten(1).to(precision)
    if (transposed := _copy(entries, True, precision)) is None:
        parts = _times(columns.mT.contiguous(), entries.flatten(1).to(precision).mT).mT.contiguous()
    else:
        parts = _times(transposed, columns.mT)
    by_real, by_imaginary = from_parts(parts.float().view(entries.shape[1], 2, -1, 2)).unbind(1)
    return by_real.add(by_imaginary, alpha=1j)


def adjoint_product(entries: Tensor, z: Tensor, plus: Tensor | None, precision: torch.dtype = torch.float32) -> Tensor:
    """Sᴴ Z + `plus`, from [L, C] to [N, C]."""
    # The real part of sᴴz is the real dot product of their parts, and the imaginary part is that of s and −i·z.
    weights = torch.stack([to_parts(z.mT), to_parts(-1j * z.mT)], dim=1).flatten(2).flatten(0, 1).to(precision)
    rows = entries.flatten(1) if precision == entries.dtype else _copy(entries, False, precision)
    rows = entries.flatten(1).to(precision) if rows is None else rows
    if plus is None:
        parts = _times(rows, weights).float()
    elif precision == torch.float32 and plus.is_contiguous():
        parts = torch.ops.mkldnn._linear_pointwise.binary(rows, to_parts(plus).flatten(1), weights, None, "add")
    else:
        parts = _times(rows, weights).float().add_(to_parts(plus).flatten(1))
    return from_parts(parts.unflatten(1, (-1, 2)))


@cache
def has_bfloat16() -> bool:
    """Whether the processor multiplies bfloat16 itself. Emulating it is slower than full precision."""
    return _has_onednn() and (torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported())


@cache
def _has_onednn() -> bool:
    x86 = torch.backends.cpu.get_cpu_capability().startswith("AVX")
    return x86 and torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def _times(left: Tensor, right: Tensor) -> Tensor:
    """left @ rightᵀ."""
    return torch.ops.mkldnn._linear_pointwise(left, right, None, "none", [], "")


def _copy(entries: Tensor, transposed: bool, precision: torch.dtype) -> Tensor | None:
    """The entries as [2L, N] or [N, 2L], made once. None if they would take too much memory."""
    if entries.numel() * precision.itemsize > _COPY_SHARE * host_memory() or entries.is_inference():
        return None
    key, version = id(entries), (entries._version, entries.data_ptr())
    if key not in _copies:
        weakref.finalize(entries, _copies.pop, key, None)
    if key not in _copies or _copies[key][0] != version:
        _copies[key] = version, {}
    copies = _copies[key][1]
    if (transposed, precision) not in copies:
        rows = entries.detach().flatten(1).to(precision)
        copies[transposed, precision] = rows.mT.contiguous() if transposed else rows
    return copies[transposed, precision]
