"""The planner's question: what does it take to meet given error targets?"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias, get_args

import torch

from torchura._core.checks import Array, choice, number
from torchura._core.errors import TorchuraError
from torchura.detectors.detector import Detector
from torchura.system.scenario import Scenario
from torchura.theory.codewords import at_unit_energy, relative_energies
from torchura.theory.decision import Rule, samples_needed
from torchura.theory.exact.state_evolution import Algorithm
from torchura.theory.of_detector import Theory
from torchura.theory.of_scenario import predict
from torchura.theory.prediction import Prediction

Vary: TypeAlias = Literal["snr", "length", "activity"]

_SNR_RANGE_DB = (-60.0, 100.0)  # over the strongest link, for a whole codeword
_LONGEST_SLOT = 2**24
_ACTIVITY_RANGE = (1e-9, 0.999)
# Where the search ends, in dB or in the logarithm of the activity. A sampled prediction is no finer than the second.
_PRECISION, _SAMPLED_PRECISION = 1e-4, 1e-2
_ERRORS_AT_TARGET = 200  # so many sampled errors set a rate to 7%
_SAMPLE_RANGE = (2**16, 2**22)


class Plan(NamedTuple):
    """The answer of `plan`. `str(plan)` puts it into words.

    Attributes:
        feasible: Whether any value meets the targets.
        vary: What was varied.
        value: The least transmit SNR 1/(Lσ²) in dB, the least length, or the largest factor on the
            scenario's activity. None if the targets cannot be met.
        scenario: The scenario at that value, or at the most favourable one that was tried.
        prediction: The `Prediction` for that scenario.
    """

    feasible: bool
    vary: str
    value: float | None
    scenario: Scenario
    prediction: Prediction

    def __str__(self) -> str:
        rates = f"MD is {self.prediction.md:.3g} and FA is {self.prediction.fa:.3g}"
        return verdict(self.feasible, self.vary, in_words(self.scenario, self.vary), rates)


def in_words(scenario: Scenario, vary: str) -> str:
    return {
        "snr": f"a transmit SNR of {scenario.snr_db:.2f} dB",
        "length": f"a slot of {scenario.length:,} symbols",
        "activity": f"{scenario.codewords.double() @ scenario.activity:.4g} active users a slot",
    }[vary]


def verdict(feasible: bool, vary: str, point: str, rates: str) -> str:
    if not feasible:
        return f"The targets cannot be met by changing the {vary} alone: even with {point}, {rates}."
    return f"The targets are met with {point} or {'fewer' if vary == 'activity' else 'more'}: {rates}."


@torch.no_grad()
def plan(
    scenario: Scenario,
    vary: Vary = "snr",
    *,
    md: float,
    fa: float,
    iterations: int = 10,
    algorithm: Algorithm = "amp",
    spectrum: Array | Literal["gaussian"] | None = None,
    finite: bool = False,
    unit_norm: bool = True,
) -> Plan:
    """The least SNR, the shortest slot or the most activity at which the Bayes detector meets two targets.

    Every location's threshold is set for the FA target, and the total MD must not exceed its own.

    Args:
        scenario: The network; all that is not varied stays.
        vary: "snr", "length" (at the same transmit power per symbol), or "activity" (all locations in proportion).
        md: The largest share of active codewords that may be missed.
        fa: The share of idle codewords that may be declared active.
        iterations: T.
        algorithm: As for `predict`.
        spectrum: As for `predict`. Eigenvalues hold for one length, so to vary that give "gaussian" or None.
        finite: Plan by the prediction at the code's length, and not by the limit of long slots.
        unit_norm: As for `predict`.

    Example:
        >>> ura.theory.plan(ura.scenarios.wyner(), "length", md=0.01, fa=0.01, iterations=3).feasible
        True
    """
    md, fa = checked_targets(scenario, vary, md, fa)
    value_at, scenario_at, hard, easy = _axis(scenario.detach(), vary)
    if vary == "length" and spectrum is not None and not isinstance(spectrum, str):
        raise TorchuraError("a spectrum holds for one length; to vary that, give spectrum='gaussian' or None")
    if vary == "length" and algorithm == "vamp" and spectrum is None:
        easy = min(easy, scenario.total_codewords)  # a Fourier codebook has no more rows than that
    samples = _samples_for(min(md, fa)) if finite else None

    def attempt(position: float) -> Plan:
        candidate = scenario_at(position)
        prediction = predict(
            candidate,
            iterations,
            decision={"fa": fa},
            algorithm=algorithm,
            spectrum=spectrum,
            finite=finite,
            unit_norm=unit_norm,
            samples=samples,
        )
        met = bool(prediction.md <= md)
        return Plan(met, vary, value_at(position) if met else None, candidate, prediction)

    def is_possible(position: float) -> bool:
        """Traffic bounds the activity."""
        try:
            scenario_at(position)
        except TorchuraError:
            return False
        return True

    best, precision = attempt(easy), _SAMPLED_PRECISION if finite else _PRECISION
    while best.feasible and abs(easy - hard) > (1 if vary == "length" else precision):
        middle = (easy + hard) // 2 if vary == "length" else (easy + hard) / 2
        if is_possible(middle) and (trial := attempt(middle)).feasible:
            best, easy = trial, middle
        else:
            hard = middle
    return best


def checked_targets(scenario: Scenario, vary: Vary, md: float, fa: float) -> tuple[float, float]:
    choice("vary", vary, get_args(Vary))
    if not scenario.gains.any():
        raise TorchuraError("all gains are zero, so there is nothing to plan")
    if vary == "length" and scenario.delays is not None:
        raise TorchuraError("delays are counted in samples, which change with the length; vary the snr or the activity")
    return number("md", md, 0, 1, strict=True), number("fa", fa, 0, 1, strict=True)


def plan_for(detector: Detector, truth: Scenario, vary: Vary, *, md: float, fa: float, finite: bool) -> Plan:
    """`plan` with the algorithm, the depth and the codebook of a Bayes detector, at that codebook's energy."""
    theory = Theory(detector, truth)
    if (evolution := theory.evolution) is None or theory.inexactness():
        raise TorchuraError(f"planning needs exact state evolution, which this config lacks: {theory.inexactness()}")
    # VAMP has a theory for a flat spectrum, and for independent entries. Only their law carries over to other lengths.
    spectrum = "gaussian" if vary == "length" and evolution.spectrum is not None else evolution.spectrum
    found = plan(
        at_unit_energy(truth, detector.codebook),
        vary,
        md=md,
        fa=fa,
        iterations=len(evolution.denoisers),
        algorithm=evolution.algorithm,
        spectrum=spectrum,
        finite=finite,
        unit_norm=not finite or relative_energies(detector.codebook) is None,
    )
    scenario = found.scenario.replace(noise_var=found.scenario.noise_var * float(detector.codebook.energy.mean()))
    return found._replace(scenario=scenario, value=scenario.snr_db if found.feasible and vary == "snr" else found.value)


