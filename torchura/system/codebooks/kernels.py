"""The two products with a stored codebook as real matrix products. Each equals the plain complex one.

Real and imaginary parts stay side by side, as they are stored. On an x86 CPU the product then goes through oneDNN,
which on AMD processors is up to twice as fast as the library behind torch's `@`. It can also be taken in bfloat16.
On a long complex code, three real products of a quarter of the size do the work of four.

`entries` is the codebook as [N, L, 2], or [N, L, 1] if it is real.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchura._core.tensors import from_parts, has_tangent, is_constant, readable, to_parts
from torchura.system.codebooks.copies import copy_of

_LEAST_WORK = 2**21  # multiplications; in a smaller product, setting up costs more than it gains
# Three products need more passes over X than four. Those pay from this length on, and for Sᴴ Z from this width.
_LONG_CODE, _WIDE_FACTOR = 256, 64
_MOST_ADJOINT_BYTES = 2**27  # Sᴴ Z can do without a copy, and a large one is not worth the fifth that it saves


def suit(entries: Tensor, factor: Tensor) -> bool:
    """Whether the kernels are the faster way to multiply by `factor` [rows, C]. They give `entries` no gradient."""
    if not (readable(factor) and entries.shape[0] * entries.shape[1] * factor.shape[1] >= _LEAST_WORK):
        return False
    single = factor.dtype in (torch.complex64, torch.float32) and entries.dtype == torch.float32
    fixed = readable(entries) and is_constant(entries) and not has_tangent(factor)
    return single and fixed and entries.is_contiguous() and _has_onednn() and bool(torch.backends.mkldnn.enabled)


def has_bfloat16(device: torch.device) -> bool:
    """Whether the device multiplies bfloat16 itself. Emulating it is slower than full precision."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    native = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
    return device.type == "cpu" and native and _has_onednn()


def multiply(entries: Tensor, factor: Tensor, adjoint: bool, precision: torch.dtype = torch.float32) -> Tensor:
    """S X from [N, C] to [L, C], or the `adjoint` Sᴴ Z, with the factors rounded to `precision`."""
    if torch.is_grad_enabled() and factor.requires_grad:
        return _Product.apply(entries, factor, adjoint, precision)
    if (planes := _planes_for(entries, factor, adjoint, precision)) is not None:
        return _three_products(planes, factor, adjoint)
    # The result is a complex view of a real array. Neither autograd nor torch.compile can work back to that array.
    return (_adjoint_product if adjoint else _product)(entries, factor, precision).detach()


class _Product(torch.autograd.Function):
    """The gradient of one product is the other."""

    @staticmethod
    def forward(context: Any, entries: Tensor, factor: Tensor, adjoint: bool, precision: torch.dtype) -> Tensor:
        context.save_for_backward(entries)
        context.options = not adjoint, precision
        return multiply(entries, factor, adjoint, precision)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[None, Tensor, None, None]:
        return None, multiply(context.saved_tensors[0], gradient, *context.options), None, None


def _product(entries: Tensor, x: Tensor, precision: torch.dtype) -> Tensor:
    columns = to_parts(x).flatten(1).to(precision).contiguous()
    if (transposed := copy_of(entries, _by_symbol, precision)) is None:
        parts = _times(columns.mT.contiguous(), entries.flatten(1).to(precision).mT).mT.contiguous()
    else:
        parts = _times(transposed, columns.mT)
    by_part = from_parts(parts.float().view(*entries.shape[1:], x.shape[1], -1))
    return by_part[:, 0] if entries.shape[2] == 1 else by_part[:, 0].add(by_part[:, 1], alpha=1j)


def _adjoint_product(entries: Tensor, z: Tensor, precision: torch.dtype) -> Tensor:
    # The real part of sᴴz is the dot product of their parts, and the imaginary part is that of s and −i·z.
    parts = to_parts(z)[:, None]
    if entries.shape[2] == 2:
        parts = to_parts(torch.stack([z, -1j * z], dim=1))
    rows = None if precision == entries.dtype else copy_of(entries, _by_codeword, precision)
    rows = entries.flatten(1).to(precision) if rows is None else rows
    product = _times(rows, parts.flatten(2).flatten(0, 1).to(precision).contiguous().mT)
    return from_parts(product.float().unflatten(1, (z.shape[1], -1)))


def _three_products(planes: Tensor, factor: Tensor, adjoint: bool) -> Tensor:
    """Gauss's way to multiply by S = A + iB, or by Sᴴ, from the `planes` A, A + B and B − A."""
    real, imag = factor.real.contiguous(), factor.imag.contiguous()
    both = _times(planes[0], (real + imag).mT)
    if adjoint:
        return torch.complex(_times(planes[2], imag.mT).add_(both), both.sub_(_times(planes[1], real.mT)))
    return torch.complex(both - _times(planes[1], imag.mT), both.add_(_times(planes[2], real.mT)))


def _planes_for(entries: Tensor, factor: Tensor, adjoint: bool, precision: torch.dtype) -> Tensor | None:
    """The planes of `_three_products`, where that is the faster way. In bfloat16, A + B would lose a digit."""
    if entries.shape[2] == 1 or entries.shape[1] < _LONG_CODE or precision != entries.dtype:
        return None
    if not adjoint:
        return copy_of(entries, _planes_by_symbol, precision)
    pays = factor.shape[1] >= _WIDE_FACTOR and 1.5 * entries.nbytes <= _MOST_ADJOINT_BYTES
    return copy_of(entries, _planes_by_codeword, precision) if pays else None


def _by_codeword(entries: Tensor) -> Tensor:
    return entries.flatten(1)


def _by_symbol(entries: Tensor) -> Tensor:
    return entries.flatten(1).mT.contiguous()


def _planes_by_codeword(entries: Tensor) -> Tensor:
    planes = entries.new_empty(3, *entries.shape[:2])
    a, b = planes[0].copy_(entries[..., 0]), planes[2].copy_(entries[..., 1])
    torch.add(a, b, out=planes[1])
    b.sub_(a)
    return planes


def _planes_by_symbol(entries: Tensor) -> Tensor:
    return _planes_by_codeword(entries.transpose(0, 1))


@cache
def _has_onednn() -> bool:
    x86 = torch.backends.cpu.get_cpu_capability().startswith("AVX")
    return x86 and torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def _times(left: Tensor, right: Tensor) -> Tensor:
    """left @ rightᵀ."""
    return torch.ops.mkldnn._linear_pointwise(left, right, None, "none", [], "") if left.is_cpu else left @ right.mT
