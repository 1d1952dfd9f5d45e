"""Block-diagonal F×F matrices, kept as their blocks [..., F/K, K, K]. One block of size F is a full matrix."""

import math

import torch
from torch import Tensor

from torchura._core.tensors import is_constant, is_transforming


def diagonal_blocks(matrix: Tensor, size: int) -> Tensor:
    """The blocks [..., F/size, size, size] on the diagonal of [..., F, F]."""
    grid = matrix.unflatten(-1, (-1, size)).unflatten(-3, (-1, size))
    return grid.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def block_diagonal(blocks: Tensor) -> Tensor:
    """The matrix [..., F, F] that has these blocks, and zeros elsewhere."""
    return blocks.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2).flatten(-4, -3).flatten(-2)


def diagonal_of(blocks: Tensor) -> Tensor:
    """The real part of the diagonal, [..., F]."""
    return blocks.diagonal(dim1=-2, dim2=-1).real.flatten(-2)


def from_diagonal(values: Tensor, size: int) -> Tensor:
    """The blocks of the diagonal matrix with `values` [..., F]."""
    return values.unflatten(-1, (-1, size)).diag_embed()


def split_columns(x: Tensor, size: int) -> Tensor:
    """[..., rows, F] as [..., F/size, rows, size]."""
    return x.unflatten(-1, (-1, size)).transpose(-3, -2)


def join_columns(parts: Tensor) -> Tensor:
    """The inverse of `split_columns`."""
    return parts.transpose(-3, -2).flatten(-2)


def times_blocks(x: Tensor, blocks: Tensor) -> Tensor:
    """x [..., rows, F] times the block-diagonal matrix."""
    return join_columns(split_columns(x, blocks.shape[-1]) @ blocks.to(x.dtype))


def gram_blocks(left: Tensor, right: Tensor, size: int) -> Tensor:
    """The diagonal blocks of leftᴴ right, for two arrays [..., rows, F]."""
    return split_columns(left, size).mH @ split_columns(right, size)


def hermitian_part(blocks: Tensor) -> Tensor:
    return (blocks + blocks.mH) / 2


def eigenpairs(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of Hermitian blocks. Unlike `eigh`, it takes NaN and equal eigenvalues.

    The gradient is that of first-order perturbation, without the turning between equal eigenvalues.
    """
    fixed = blocks.detach()
    values, vectors = torch.linalg.eigh(fixed.where(fixed.abs() < math.inf, 0))
    if is_constant(blocks) and not is_transforming():
        return values, vectors
    change = vectors.mH @ hermitian_part(blocks - fixed) @ vectors  # zero, but for its gradient
    gaps = values.unsqueeze(-2) - values.unsqueeze(-1)
    is_apart = gaps.abs() > torch.finfo(values.dtype).eps ** 0.5 * values.abs().amax(-1)[..., None, None]
    turn = change * torch.where(is_apart, 1 / gaps, 0)
    return values + change.diagonal(dim1=-2, dim2=-1).real, vectors + vectors @ turn


def identity_like(blocks: Tensor) -> Tensor:
    return torch.eye(blocks.shape[-1], dtype=blocks.dtype, device=blocks.device)
