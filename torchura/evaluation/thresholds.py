"""The operating point: thresholds for any detector, from its theory if it has one, else from slots of their own."""

import math
from typing import NamedTuple

from torch import Tensor, nn

from torchura._core.checks import whole
from torchura._core.errors import warn
from torchura.evaluation.batches import Source
from torchura.evaluation.calibration import calibrated
from torchura.evaluation.progress import share_bar
from torchura.evaluation.rare.sampler import Sampler
from torchura.evaluation.recorded import Recorded
from torchura.system.scenario import Scenario
from torchura.system.simulation.slots import SlotDataset
from torchura.theory.decision import (
    Decision,
    Rule,
    idle_codewords,
    samples_needed,
)
from torchura.theory.of_detector import Forecast, Theory
from torchura.theory.sampling.monte_carlo import unresolved

_MOST_SCORES = 2**22  # by default; they are all held and sorted
_DEFAULT_SLOTS = (16, 256)
_TARGET_MARGIN = 10  # times the samples that just resolve a target, which sets its rate to 10%
_TILTED_SLOTS = (256, 2048)  # the most set a rare rate to about 10%


class OperatingPoint(NamedTuple):
    """Where a detector decides.

    Attributes:
        threshold: [U].
        source: Where they came from, in a few words.
        rule: The checked decision.
        forecast: The theory that gave the thresholds, if one did.
        notes: What a report must say about them.
    """

    threshold: Tensor
    source: str
    rule: Rule
    forecast: Forecast | None = None
    notes: tuple[str, ...] = ()


def calibrate(
    detector: nn.Module, slots: Recorded, decision: Decision = "equal_error", *, rare: bool = False
) -> Tensor:
    """Thresholds [U] that meet `decision` on these slots, for any detector and any score.

    Locations with too few samples for a threshold of their own share one. If all the slots together cannot
    resolve a target, a warning says how many would.

    Args:
        detector: As for `evaluate`.
        slots: As for `evaluate`; the true channels are not needed. Use slots that will not be evaluated, such as
            those of `split="calibration"`.
        decision, rare: As for `evaluate`.

    Example:
        >>> scenario = ura.scenarios.wyner(snr_db=-3, length=32, codewords=32)
        >>> detector = ura.AMP(scenario, ura.GaussianCodebook(scenario))
        >>> slots = ura.SlotDataset(scenario, detector.codebook, size=32, split="calibration")
        >>> ura.calibrate(detector, slots, {"fa": 0.05}).shape
        torch.Size([2])
    """
    source = Source(slots, detector)
    if rare:
        source.tilt()
    rule = Theory(source.detector, source.scenario).rule(decision)
    return rule.threshold if rule.threshold is not None else _calibrated(source, rule, progress=False).threshold


def operating_point(
    detector: nn.Module,
    truth: Scenario,
    decision: Decision,
    *,
    seed: int = 1,
    calibration: Source | SlotDataset | None = None,
    calibration_slots: int | None = None,
    evaluated_slots: int = 64,
    always_calibrate: bool = False,
    theory_samples: int | None = None,
    progress: bool = False,
    sampler: Sampler | None = None,
) -> OperatingPoint:
    """The thresholds that `evaluate`, `predict` and `detect` share. Most arguments are those of `evaluate`.

    Args:
        seed: Of calibration slots that have to be simulated.
        calibration: A `Source` to calibrate on. Or the `SlotDataset` that will be evaluated, so that calibration
            slots that have to be simulated are like its slots, and none of them.
        evaluated_slots: How many will be decoded, which bounds the default of `calibration_slots`.
        sampler: With importance sampling, what draws the calibration slots that have to be simulated.
    """
    theory = Theory(detector, truth)
    rule = theory.rule(decision)
    if rule.threshold is not None:
        unused = ("The calibration slots were not used, as the decision fixes the thresholds.",)
        return OperatingPoint(rule.threshold.detach(), "given", rule, notes=unused * isinstance(calibration, Source))
    if isinstance(calibration, Source):
        return _calibrated(calibration, rule, progress)
    # Sampled state evolution cannot resolve the rates that importance sampling is for.
    if theory.evolution is not None and not always_calibrate and not (sampler and theory.inexactness()):
        with share_bar("Setting thresholds", progress) as show:
            forecast = theory.limit(rule, theory_samples, show)
        doubts = _announced(unresolved(rule, forecast.prediction))
        return OperatingPoint(forecast.prediction.threshold, "theory", rule, forecast, doubts)

    size, least, affordable = calibration_slots, None, max(1, _MOST_SCORES // truth.total_codewords)
    if size is None and sampler is not None:
        size = min(max(evaluated_slots, _TILTED_SLOTS[0]), _TILTED_SLOTS[1], affordable)
    elif size is None:
        size = min(_default_slots(truth, rule, evaluated_slots), affordable)
        if not rule.target:
            least, size = size, max(size, min(evaluated_slots, affordable))
    codebook = theory.detector.codebook if calibration is None else calibration.codebook
    taken = calibration is not None and calibration.split == "calibration"
    slots = SlotDataset(
        truth, codebook, whole("calibration_slots", size), seed, split="validation" if taken else "calibration"
    )
    source = Source(slots, detector, "calibration")
    source.sampler = sampler
    return _calibrated(source, rule, progress, least)


def _default_slots(scenario: Scenario, rule: Rule, evaluated: int) -> int:
    """As many as are evaluated, within limits. A small target may take the upper limit, or as many as are evaluated."""
    least, most = _DEFAULT_SLOTS
    idle = idle_codewords(scenario)
    for_target = math.ceil(
        _TARGET_MARGIN * samples_needed(rule) / (idle if rule.kind == "fa" else scenario.total_codewords - idle)
    )
    return max(min(max(evaluated, least), most), min(for_target, max(evaluated, most)))


def _calibrated(source: Source, rule: Rule, progress: bool, least: int | None = None) -> OperatingPoint:
    threshold, slots, doubt = calibrated(source, rule, progress, least)
    # MD = FA is the default, which a short run at high SNR can never resolve. A note is enough there.
    notes = _announced(doubt) if rule.target or doubt is None else (f"{doubt}.",)
    return OperatingPoint(threshold, f"{slots} calibration slots", rule, notes=notes)


def _announced(doubt: str | None) -> tuple[str, ...]:
    """Warn now, and keep the same for the report, which outlives the warning."""
    if doubt is None:
        return ()
    warn(doubt)
    return (f"{doubt}.",)
