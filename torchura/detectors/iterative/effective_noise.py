"""Measuring the effective noise from a residual Z [slots, L, F].

With few symbols, the sample covariance ZᴴZ/L does harm: a user who has not been found yet is part of Z, so the
covariance is large in just that user's direction, and whitening by it hides the user. The covariance is then shrunk
to its diagonal in a fixed basis, the eigenvectors of the channels' mean covariance.
"""

import torch
from torch import Tensor, nn

from torchura._core.blocks import block_diagonal, from_diagonal, gram_blocks, times_blocks
from torchura._core.parts import Part
from torchura._core.tensors import antenna_energy, from_parts, pool_antennas, to_parts
from torchura.denoisers.contract import Denoiser
from torchura.system.channels.moments import channel_blocks, channel_covariance
from torchura.system.scenario import Scenario

# From this many symbols for each antenna of a block, its sample covariance makes no more errors than the shrunk one.
SYMBOLS_FOR_EACH_ANTENNA = 64


class ChannelModes(Part):
    """The eigenvectors of the mean covariance of the channels, as the denoiser or else the scenario has it."""

    vectors: Tensor

    def __init__(self, scenario: Scenario, denoiser: nn.Module) -> None:
        super().__init__()
        blocks = denoiser._untrained_blocks() if isinstance(denoiser, Denoiser) else None
        blocks = channel_blocks(scenario) if blocks is None else blocks.detach().cpu()
        blocks = channel_covariance(scenario)[:, None] if blocks is None else blocks
        mean = torch.tensordot((scenario.load * scenario.activity).to(blocks.dtype), blocks, dims=1)
        self.register_buffer("vectors", to_parts(torch.linalg.eigh(mean).eigenvectors).contiguous(), persistent=False)

    def forward(self, block: int, dtype: torch.dtype) -> Tensor:
        """[F/block, block, block]."""
        vectors = from_parts(self.vectors).to(dtype)
        return vectors if vectors.shape[-1] == block else block_diagonal(vectors)[None]

    @property
    def block(self) -> int:
        """The size of their own blocks: M, or F if radio units are coupled."""
        return self.vectors.shape[1]


def unit_power(z: Tensor, antennas: int) -> Tensor:
    """[slots, F], the mean of |z|² over the symbols and each radio unit's antennas."""
    parts = to_parts(z)
    units = parts.square().sum(-3).reshape(*z.shape[:-2], -1, antennas * parts.shape[-1]).sum(-1)
    return units.div(antennas * z.shape[-2]).repeat_interleave(antennas, dim=-1)


def covariance(z: Tensor, level: Tensor, block: int, modes: ChannelModes | None) -> Tensor:
    """The covariance of z in blocks [slots, F/block, block, block]: the sample's own, or shrunk to the `modes`."""
    length = z.shape[-2]
    # The loading keeps it invertible when the slot is empty or has fewer symbols than antennas.
    loading = from_diagonal(16 * torch.finfo(level.dtype).eps * level, block)
    if modes is None:
        return gram_blocks(z, z, block) / length + loading
    q = modes(block, z.dtype)
    variance = antenna_energy(times_blocks(z, q)) / length
    variance = variance.lerp(pool_antennas(variance, modes.block), shrinkage(variance, modes.block, z))
    return (q * variance.unflatten(-1, (-1, 1, block))) @ q.mH + loading


def shrinkage(variance: Tensor, block: int, z: Tensor) -> Tensor:
    """How far to move the variances [..., F] of z's columns toward their mean over each block.

    It is the share of their scatter that chance alone explains, as in the estimator of Ledoit and Wolf.
    """
    tiny = torch.finfo(variance.dtype).tiny
    scatter = pool_antennas((variance / pool_antennas(variance, block).clamp_min(tiny) - 1).square(), block)
    chance = (1 if z.is_complex() else 2) / z.shape[-2]
    return chance / scatter.clamp_min(chance)
