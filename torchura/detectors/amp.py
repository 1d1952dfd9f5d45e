"""Multisource approximate message passing, classical and unfolded."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchura._core.checks import Array, array, require
from torchura._core.errors import TorchuraError
from torchura.denoisers.contract import wants_covariance
from torchura.detectors.iterative import IterativeDetector, Problem, State, numbered
from torchura.detectors.layer import Layer
from torchura.detectors.monitor import Iterate
from torchura.detectors.spectrum import Eigenbasis, Spectrum
from torchura.system.codebook import Codebook
from torchura.system.scenario import Scenario


class AMP(IterativeDetector):
    """Multisource AMP, from y [..., L, F] to an `Estimate`. Starting from X = 0 and Z = 0:

        Z ← Y − S X + Z · Σ_rows η′ / L        c ← mean |Z|²
        R = X + Sᴴ Z                           X ← η(R; c)

    Args:
        scenario: The network that is assumed.
        codebook: S, with roughly independent zero-mean entries. For any other, use `VAMP`.
        iterations: T, the number of layers: 10, or the length of a sequence of denoisers.
        denoiser: η, shared by all layers, or a sequence with one for each. `BernoulliGaussian` by default.
        tied: If False, each layer gets its own copy of the denoiser.
        learn_scalars: Give each layer a learned "step", "onsager_scale", "noise_scale" and "damping", or
            those listed. They start at the classical algorithm.
        learn_filter: Replace Sᴴ by Sᴴ(S Sᴴ + ρI)⁻¹, scaled to the same trace, with ρ learned in each layer.
        tolerance: Stop a slot once another iteration would lower its effective noise by less than this
            fraction. 0.01 typically leaves the MSE within 1%.
        noise_schedule: [T, B], a fixed c in place of the measured one, such as `predict(...).effective_noise`.
            This is the paper's form. It is less robust at finite L.
        full_onsager: Keep the whole F×F Jacobian in the Onsager term. Its diagonal is enough unless the
            antennas are correlated, so by default this follows the scenario's channel.
        checkpoint: Recompute each layer in the backward pass, to save memory.

    Example:
        >>> import torchura as ura
        >>> scenario = ura.scenarios.wyner(length=256, codewords=256)
        >>> codebook = ura.GaussianCodebook(scenario, seed=0)
        >>> y, x, active = ura.SlotDataset(scenario, codebook, size=1, seed=1)[0]
        >>> AMP(scenario, codebook, iterations=15)(y).active(scenario).equal(active)
        True
    """

    _remedy = (
        "The likely cause is a codebook that is short, structured, ill-conditioned or not of zero mean; "
        "use VAMP (detector.kind=vamp), which decodes those."
    )
    noise_schedule: Tensor | None

    def __init__(
        self,
        scenario: Scenario,
        codebook: Codebook,
        iterations: int | None = None,
        denoiser: nn.Module | Sequence[nn.Module] | None = None,
        *,
        tied: bool = True,
        learn_scalars: bool | Sequence[str] = False,
        learn_filter: bool = False,
        tolerance: float | None = None,
        noise_schedule: Array | None = None,
        full_onsager: bool | None = None,
        checkpoint: bool = False,
    ) -> None:
        super().__init__(
            scenario,
            codebook,
            iterations,
            denoiser,
            tied=tied,
            learn_scalars=learn_scalars,
            tolerance=tolerance,
            full_onsager=full_onsager,
            checkpoint=checkpoint,
        )
        self.learn_filter = bool(learn_filter)
        if learn_filter:
            self.layers = nn.ModuleList(Layer((*self.learn_scalars, "ridge")) for _ in self.layers)
            self.spectrum = Spectrum(codebook)
        self.register_buffer("noise_schedule", None if noise_schedule is None else self._schedule(noise_schedule))
        if noise_schedule is not None:
            self._remedy = "The likely cause is the fixed noise_schedule; without it the noise is measured."
        self.to(codebook.device)

    def _iterate(self, t: int, problem: Problem, state: State) -> tuple[Iterate, State]:
        y, _, s, basis = problem
        x, onsager, _ = state
        layer, full = self._layer(t), wants_covariance(self.denoisers[t])

        z = y if t == 0 else y - s(x) + onsager
        residual = self._unit_power(z) + s.floor
        c = layer.scale("noise_scale") * self._effective_noise(t, z, residual, full)
        r = s.adjoint(layer.scale("step") * _filtered(z, basis, layer)).add_(x)
        eta = self._denoise(t, r, c, s.rows)
        assert eta.jacobian is not None
        memory = z @ eta.jacobian.to(z.dtype) if self._couples_antennas(t) else z * eta.jacobian[..., None, :]

        x = layer.damp(eta.mean, x)
        onsager = layer.damp(layer.scale("onsager_scale") / y.shape[-2] * memory, onsager)
        variance = c.diagonal(dim1=-2, dim2=-1).real if full else c
        return numbered(t, eta._replace(mean=x), r, variance, residual), state._replace(rows=x, symbols=onsager)

    def _effective_noise(self, t: int, z: Tensor, residual: Tensor, full: bool) -> Tensor:
        if self.noise_schedule is not None:
            c = self.noise_schedule[t].to(residual.dtype).repeat_interleave(self.scenario.antennas).expand_as(residual)
            return c.diag_embed().to(z.dtype) if full else c
        if full:
            # The loading keeps ZᴴZ invertible when the slot is empty or has fewer symbols than antennas.
            return z.mH @ z / z.shape[-2] + (16 * torch.finfo(residual.dtype).eps * residual).diag_embed()
        return residual

    def _can_screen(self) -> bool:
        return super()._can_screen() and self.noise_schedule is None

    def _schedule(self, given: Array) -> Tensor:
        schedule, shape = (array("noise_schedule", given).detach(), [self.iterations, self.scenario.radio_units])
        if list(schedule.shape) != shape:
            raise TorchuraError(
                f"noise_schedule must be [iterations, radio units] = {shape}, got {list(schedule.shape)}"
            )
        require("noise_schedule", schedule, schedule > 0, "be positive")
        return schedule


def _filtered(z: Tensor, basis: Eigenbasis | None, layer: Layer) -> Tensor:
    """(S Sᴴ + ρI)⁻¹ Z, scaled so that the filter times S keeps the trace of Sᴴ S. ρ starts at the mean e."""
    if basis is None:
        return z
    e = basis.values
    d = 1 / (e + layer.scale("ridge") * e.mean())
    return basis.out_of(e.sum() / (e * d).sum() * d * basis.into(z))
