"""Arrays as real planes: [..., columns, parts, rows] in place of a complex [..., rows, columns].

The parts are the real and the imaginary one, or the real one alone. With the rows innermost, a product with the
codebook is one real matrix product, and all other arithmetic runs along whole lines of memory. A value for each
column, such as a noise variance, is [..., columns, 1, 1].
"""

from typing import Any

import torch
from torch import Tensor

from torchura._core.blocks import diagonal_of
from torchura._core.tensors import has_tangent, readable, to_parts


def to_planes(x: Tensor) -> Tensor:
    """A view of x [..., rows, columns] as planes."""
    return to_parts(x).movedim(-3, -1)


def from_planes(planes: Tensor) -> Tensor:
    """A new contiguous array [..., rows, columns] of what these planes hold."""
    if planes.shape[-2] == 1:
        return planes.squeeze(-2).mT.clone(memory_format=torch.contiguous_format)
    if torch.compiler.is_compiling():  # to a compiler, a complex view of real values is no complex operation
        return torch.view_as_complex(planes.movedim(-1, -3).clone(memory_format=torch.contiguous_format))
    return torch.complex(*planes.unbind(-2)).mT.contiguous()


def for_each_column(values: Tensor) -> Tensor:
    """From [..., columns] to [..., columns, 1, 1]."""
    return values.view(*values.shape, 1, 1)


def entry_power(planes: Tensor) -> Tensor:
    """|x|² of each entry, [..., columns, rows]."""
    if planes.shape[-2] == 1:
        return planes.squeeze(-2).square()
    if torch.compiler.is_exporting():  # a runtime would copy each part out first
        return (planes * planes).sum(-2)
    if planes.requires_grad and readable(planes) and not has_tangent(planes):
        return _Power.apply(planes)
    return _power_of_parts(planes)


class _Power(torch.autograd.Function):
    """Its gradient takes one pass over the planes, where autograd's own takes seven."""

    @staticmethod
    def forward(context: Any, planes: Tensor) -> Tensor:
        context.save_for_backward(planes)
        return _power_of_parts(planes)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return context.saved_tensors[0] * (gradient + gradient).unsqueeze(-2)


def _power_of_parts(planes: Tensor) -> Tensor:
    real, imag = planes.unbind(-2)
    return torch.addcmul(real * real, imag, imag)


def column_energy(planes: Tensor) -> Tensor:
    """Σ|x|² of each column, [..., columns]."""
    return (planes * planes).sum((-2, -1))


def energy_by_row(planes: Tensor) -> Tensor:
    """Σ|x|² of each row, [..., rows]."""
    return (planes * planes).sum((-3, -2))


def total_energy(planes: Tensor) -> Tensor:
    """Σ|x|² of all entries, [...]."""
    return (planes * planes).sum((-3, -2, -1))


def over_taps(values: Tensor, taps: int) -> Tensor:
    """From values of the F antennas, [..., F, ·, ·], to those of the D·F columns of X. All taps share them."""
    return values if taps == 1 else values.tile(taps, 1, 1)


def is_diagonal(blocks: Tensor) -> bool:
    """Whether these blocks are real, and of size 1."""
    return blocks.shape[-1] == 1 and not blocks.is_complex()


def diagonal(blocks: Tensor) -> Tensor:
    """The real part of the diagonal, as a value for each column."""
    return blocks if is_diagonal(blocks) else for_each_column(diagonal_of(blocks))


def times_blocks(planes: Tensor, blocks: Tensor) -> Tensor:
    """X times the block-diagonal matrix with the `blocks` [..., columns/K, K, K]. K = 1 is a value for each column."""
    if is_diagonal(blocks):
        return planes * blocks
    matrix = to_parts(blocks).to(planes.dtype).transpose(-3, -2)
    if matrix.shape[-1] == 1:
        by_block = planes.reshape(*planes.shape[:-3], *blocks.shape[-3:-1], -1)
        return (matrix.squeeze(-1) @ by_block).reshape(planes.shape)
    # A complex entry acts on the two parts as a real 2×2 matrix.
    real, imag = matrix.unbind(-1)
    pairs = torch.stack([torch.stack([real, -imag], dim=-1), torch.stack([imag, real], dim=-1)], dim=-3)
    by_block = planes.reshape(*planes.shape[:-3], blocks.shape[-3], -1, planes.shape[-1])
    return (pairs.flatten(-2).flatten(-3, -2) @ by_block).reshape(planes.shape)
