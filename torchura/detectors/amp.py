"""Multisource approximate message passing, classical and unfolded."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor, nn

from torchura._core.blocks import times_blocks
from torchura._core.checks import Array, array, require
from torchura._core.errors import TorchuraError
from torchura.denoisers.noise import Noise
from torchura.detectors.estimate import Estimate
from torchura.detectors.evolution import StateEvolution
from torchura.detectors.iterative.base import IterativeDetector
from torchura.detectors.iterative.effective_noise import covariance, unit_power
from torchura.detectors.iterative.layer import Layer
from torchura.detectors.iterative.problem import Problem
from torchura.detectors.iterative.spectrum import Eigenbasis, Spectrum
from torchura.detectors.iterative.validity import DAMPINGS, dampings_for, declare
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario


class AMPState(NamedTuple):
    """The estimate X [slots, N, F], the Onsager term [slots, L, F], and the power of the last residual [slots, F]."""

    x: Tensor
    onsager: Tensor
    level: Tensor


class AMP(IterativeDetector):
    """Multisource AMP, from y [..., L, F] to an `Estimate`. Starting from X = 0 and Z = 0:

        Z ← Y − S X + Z · Σ_rows η′ / L        c ← mean |Z|²
        R = X + Sᴴ Z                           X ← η(R; c)

    Its codebook should have roughly independent zero-mean entries; for any other, use `VAMP` or `EP`.
    AMP is from Donoho, Maleki and Montanari, "Message-passing algorithms for compressed sensing" (2009), its
    multisource form from Çakmak, Gkiouzepi, Opper and Caire, arXiv:2304.12290, and its unfolding from Borgerding,
    Schniter and Rangan, "AMP-inspired deep networks for sparse linear inverse problems" (2017).
    `IterativeDetector` describes the arguments that are not listed here.

    Args:
        learn_filter: Replace Sᴴ by Sᴴ(S Sᴴ + ρI)⁻¹, scaled to the same trace, with ρ learned in each layer.
        noise_schedule: [T, B], a fixed c in place of the measured one, such as `predict(...).effective_noise`.
            This is the paper's form. It is less robust at finite L.
        low_precision: Take the two products in bfloat16, on a CPU or GPU that has it. Full precision is used all
            the same for gradients, and for a slot whose effective noise is more than 30 dB below its power.

    Example:
        >>> scenario = ura.scenarios.wyner(length=256, codewords=256)
        >>> codebook = ura.GaussianCodebook(scenario, seed=0)
        >>> y, x, active = ura.SlotDataset(scenario, codebook, size=1, seed=1)[0]
        >>> ura.AMP(scenario, codebook, iterations=15)(y).active(scenario).equal(active)
        True
    """

    sparse_field: str | None = "x"
    dampings = DAMPINGS
    level_bounds_misfit = True
    _suited_dampings = dampings_for
    _learns_noise = True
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
        damping: float | None = None,
        low_precision: bool = False,
        shrink_covariance: bool = True,
        shortcuts: bool = True,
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
            damping=damping,
            shrink_covariance=shrink_covariance,
            shortcuts=shortcuts,
        )
        self.learn_filter, self.low_precision = bool(learn_filter), bool(low_precision)
        if learn_filter:
            self.layers = nn.ModuleList(Layer((*self.learn_scalars, "ridge")) for _ in self.layers)
            self.spectrum = Spectrum(self.operator())
        self.register_buffer("noise_schedule", None if noise_schedule is None else self._schedule(noise_schedule))
        if noise_schedule is not None:
            self._learns_noise = False
            self.sparse_field = None  # the iterations differ, so a row that one rules out may return in the next
        self.to(codebook.device)

    def start(self, problem: Problem) -> AMPState:
        """X = 0, and no Onsager term."""
        return AMPState(problem.zeros(), problem.zeros(problem.y.shape[-2]), problem.floor)

    def step(self, t: int, problem: Problem, state: AMPState) -> tuple[Estimate, AMPState]:
        """The equations above."""
        y, s, layer, block = problem.y, problem.s, self.layer(t), self.onsager_block(t)
        x, onsager, _ = state

        z = y if t == 0 else y - s(x) + onsager
        level = unit_power(z, problem._sharing_noise(self.scenario.antennas)) + problem.floor
        c = layer.scaled("noise_scale", self._effective_noise(t, problem, z, level))
        r = s.adjoint(layer.scaled("step", _filtered(z, problem.basis, layer)), plus=x)
        mean, llr, jacobian = self.denoise(t, problem, r, c, block=block)
        assert jacobian is not None
        slope = layer.scaled("onsager_scale", jacobian) / y.shape[-2]
        memory = z * slope[:, None] if block is None else times_blocks(z, slope)

        x, onsager = layer.damp(mean, x, problem.damping), layer.damp(memory, onsager, problem.damping)
        return Estimate(x, llr, r, Noise.of_slots(c).variance), AMPState(x, onsager, level)

    def noise_level(self, estimate: Estimate, state: AMPState) -> Tensor:
        """The power of Z, whatever the denoiser was told."""
        return state.level

    def state_evolution(self, truth: Scenario) -> StateEvolution | str:
        """AMP's, for a codebook of independent entries, unless the iteration has been changed by learning."""
        if self.learn_filter:
            return "the detector has a learned filter"
        evolution = declare(self, truth, "amp")
        return evolution if isinstance(evolution, str) else replace(evolution, noise_schedule=self.noise_schedule)

    def untrained(self, scenario: Scenario | None = None) -> "AMP":
        """Bayes AMP of the same depth, on the codebook as it is now."""
        return AMP(**self.classical_options(scenario))

    def remedy(self) -> str:
        """Which detector decodes what this one diverges on."""
        if self.noise_schedule is not None:
            return "The likely cause is the fixed noise_schedule; without it the noise is measured."
        if not self.codebook.has_independent_entries():
            return (
                "The codebook is structured, ill-conditioned or not of zero mean; use VAMP (detector.kind=vamp), "
                "or for a short code EP (detector.kind=ep)."
            )
        return super().remedy()

    def _effective_noise(self, t: int, problem: Problem, z: Tensor, level: Tensor) -> Tensor:
        if self.noise_schedule is not None:
            return self.noise_schedule[t].to(level.dtype).repeat_interleave(self.scenario.antennas).expand_as(level)
        block = self.covariance_block(t) if problem.antenna_noise is None else None
        return level if block is None else covariance(z, level, block, self.modes)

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
