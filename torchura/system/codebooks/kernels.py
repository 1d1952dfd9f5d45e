"""The two products with a stored codebook as real matrix products. Each equals the plain complex one.

Real and imaginary parts stay side by side, as they are stored. On an x86 CPU the product then goes through oneDNN,
which on AMD processors is up to twice as fast as the library behind torch's `@`. It can also be taken in bfloat16.

`entries` is the codebook as [N, L, 2], or [N, L, 1] if it is real.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchura._core.tensors import from_parts, has_tangent, is_constant, readable, to_parts

_LEAST_WORK = 2**21  # multiplications; in a smaller product, setting up costs more than it gains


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


def multiply(entries: Tensor, factor: Tensor, adjoint: bool) -> Tensor:
    """S X from [N, C] to [L, C], or the `adjoint` Sᴴ Z, with the factor rounded to the precision of the entries."""
    if torch.is_grad_enabled() and factor.requires_grad:
        return _Product.apply(entries, factor, adjoint)
    # The result is a complex view of a real array. Neither autograd nor torch.compile can work back to that array.
    return (_adjoint_product if adjoint else _product)(entries, factor).detach()


class _Product(torch.autograd.Function):
    """The gradient of one product is the other."""

    @staticmethod
    def forward(context: Any, entries: Tensor, factor: Tensor, adjoint: bool) -> Tensor:
        context.save_for_backward(entries)
        context.adjoint = adjoint
        return multiply(entries, factor, adjoint)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[None, Tensor, None]:
        return None, multiply(context.saved_tensors[0], gradient, not context.adjoint), None


def _product(entries: Tensor, x: Tensor) -> Tensor:
    rows, columns = entries.flatten(1), to_parts(x).flatten(1).to(entries.dtype).contiguous()
    # One of the two has to be transposed in memory, so take the smaller.
    if rows.shape[1] <= columns.shape[1]:
        parts = times(rows.mT.contiguous(), columns.mT)
    else:
        parts = times(columns.mT.contiguous(), rows.mT).mT.contiguous()
    by_part = from_parts(parts.float().view(*entries.shape[1:], x.shape[1], -1))
    return by_part[:, 0] if entries.shape[2] == 1 else by_part[:, 0].add(by_part[:, 1], alpha=1j)


def _adjoint_product(entries: Tensor, z: Tensor) -> Tensor:
    # The real part of sᴴz is the dot product of their parts, and the imaginary part is that of s and −i·z.
    parts = to_parts(torch.stack([z, -1j * z], dim=1)) if entries.shape[2] == 2 else to_parts(z)[:, None]
    product = times(entries.flatten(1), parts.flatten(2).flatten(0, 1).to(entries.dtype).contiguous().mT)
    return from_parts(product.float().unflatten(1, (z.shape[1], -1)))


@cache
def _has_onednn() -> bool:
    x86 = torch.backends.cpu.get_cpu_capability().startswith("AVX")
    return x86 and torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def times(left: Tensor, right: Tensor) -> Tensor:
    """left @ rightᵀ."""
    return torch.ops.mkldnn._linear_pointwise(left, right, None, "none", [], "") if left.is_cpu else left @ right.mT
