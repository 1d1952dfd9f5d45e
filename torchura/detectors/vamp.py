"""Vector AMP, for codebooks on which AMP fails."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.blocks import diagonal_of, gram_blocks, identity_like, times_blocks
from torchura._core.tensors import antenna_energy, pool_antennas, power
from torchura.denoisers.noise import Noise
from torchura.detectors.estimate import Estimate
from torchura.detectors.evolution import StateEvolution
from torchura.detectors.iterative import effective_noise as noise
from torchura.detectors.iterative.base import IterativeDetector
from torchura.detectors.iterative.problem import Problem
from torchura.detectors.iterative.spectrum import Spectrum
from torchura.detectors.iterative.validity import DAMPINGS, dampings_for, declare
from torchura.system.scenario import Scenario

SMALLEST_ERROR = 1e-4  # of the noise: an error below that cannot be measured, and no longer matters
LARGEST_SLOPE = 0.99  # the extrinsic estimate grows without bound as the slope nears 1
# On a wide spectrum, a slot whose error falls by less than 30% in an iteration oscillates unless it is damped.
_SLOW_PROGRESS, _STEADYING = 0.7, 0.25
# A Gaussian codebook's eigenvalues have a mean square of 1 + L/N times their squared mean. Wide is clearly more.
_WIDE_OFFSET, _WIDE_SLOPE = 1.1, 2
_STEEP_LOAD = 4  # the slope stays below about L/N, so with more codewords a symbol than this it is far from one half
_EIGENVALUE_GAP = 1e-4  # eigh has no derivative at equal eigenvalues, so they are parted by this much


class VAMPState(NamedTuple):
    """The linear stage's prior mean P = A + Sᴴ V U, its expected error variance v, and the last c.

    P is dense, but A [slots, N, F] is as sparse as X, and S Sᴴ V U needs no product. U is [slots, K, F], v is
    [slots, 1, F], and c is [slots, F].
    """

    a: Tensor
    u: Tensor
    v: Tensor
    c: Tensor


class VAMP(IterativeDetector):
    """Vector AMP, from y [..., L, F] to an `Estimate`. With S Sᴴ = V diag(e) Vᴴ, starting from P = 0:

        Z = Vᴴ(Y − S P)            v = the error variance of P, measured from Z
        d = 1 / (e + σ²/v)         k = N / Σ e d          c = v (k − 1)
        R = P + Sᴴ V k d Z         X = η(R; c)
        p = mean_rows η′           P ← (X − p R) / (1 − p)

    It decodes structured, ill-conditioned and non-zero-mean codebooks. Unlike AMP it needs the scenario's
    `noise_var`, and one L×L eigendecomposition unless the codebook is a `FourierCodebook`. For correlated
    antennas, v, c and p are matrices. The arguments are those of `IterativeDetector`.
    """

    sparse_field = "a"
    dampings = DAMPINGS
    _suited_dampings = dampings_for

    def prepare(self) -> None:
        """Decompose S Sᴴ."""
        self.spectrum = Spectrum(self.operator())

    def start(self, problem: Problem) -> VAMPState:
        """P = 0."""
        assert problem.basis is not None
        rank = problem.basis.rank(problem.y.shape[-2])
        return VAMPState(problem.zeros(), problem.zeros(rank), problem.zeros(1).real, problem.floor)

    def step(self, t: int, problem: Problem, state: VAMPState) -> tuple[Estimate, VAMPState]:
        """The equations above."""
        y, s, basis, layer, block = problem.y, problem.s, problem.basis, self.layer(t), self.onsager_block(t)
        assert basis is not None
        e, size, thermal = basis.values, s.codebook.size, (problem.noise_var + problem.floor)[:, None]

        z = basis.into(y if t == 0 else y - s(state.a)) - e * state.u
        if block is None:
            gain, c = linear_stage(e, self._error_variance(z, e, thermal, state.v), thermal, size / z.shape[-2])
            filtered, variance = gain * z, c
        else:
            filtered, c = self._correlated_stage(z, e, thermal, block, size)
            variance = pool_antennas(diagonal_of(c), self.scenario.antennas)
        u = state.u + layer.scaled("step", filtered)
        r = s.adjoint(basis.out_of(u), plus=state.a)
        x, llr, jacobian = self.denoise(t, problem, r, layer.scaled("noise_scale", c), block=block)
        assert jacobian is not None

        p = layer.scaled("onsager_scale", jacobian) / size
        a, u = _regrouped(r, state.a, u, p) if size <= _STEEP_LOAD * y.shape[-2] else (state.a, u)
        a, u, v = _extrinsic(x, a, u, variance, p)
        if t > 0 and basis.vectors is not None:
            share = (_STEADYING * ((v > _SLOW_PROGRESS * state.v) & _is_wide(e, size))).to(a.dtype)
            a, u = a.lerp(state.a, share), u.lerp(state.u, share)
        a, u = layer.damp(a, state.a, problem.damping), layer.damp(u, state.u, problem.damping)
        return Estimate(x, llr, r, layer.scaled("noise_scale", variance)), VAMPState(a, u, v, variance)

    def noise_level(self, estimate: Estimate, state: VAMPState) -> Tensor:
        """c, whatever the denoiser was told."""
        return state.c

    def state_evolution(self, truth: Scenario) -> StateEvolution | str:
        """VAMP's, for independent entries or a `FourierCodebook`, unless learning has changed the iteration."""
        evolution = declare(self, truth, "vamp")
        if isinstance(evolution, str):
            return evolution
        assert self.spectrum is not None
        basis = self.spectrum(self.operator(), torch.float64)
        spectrum = None if basis.vectors is None else basis.values[:, 0].detach().cpu()
        return replace(evolution, spectrum=spectrum, assumed_noise_var=float(self.scenario.noise_var))

    def untrained(self, scenario: Scenario | None = None) -> "VAMP":
        """Bayes VAMP of the same depth, on the codebook as it is now."""
        return VAMP(**self.classical_options(scenario))

    def remedy(self) -> str:
        """What VAMP relies on, beside what every iterative detector does."""
        return f"{super().remedy()} Check also that noise_var is the true one."

    def _error_variance(
        self, z: Tensor, e: Tensor, thermal: Tensor, expected: Tensor, pooled: int | None = None
    ) -> Tensor:
        """v [slots, 1, F], measured from E|z|² = v e + σ² over a radio unit, or over `pooled` columns."""
        flat = len(e) == 1
        excess = (antenna_energy(z)[..., None, :] / z.shape[-2] if flat else power(z)) - thermal
        least = SMALLEST_ERROR * thermal / e.mean()

        def measure(weight: Tensor, least: Tensor) -> Tensor:
            total, scale = ((weight * term).sum(-2, keepdim=True) for term in (excess, e))
            return (pool_antennas(total, pooled or self.scenario.antennas) / scale).maximum(least)

        if flat:
            return measure(torch.ones_like(e), least)
        # A few large eigenvalues would dominate a plain mean, so it only serves to weigh a second one by
        # precision. And a v that chance made too small would let those few dominate the filter.
        least = least.maximum(expected / 2)
        ridge = thermal / measure((e > 0).to(e.dtype), least)
        return measure(e * ((e.mean() + ridge) / (e + ridge)).square(), least)

    def _correlated_stage(self, z: Tensor, e: Tensor, thermal: Tensor, block: int, size: int) -> tuple[Tensor, Tensor]:
        """k d Z, and c in blocks. They are worked out in the basis in which the columns of Z are uncorrelated."""
        thermal = pool_antennas(thermal, block) if self.modes is None else thermal
        q = _principal_axes(z, thermal, block) if self.modes is None else self.modes(block, z.dtype)
        z = times_blocks(z, q)
        v = self._error_variance(z, e, thermal, torch.zeros_like(thermal), pooled=1)
        if self.modes is not None:
            pooled = self._error_variance(z, e, thermal, torch.zeros_like(thermal), pooled=self.modes.block)
            v = v.lerp(pooled, noise.shrinkage(v * e.mean() + thermal, self.modes.block, z))
        gain, c = linear_stage(e, v, thermal, size / z.shape[-2])
        c = c.unflatten(-1, (-1, 1, block))
        c = c + 16 * torch.finfo(c.dtype).eps * c.amax(-1, keepdim=True)
        return times_blocks(gain * z, q.mH), (q * c) @ q.mH


