"""Measuring the effective noise from a residual Z [slots, L, F]."""

import torch
from torch import Tensor

from torchura._core.blocks import diagonal_of, from_diagonal, gram_blocks
from torchura._core.tensors import antenna_energy, pool_antennas, power

# With this many symbols for each antenna of a block, its sample covariance is used as it is.
SYMBOLS_FOR_EACH_ANTENNA = 8


def unit_power(z: Tensor, antennas: int) -> Tensor:
    """[slots, F], the mean of |z|² over the symbols and each radio unit's antennas."""
    return pool_antennas(antenna_energy(z), antennas) / z.shape[-2]


def variance_of(noise: Tensor) -> Tensor:
    """A variance as it is, or the diagonal [slots, F] of a covariance in blocks."""
    return diagonal_of(noise) if noise.ndim == 4 else noise


def covariance(z: Tensor, variance: Tensor, block: int, *, shrink: bool) -> Tensor:
    """ZᴴZ/L in blocks [slots, F/block, block, block]. With too few symbols it is shrunk toward `variance`."""
    length = z.shape[-2]
    sample = gram_blocks(z, z, block) / length
    target = from_diagonal(variance, block)
    if shrink and length < SYMBOLS_FOR_EACH_ANTENNA * block:
        scale = variance.unflatten(-1, (-1, block)).rsqrt()
        share = shrinkage(scale[..., :, None] * sample * scale[..., None, :], length)[..., None, None]
        sample = sample + share * (target - sample)
    # The loading keeps it invertible when the slot is empty or has fewer symbols than antennas.
    return sample + 16 * torch.finfo(variance.dtype).eps * target


def shrinkage(sample: Tensor, samples: int) -> Tensor:
    """[slots, blocks], how far to move sample covariances of unit mean diagonal toward the identity.

    It is the share of their distance from the identity that chance alone explains, as in the estimator of
    Ledoit and Wolf.
    """
    size = sample.shape[-1]
    trace = diagonal_of(sample).unflatten(-1, (-1, size)).sum(-1)
    distance = power(sample).sum((-2, -1)) - trace.square() / size
    chance = trace.square() / samples * (1 if sample.is_complex() else 1 + 1 / size)
    return (chance / distance.clamp_min(torch.finfo(distance.dtype).eps)).clamp(max=1)
