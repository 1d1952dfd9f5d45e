"""The theory of a detector, by the state evolution that it declares."""

from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import nn

from torchura._core.errors import TorchuraError
from torchura._core.tensors import in_eval_mode
from torchura.denoisers.contract import wants_covariance
from torchura.detectors.detector import Detector, as_detector
from torchura.detectors.evolution import StateEvolution
from torchura.detectors.layers.traffic import assumed_sequences
from torchura.system.channels.moments import is_correlated, is_gaussian, mean_gains
from torchura.system.codebooks.ensemble import Ensemble
from torchura.system.scenario import Scenario, require_same_shape, same_taps
from torchura.theory.codewords import at_unit_energy, relative_energies
from torchura.theory.decision import Decision, Rule, parse_decision
from torchura.theory.exact.exact_prediction import exact_prediction
from torchura.theory.of_scenario import bayes_evolution, has_carrier_errors
from torchura.theory.prediction import Prediction
from torchura.theory.sampling.finite_length import affordable_rows, sample_finite
from torchura.theory.sampling.monte_carlo import SAMPLES, sample_limit, warn_if_unresolved
from torchura.theory.sampling.recursion import Progress, Recursion
from torchura.theory.sampling.sampled_prediction import SampledPrediction

BASELINE_ITERATIONS = 20  # for a detector without layers; Bayes AMP has settled by then
_SCHEDULE_TOLERANCE = 1e-5  # it admits a predicted noise schedule that was cast to single precision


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


