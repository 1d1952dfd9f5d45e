"""The operating point: thresholds for any detector, from its theory if it has one, else from slots of their own."""

import math
from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchura._core.checks import whole
from torchura._core.errors import warn
from torchura._core.memory import require_memory
from torchura.evaluation.batches import Source, batch_size_for
from torchura.evaluation.counting import checked_on_host, decoding
from torchura.evaluation.progress import progress_bar, share_bar
from torchura.evaluation.rare.laws import weights
from torchura.evaluation.rare.sampler import Sampler
from torchura.evaluation.recorded import Recorded
from torchura.evaluation.tally import observe
from torchura.system.scenario import Scenario
from torchura.system.simulation.slots import SlotDataset
from torchura.theory.decision import (
    RESOLVING_ERRORS,
    Decision,
    Rule,
    empirical_thresholds,
    idle_codewords,
    samples_needed,
)
from torchura.theory.of_detector import Forecast, Theory
from torchura.theory.sampling.monte_carlo import unresolved

_MOST_SCORES = 2**22  # by default; they are all held and sorted
_BYTES_PER_SCORE = 120
_DEFAULT_SLOTS = (16, 256)
_TARGET_MARGIN = 10  # times the samples that just resolve a target, which sets its rate to 10%
_EQUAL_ERRORS = 100  # of each kind, which set MD = FA to about 15%
_TILTED_SLOTS = (256, 2048)  # the most set a rare rate to about 10%
_TILTED_SLOTS_A_LOCATION = 128  # with fewer, the locations share one threshold
_PILOT_SLOTS, _PILOT_ROUNDS = (128, 512), 2  # the first round finds the depth of the errors, and the second refines it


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


class _Scores(NamedTuple):
    """Of some slots: `score` and `active` [slots, N]; with importance sampling also `weight` and `log_ratios`."""

    score: Tensor
    active: Tensor
    weight: Tensor
    log_ratios: Tensor

    @classmethod
    def joined(cls, parts: list["_Scores"]) -> "_Scores":
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def thresholds(self, rule: Rule, scenario: Scenario) -> Tensor:
        location = scenario.row_location.repeat(len(self.score))
        weight, own = None, None
        if self.log_ratios.numel():
            weight = self.weight.repeat_interleave(self.score.shape[1])
            own = len(self.score) >= _TILTED_SLOTS_A_LOCATION * scenario.locations
        score, active = self.score.flatten(), self.active.flatten()
        return empirical_thresholds(rule, score, active, location, scenario.locations, weight, own)

    def errors(self, threshold: Tensor, scenario: Scenario) -> Tensor:
        """[2, slots], the missed detections and the false alarms."""
        declared = self.score > threshold[scenario.row_location]
        return torch.stack([self.active & ~declared, ~self.active & declared]).sum(2).double()


@torch.no_grad()
def _scored(source: Source, title: str, progress: bool) -> Iterator[_Scores]:
    """Batch by batch."""
    detector, slots, done = source.detector, len(source), 0
    size = _BYTES_PER_SCORE * slots * source.scenario.total_codewords
    require_memory(size, f"calibrating on {slots:,} slots", "use fewer")
    with progress_bar(title, slots, progress) as show, closing(source.batches(batch_size_for(detector))) as batches:
        for batch in batches:
            with decoding(source):
                estimate = detector.decode(batch.slot.y)
            active = batch.slot.active.to(estimate.llr.device)
            seen = checked_on_host(detector, estimate, observe(estimate, None, active, active), batch)
            weighted = (
                (torch.ones(len(active)).double(), torch.empty(0)) if batch.weighted is None else batch.weighted[1:]
            )
            show(done := done + len(active), "")
            yield _Scores(torch.from_numpy(seen["score"]), torch.from_numpy(seen["active"]), *weighted)


