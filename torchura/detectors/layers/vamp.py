"""One iteration of vector AMP.

Arrays are real planes with the rows last: X, R and A are [..., F, parts, N], and Z and U are [..., F, parts, K] for the
K eigenvalues e of S Sᴴ. A value for each antenna is [..., F, 1, 1]. For correlated antennas, c and p are
block-diagonal matrices instead.

In `_advance`, which holds the equations, `s.multiply` is S X, `s.adjoint` is Sᴴ Z and `setting.denoise` is η with its
Jacobian. `self.scaled` applies a learned factor and `self.damp` the damping; classically both do nothing.
"""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchura._core.blocks import eigenpairs, gram_blocks, identity_like
from torchura._core.planes import (
    column_energy,
    diagonal,
    entry_power,
    for_each_column,
    from_planes,
    over_taps,
    times_blocks,
)
from torchura._core.tensors import antenna_energy, pool_antennas
from torchura.detectors.layers.base import IterationLayer, Setting, require_memory_fits
from torchura.detectors.layers.covariance import (
    ChannelModes,
    chance_share,
    errors_to_follow,
    unless_antennas_are_dead,
)
from torchura.detectors.layers.denoising import Denoising
from torchura.detectors.layers.handover import summed_slope
from torchura.detectors.layers.observation import Observation
from torchura.detectors.layers.spectrum import PlaneBasis, shared_spectrum
from torchura.detectors.layers.state import Iterate, register_memory
from torchura.system.channels.correlation import scale_blocks

SMALLEST_ERROR = 1e-4  # of the noise: an error below that cannot be measured, and no longer matters
LARGEST_SLOPE = 0.99  # the extrinsic estimate grows without bound as the slope nears 1
_LARGEST_FIRST_SLOPE = 0.9  # after another kind of layer, whose x need not be this denoiser's mean
# On a wide spectrum, a slot whose error falls by less than 30% in an iteration oscillates unless it is damped.
_SLOW_PROGRESS, _STEADYING = 0.7, 0.25
# A Gaussian codebook's eigenvalues have a mean square of 1 + L/N times their squared mean. Wide is clearly more.
_WIDE_OFFSET, _WIDE_SLOPE = 1.1, 2
_STEEP_LOAD = 4  # the slope stays below about L/N, so with more codewords a symbol than this it is far from one half
_EIGENVALUE_GAP = 1e-4  # eigh has no derivative at equal eigenvalues, so they are parted by this much


@register_memory
class VAMPMemory(NamedTuple):
    """A and U, the error variance v that they should have, the last c, and the derivative of A by X."""

    a: Tensor
    u: Tensor
    v: Tensor
    c: Tensor
    gain: Tensor

    def following(self, x: Tensor, answered: Tensor) -> Self:
        taps = x.shape[-3] // self.c.shape[-3]
        return self._replace(a=self.a + times_blocks(x - answered, over_taps(self.gain, taps)))