class Theory:
    """What can be predicted of one detector on one true network. Nothing is computed until it is asked for.

    Attributes:
        detector: The detector.
        truth: The network.
        evolution: What the detector declares, or None if no state evolution holds.
        obstacle: Why none holds.
    """

    def __init__(self, detector: nn.Module, scenario: Scenario | None = None) -> None:
        scenario = vars(detector).get("scenario") if scenario is None else scenario  # a plain module may keep one too
        if not isinstance(scenario, Scenario):
            raise TorchuraError(f"{type(detector).__name__} has no scenario of its own, so its theory needs one")
        self.detector, self.truth = as_detector(detector, scenario, Ensemble(scenario)), scenario.detach()
        require_same_shape(
            scenario, self.detector.scenario, "the scenarios of the slots and of the detector", taps=False
        )
        declared: StateEvolution | str = "the detector assumes other delays than the true ones"
        if has_carrier_errors(scenario):
            declared = "the leakage that carrier errors cause is not modelled"
        elif same_taps(scenario, self.detector.scenario):
            with torch.no_grad():
                declared = self.detector.state_evolution(self.truth)
        if assumed_sequences(self.detector) - {scenario.sequence}:
            declared = "the detector assumes other sequences than the true ones"
        if not isinstance(declared, StateEvolution | str):
            raise TorchuraError(f"{type(detector).__name__}.state_evolution must return a StateEvolution, or a reason")
        self.evolution = None if isinstance(declared, str) else declared
        self.obstacle = declared if isinstance(declared, str) else ""

    def rule(self, decision: Decision) -> Rule:
        """The checked decision. MAP goes by the activity that the detector assumes, since a receiver knows no other."""
        rule = parse_decision(decision, self.truth)
        if rule.kind != "map":
            return rule
        if not self.detector.score_is_llr:
            raise TorchuraError(
                f"{type(self.detector).__name__}'s score is not an LLR, so the decision cannot be 'map'"
            )
        given = parse_decision({"threshold": self.detector.default_threshold()}, self.truth)
        return rule._replace(threshold=given.threshold)

    def limit(self, rule: Rule, samples: int | None = None, progress: Progress | None = None) -> Forecast:
        """The best prediction that there is for long slots."""
        if (evolution := self.evolution) is None:
            return self._baseline(rule, samples, progress)
        scope = "" if evolution.covers_channels else " It does not cover the re-estimated channels."
        if (exact := self._exact(evolution, rule)) is not None:
            return Forecast("exact", f"Exact state evolution, for the limit of long slots.{scope}", exact)
        reason = self.inexactness() or "the noise schedule is not the predicted one"
        explanation = f"Monte Carlo state evolution, for the limit of long slots, as {reason}.{scope}"
        return Forecast("monte_carlo", explanation, self.sampled(rule, samples, progress=progress))

    def sampled(
        self, rule: Rule, samples: int | None = None, seed: int = 0, progress: Progress | None = None
    ) -> Prediction:
        """The limit by Monte Carlo."""
        recursion = self._recursion
        with torch.no_grad(), in_eval_mode(_modules_of(recursion.evolution)):
            return sample_limit(recursion, rule, samples, seed, progress)

    def finite(
        self, rule: Rule, samples: int | None = None, seed: int = 0, progress: Progress | None = None
    ) -> SampledPrediction:
        """The prediction at this code length."""
        recursion = self._recursion
        with torch.no_grad(), in_eval_mode(_modules_of(recursion.evolution)):
            return sample_finite(recursion, rule, relative_energies(self.detector.codebook), samples, seed, progress)

    def inexactness(self) -> str | None:
        """Why the closed forms do not apply, or None if they do."""
        if self.evolution is None:
            return self.obstacle
        if self.evolution.traffic is not None:
            return "the detector has a model of the traffic"
        if not is_gaussian(self.truth):
            return "the true channel is not Gaussian" if self.truth.on_grid else "the paths are off the grid"
        return None if self.evolution.is_bayes(self.truth) else "the detector is not the Bayes one of the true channel"

    def finite_is_affordable(self) -> bool:
        return affordable_rows(self._recursion) is not None

    @cached_property
    def _recursion(self) -> Recursion:
        if self.evolution is None:
            raise TorchuraError(f"state evolution does not hold: {self.obstacle}")
        energy = self.detector.codebook.energy
        return Recursion(self.evolution, self.truth, float(energy.mean()), energy.dtype, energy.device)

    @torch.no_grad()
    def _exact(self, evolution: StateEvolution, rule: Rule) -> Prediction | None:
        if self.inexactness():
            return None
        full = wants_covariance(evolution.denoisers[0]) and is_correlated(self.truth)
        scaled = at_unit_energy(self.truth, self.detector.codebook)
        exact = exact_prediction(scaled, len(evolution.denoisers), rule, evolution.algorithm, full, evolution.spectrum)
        if (schedule := evolution.noise_schedule) is None:
            return exact
        follows = torch.allclose(schedule.cpu().double(), exact.effective_noise, rtol=_SCHEDULE_TOLERANCE, atol=0)
        return exact if follows else None

    @torch.no_grad()
    def _baseline(self, rule: Rule, samples: int | None, progress: Progress | None) -> Forecast:
        truth, codebook, depth = self.truth, self.detector.codebook, self.detector.depth or BASELINE_ITERATIONS
        explanation = (
            f"State evolution does not hold: {self.obstacle}. "
            f"The baseline predicts Bayes AMP with {depth} iterations, a Gaussian codebook and the true mean gains"
        )
        if rule.threshold is not None and not self.detector.score_is_llr:
            rule, explanation = Rule("equal_error"), f"{explanation}, at equal error, since the threshold is no LLR"
        explanation += ", without the leakage of carrier errors" * has_carrier_errors(truth)
        explanation += ", without a model of the traffic" * (truth.traffic is not None)
        prediction: Prediction
        if is_gaussian(truth):
            prediction = exact_prediction(at_unit_energy(truth, codebook), depth, rule, "amp", is_correlated(truth))
        else:
            evolution = bayes_evolution(truth.replace(gains=mean_gains(truth), traffic=None), depth)
            recursion = Recursion(evolution, truth, float(codebook.energy.mean()), codebook.energy.dtype)
            prediction = sample_limit(recursion, rule, samples, progress=progress)
        return Forecast("baseline", f"{explanation}.", prediction)


