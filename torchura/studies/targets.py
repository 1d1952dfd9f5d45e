"""What it takes for a config's detector to meet error targets: by its theory if that is exact, else by measurement."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from torchura._core.errors import TorchuraError, warn
from torchura.evaluation.reports.report import Report
from torchura.studies.experiment import Experiment
from torchura.system.scenario import Scenario
from torchura.theory.of_detector import Theory
from torchura.theory.planning import Vary, checked_targets, in_words, plan_for, verdict

# The keys by which a config can set its SNR, each with its words. A noise variance is told as a transmit SNR.
_NOISE_KEYS = {
    "snr_db": "a transmit SNR of {:.2f} dB",
    "snr_rx_db": "a received SNR of {:.2f} dB",
    "power_dbm": "a transmit power of {:.2f} dBm",
    "noise_var": None,
}
_ERRORS_AT_TARGET, _CALIBRATING_ERRORS = 100, 400  # they set MD to about 10%, and the thresholds' FA to 5%
_LEAST_SLOTS, _MOST_COUNTED_SLOTS, _RARE_SLOTS = 64, 8192, 2560
_LEAST_COUNTED_FA = 1e-4  # calibrating for less would hold too many scores in memory
# The search moves in dB of the SNR, the length or the activity. It ends once it is closer than it can measure.
_FIRST_STEP_DB, _PRECISION_DB, _CLOSE_SHARE = 3.0, 0.1, 0.85
_REACH_DB = {"snr": 93.0, "length": 12.0, "activity": 21.0}  # longer slots and rarer users are slow to measure
# A first look at so many times fewer slots settles a point whose MD is off its target by more than the factor.
_FIRST_LOOK, _CLEAR_FACTOR = 8, 2.0


class _Trial(NamedTuple):
    ease_db: float
    md: float
    met: bool
    scenario: Scenario
    report: Report
    doubts: list[str]


def answer(
    experiment: Experiment, vary: Vary, *, md: float, fa: float, finite: bool, note: Callable[[str], None]
) -> tuple[bool, list[str]]:
    """Whether the targets can be met, and how, in the units of the config. `note` is told each step of a search."""
    if experiment._messages:
        raise TorchuraError("plan is for single slots; for long messages, sweep messages.ebn0_db with a sweep.floor")
    truth, detector = experiment.scenario, experiment.detector_for_theory()
    md, fa = checked_targets(truth, vary, md, fa)
    if (reason := Theory(detector, truth).inexactness()) is None:
        feasible, _, _, scenario, prediction = plan_for(detector, truth, vary, md=md, fa=fa, finite=finite)
        rates = f"MD is {prediction.md:.3g} and FA is {prediction.fa:.3g}"
        limit = "This holds in the limit of long slots. A short code needs more; --finite allows for that."
        method = [limit] * (feasible and not finite)
    else:
        note(f"Searching by measurement, as there is no exact theory: {reason}.")
        _, _, feasible, scenario, report, doubts = _search(experiment, vary, md, fa, note)
        for doubt in dict.fromkeys(doubts):
            warn(doubt)
        for name in (report.rare or {}).get("doubtful", ()):
            warn(f"few slots carry the measured {name.upper()}, which may be far too low; raise evaluation.slots")
        rates = _measured_rates(report)
        sampling = " by importance sampling" * bool(report.rare)
        method = [f"Measured on {report.counts['slots']:,} slots{sampling}, with 95% intervals."]
    lines = [verdict(feasible, vary, _point(experiment, vary, scenario), rates)]
    if feasible and vary == "activity":
        lines.append(f"That is {scenario.activity[0] / truth.activity[0]:.4g} times the config's activity.")
    elif feasible:
        change = f"That is {scenario.snr_db - truth.snr_db:+.2f} dB from the config's SNR. " * (vary == "snr")
        keys = " ".join(f"{key}={value:.7g}" for key, value in _keys(experiment, vary, scenario).items())
        lines.append(f"{change}To use it, set {keys}")
    return feasible, lines + method


def _search(experiment: Experiment, vary: Vary, md: float, fa: float, note: Callable[[str], None]) -> _Trial:
    """From the config's own point, step until the targets are crossed, and then close in. Every trial has one seed."""
    truth = experiment.scenario
    if any((experiment.config["recorded"] or {}).get(split) for split in ("test", "calibration")):
        raise TorchuraError(
            "a search by measurement simulates its slots; remove recorded.test and recorded.calibration"
        )
    if vary == "snr" and not truth.noise_var:
        raise TorchuraError("a search by measurement starts at the config's noise_var, which must not be zero")

    def attempt(ease_db: float) -> _Trial:
        scenario = _eased(truth, vary, ease_db)
        with warnings.catch_warnings(record=True) as caught:  # only those of the answer matter
            warnings.simplefilter("always")
            report = _measure(experiment.variant(_keys(experiment, vary, scenario)), md, fa)
        note(f"With {_point(experiment, vary, scenario)}, {_measured_rates(report)}.")
        missed = 1.0 if (measured := report.metrics["md"].empirical) is None else measured
        return _Trial(ease_db, missed, missed <= md, scenario, report, [str(each.message) for each in caught])

    near, step = attempt(0), _FIRST_STEP_DB
    while abs(near.ease_db) < _REACH_DB[vary]:
        far = attempt(min(abs(near.ease_db) + step, _REACH_DB[vary]) * (-1 if near.met else 1))
        if far.met != near.met:
            break
        near, step = far, 2 * step
    else:
        return near
    easy, hard = (near, far) if near.met else (far, near)
    while easy.ease_db - hard.ease_db > _PRECISION_DB and easy.scenario.length - hard.scenario.length != 1:
        if easy.md >= _CLOSE_SHARE * md:
            break
        # The logarithm of MD is nearly a straight line in dB. A step near either end would learn little.
        aim = md * (1 + _CLOSE_SHARE) / 2
        share = math.log(hard.md / aim) / math.log(hard.md / easy.md) if easy.md else 0.5
        middle = attempt(hard.ease_db + min(max(share, 0.2), 0.8) * (easy.ease_db - hard.ease_db))
        easy, hard = (middle, hard) if middle.met else (easy, middle)
    return easy