class VAMPLayer(IterationLayer):
    """One iteration of vector AMP, from y [..., L, F] and a `LayerState` to the next state.

    Let S Sᴴ = V diag(e) Vᴴ. The linear stage's prior mean is kept in two parts, P = A + Sᴴ V U, since A is as sparse
    as X, and U needs no product with S:

        Z = Vᴴ(Y − S A) − e U        v = the error variance of P, measured from Z
        d = 1 / (e + σ²/v)           k = N / Σ e d           c = v (k − 1)
        U ← U + k d Z                R = A + Sᴴ V U          X = η(R; c)
        p = mean_rows η′             P ← (X − p R) / (1 − p)

    It starts from P = 0, or from a guess of X. After another kind of layer, it takes P from the last line.
    Layers on one `codebook` share the decomposition of S Sᴴ. The arguments `scenario`, `denoiser`, `damping`,
    `learn_scalars`, `full_onsager`, `shrink_covariance` and `traffic` are those of `AMPLayer`.

    Example:
        >>> scenario = ura.scenarios.wyner(length=256, codewords=256)
        >>> codebook = ura.FourierCodebook(scenario)
        >>> y, x, active = ura.SlotDataset(scenario, codebook)[0]
        >>> network = ura.Unfolded(scenario, codebook, [ura.VAMPLayer(scenario, codebook) for _ in range(8)])
        >>> network(y).active(scenario).equal(active)
        True
    """

    def _advance(
        self, observation: Observation, setting: Setting, last: Iterate | None, memory: Any
    ) -> tuple[Iterate, VAMPMemory]:
        y, s, basis = observation.y, observation.s, observation.basis
        assert basis is not None
        old = _recalled(observation, setting.denoise, last, memory)

        z = basis.into(y) if last is None else basis.into(y - s.multiply(old.a)) - basis.values * old.u
        errors = _last_errors(observation, setting, last, z, old)
        filtered, c, variance = _linear_stage(observation, setting, z, old.v, errors)
        u = old.u + self.scaled("step", filtered)
        r = s.adjoint(basis.out_of(u), plus=None if last is None else old.a)
        told = self.scaled("noise_scale", c)
        x, llr, jacobian = setting.denoise(observation, r, told, self._recalibration())
        p = self.scaled("onsager_scale", jacobian) / s.size
        p = diagonal(p) if setting.denoise.onsager_block is None else p
        new = _extrinsic(observation, x, r, old.a, u, variance, p)

        errors = errors_to_follow(told, jacobian) if setting.follows_errors else None
        iterate = Iterate(x, llr, r, self.scaled("noise_scale", variance), errors=errors)
        if basis.is_identity and not setting.damping and "damping" not in self._learned:
            return iterate, new
        steadying = _steadying(new.v, old.v, basis, s.size)
        return iterate, _damped(new, old, self.damp(steadying, torch.ones_like(steadying), setting.damping), s.taps)

    def _prepare(self) -> None:
        self.spectrum = shared_spectrum(self.codebook, self._operator())


def first_memory(observation: Observation) -> VAMPMemory:
    """P = 0."""
    assert observation.basis is not None
    y, floor = observation.y, observation.floor
    u = y.new_zeros(()).expand(*y.shape[:-1], observation.basis.rank(y.shape[-1]))
    return VAMPMemory(observation.zeros(), u, torch.zeros_like(floor), floor, torch.ones_like(floor))


def linear_filter(e: Tensor, v: Tensor, thermal: Tensor, load: float) -> tuple[Tensor, Tensor]:
    """The filter k·d [..., K] and c [..., 1], for e [K], v and σ² [..., 1], and the load N/K."""
    ridge = thermal / v
    d = 1 / (e + ridge)
    passed = (e * d).mean(-1, keepdim=True)
    blocked = load - 1 + (ridge * d).mean(-1, keepdim=True)  # load − passed, without the cancellation
    return load / passed * d * (e > 0), v * blocked / passed


def _recalled(observation: Observation, denoise: Denoising, last: Iterate | None, memory: Any) -> VAMPMemory:
    """The memory of the last VAMP layer, or one that stands for whatever came before."""
    if isinstance(memory, VAMPMemory):
        assert observation.basis is not None
        require_memory_fits(memory.u, observation.basis.rank(observation.y.shape[-1]))
        return memory
    first = first_memory(observation)
    if last is None:
        return first
    if last.r is None or (slope := summed_slope(observation, denoise, last)) is None:
        return first._replace(a=last.x)
    p = over_taps((slope / observation.s.size).clamp(0.0, _LARGEST_FIRST_SLOPE), observation.s.taps)
    return first._replace(a=(last.x - p * last.r) / (1 - p))


def _last_errors(
    observation: Observation, setting: Setting, last: Iterate | None, z: Tensor, old: VAMPMemory
) -> Tensor | None:
    """The covariance of the last errors, or None if this layer does not follow them."""
    if last is None or not setting.follows_errors:
        return None
    if last.errors is not None:
        return last.errors
    # Whatever came before did not say, so the denoiser is asked about an r that is formed without them.
    assert observation.basis is not None
    filtered, c, _ = _linear_stage(observation, setting, z, old.v, None)
    r = observation.s.adjoint(observation.basis.out_of(old.u + filtered), plus=old.a)
    return errors_to_follow(c, setting.denoise(observation, r, c, None)[2])