def _modules_of(evolution: StateEvolution) -> nn.Module:
    laws = [getattr(each, "law", None) for each in evolution.traffic or ()]
    return nn.ModuleList([*evolution.denoisers, *(each for each in laws if isinstance(each, nn.Module))])


def forecast(
    detector: nn.Module,
    scenario: Scenario | None = None,
    *,
    decision: Decision = "equal_error",
    samples: int | None = None,
) -> Forecast:
    """The best theory there is for a detector in the limit of long slots.

    Args:
        detector: Any detector.
        scenario: The true network and channel; the detector's own by default.
        decision: As for `predict`.
        samples: For Monte Carlo, if it is needed. By default as many as take about half a second.

    Example:
        >>> scenario = ura.scenarios.wyner(length=32, codewords=16)
        >>> ura.theory.forecast(ura.AMP(scenario, ura.GaussianCodebook(scenario))).method
        'exact'
    """
    theory = Theory(detector, scenario)
    result = theory.limit(rule := theory.rule(decision), samples)
    warn_if_unresolved(rule, result.prediction)
    return result


def monte_carlo(
    detector: Detector,
    scenario: Scenario | None = None,
    *,
    decision: Decision = "equal_error",
    samples: int = SAMPLES,
    seed: int = 0,
) -> Prediction:
    """State evolution with the detector's own denoisers, by sampling r = x + noise.

    The whole recursion runs eight times on independent samples, and their scatter gives the prediction's
    `standard_error`. Error rates below about 10 / `samples` are not resolved, and may come out as zero. The recursion
    is from Bayati and Montanari, "The dynamics of message passing on dense graphs" (2011).

    Args:
        detector: One for which state evolution holds; see `forecast`.
        scenario: The true network and channel; the detector's own by default.
        decision: As for `predict`.
        samples: At least so many active rows, and as many idle ones, in each iteration.
        seed: The same seed gives the same prediction.

    Example:
        >>> scenario = ura.scenarios.wyner(-3, length=64, codewords=128, channel=ura.Fading(shadowing_db=4))
        >>> detector = ura.AMP(scenario, ura.GaussianCodebook(scenario), iterations=3)
        >>> ura.theory.monte_carlo(detector, samples=1024).mse.shape
        torch.Size([3])
    """
    theory = Theory(detector, scenario)
    return warn_if_unresolved(rule := theory.rule(decision), theory.sampled(rule, samples, seed))


def finite_length(
    detector: Detector,
    scenario: Scenario | None = None,
    *,
    decision: Decision = "equal_error",
    samples: int | None = None,
    seed: int = 0,
) -> Prediction:
    """The prediction for the detector's own code length, where state evolution gives the limit of long slots.

    The recursion runs on drawn slots, each with its own users and so its own effective noise. No slot is decoded,
    and of the codebook only the energies of the codewords are read. Error rates below about 10 / `samples` are not
    resolved, and may come out as zero.

    Args:
        detector: One for which state evolution holds; see `forecast`.
        scenario: The true network and channel; the detector's own by default.
        decision: As for `predict`. The thresholds meet it at this length.
        samples: At least so many rows, in whole slots. By default as many as take about half a second.
        seed: The same seed gives the same prediction.

    Example:
        >>> scenario = ura.scenarios.wyner(snr_db=-3, length=64, codewords=128)
        >>> detector = ura.AMP(scenario, ura.GaussianCodebook(scenario), iterations=20)
        >>> print(f"{ura.predict(scenario, 20).md:.2f} in the limit, {ura.theory.finite_length(detector).md:.2f} here")
        0.01 in the limit, 0.03 here
    """
    theory = Theory(detector, scenario)
    return warn_if_unresolved(rule := theory.rule(decision), theory.finite(rule, samples, seed))
