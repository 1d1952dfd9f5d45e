"""What a report says when the measurement contradicts the prediction or the decision."""

import math
from collections.abc import Callable, Iterable, Iterator

import torch

from torchura._core.tensors import row_energy
from torchura.evaluation.reports.findings import Findings, Metric
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario
from torchura.theory.decision import Rule

_JUDGED = {"md": "MD", "fa": "FA", "mse": "MSE"}
_JUDGED_AT_LENGTH = _JUDGED | {"equal_error": "the equal error", "mse_detected": "the MSE of detected"}
# A prediction is refuted if the whole interval is off by more than this factor, beyond its own sampling error.
# Long codes come within 10% of the limit, and the finite-length prediction is good to 30%.
_LIMIT_FACTOR, _FINITE_FACTOR, _ERRORS = 1.2, 1.3, 3.0
_TARGET_FACTOR = 1.05  # calibration leaves a rate about this far from its target
_UNEQUAL_FACTOR = 1.5

# Where AMP leaves its theory. These only choose which likely causes to name.
_MANY_ANTENNAS = 1 / 4  # of the length
_WIDE_GAINS_DB = 20.0
_HEAVY_LOAD = 0.75  # users and their taps for each symbol
_ALIKE_CODEWORDS = 0.95  # their correlation
_COMPARED_PRODUCTS = 2**28  # multiplications that the search for such codewords may take


def refutation(report: Findings, scenario: Scenario, codebook: Codebook) -> tuple[list[str], str]:
    """The metrics on which the measurement refutes state evolution, and what to say about it."""
    metrics = report.metrics
    # A sampled rate of zero only says that it is below about 3 / samples.
    floor = 1 / samples if (samples := report.theory["samples"]["limit"]) else 0

    def against_limit(name: str) -> bool:
        error = max(metrics[name].predicted_error or 0, floor if name in ("md", "fa") else 0)
        return _refutes(metrics[name], metrics[name].predicted, error, _LIMIT_FACTOR)

    def against_finite(name: str) -> bool:
        return _refutes(metrics[name], metrics[name].finite, metrics[name].finite_error or 0, _FINITE_FACTOR)

    refuted, finite_refuted = _refuted(against_limit, _JUDGED), _refuted(against_finite, _JUDGED_AT_LENGTH)
    gaps = ", ".join(_gap(_JUDGED[name], metrics[name].empirical, metrics[name].predicted) for name in refuted)
    misses = ", ".join(
        _gap(_JUDGED_AT_LENGTH[name], metrics[name].empirical, metrics[name].finite) for name in finite_refuted
    )
    finite = f" It refutes the finite-length prediction{' too' * bool(refuted)}: {misses}." if misses else ""
    if not refuted:
        return [], finite.replace(" It", "The measurement", 1)
    if not finite and all(_finite_is_nearer(metrics[name]) for name in refuted):
        fitting = ", ".join(label for name, label in _JUDGED_AT_LENGTH.items() if _fits(metrics[name]))
        since = f"fits {fitting}" if fitting else "is nearer"
        return refuted, (
            f"The measurement refutes that limit: {gaps}. The likely cause is the short code (L = {scenario.length}), "
            f"since the finite-length prediction {since}."
        )
    causes = list(_causes(report, scenario, codebook)) or [f"the code is short (L = {scenario.length})"]
    return refuted, f"The measurement refutes it: {gaps}.{finite} The likely cause is that {'; or that '.join(causes)}."


def missed_target(report: Findings, rule: Rule, recorded: bool) -> str | None:
    """What to say if the measured rate lies clearly above the one that the decision asked for."""
    if not rule.target:
        return None
    metric = report.metrics[rule.kind]
    if metric.low is None or metric.empirical is None or metric.low <= _TARGET_FACTOR * rule.target:
        return None
    if report.decision["source"].endswith("calibration slots"):
        remedy = "Calibrate on more slots, which must be like the evaluated ones"
    else:
        remedy = (
            "Pass recorded slots as calibration" if recorded else "To calibrate the thresholds, set always_calibrate"
        )
    return (
        f"The {rule.kind.upper()} target of {rule.target:.3g} was missed: the measured rate is {metric.empirical:.3g}, "
        f"or {_times(metric.empirical / rule.target)} as high. {remedy}."
    )


