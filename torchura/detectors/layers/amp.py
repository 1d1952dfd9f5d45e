"""One iteration of multisource approximate message passing.

Arrays are real planes with the rows last: X and R are [..., F, parts, N], and Y and Z are [..., F, parts, L]. A noise
covariance or a Jacobian is a block-diagonal matrix [..., F/K, K, K], and usually K = 1.

In `_advance`, which holds the equations, `s.multiply` is S X, `s.adjoint` is Sᴴ Z and `setting.denoise` is η with its
Jacobian. `self.scaled` applies a learned factor and `self.damp` the damping; classically both do nothing.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchura._core.checks import Array, array, require
from torchura._core.errors import TorchuraError
from torchura._core.planes import diagonal, for_each_column, from_planes, times_blocks
from torchura.detectors.layers.base import IterationLayer, Setting, require_memory_fits
from torchura.detectors.layers.covariance import (
    covariance,
    covariance_of_errors,
    errors_to_follow,
    unless_antennas_are_dead,
)
from torchura.detectors.layers.denoising import Denoising
from torchura.detectors.layers.handover import summed_slope
from torchura.detectors.layers.observation import Observation
from torchura.detectors.layers.spectrum import PlaneBasis, shared_spectrum
from torchura.detectors.layers.state import Iterate, register_memory
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario
from torchura.system.traffic import Traffic

_LARGEST_LOAD = 0.9  # of Σ η′/L, after another kind of layer: Z grows without bound as that nears 1


@register_memory
class AMPMemory(NamedTuple):
    """The estimate X, the Onsager term, and the power of the last Z at each antenna."""

    x: Tensor
    onsager: Tensor
    level: Tensor

    def following(self, x: Tensor, answered: Tensor) -> Self:
        return self._replace(x=x)


class AMPLayer(IterationLayer):
    """One iteration of multisource AMP, from y [..., L, F] and a `LayerState` to the next state:

        Z ← Y − S X + Z · Σ_rows η′ / L        c ← mean |Z|²
        R = X + Sᴴ Z                           X ← η(R; c)

    It starts from X = 0, or from a guess of X, with no Onsager term. After another kind of layer it takes
    Z = (Y − S X) / (1 − Σ_rows η′ / L), which holds at a fixed point.

    Args:
        scenario: The network that is assumed.
        codebook: S, which should have roughly independent entries of zero mean.
        denoiser: η. By default `BernoulliGaussian`, or `MatchedDenoiser` if there are delays between the samples.
            Layers that are given the same one share its weights.
        damping: The share of the old iterate that the layer keeps, in [0, 1).
        learn_scalars: Learn a "step", an "onsager_scale", a "noise_scale", a "damping", an "llr_scale" and an
            "llr_bias", or those listed. They start at the classical algorithm.
        learn_filter: Replace Sᴴ by Sᴴ(S Sᴴ + ρI)⁻¹, scaled to the same trace, with ρ learned.
        effective_noise: [B], a fixed c in place of the measured one.
        full_onsager: Keep the whole F×F Jacobian in the Onsager term, or only its diagonal. By default the
            diagonal is used, unless the scenario's antennas are correlated.
        shrink_covariance: Shrink a noise covariance if there are too few symbols to measure it whole.
        traffic: A `Traffic` to assume in place of the scenario's; or any module from LLRs [..., N] to prior log odds,
            which leaves each codeword's own LLR out. The LLR that is returned includes what the traffic says.

    Example:
        >>> scenario = ura.scenarios.wyner(length=256, codewords=256)
        >>> codebook = ura.GaussianCodebook(scenario)
        >>> y, x, active = ura.SlotDataset(scenario, codebook)[0]
        >>> layer, state = ura.AMPLayer(scenario, codebook), None
        >>> for _ in range(15):
        ...     state = layer(y, state)
        >>> (state.llr > 0).equal(active)
        True
    """

    effective_noise: Tensor | None

    def __init__(
        self,
        scenario: Scenario,
        codebook: Codebook,
        denoiser: nn.Module | None = None,
        damping: float = 0.0,
        learn_scalars: bool | Sequence[str] = False,
        *,
        learn_filter: bool = False,
        effective_noise: Array | None = None,
        full_onsager: bool | None = None,
        shrink_covariance: bool = True,
        traffic: Traffic | nn.Module | None = None,
    ) -> None:
        options: dict[str, Any] = {"full_onsager": full_onsager, "shrink_covariance": shrink_covariance}
        super().__init__(scenario, codebook, denoiser, damping, learn_scalars, traffic=traffic, **options)
        self.learn_filter = bool(learn_filter)
        if learn_filter:
            self._learn("ridge")
            self.spectrum = shared_spectrum(codebook, self._operator())
        if effective_noise is not None:
            effective_noise = checked_noise("effective_noise", effective_noise, {"radio units": scenario.radio_units})
        self.register_buffer("effective_noise", effective_noise)
        self.to(codebook.device)

    def _advance(
        self, observation: Observation, setting: Setting, last: Iterate | None, memory: Any
    ) -> tuple[Iterate, AMPMemory]:
        y, s = observation.y, observation.s
        length = y.shape[-1]
        x, onsager, _ = _recalled(observation, setting.denoise, last, memory)

        z = y if last is None else y - s.multiply(x) + onsager
        level = observation.noise_level(z)  # mean |Z|² at each radio unit
        r = s.adjoint(self.scaled("step", self._filtered(z, observation.basis)), plus=None if last is None else x)
        c = self.scaled("noise_scale", _effective_noise(observation, setting, last, z, r, level))
        mean, llr, jacobian = setting.denoise(observation, r, c, self._recalibration())
        new_onsager = times_blocks(z, self.scaled("onsager_scale", jacobian) / length)

        x = self.damp(mean, x, setting.damping)
        onsager = self.damp(new_onsager, onsager, setting.damping)
        errors = errors_to_follow(c, jacobian) if setting.follows_errors else None
        return Iterate(x, llr, r, diagonal(c), errors=errors), AMPMemory(x, onsager, level)

    def _filtered(self, z: Tensor, basis: PlaneBasis | None) -> Tensor:
        """With `learn_filter`, (S Sᴴ + ρI)⁻¹ Z, scaled to keep the trace of Sᴴ S. ρ starts at the mean eigenvalue."""
        if basis is None or "ridge" not in self._learned:
            return z
        e = basis.values
        d = 1 / (e + self.scale("ridge") * e.mean())
        return basis.out_of(e.sum() / (e * d).sum() * d * basis.into(z))

    def _setting(self, denoise: Denoising) -> Setting:
        return Setting(denoise, self.damping, self.modes, fixed_noise=self.effective_noise)

    def extra_repr(self) -> str:
        return super().extra_repr() + (", learn_filter=True" if self.learn_filter else "")


def first_memory(observation: Observation) -> AMPMemory:
    """X = 0, and no Onsager term."""
    return AMPMemory(observation.zeros(), observation.y.new_zeros(()).expand(observation.y.shape), observation.floor)


def checked_noise(name: str, given: Array, axes: dict[str, int]) -> Tensor:
    """Positive variances with these `axes`, by their names and sizes."""
    noise, shape = array(name, given).detach(), list(axes.values())
    if list(noise.shape) != shape:
        raise TorchuraError(f"{name} must be [{', '.join(axes)}] = {shape}, got {list(noise.shape)}")
    require(name, noise, noise > 0, "be positive")
    return noise


def _recalled(observation: Observation, denoise: Denoising, last: Iterate | None, memory: Any) -> AMPMemory:
    """The memory of the last AMP layer, or one that stands for whatever came before."""
    if isinstance(memory, AMPMemory):
        require_memory_fits(memory.onsager, observation.y.shape[-1])
        return memory
    first = first_memory(observation)
    if last is None:
        return first
    if last.r is None or (slope := summed_slope(observation, denoise, last)) is None:
        return first._replace(x=last.x)
    load = (slope / observation.y.shape[-1]).clamp(0.0, _LARGEST_LOAD)
    misfit = observation.y - observation.s.multiply(last.x)
    return first._replace(x=last.x, onsager=misfit * (load / (1 - load)))


def _effective_noise(
    observation: Observation, setting: Setting, last: Iterate | None, z: Tensor, r: Tensor, level: Tensor
) -> Tensor:
    """c: the `level` of Z, unless it is fixed, or the denoiser takes a covariance."""
    if setting.fixed_noise is not None:
        fixed = for_each_column(setting.fixed_noise.to(level).repeat_interleave(observation.scenario.antennas))
        return fixed.expand_as(level) if observation.dead is None else torch.where(observation.dead, level, fixed)
    if setting.denoise.covariance_block is None:
        return level
    if last is None or not setting.follows_errors:
        return _measured_covariance(observation, setting, z, level)
    errors = last.errors
    if errors is None:  # whatever came before did not say, so the denoiser is asked about this r
        measured = _measured_covariance(observation, setting, z, level)
        errors = errors_to_follow(measured, setting.denoise(observation, r, measured, None)[2])
    return covariance_of_errors(observation, errors, level)


def _measured_covariance(observation: Observation, setting: Setting, z: Tensor, level: Tensor) -> Tensor:
    block = setting.denoise.covariance_block
    if block is None or observation.antenna_noise is not None:
        return level
    measured = covariance(from_planes(z), level.flatten(-3), block, setting.modes)
    return unless_antennas_are_dead(measured, level, observation.dead)
