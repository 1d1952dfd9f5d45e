"""Correlated antennas: the covariance of the effective noise, measured from a residual Z [..., L, F].

With few symbols, the sample covariance ZᴴZ/L does harm: a user who has not been found yet is part of Z, so the
covariance is large in just that user's direction, and whitening by it hides the user. So only powers are measured, and
the directions come from elsewhere:

- If the denoiser assumes one covariance for the channels, they are its eigenvectors, the `ChannelModes`.
- Otherwise each slot's users have directions of their own, and so have their errors. These are the denoiser's posterior
  covariance, which is the noise covariance times its Jacobian.
"""

import torch
from torch import Tensor, nn

from torchura._core.blocks import (
    block_diagonal,
    diagonal_blocks,
    diagonal_of,
    from_diagonal,
    gram_blocks,
    hermitian_part,
    times_blocks,
)
from torchura._core.parts import Part
from torchura._core.planes import diagonal, is_diagonal
from torchura._core.tensors import antenna_energy, from_parts, pool_antennas, to_parts
from torchura.denoisers.bernoulli_gaussian import suits_full_matrices
from torchura.denoisers.contract import Denoiser, traits_of
from torchura.detectors.layers.observation import Observation
from torchura.system.channels.correlation import scale_blocks
from torchura.system.channels.moments import channel_blocks, channel_covariance, is_correlated
from torchura.system.scenario import Scenario

# From this many symbols for each antenna of a block, its sample covariance makes no more errors than the shrunk one.
_SYMBOLS_FOR_EACH_ANTENNA = 64
# At high SNR, a denoiser reports errors with the shape of the noise that it was told of. A wrong shape would then never
# change, and the slot would stall. So this share of the errors is taken as white, which costs under 0.02 dB.
_WHITE_SHARE = 0.25


class ChannelModes(Part):
    """The eigenvectors of the mean covariance of the channels, as the denoiser or else the scenario has it."""

    vectors: Tensor

    def __init__(self, scenario: Scenario, denoiser: nn.Module, block: int) -> None:
        super().__init__()
        blocks = denoiser._untrained_blocks() if isinstance(denoiser, Denoiser) else None
        blocks = channel_blocks(scenario) if blocks is None else blocks.detach().cpu()
        blocks = channel_covariance(scenario)[:, None] if blocks is None else blocks
        mean = torch.tensordot((scenario.load * scenario.activity).to(blocks.dtype), blocks, dims=1)
        if mean.shape[-1] > block:  # the denoiser leaves out how radio units are coupled
            mean = diagonal_blocks(mean[0], block)
        self.register_buffer("vectors", to_parts(torch.linalg.eigh(mean).eigenvectors).contiguous(), persistent=False)

    def forward(self, block: int, dtype: torch.dtype) -> Tensor:
        """[F/block, block, block]."""
        vectors = from_parts(self.vectors).to(dtype)
        return vectors if vectors.shape[-1] == block else block_diagonal(vectors)[None]

    @property
    def block(self) -> int:
        """The size of their own blocks: M, or F if radio units are coupled."""
        return self.vectors.shape[1]


def channel_modes(scenario: Scenario, denoiser: nn.Module, block: int | None) -> ChannelModes | None:
    """The modes to shrink a covariance in blocks of this size to. None if a slot has enough symbols to measure it."""
    if block is None or scenario.length >= _SYMBOLS_FOR_EACH_ANTENNA * block:
        return None
    return ChannelModes(scenario, denoiser, block)


def covariance_block_of(denoiser: nn.Module, scenario: Scenario) -> int | None:
    """The size of the blocks in which the denoiser takes a noise covariance. None if it takes a variance."""
    forms = traits_of(denoiser).noise
    if forms[0] == "blocks":
        return scenario.antennas
    return scenario.total_antennas if "covariance" in forms else None