def unequal_errors(report: Findings) -> str | None:
    """What to say if thresholds that were calibrated for MD = FA clearly do not give that."""
    if report.decision["rule"] != "equal_error" or not report.decision["source"].endswith("calibration slots"):
        return None
    less, more = sorted((report.metrics["md"], report.metrics["fa"]), key=lambda metric: metric.empirical or 0)
    if not less.high or not more.low or more.low <= less.high:
        return None
    if (more.empirical or 0) <= _UNEQUAL_FACTOR * (less.empirical or 0):
        return None
    return (
        "MD = FA was missed: the two differ beyond their intervals. Raise calibration_slots, or quote the common "
        "equal error, which needs no calibration."
    )


def _refutes(metric: Metric, prediction: float | None, error: float, factor: float) -> bool:
    if prediction is None or metric.low is None or metric.high is None:
        return False
    return metric.low > factor * (prediction + _ERRORS * error) or factor * metric.high < prediction - _ERRORS * error


def _refuted(against: Callable[[str], bool], names: Iterable[str]) -> list[str]:
    """A few slots may hold more users than usual. That moves the MSE, so the NMSE has to agree."""
    return [name for name in names if against(name) and (name != "mse" or against("nmse"))]


def _finite_is_nearer(metric: Metric) -> bool:
    if metric.empirical is None or metric.finite is None or metric.predicted is None:
        return False
    return metric.finite_differs and (metric.finite > metric.predicted) == (metric.empirical > metric.predicted)


def _fits(metric: Metric) -> bool:
    """More than not being refuted, which a wide interval would allow however far off the prediction is."""
    return bool(
        metric.empirical and metric.finite and 1 / _FINITE_FACTOR < metric.empirical / metric.finite < _FINITE_FACTOR
    )


def _gap(label: str, measured: float | None, predicted: float | None) -> str:
    if not predicted or not measured:
        return f"{label} is {measured:.2g} against a predicted {predicted:.2g}"
    return f"{label} is {_times(measured / predicted)} the prediction"


def _times(factor: float) -> str:
    return f"{factor:,.0f} times" if 10 <= factor < 1e6 else f"{factor:.2g} times"


def _causes(report: Findings, scenario: Scenario, codebook: Codebook) -> Iterator[str]:
    """The departures from the theory's assumptions that this run shows."""
    if report.theory["method"] == "assumed":
        yield "the recorded slots do not follow the assumed gains, activity, noise or fading"
    if pairs := _alike_codewords(codebook):
        yield f"{pairs:,} or more codewords are nearly equal to another, so that their users cannot be told apart"
    if diverged := report.counts["diverged"]:
        yield f"{diverged:,} of {report.counts['slots']:,} slots diverged"
    if scenario.total_antennas >= _MANY_ANTENNAS * scenario.length:
        yield f"{scenario.total_antennas} antennas are many for {scenario.length} symbols (EP copes better)"
    strongest = scenario.gains.amax(1)
    if (spread := 10 * math.log10(strongest.max() / strongest[strongest > 0].min())) >= _WIDE_GAINS_DB:
        yield f"the gains span {spread:.0f} dB, so that a few strong users set each slot's noise (EP copes better)"
    if (load := scenario.taps * float(scenario.load @ scenario.activity)) >= _HEAVY_LOAD:
        yield f"{load:.2g} unknown channels for each symbol overload some slots"


@torch.no_grad()
def _alike_codewords(codebook: Codebook) -> int:
    """How many of the first codewords have a near copy among them."""
    count = min(codebook.size, math.isqrt(_COMPARED_PRODUCTS // max(codebook.length, 16)))
    rows = codebook.columns(torch.arange(count, device=codebook.device)).mT
    rows = rows / row_energy(rows).sqrt()[:, None]
    return int((((rows @ rows.mH).abs() > _ALIKE_CODEWORDS).sum(1) > 1).sum())
