"""The baseline in which radio units do not cooperate until the end."""

from dataclasses import replace

from torch import nn

from torchura._core.errors import TorchuraError
from torchura.denoisers.contract import Denoiser
from torchura.detectors.amp import AMP
from torchura.detectors.evolution import StateEvolution
from torchura.system.scenario import Scenario


class SeparatedAMP(AMP):
    """One AMP for each radio unit, whose LLRs are added, from y [..., L, F] to an `Estimate`.

    AMP couples its columns only through the denoiser, so this is `AMP` with a denoiser that takes each radio
    unit alone. The arguments are those of `AMP`; the denoiser must be a diagonal `BernoulliGaussian`.
    It is the baseline of Çakmak, Gkiouzepi, Opper and Caire, arXiv:2304.12290.

    Example:
        >>> scenario = ura.scenarios.wyner(length=256, codewords=256)
        >>> detector = ura.SeparatedAMP(scenario, ura.GaussianCodebook(scenario))
        >>> detector(ura.SlotDataset(scenario, detector.codebook)[0].y).llr.shape
        torch.Size([512])
    """

    sparse_field = None  # one radio unit may believe in a row that the sum of the LLRs rules out

    def prepare(self) -> None:
        """Refuse a denoiser that cannot be split."""
        if self.scenario.delays is not None:
            raise TorchuraError("SeparatedAMP is for flat channels; with delays, use AMP")
        self._views()

    def state_evolution(self, truth: Scenario) -> StateEvolution | str:
        """AMP's for each radio unit."""
        evolution = super().state_evolution(truth)
        if isinstance(evolution, str):
            return evolution
        return replace(evolution, algorithm="separated", denoisers=self._views())

    def untrained(self, scenario: Scenario | None = None) -> "SeparatedAMP":
        """The same with Bayes denoisers, on the codebook as it is now."""
        return SeparatedAMP(**self.classical_options(scenario))

    def _applied_denoiser(self, t: int) -> nn.Module:
        joint = self._denoiser_of(t)
        if (view := joint._by_radio_unit() if isinstance(joint, Denoiser) else None) is None:
            raise TorchuraError(
                f"SeparatedAMP can only split a diagonal BernoulliGaussian by radio unit, got {type(joint).__name__}"
            )
        return view

    def _views(self) -> list[nn.Module]:
        """Each layer's denoiser by radio unit. Layers that share a denoiser share its view."""
        views = {each: self._applied_denoiser(t) for t, each in enumerate(self.denoisers)}
        return [views[each] for each in self.denoisers]
