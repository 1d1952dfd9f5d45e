"""Vector AMP, for codebooks on which AMP fails."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.blocks import identity_like, times_blocks
from torchura._core.tensors import pool_antennas
from torchura.denoisers.noise import Noise
from torchura.detectors.estimate import Estimate
from torchura.detectors.evolution import StateEvolution
from torchura.detectors.iterative.base import IterativeDetector
from torchura.detectors.iterative.linear_stage import correlated_stage, error_variance, linear_stage
from torchura.detectors.iterative.problem import Problem
from torchura.detectors.iterative.spectrum import Eigenbasis, Spectrum
from torchura.detectors.iterative.validity import DAMPINGS, dampings_for, declare
from torchura.system.scenario import Scenario

LARGEST_SLOPE = 0.99  # the extrinsic estimate grows without bound as the slope nears 1
# On a wide spectrum, a slot whose error falls by less than 30% in an iteration oscillates unless it is damped.
_SLOW_PROGRESS, _STEADYING = 0.7, 0.25
# A Gaussian codebook's eigenvalues have a mean square of 1 + L/N times their squared mean. Wide is clearly more.
_WIDE_OFFSET, _WIDE_SLOPE = 1.1, 2
_STEEP_LOAD = 4  # the slope stays below about L/N, so with more codewords a symbol than this it is far from one half


class VAMPState(NamedTuple):
    """A [slots, N, F] and U [slots, K, F], the error variance v [slots, 1, F] that they should have, and the last c."""

    a: Tensor
    u: Tensor
    v: Tensor
    c: Tensor


class VAMP(IterativeDetector):
    """Vector AMP, from y [..., L, F] to an `Estimate`. It is for structured and ill-conditioned codebooks.

    Let S Sᴴ = V diag(e) Vᴴ. The linear stage's prior mean is kept in two parts, P = A + Sᴴ V U, since A is as sparse
    as X, and U needs no product with S. Starting from A = 0 and U = 0:

        Z = Vᴴ(Y − S A) − e U        v = the error variance of P, measured from Z
        d = 1 / (e + σ²/v)           k = N / Σ e d           c = v (k − 1)
        U ← U + k d Z                R = A + Sᴴ V U          X = η(R; c)
        p = mean_rows η′             P ← (X − p R) / (1 − p)

    It starts from the scenario's `noise_var`, and needs one L×L eigendecomposition unless the codebook is a
    `FourierCodebook`. For correlated antennas, v, c and p are matrices. The arguments are those of
    `IterativeDetector`. The method is from Rangan, Schniter and Fletcher, "Vector approximate message passing" (2019).

    Example:
        >>> scenario = ura.scenarios.wyner(length=256, codewords=256)
        >>> codebook = ura.FourierCodebook(scenario)
        >>> y, x, active = ura.SlotDataset(scenario, codebook)[0]
        >>> ura.VAMP(scenario, codebook)(y).active(scenario).equal(active)
        True
    """

    sparse_field = "a"
    dampings = DAMPINGS
    _suited_dampings = dampings_for
    _learns_noise = True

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
        z = basis.into(y if t == 0 else y - s(state.a)) - basis.values * state.u
        filtered, c, variance = self._linear_stage(problem, basis.values, z, state.v, block)
        u = state.u + layer.scaled("step", filtered)
        r = s.adjoint(basis.out_of(u), plus=state.a)
        x, llr, jacobian = self.denoise(t, problem, r, layer.scaled("noise_scale", c), block=block)
        assert jacobian is not None
        p = layer.scaled("onsager_scale", jacobian) / s.codebook.size
        new = _extrinsic(x, *_regrouped(problem, r, state.a, u, p), variance, p)

        new = _steadied(new, state, basis, s.codebook.size) if t else new
        a, u = layer.damp(new.a, state.a, problem.damping), layer.damp(new.u, state.u, problem.damping)
        return Estimate(x, llr, r, layer.scaled("noise_scale", variance)), new._replace(a=a, u=u)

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

    def _linear_stage(
        self, problem: Problem, e: Tensor, z: Tensor, expected: Tensor, block: int | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """k d Z, c, and c as a variance [slots, F]."""
        thermal, antennas = problem._thermal[:, None], self.scenario.antennas
        load = problem.s.codebook.size / z.shape[-2]
        if block is not None and problem.antenna_noise is None:
            filtered, c = correlated_stage(z, e, thermal, load, block, self.modes)
            return filtered, c, pool_antennas(Noise(c, "blocks").variance, antennas)
        v = error_variance(z, e, thermal, expected, problem._sharing_noise(antennas))
        gain, c = linear_stage(e, v, thermal, load)
        return gain * z, c, c


def _extrinsic(x: Tensor, a: Tensor, u: Tensor, c: Tensor, p: Tensor) -> VAMPState:
    """P = (X − p R) / (1 − p), for R = A + Sᴴ V U in noise c. The slope p is [slots, F], or in blocks."""
    slope = Noise.of_slots(p)
    boost = 1 / (1 - slope.variance.real.clamp(0, LARGEST_SLOPE)[:, None])
    v = (boost - 1) * c[:, None]
    if slope.form == "antenna":
        return VAMPState(a.lerp(x, boost.to(x.dtype)), (1 - boost) * u, v, c)
    inverse = torch.linalg.inv_ex(identity_like(p) - p).inverse
    return VAMPState(a + times_blocks(x - a, inverse), u - times_blocks(u, inverse), v, c)


def _regrouped(problem: Problem, r: Tensor, a: Tensor, u: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
    """R = A + Sᴴ V U with all of it in A, at the antennas whose slope p is above one half.

    Each step multiplies A and U by p/(1 − p). There they would grow without bound, and lose R to rounding error.
    """
    if problem.s.codebook.size > _STEEP_LOAD * problem.y.shape[-2]:
        return a, u
    # No eigenvalue of a block exceeds its largest sum of moduli along a row.
    slope = p.real if p.ndim == 2 else p.abs().sum(-1).amax(-1).repeat_interleave(p.shape[-1], dim=-1)
    steep = slope[:, None] > 0.5
    return torch.where(steep, r, a), u.masked_fill(steep, 0)


def _steadied(new: VAMPState, old: VAMPState, basis: Eigenbasis, size: int) -> VAMPState:
    """Damped where progress is slow, if a few directions carry most of the signal, unlike with a Gaussian codebook."""
    if basis.vectors is None:
        return new
    e = basis.values
    wide = (e / e.mean()).square().mean() > _WIDE_OFFSET + _WIDE_SLOPE * len(e) / size
    share = (_STEADYING * ((new.v > _SLOW_PROGRESS * old.v) & wide)).to(new.a.dtype)
    return new._replace(a=new.a.lerp(old.a, share), u=new.u.lerp(old.u, share))
