"""Slots that are decoded before the evaluated ones: to set thresholds, and to tune importance sampling."""

import math
from collections.abc import Generator
from contextlib import closing
from copy import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.memory import require_memory
from torchura.evaluation.batches import Source, batch_size_for
from torchura.evaluation.counting import checked_on_host, decoding
from torchura.evaluation.progress import progress_bar
from torchura.evaluation.rare.laws import weights
from torchura.evaluation.tally import observe
from torchura.system.scenario import Scenario
from torchura.theory.decision import RESOLVING_ERRORS, Rule, empirical_thresholds, idle_codewords, samples_needed

_BYTES_PER_SCORE = 120
_EQUAL_ERRORS = 100  # of each kind, which set MD = FA to about 15%
_TILTED_SLOTS_A_LOCATION = 128  # with fewer, the locations share one threshold
_PILOT_SLOTS, _PILOT_ROUNDS = (128, 512), 2  # the first round finds the depth of the errors, and the second refines it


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
def _scored(source: Source, title: str, progress: bool) -> Generator[_Scores, None, None]:
    """Batch by batch."""
    detector, slots, done = source.detector, len(source), 0
    size = _BYTES_PER_SCORE * slots * source.sequence * source.scenario.total_codewords
    require_memory(size, f"calibrating on {slots:,} slots", "use fewer")
    with (
        progress_bar(title, slots, progress) as show,
        closing(source.batches(source.items_in(batch_size_for(detector)))) as batches,
    ):
        for batch in batches:
            with decoding(source):
                estimate = detector.decode(batch.slot.y)
            active = batch.slot.active.to(estimate.llr.device)
            seen = checked_on_host(detector, estimate, observe(estimate, None, active, active), batch)
            weighted = (
                (torch.ones(len(seen["active"])).double(), torch.empty(0))
                if batch.weighted is None
                else batch.weighted[1:]
            )
            show(done := done + len(active), "")
            yield _Scores(torch.from_numpy(seen["score"]), torch.from_numpy(seen["active"]), *weighted)


def run_pilot(source: Source, rule: Rule, progress: bool) -> None:
    """Tune the shares of a source's sampler to the errors that its detector makes, unless that has been done."""
    sampler, scenario, slots = source.sampler, source.scenario, source.simulator
    if sampler is None or slots is None or sampler.pilot_slots:
        return
    size = min(max(len(source) // 8, _PILOT_SLOTS[0]), _PILOT_SLOTS[1])
    few = copy(slots)
    few.size = size
    pilot = Source(few, source.detector)
    pilot.sampler, idle = sampler, idle_codewords(scenario)
    parts: list[_Scores] = []
    used = []
    for _ in range(_PILOT_ROUNDS):
        parts += _scored(pilot, "Pilot", progress)
        used.append(sampler.shares)
        scores = _Scores.joined(parts)
        scores = scores._replace(weight=weights(scores.log_ratios, torch.stack(used).mean(0)))
        errors = scores.errors(scores.thresholds(rule, scenario), scenario)
        rates = errors / torch.tensor([[scenario.total_codewords - idle], [idle]])
        sampler.shares = sampler.laws.tuned(scores.log_ratios, scores.weight, rates)
        sampler.pilot_slots += size


def calibrated(source: Source, rule: Rule, progress: bool, least: int | None) -> tuple[Tensor, int, str | None]:
    """The thresholds [U], the number of slots behind them, and what to say if those are too few.

    With `least`, it looks after so many slots, twice as many and so on, and stops once they hold enough errors.
    """
    run_pilot(source, rule, progress)
    parts: list[_Scores] = []
    available = len(source) * source.sequence
    slots = min(least * source.sequence, available) if least else available
    with closing(_scored(source, "Calibrating", progress)) as batches:
        while True:
            while sum(len(part.score) for part in parts) < slots:
                parts.append(next(batches))
            scores = _Scores(*(each[:slots] for each in _Scores.joined(parts)))  # batches differ between devices
            threshold = scores.thresholds(rule, source.scenario)
            errors = scores.errors(threshold, source.scenario)
            if slots == available or errors.sum(1).min() >= _EQUAL_ERRORS:
                return threshold, slots, _doubt(rule, scores, errors, source.sampler is not None)
            slots = min(2 * slots, available)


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
