"""The real matrix product behind a stored codebook.

On an x86 CPU a large one goes through oneDNN, which on AMD processors is up to twice as fast as the library behind
torch's `@`. It can also be taken in bfloat16.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchura._core.tensors import has_tangent, is_constant, readable

_LEAST_WORK = 2**22  # multiplications; in a smaller product, setting up costs more than it gains
# oneDNN repacks its right factor. For so few rows and so large a matrix, transposing the whole product is faster.
_THIN, _LARGE_MATRIX = 96, 2**22


def product(left: Tensor, right: Tensor) -> Tensor:
    """left [..., K] @ right [K, M], at the precision of `right`."""
    if not _suits_onednn(left, right):
        return left @ right
    if is_constant(left, right):
        return _onednn_product(left, right)
    return _Product.apply(left, right)


def has_bfloat16(device: torch.device) -> bool:
    """Whether the device multiplies bfloat16 itself. Emulating it is slower than full precision."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    native = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
    return device.type == "cpu" and native and _has_onednn()


def _suits_onednn(left: Tensor, right: Tensor) -> bool:
    # Tracing is ruled out first, since comparing sizes would fix them in an exported program.
    if torch.compiler.is_compiling() or left.numel() * right.shape[1] < _LEAST_WORK:
        return False
    if right.dtype == torch.float64 or not (readable(left) and readable(right)):
        return False
    if has_tangent(left) or has_tangent(right):
        return False
    is_dense = right.is_contiguous() or right.mT.is_contiguous()
    return is_dense and _has_onednn() and bool(torch.backends.mkldnn.enabled)


class _Product(torch.autograd.Function):
    """oneDNN's product has no derivative of its own."""

    @staticmethod
    def forward(context: Any, left: Tensor, right: Tensor) -> Tensor:
        # Each factor is needed only for the other's gradient.
        context.save_for_backward(left if right.requires_grad else None, right)
        return _onednn_product(left, right)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        left, right = context.saved_tensors
        left_gradient = right_gradient = None
        if context.needs_input_grad[0]:
            left_gradient = product(gradient, right.mT)
        if context.needs_input_grad[1]:
            right_gradient = product(left.flatten(0, -2).mT, gradient.flatten(0, -2))
        return left_gradient, right_gradient


def _onednn_product(left: Tensor, right: Tensor) -> Tensor:
    is_thin = left.numel() <= _THIN * left.shape[-1] and right.numel() >= _LARGE_MATRIX
    if is_thin and right.mT.is_contiguous():
        transposed = _linear(right.mT, left.flatten(0, -2).mT.contiguous().mT)
        return transposed.mT.contiguous().view(*left.shape[:-1], -1)
    return _linear(left.contiguous(), right.mT)


def _linear(left: Tensor, right: Tensor) -> Tensor:
    """left @ rightᵀ."""
    return torch.ops.mkldnn._linear_pointwise(left, right, None, "none", [], "")


@cache
def _has_onednn() -> bool:
    x86 = torch.backends.cpu.get_cpu_capability().startswith("AVX")
    return x86 and torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")
