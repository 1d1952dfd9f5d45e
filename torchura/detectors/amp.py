"""Multisource approximate message passing, classical and unfolded."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchura._core.checks import Array
from torchura._core.planes import for_each_column, from_planes
from torchura.detectors.evolution import StateEvolution
from torchura.detectors.iterative.guarded import GuardedLayers, planes_like
from torchura.detectors.iterative.problem import planes_to_rows
from torchura.detectors.layers.amp import AMPLayer, AMPMemory, checked_noise, first_memory
from torchura.detectors.layers.base import Setting
from torchura.detectors.layers.denoising import Denoising
from torchura.detectors.layers.observation import Observation
from torchura.detectors.layers.spectrum import Spectrum
from torchura.detectors.layers.theory import state_evolution_of
from torchura.detectors.safeguards.policy import DAMPINGS, dampings_for
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario
from torchura.system.traffic import Traffic


class AMPState(NamedTuple):
    """The estimate X [slots, N, F], the Onsager term [slots, L, F], and the power of the last residual [slots, F]."""

    x: Tensor
    onsager: Tensor
    level: Tensor


class AMP(GuardedLayers):
    """Multisource AMP, from y [..., L, F] to an `Estimate`: a stack of `AMPLayer`s, with safeguards around them.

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
    _layer_kind = AMPLayer
    _level_field = "level"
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
        traffic: Traffic | nn.Module | None = None,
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
            traffic=traffic,
        )
        self.learn_filter, self.low_precision = bool(learn_filter), bool(low_precision)
        if learn_filter:
            for t in range(self.iterations):
                self.layer(t)._learn("ridge")
            self.spectrum = Spectrum(self.operator())
        if noise_schedule is not None:
            axes = {"iterations": self.iterations, "radio units": scenario.radio_units}
            noise_schedule = checked_noise("noise_schedule", noise_schedule, axes)
            self._learns_noise = False
            self.sparse_field = None  # the iterations differ, so a row that one rules out may return in the next
        self.register_buffer("noise_schedule", noise_schedule)
        self.to(codebook.device)

    def state_evolution(self, truth: Scenario) -> StateEvolution | str:
        """AMP's, for a codebook of independent entries, unless the iteration has been changed by learning."""
        if self.learn_filter:
            return "the detector has a learned filter"
        evolution = state_evolution_of(self._layer_facts(), self.codebook, truth, "amp")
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

    def _suited_dampings(self) -> tuple[float, ...]:
        return dampings_for(self.scenario, self.codebook)

    def _skips_dead_antennas(self) -> bool:
        return self.assumed_noise_var > 0  # beside a `noise_schedule` too

    def _setting(self, t: int, denoise: Denoising, damping: float) -> Setting:
        return Setting(denoise, damping, self.modes, fixed_noise=self._scheduled_noise(t))

    def _lent(self, t: int) -> dict[str, Any]:
        learns_filter = "ridge" in self.layer(t)._learned
        return super()._lent(t) | {"learn_filter": learns_filter, "effective_noise": self._scheduled_noise(t)}

    def _scheduled_noise(self, t: int) -> Tensor | None:
        schedule = self._buffers.get("noise_schedule")  # the base class's constructor asks before there is one
        return None if schedule is None else schedule[t]

    def _first_memory(self, observation: Observation) -> AMPMemory:
        return first_memory(observation)

    def _public_state(self, memory: AMPMemory, taps: int) -> AMPState:
        return AMPState(planes_to_rows(memory.x, taps), from_planes(memory.onsager), memory.level.flatten(1))

    def _memory_of(self, state: AMPState, observation: Observation) -> AMPMemory:
        x, onsager, level = state
        y = observation.y
        return AMPMemory(planes_like(x, y, observation.s.taps), planes_like(onsager, y), for_each_column(level))