def _linear_stage(
    observation: Observation, setting: Setting, z: Tensor, expected: Tensor, errors: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """k d Z, c, and c as a variance that each radio unit's antennas share."""
    assert observation.basis is not None
    e, thermal, block = observation.basis.values, observation.thermal, setting.denoise.onsager_block
    load = observation.s.size / z.shape[-1]
    if errors is not None:
        v = _error_variance(z, e, thermal, expected, observation.pooled)
        filtered, c = _stage_along_errors(observation, z, e, v, load, errors)
        return filtered, c, linear_filter(e, v, thermal, load)[1]

    is_correlated = block is not None and observation.antenna_noise is None
    if not is_correlated or observation.dead is not None:
        gain, variance = linear_filter(e, _error_variance(z, e, thermal, expected, observation.pooled), thermal, load)
        if not is_correlated:
            return gain * z, variance, variance

    assert block is not None
    filtered, c = _correlated_stage(z, e, thermal, load, block, setting.modes)
    pooled = _pooled(diagonal(c), observation.scenario.antennas)
    if observation.dead is None:
        return filtered, c, pooled
    has_dead = observation.dead.any(-3, keepdim=True)
    c = unless_antennas_are_dead(c, variance, observation.dead)
    return torch.where(has_dead, gain * z, filtered), c, torch.where(has_dead, variance, pooled)


def _error_variance(z: Tensor, e: Tensor, thermal: Tensor, expected: Tensor, pool: Any) -> Tensor:
    """v, measured from E|z|² = v e + σ². `pool` averages a value over the antennas that share it."""
    least = SMALLEST_ERROR * thermal / e.mean()
    if e.shape[0] == 1:
        excess = for_each_column(column_energy(z)) / z.shape[-1] - thermal
        return (pool(excess) / e).maximum(least)

    excess = entry_power(z).unsqueeze(-2) - thermal
    # A v that chance made too small would let a few large eigenvalues dominate the filter.
    least = least.maximum(expected / 2)

    def measure(weight: Tensor) -> Tensor:
        total = pool((weight * excess).sum(-1, keepdim=True))
        return (total / (weight * e).sum(-1, keepdim=True)).maximum(least)

    # Those few would also dominate a plain mean, so it only serves to weigh a second one by precision.
    ridge = thermal / measure((e > 0).to(e.dtype))
    return measure(e * ((e.mean() + ridge) / (e + ridge)).square())


def _extrinsic(
    observation: Observation, x: Tensor, r: Tensor, a: Tensor, u: Tensor, c: Tensor, p: Tensor
) -> VAMPMemory:
    """P = (X − p R) / (1 − p), for R = A + Sᴴ V U in noise c."""
    taps = observation.s.taps
    if observation.s.size <= _STEEP_LOAD * observation.y.shape[-1]:
        # Each step multiplies A and U by p/(1 − p). Above one half they would grow without bound, and lose R to
        # rounding error, so there all of R goes into A. No eigenvalue of a block exceeds its largest absolute row sum.
        size = p.shape[-1]
        bound = p if size == 1 and not p.is_complex() else p.abs().sum(-1, keepdim=True).amax(-2, keepdim=True)
        steep = (bound > 0.5).expand(*p.shape[:-1], 1).reshape(c.shape)
        a, u = torch.where(over_taps(steep, taps), r, a), u.masked_fill(steep, 0)

    boost = 1 / (1 - diagonal(p).clamp(0.0, LARGEST_SLOPE))
    v = (boost - 1) * c
    if p.shape[-1] == 1 and not p.is_complex():
        return VAMPMemory(a.lerp(x, over_taps(boost, taps)), (1 - boost) * u, v, c, boost)
    inverse = torch.linalg.inv_ex(identity_like(p) - p).inverse
    return VAMPMemory(a + times_blocks(x - a, over_taps(inverse, taps)), u - times_blocks(u, inverse), v, c, inverse)


def _steadying(v: Tensor, last_v: Tensor, basis: PlaneBasis, size: int) -> Tensor:
    """A damping for antennas whose progress is slow, if a few directions carry most of the signal."""
    e = basis.values
    wide = (e / e.mean()).square().mean() > _WIDE_OFFSET + _WIDE_SLOPE * e.shape[0] / size
    slow = (v > _SLOW_PROGRESS * last_v) & (last_v > 0)
    return _STEADYING * (slow & wide).to(v.dtype)


def _damped(new: VAMPMemory, old: VAMPMemory, kept: Tensor, taps: int) -> VAMPMemory:
    """With the share `kept` of the old A and U at each antenna."""
    taken = (1 - kept).view(*new.gain.shape[:-2], 1, -1)
    return new._replace(a=new.a.lerp(old.a, over_taps(kept, taps)), u=new.u.lerp(old.u, kept), gain=new.gain * taken)


def _correlated_stage(
    z: Tensor, e: Tensor, thermal: Tensor, load: float, block: int, modes: ChannelModes | None
) -> tuple[Tensor, Tensor]:
    """k d Z, and c in blocks. They are worked out in the basis in which the columns of Z are uncorrelated."""
    residual = from_planes(z)
    if modes is None:
        thermal = _pooled(thermal, block)
        q = _principal_axes(residual, thermal.flatten(-3), block)
    else:
        q = modes(block, residual.dtype)
    z = times_blocks(z, q)
    nothing = torch.zeros_like(thermal)
    v = _error_variance(z, e, thermal, nothing, lambda values: values)
    if modes is not None:
        pooled = _error_variance(z, e, thermal, nothing, lambda values: _pooled(values, modes.block))
        v = v.lerp(pooled, for_each_column(chance_share((v * e.mean() + thermal).flatten(-3), modes.block, residual)))
    gain, c = linear_filter(e, v, thermal, load)
    return times_blocks(gain * z, q.mH), _from_eigenpairs(c, q, block)


def _stage_along_errors(
    observation: Observation, z: Tensor, e: Tensor, v: Tensor, load: float, errors: Tensor
) -> tuple[Tensor, Tensor]:
    """The same for an error of P that has the measured variance v, and the directions of the last `errors`."""
    block, deviation = errors.shape[-1], observation.thermal.sqrt()
    # In units of each antenna's noise, that noise is white in any basis.
    ratio = v / observation.pooled(diagonal(errors)).clamp_min(torch.finfo(v.dtype).tiny)
    values, q = eigenpairs(scale_blocks(errors, (ratio.sqrt() / deviation).flatten(-3)))
    along = for_each_column(values.flatten(-2)).clamp_min(SMALLEST_ERROR / e.mean())
    gain, c = linear_filter(e, along, torch.ones_like(along), load)
    filtered = times_blocks(gain * times_blocks(z / deviation, q), q.mH) * deviation
    return filtered, scale_blocks(_from_eigenpairs(c, q, block), deviation.flatten(-3))


def _from_eigenpairs(values: Tensor, q: Tensor, block: int) -> Tensor:
    """The blocks with these eigenvalues [..., F, 1, 1], loaded so that rounding leaves them positive."""
    values = values.view(*values.shape[:-3], -1, 1, block)
    values = values + 16 * torch.finfo(values.dtype).eps * values.amax(-1, keepdim=True)
    return (q * values) @ q.mH


def _principal_axes(z: Tensor, thermal: Tensor, block: int) -> Tensor:
    """The eigenvectors of ZᴴZ in blocks, for Z [..., K, F] and σ² [..., F]."""
    level = pool_antennas(antenna_energy(z), block) / z.shape[-2] + thermal
    scaled = z * level.rsqrt().unsqueeze(-2)
    gram = gram_blocks(scaled, scaled, block)
    apart = _EIGENVALUE_GAP * torch.arange(block, dtype=thermal.dtype, device=z.device).diag_embed()
    return torch.linalg.eigh(gram.where(gram.isfinite(), 0) + apart).eigenvectors  # it raises on a diverged slot's NaN


def _pooled(values: Tensor, antennas: int) -> Tensor:
    return for_each_column(pool_antennas(values.flatten(-3), antennas))
