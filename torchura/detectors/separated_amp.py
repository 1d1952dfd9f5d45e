"""The baseline in which radio units do not cooperate until the end."""

from dataclasses import replace

from torch import Tensor

from torchura._core.errors import TorchuraError
from torchura.denoisers.bernoulli_gaussian import BernoulliGaussian
from torchura.denoisers.contract import Denoised
from torchura.denoisers.separated import ByRadioUnit, by_radio_unit
from torchura.detectors.amp import AMP
from torchura.detectors.evolution import StateEvolution
from torchura.detectors.iterative.problem import Problem
from torchura.system.scenario import Scenario


class SeparatedAMP(AMP):
    """One AMP for each radio unit, whose LLRs are added, from y [..., L, F] to an `Estimate`.

    AMP couples its columns only through the denoiser, so this is `AMP` with a denoiser that takes each radio
    unit alone. The arguments are those of `AMP`; the denoiser must be a diagonal `BernoulliGaussian`.
    """

    sparse_field = None  # one radio unit may believe in a row that the sum of the LLRs rules out

    def prepare(self) -> None:
        """Refuse a denoiser that cannot be split."""
        if self.scenario.delays is not None:
            raise TorchuraError("SeparatedAMP is for flat channels; with delays, use AMP")
        self._joint_denoisers()

    def denoise(self, t: int, problem: Problem, r: Tensor, c: Tensor, *, block: int | None = None) -> Denoised:
        """Each radio unit alone."""
        return by_radio_unit(self._joint_denoisers()[t], r, c, problem.s.energy, block, problem.log_odds)

    def state_evolution(self, truth: Scenario) -> StateEvolution | str:
        """AMP's for each radio unit."""
        evolution = super().state_evolution(truth)
        if isinstance(evolution, str):
            return evolution
        views = {id(each): ByRadioUnit(each) for each in self._joint_denoisers()}
        return replace(evolution, algorithm="separated", denoisers=[views[id(each)] for each in self.denoisers])

    def untrained(self, scenario: Scenario | None = None) -> "SeparatedAMP":
        """The same with Bayes denoisers, on the codebook as it is now."""
        return SeparatedAMP(**self.classical_options(scenario))

    def _joint_denoisers(self) -> list[BernoulliGaussian]:
        joint = []
        for each in self.denoisers:
            if not isinstance(each, BernoulliGaussian) or each.full_covariance or not each.traits.some_rows:
                raise TorchuraError(
                    f"SeparatedAMP can only split a diagonal BernoulliGaussian by radio unit, got {type(each).__name__}"
                )
            joint.append(each)
        return joint