def onsager_block_for(scenario: Scenario, full_onsager: bool | None) -> int | None:
    """The size of the Jacobian's blocks, beside a denoiser that takes a variance. None stands for the diagonal."""
    if full_onsager is None and is_correlated(scenario):
        whole_matrix = suits_full_matrices(scenario) and scenario.delays is None
        return scenario.total_antennas if whole_matrix else scenario.antennas
    return scenario.total_antennas if full_onsager else None


def covariance(z: Tensor, level: Tensor, block: int, modes: ChannelModes | None) -> Tensor:
    """The covariance of z in blocks [..., F/block, block, block]: the sample's own, or shrunk to the `modes`."""
    length = z.shape[-2]
    loading = _loading(level, block)
    if modes is None:
        return gram_blocks(z, z, block) / length + loading
    q = modes(block, z.dtype)
    variance = antenna_energy(times_blocks(z, q)) / length
    variance = variance.lerp(pool_antennas(variance, modes.block), chance_share(variance, modes.block, z))
    return (q * variance.unflatten(-1, (-1, 1, block))) @ q.mH + loading


def follows_errors(denoiser: nn.Module) -> bool:
    """Whether the directions of its noise are those of its own errors, since it assumes no single covariance."""
    return not any(isinstance(each, Denoiser) and each.channel_blocks() is not None for each in denoiser.modules())


def posterior_covariance(c: Tensor, jacobian: Tensor) -> Tensor:
    """Σ_rows V, from the noise that a denoiser was told and its summed Jacobian, all in blocks."""
    if is_diagonal(c):
        c = from_diagonal(c.flatten(-3), jacobian.shape[-1])
    return hermitian_part(c.to(jacobian.dtype) @ jacobian)


def errors_to_follow(c: Tensor, jacobian: Tensor) -> Tensor:
    """The same as a layer hands it on, with a share of it made white."""
    errors, block = posterior_covariance(c, jacobian), jacobian.shape[-1]
    white = from_diagonal(pool_antennas(diagonal_of(errors), block), block)
    return (1 - _WHITE_SHARE) * errors + _WHITE_SHARE * white


def covariance_of_errors(observation: Observation, errors: Tensor, level: Tensor) -> Tensor:
    """σ²I + Σ_rows V/L in blocks, scaled to the measured `level` [..., F, 1, 1] of Z."""
    block = errors.shape[-1]
    expected = errors / observation.y.shape[-1] + from_diagonal(observation.thermal.flatten(-3), block)
    # Only a posterior mean is sure to give a covariance. If it is none, the noise is taken as white.
    is_covariance = torch.linalg.cholesky_ex(expected.detach()).info == 0
    white = from_diagonal(level.flatten(-3), block)
    expected = torch.where(is_covariance[..., None, None], expected, white.to(expected.dtype))
    ratio = level / (observation.floor + observation.pooled(diagonal(expected)))
    return scale_blocks(expected, ratio.flatten(-3).sqrt()) + _loading(level.flatten(-3), block)


def chance_share(variance: Tensor, block: int, z: Tensor) -> Tensor:
    """How far to move the variances [..., F] of z's columns toward their mean over each block.

    It is the share of their scatter that chance alone explains, as in the estimator of Ledoit and Wolf.
    """
    tiny = torch.finfo(variance.dtype).tiny
    scatter = pool_antennas((variance / pool_antennas(variance, block).clamp_min(tiny) - 1).square(), block)
    chance = (1 if z.is_complex() else 2) / z.shape[-2]
    return chance / scatter.clamp_min(chance)


def _loading(level: Tensor, block: int) -> Tensor:
    """It keeps a covariance invertible when the slot is empty or has fewer symbols than antennas."""
    return from_diagonal(16 * torch.finfo(level.dtype).eps * level, block)


def unless_antennas_are_dead(blocks: Tensor, variance: Tensor, dead: Tensor | None) -> Tensor:
    """A slot with `dead` antennas has no covariance to measure, so it gets the `variance`. Both are [..., F, 1, 1]."""
    if dead is None:
        return blocks
    plain = from_diagonal(variance.flatten(-3), blocks.shape[-1]).to(blocks.dtype)
    return torch.where(dead.any(-3, keepdim=True), plain, blocks)
