"""The linear stage of VAMP, in the eigenbasis of S Sᴴ. Z is [slots, K, F], e is [K, 1], and σ² is [slots, 1, F]."""

import torch
from torch import Tensor

from torchura._core.blocks import gram_blocks, times_blocks
from torchura._core.tensors import antenna_energy, pool_antennas, power
from torchura.detectors.iterative.effective_noise import ChannelModes, shrinkage, unit_power

SMALLEST_ERROR = 1e-4  # of the noise: an error below that cannot be measured, and no longer matters
_EIGENVALUE_GAP = 1e-4  # eigh has no derivative at equal eigenvalues, so they are parted by this much


def linear_stage(e: Tensor, v: Tensor, thermal: Tensor, load: float) -> tuple[Tensor, Tensor]:
    """The filter k·d [..., K, F] and c [..., F], for v [..., 1, F] and the load N/K."""
    ridge = thermal / v
    d = 1 / (e + ridge)
    passed = (e * d).mean(-2, keepdim=True)
    blocked = load - 1 + (ridge * d).mean(-2, keepdim=True)  # load − passed, without the cancellation
    return load / passed * d * (e > 0), (v * blocked / passed)[..., 0, :]


def error_variance(z: Tensor, e: Tensor, thermal: Tensor, expected: Tensor, pooled: int) -> Tensor:
    """v [slots, 1, F], measured from E|z|² = v e + σ² over groups of `pooled` columns."""
    flat = len(e) == 1
    excess = (antenna_energy(z)[..., None, :] / z.shape[-2] if flat else power(z)) - thermal
    least = SMALLEST_ERROR * thermal / e.mean()

    def measure(weight: Tensor, least: Tensor) -> Tensor:
        total, scale = ((weight * term).sum(-2, keepdim=True) for term in (excess, e))
        return (pool_antennas(total, pooled) / scale).maximum(least)

    if flat:
        return measure(torch.ones_like(e), least)
    # A few large eigenvalues would dominate a plain mean, so it only serves to weigh a second one by
    # precision. And a v that chance made too small would let those few dominate the filter.
    least = least.maximum(expected / 2)
    ridge = thermal / measure((e > 0).to(e.dtype), least)
    return measure(e * ((e.mean() + ridge) / (e + ridge)).square(), least)


def correlated_stage(
    z: Tensor, e: Tensor, thermal: Tensor, load: float, block: int, modes: ChannelModes | None
) -> tuple[Tensor, Tensor]:
    """k d Z, and c in blocks. They are worked out in the basis in which the columns of Z are uncorrelated."""
    thermal = pool_antennas(thermal, block) if modes is None else thermal
    q = _principal_axes(z, thermal, block) if modes is None else modes(block, z.dtype)
    z = times_blocks(z, q)
    v = error_variance(z, e, thermal, torch.zeros_like(thermal), 1)
    if modes is not None:
        pooled = error_variance(z, e, thermal, torch.zeros_like(thermal), modes.block)
        v = v.lerp(pooled, shrinkage(v * e.mean() + thermal, modes.block, z))
    gain, c = linear_stage(e, v, thermal, load)
    c = c.unflatten(-1, (-1, 1, block))
    c = c + 16 * torch.finfo(c.dtype).eps * c.amax(-1, keepdim=True)
    return times_blocks(gain * z, q.mH), (q * c) @ q.mH


def _principal_axes(z: Tensor, thermal: Tensor, block: int) -> Tensor:
    """The eigenvectors of ZᴴZ in blocks."""
    scaled = z * (unit_power(z, block)[:, None] + thermal).rsqrt()
    gram = gram_blocks(scaled, scaled, block)
    apart = _EIGENVALUE_GAP * torch.arange(block, dtype=thermal.dtype, device=z.device).diag_embed()
    return torch.linalg.eigh(gram.where(gram.isfinite(), 0) + apart).eigenvectors  # it raises on a diverged slot's NaN