def linear_stage(e: Tensor, v: Tensor, thermal: Tensor, load: float) -> tuple[Tensor, Tensor]:
    """The filter k·d [..., K, F] and c [..., F], for eigenvalues [K, 1], v and σ² [..., 1, F], and load N/K."""
    ridge = thermal / v
    d = 1 / (e + ridge)
    passed = (e * d).mean(-2, keepdim=True)
    blocked = load - 1 + (ridge * d).mean(-2, keepdim=True)  # load − passed, without the cancellation
    return load / passed * d * (e > 0), (v * blocked / passed)[..., 0, :]


def _principal_axes(z: Tensor, thermal: Tensor, block: int) -> Tensor:
    """The eigenvectors of ZᴴZ in blocks."""
    scaled = z * (noise.unit_power(z, block)[:, None] + thermal).rsqrt()
    gram = gram_blocks(scaled, scaled, block)
    apart = _EIGENVALUE_GAP * torch.arange(block, dtype=thermal.dtype, device=z.device).diag_embed()
    return torch.linalg.eigh(gram.where(gram.isfinite(), 0) + apart).eigenvectors  # it raises on a diverged slot's NaN


def _regrouped(r: Tensor, a: Tensor, u: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
    """R = A + Sᴴ V U with all of it in A, at the antennas whose slope p is above one half.

    Each step multiplies A and U by p/(1 − p). There they would grow without bound, and lose R to rounding error.
    """
    # No eigenvalue of a block exceeds its largest sum of moduli along a row.
    slope = p.real if p.ndim == 2 else p.abs().sum(-1).amax(-1).repeat_interleave(p.shape[-1], dim=-1)
    steep = slope[:, None] > 0.5
    return torch.where(steep, r, a), u.masked_fill(steep, 0)


def _extrinsic(x: Tensor, a: Tensor, u: Tensor, c: Tensor, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """P = (X − p R) / (1 − p) as its A and U, for R = A + Sᴴ V U in noise c; and the error variance it should have."""
    boost = 1 / (1 - Noise.of_slots(p).variance.real.clamp(0, LARGEST_SLOPE)[:, None])
    v = (boost - 1) * c[:, None]
    if p.ndim == 2:
        return a.lerp(x, boost.to(x.dtype)), (1 - boost) * u, v
    inverse = torch.linalg.inv_ex(identity_like(p) - p).inverse
    return a + times_blocks(x - a, inverse), u - times_blocks(u, inverse), v


def _is_wide(e: Tensor, size: int) -> Tensor:
    """Whether a few directions carry most of the signal, unlike with a Gaussian codebook."""
    return (e / e.mean()).square().mean() > _WIDE_OFFSET + _WIDE_SLOPE * len(e) / size
