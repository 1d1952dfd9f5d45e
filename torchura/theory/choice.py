"""Choosing the theory that fits a detector."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from torchura._core.errors import TorchuraError
from torchura.denoisers.contract import wants_covariance
from torchura.detectors.amp import AMP
from torchura.detectors.iterative import IterativeDetector
from torchura.detectors.separated import SeparatedAMP
from torchura.detectors.vamp import VAMP
from torchura.system.channels import is_correlated, is_gaussian, mean_gains
from torchura.system.codebook import Codebook
from torchura.system.scenario import Scenario, require_same_shape
from torchura.theory.decision import Decision
from torchura.theory.evolution import Algorithm
from torchura.theory.prediction import Prediction, predict
from torchura.theory.sampled import monte_carlo, sample
from torchura.theory.validity import at_unit_energy, is_bayes, obstacle

_BASELINE_ITERATIONS = 20


class Forecast(NamedTuple):
    """A prediction, and how far it can be trusted.

    Attributes:
        method: "exact" or "monte_carlo" state evolution of this detector; or "baseline" if state evolution
            does not hold for it, and the prediction is that of Bayes AMP.
        explanation: The same in a sentence.
        prediction: The `Prediction`.
    """

    method: Literal["exact", "monte_carlo", "baseline"]
    explanation: str
    prediction: Prediction


@torch.no_grad()
def forecast(detector: nn.Module, scenario: Scenario | None = None, *, decision: Decision = "equal_error") -> Forecast:
    """The best theory there is for a detector on the true `scenario`, which defaults to the detector's own."""
    assumed, codebook = getattr(detector, "scenario", None), getattr(detector, "codebook", None)
    truth = scenario or assumed
    if not isinstance(truth, Scenario):
        raise TorchuraError(f"{type(detector).__name__} has no scenario of its own, so forecast needs one")
    require_same_shape(truth, assumed or truth, "the scenarios of the slots and of the detector")
    scaled = at_unit_energy(truth, codebook) if isinstance(codebook, Codebook) else truth

    if reason := obstacle(detector, truth):
        depth = detector.iterations if isinstance(detector, IterativeDetector) else _BASELINE_ITERATIONS
        explanation = (
            f"State evolution does not hold: {reason}. "
            "The baseline predicts Bayes AMP with a Gaussian codebook and the true mean gains."
        )
        if is_gaussian(truth.channel) or not isinstance(codebook, Codebook):
            baseline = predict(scaled.replace(gains=mean_gains(truth)), depth, decision=decision)
        else:
            baseline = sample(AMP(truth.replace(gains=mean_gains(truth)), codebook, depth), truth, decision)
        return Forecast("baseline", explanation, baseline)

    assert isinstance(detector, IterativeDetector)
    if is_bayes(detector, truth):
        exact = predict(
            scaled,
            detector.iterations,
            decision=decision,
            algorithm=algorithm_of(detector),
            full_covariance=wants_covariance(detector.denoisers[0]) and is_correlated(truth.channel),
            spectrum=_spectrum(detector),
        )
        schedule = getattr(detector, "noise_schedule", None)
        if schedule is None or torch.allclose(schedule.cpu().double(), exact.effective_noise, rtol=1e-5, atol=0):
            return Forecast("exact", "Exact state evolution.", exact)
    return Forecast(
        "monte_carlo",
        "Monte Carlo state evolution, as the denoiser is not the Bayes denoiser of the true channel.",
        monte_carlo(detector, truth, decision=decision),
    )


def algorithm_of(detector: nn.Module) -> Algorithm:
    return "vamp" if isinstance(detector, VAMP) else "separated" if isinstance(detector, SeparatedAMP) else "amp"


def _spectrum(detector: IterativeDetector) -> Tensor | None:
    basis = None if detector.spectrum is None else detector.spectrum(detector.codebook, torch.float64)
    return None if basis is None or basis.vectors is None else basis.values[:, 0]
