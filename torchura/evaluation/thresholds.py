"""The operating point: thresholds for any detector, from its theory if it has one, else from slots of their own."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchura._core.checks import whole
from torchura._core.errors import warn
from torchura._core.memory import require_memory
from torchura._core.tensors import in_eval_mode
from torchura.evaluation.batches import Source, batch_size_for
from torchura.evaluation.counting import checked_on_host
from torchura.evaluation.progress import progress_bar, share_bar
from torchura.evaluation.recorded import Recorded
from torchura.evaluation.tally import observe
from torchura.system.scenario import Scenario
from torchura.system.simulation.slots import SlotDataset
from torchura.theory.decision import Decision, Rule, empirical_thresholds, idle_codewords, samples_needed
from torchura.theory.of_detector import Forecast, Theory
from torchura.theory.sampling.monte_carlo import unresolved

_MOST_SCORES = 2**22  # by default; they are all held and sorted
_BYTES_PER_SCORE = 120
_DEFAULT_SLOTS = (16, 256)
_TARGET_MARGIN = 10  # times the samples that just resolve a target, which sets its rate to 10%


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


def calibrate(detector: nn.Module, slots: Recorded, decision: Decision = "equal_error") -> Tensor:
    """Thresholds [U] that meet `decision` on these slots, for any detector and any score.

    Locations with too few samples for a threshold of their own share one. If all the slots together cannot
    resolve a target, a warning says how many would.

    Args:
        detector: As for `evaluate`.
        slots: As for `evaluate`; the true channels are not needed. Use slots that will not be evaluated, such as
            those of `split="calibration"`.
        decision: As for `evaluate`.
    """
    source = Source(slots, detector)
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
) -> OperatingPoint:
    """The thresholds that `evaluate`, `predict` and `detect` share. Most arguments are those of `evaluate`.

    Args:
        seed: Of calibration slots that have to be simulated.
        calibration: A `Source` to calibrate on. Or the `SlotDataset` that will be evaluated, so that calibration
            slots that have to be simulated are like its slots, and none of them.
        evaluated_slots: How many will be decoded, which bounds the default of `calibration_slots`.
    """
    theory = Theory(detector, truth)
    rule = theory.rule(decision)
    if rule.threshold is not None:
        unused = ("The calibration slots were not used, as the decision fixes the thresholds.",)
        return OperatingPoint(rule.threshold.detach(), "given", rule, notes=unused * isinstance(calibration, Source))
    if isinstance(calibration, Source):
        return _calibrated(calibration, rule, progress)
    if theory.evolution is not None and not always_calibrate:
        with share_bar("Setting thresholds", progress) as show:
            forecast = theory.limit(rule, theory_samples, show)
        doubts = _announced(unresolved(rule, forecast.prediction))
        return OperatingPoint(forecast.prediction.threshold, "theory", rule, forecast, doubts)

    size = _default_slots(truth, rule, evaluated_slots) if calibration_slots is None else calibration_slots
    codebook = theory.detector.codebook if calibration is None else calibration.codebook
    taken = calibration is not None and calibration.split == "calibration"
    slots = SlotDataset(
        truth, codebook, whole("calibration_slots", size), seed, split="validation" if taken else "calibration"
    )
    return _calibrated(Source(slots, detector, "calibration"), rule, progress)


def _default_slots(scenario: Scenario, rule: Rule, evaluated: int) -> int:
    """As many as are evaluated, within limits. A small target may take the upper limit, or as many as are evaluated."""
    least, most = _DEFAULT_SLOTS
    idle = idle_codewords(scenario)
    for_target = math.ceil(
        _TARGET_MARGIN * samples_needed(rule) / (idle if rule.kind == "fa" else scenario.total_codewords - idle)
    )
    wanted = max(min(max(evaluated, least), most), min(for_target, max(evaluated, most)))
    return max(1, min(wanted, _MOST_SCORES // scenario.total_codewords))


@torch.no_grad()
def _calibrated(source: Source, rule: Rule, progress: bool) -> OperatingPoint:
    detector, scenario, slots = source.detector, source.scenario, len(source)
    require_memory(_BYTES_PER_SCORE * slots * scenario.total_codewords, f"calibrating on {slots:,} slots", "use fewer")
    scores, labels = [], []
    with in_eval_mode(detector), progress_bar("Calibrating", slots, progress) as show:
        for (y, _, active), _ in source.batches(batch_size_for(detector)):
            estimate = detector.decode(y)
            active = active.to(estimate.llr.device)
            seen = checked_on_host(detector, estimate, observe(estimate, None, active, active))
            scores.append(torch.from_numpy(seen["score"]).flatten())
            labels.append(torch.from_numpy(seen["active"]).flatten())
            show(sum(map(len, labels)) // scenario.total_codewords, "")
    score, active = torch.cat(scores), torch.cat(labels)
    threshold = empirical_thresholds(rule, score, active, scenario.row_location.repeat(slots), scenario.locations)
    kind, samples = ("idle", int((~active).sum())) if rule.kind == "fa" else ("active", int(active.sum()))
    doubt = None
    if samples < (needed := samples_needed(rule)):
        doubt = (
            f"{slots:,} calibration slots with {samples:,} {kind} codewords cannot resolve an {rule.kind.upper()} "
            f"target of {rule.target:.3g}, so the thresholds may miss it; it needs at least {needed:,} {kind} "
            f"codewords, which is {math.ceil(slots * needed / samples):,} calibration slots"
        )
    return OperatingPoint(threshold, f"{slots} calibration slots", rule, notes=_announced(doubt))


def _announced(doubt: str | None) -> tuple[str, ...]:
    """Warn now, and keep the same for the report, which outlives the warning."""
    if doubt is None:
        return ()
    warn(doubt)
    return (f"{doubt}.",)