def run_pilot(source: Source, rule: Rule, progress: bool) -> None:
    """Tune the shares of a source's sampler to the errors that its detector makes, unless that has been done."""
    sampler, scenario, slots = source.sampler, source.scenario, source.simulator
    if sampler is None or slots is None or sampler.pilot_slots:
        return
    size = min(max(len(source) // 8, _PILOT_SLOTS[0]), _PILOT_SLOTS[1])
    pilot = Source(SlotDataset(scenario, slots.codebook, size, slots.seed, split=slots.split), source.detector)
    pilot.sampler, idle = sampler, idle_codewords(scenario)
    parts, used = [], []
    for _ in range(_PILOT_ROUNDS):
        parts += _scored(pilot, "Pilot", progress)
        used.append(sampler.shares)
        scores = _Scores.joined(parts)
        scores = scores._replace(weight=weights(scores.log_ratios, torch.stack(used).mean(0)))
        errors = scores.errors(scores.thresholds(rule, scenario), scenario)
        rates = errors / torch.tensor([[scenario.total_codewords - idle], [idle]])
        sampler.shares = sampler.laws.tuned(scores.log_ratios, scores.weight, rates)
        sampler.pilot_slots += size


def _calibrated(source: Source, rule: Rule, progress: bool, least: int | None = None) -> OperatingPoint:
    """With `least`, it stops after so many slots or more, as soon as they hold enough errors."""
    run_pilot(source, rule, progress)
    scenario, parts, done, look = source.scenario, [], 0, least or len(source)
    with closing(_scored(source, "Calibrating", progress)) as batches:
        for part in batches:
            parts.append(part)
            done += len(part.score)
            # Whole batches differ from one device to the next, so the looks are at fixed numbers of slots.
            while done >= (slots := min(look, len(source))):
                scores = _Scores(*(each[:slots] for each in _Scores.joined(parts)))
                threshold = scores.thresholds(rule, scenario)
                errors = scores.errors(threshold, scenario)
                if slots == len(source) or errors.sum(1).min() >= _EQUAL_ERRORS:
                    doubt = _doubt(rule, scores, errors, source.sampler is not None)
                    notes = _announced(doubt) if rule.target else (f"{doubt}.",) * (doubt is not None)
                    return OperatingPoint(threshold, f"{slots} calibration slots", rule, notes=notes)
                look *= 2
    raise AssertionError("the last look is at the last slot")


def _doubt(rule: Rule, scores: _Scores, errors: Tensor, tilted: bool) -> str | None:
    """What to say if the calibration slots are too few for the decision."""
    slots, active = len(scores.score), scores.active
    if tilted or not rule.target:
        weighed = errors * scores.weight
        worth = (weighed.sum(1).square() / weighed.square().sum(1)).nan_to_num(0) if tilted else errors.sum(1)
        fewest = float(worth[int(rule.kind == "fa")] if rule.target else worth.min())
        if fewest >= RESOLVING_ERRORS:
            return None
        goal = f"an {rule.kind.upper()} target of {rule.target:.3g}" if rule.target else "MD = FA"
        return (
            f"{slots:,} calibration slots are too few to set {goal}, as they hold {'the worth of ' * tilted}"
            f"{fewest:.0f} errors of a kind; raise calibration_slots{', or set rare' * (not tilted)}"
        )
    kind, samples = ("idle", int((~active).sum())) if rule.kind == "fa" else ("active", int(active.sum()))
    if samples >= (needed := samples_needed(rule)):
        return None
    return (
        f"{slots:,} calibration slots with {samples:,} {kind} codewords cannot resolve an {rule.kind.upper()} "
        f"target of {rule.target:.3g}, so the thresholds may miss it; it needs at least {needed:,} {kind} "
        f"codewords, which is {math.ceil(slots * needed / samples):,} calibration slots"
    )


def _announced(doubt: str | None) -> tuple[str, ...]:
    """Warn now, and keep the same for the report, which outlives the warning."""
    if doubt is None:
        return ()
    warn(doubt)
    return (f"{doubt}.",)
