"""Vector AMP, for codebooks on which AMP fails."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.planes import for_each_column, from_planes
from torchura.detectors.evolution import StateEvolution
from torchura.detectors.iterative.guarded import GuardedLayers, planes_like
from torchura.detectors.iterative.problem import planes_to_rows
from torchura.detectors.layers.observation import Observation
from torchura.detectors.layers.spectrum import Spectrum
from torchura.detectors.layers.theory import state_evolution_of, with_spectrum
from torchura.detectors.layers.vamp import VAMPLayer, VAMPMemory, first_memory
from torchura.detectors.safeguards.policy import DAMPINGS, dampings_for
from torchura.system.scenario import Scenario


class VAMPState(NamedTuple):
    """A [slots, N, F] and U [slots, K, F], the error variance v [slots, 1, F] that they should have, and the last c."""

    a: Tensor
    u: Tensor
    v: Tensor
    c: Tensor


class VAMP(GuardedLayers):
    """Vector AMP, from y [..., L, F] to an `Estimate`: a stack of `VAMPLayer`s, with safeguards around them.

    It is for structured and ill-conditioned codebooks. It starts from the scenario's `noise_var`, and needs one L×L
    eigendecomposition unless the codebook is a `FourierCodebook`. The arguments are those of `IterativeDetector`.
    The method is from Rangan, Schniter and Fletcher, "Vector approximate message passing" (2019).

    Example:
        >>> scenario = ura.scenarios.wyner(length=256, codewords=256)
        >>> codebook = ura.FourierCodebook(scenario)
        >>> y, x, active = ura.SlotDataset(scenario, codebook)[0]
        >>> ura.VAMP(scenario, codebook)(y).active(scenario).equal(active)
        True
    """

    sparse_field = "a"
    dampings = DAMPINGS
    _layer_kind = VAMPLayer
    _level_field = "c"

    def prepare(self) -> None:
        """Decompose S Sᴴ."""
        self.spectrum = Spectrum(self.operator())

    def state_evolution(self, truth: Scenario) -> StateEvolution | str:
        """VAMP's, for independent entries or a `FourierCodebook`, unless learning has changed the iteration."""
        evolution = state_evolution_of(self._layer_facts(), self.codebook, truth, "vamp")
        if isinstance(evolution, str):
            return evolution
        assert self.spectrum is not None
        return with_spectrum(evolution, self.spectrum, self.operator(), self.scenario)

    def untrained(self, scenario: Scenario | None = None) -> "VAMP":
        """Bayes VAMP of the same depth, on the codebook as it is now."""
        return VAMP(**self.classical_options(scenario))

    def remedy(self) -> str:
        """What VAMP relies on, beside what every iterative detector does."""
        return f"{super().remedy()} Check also that noise_var is the true one."

    def _suited_dampings(self) -> tuple[float, ...]:
        return dampings_for(self.scenario, self.codebook)

    def _first_memory(self, observation: Observation) -> VAMPMemory:
        return first_memory(observation)

    def _public_state(self, memory: VAMPMemory, taps: int) -> VAMPState:
        return VAMPState(
            planes_to_rows(memory.a, taps), from_planes(memory.u), from_planes(memory.v), memory.c.flatten(1)
        )

    def _memory_of(self, state: VAMPState, observation: Observation) -> VAMPMemory:
        a, u, v, c = state
        y, v = observation.y, for_each_column(v.flatten(1))
        return VAMPMemory(
            planes_like(a, y, observation.s.taps), planes_like(u, y), v, for_each_column(c), torch.ones_like(v)
        )