def _samples_for(target: float) -> int:
    least, most = _SAMPLE_RANGE
    if (needed := samples_needed(Rule("fa", target))) > most:
        raise TorchuraError(
            f"a finite-length plan cannot resolve a target of {target:.3g}: it needs {needed:,} samples at each step "
            f"of the search, and takes at most {most:,}; plan for the limit, and check the answer with evaluate"
        )
    return min(max(least, math.ceil(_ERRORS_AT_TARGET / target)), most)


def _axis(scenario: Scenario, vary: str) -> tuple[Callable[[float], float], Callable[[float], Scenario], float, float]:
    """The value and the scenario at a position of the search, and its hardest and easiest positions."""
    if vary == "snr":
        shift = 10 * math.log10(scenario.length * scenario.gains.max())
        hard, easy = (limit - shift for limit in _SNR_RANGE_DB)
        return float, lambda db: scenario.replace(noise_var=10 ** (-db / 10) / scenario.length), hard, easy
    if vary == "length":
        noise = scenario.noise_var * scenario.length
        return int, lambda length: scenario.replace(length=length, noise_var=noise / length), 0, _LONGEST_SLOT
    easy, hard = (math.log(limit / scenario.activity.max()) for limit in _ACTIVITY_RANGE)
    return math.exp, lambda log: scenario.replace(activity=scenario.activity * math.exp(log)), hard, easy