def _measure(experiment: Experiment, md: float, fa: float) -> Report:
    """On enough slots to resolve both targets, and by importance sampling where counting would take too many."""
    scenario, given = experiment.scenario, experiment.config["evaluation"]
    active = float(scenario.codewords.double() @ scenario.activity)
    misses, false_alarms = md * active, fa * (scenario.total_codewords - active)  # in a slot, at the targets
    needed = math.ceil(_ERRORS_AT_TARGET / min(misses, false_alarms))
    rare = given["rare"] or needed > _MOST_COUNTED_SLOTS or fa < _LEAST_COUNTED_FA
    slots = max(_RARE_SLOTS if rare else needed, _LEAST_SLOTS, given["slots"])
    counted = math.ceil(max(_CALIBRATING_ERRORS / false_alarms, _ERRORS_AT_TARGET / active))  # it needs some users too
    calibrating = given["calibration_slots"] or (slots if rare else counted)
    options: dict[str, Any] = {"decision": {"fa": fa}, "always_calibrate": True, "theory": False, "target_errors": None}
    for fewer in (_FIRST_LOOK, 1):
        report = experiment.evaluate(
            slots=slots // fewer, calibration_slots=math.ceil(calibrating / fewer), rare=rare, **options
        )
        found = report.metrics["md"]
        if (found.low or 0) > md * _CLEAR_FACTOR or (found.high or 1) < md / _CLEAR_FACTOR:
            break
    return report


def _eased(scenario: Scenario, vary: Vary, ease_db: float) -> Scenario:
    factor = 10 ** (ease_db / 10)
    if vary == "snr":
        return scenario.replace(noise_var=scenario.noise_var / factor)
    if vary == "length":
        length = max(1, round(scenario.length * factor))
        return scenario.replace(length=length, noise_var=scenario.noise_var * scenario.length / length)
    return scenario.replace(activity=scenario.activity * min(1 / factor, 0.999 / float(scenario.activity.max())))


def _keys(experiment: Experiment, vary: Vary, scenario: Scenario) -> dict[str, Any]:
    """The overrides that turn the config's scenario into this one."""
    if vary == "activity":
        return {"scenario.activity": scenario.activity.tolist()}
    sections = experiment.config["scenario"] or {}
    section = sections[0] if isinstance(sections, list) else sections
    key = next((key for key in _NOISE_KEYS if section.get(key) is not None), None)
    if key is None:
        noise = {"scenario.snr_db": scenario.snr_db}
    elif key == "noise_var":
        noise = {"scenario.noise_var": float(scenario.noise_var)}
    else:
        noise = (
            {f"scenario.{key}": section[key] + scenario.snr_db - experiment.scenario.snr_db} if vary == "snr" else {}
        )
    return noise if vary == "snr" else {"scenario.length": scenario.length} | noise


def _point(experiment: Experiment, vary: Vary, scenario: Scenario) -> str:
    (key, value), *_ = _keys(experiment, vary, scenario).items()
    words = _NOISE_KEYS.get(key.removeprefix("scenario."))
    return in_words(scenario, vary) if words is None else words.format(value)


def _measured_rates(report: Report) -> str:
    def shown(name: str) -> str:
        metric = report.metrics[name]
        if metric.empirical is None or metric.high is None:
            return "unknown"
        return f"{metric.empirical:.3g} ({metric.low or 0:.2g} to {metric.high:.2g})"

    return f"MD is {shown('md')} and FA is {shown('fa')}"
