"""How a detector says which state evolution holds for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from torch import Tensor, nn

from torchura.denoisers.contract import Denoiser, uncompiled
from torchura.system.scenario import Scenario


@dataclass(frozen=True)
class StateEvolution:
    """All that the theory needs to know of a detector. `Detector.state_evolution` returns one.

    Attributes:
        algorithm: The recursion: that of "amp", of "vamp", or of "separated" AMP.
        denoisers: One for each iteration.
        noise_scales: For each iteration, the factor on the noise that the denoiser is told of. None is 1.
        noise_schedule: [T, B], the noise that the denoisers are told of, if it is not measured.
        spectrum: For VAMP, the min(L, N) eigenvalues of S Sᴴ at unit energy. None if they are all equal.
        assumed_noise_var: For VAMP, the σ² that it assumes, in the scenario's units. None is the true one.
        covers_channels: False if the detector estimates the channels again, so that only MD and FA are predicted.
        traffic: For each iteration, a module from LLRs to what is added to them, or None.
    """

    algorithm: Literal["amp", "vamp", "separated"]
    denoisers: Sequence[nn.Module]
    noise_scales: Sequence[float] | None = None
    noise_schedule: Tensor | None = None
    spectrum: Tensor | None = None
    assumed_noise_var: float | None = None
    covers_channels: bool = True
    traffic: Sequence[nn.Module | None] | None = None

    def is_bayes(self, truth: Scenario) -> bool:
        """Whether every denoiser is the Bayes denoiser of Gaussian channels on `truth`, and is told the true noise.

        A `noise_schedule` is left for the caller to compare with the prediction.
        """
        if self.noise_scales is not None and any(scale != 1 for scale in self.noise_scales):
            return False
        if self.assumed_noise_var is not None and self.assumed_noise_var != truth.noise_var:
            return False
        return all(isinstance(each, Denoiser) and each.is_bayes(truth) for each in set(map(uncompiled, self.denoisers)))
