"""Block-diagonal F×F matrices, kept as their blocks [..., F/K, K, K]. One block of size F is a full matrix."""

import torch
from torch import Tensor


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


def identity_like(blocks: Tensor) -> Tensor:
    return torch.eye(blocks.shape[-1], dtype=blocks.dtype, device=blocks.device)
