"""Thresholds for any detector: from its theory if it has one, else from slots of their own."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchura._core.errors import TorchuraError
from torchura.detectors.covariance import CovarianceML
from torchura.detectors.linear import LinearMMSE
from torchura.evaluation.batches import Slots, batch_size_for, evaluating, load_batch
from torchura.system.codebook import Codebook
from torchura.system.scenario import Scenario
from torchura.system.slots import SlotDataset
from torchura.theory.choice import Forecast, forecast
from torchura.theory.decision import Decision, empirical_thresholds, parse_decision

_MOST_SCORES = 2**22
_DEFAULT_SLOTS = (16, 256)


class OperatingPoint(NamedTuple):
    """Thresholds [U], where they came from, and the theory for the detector."""

    threshold: Tensor
    source: str
    forecast: Forecast


def decider(detector: nn.Module) -> nn.Module:
    """The detector whose LLRs count."""
    return decider(detector.detector) if isinstance(detector, LinearMMSE) else detector


def calibrate(detector: nn.Module, slots: SlotDataset, decision: Decision = "equal_error") -> Tensor:
    """Thresholds [U] that meet `decision` on these slots, for a detector or a score that has no theory.

    Use slots that will not be evaluated, such as those of `split="calibration"`. A location with fewer than
    30 active or idle samples takes the threshold that is common to all.
    """
    return _calibrated(decider(detector), slots.scenario, slots, decision)


def operating_point(
    detector: nn.Module, scenario: Scenario, codebook: Codebook, decision: Decision, seed: int, slots: int
) -> OperatingPoint:
    """`slots` is how many to calibrate on, should that be needed."""
    detector, rule = decider(detector), parse_decision(decision, scenario)
    if rule.kind == "map":
        if isinstance(detector, CovarianceML):
            raise TorchuraError("CovarianceML's score is not an LLR, so the decision cannot be 'map'")
        # The receiver's prior is the one that it assumes.
        decision = {"threshold": -getattr(detector, "scenario", scenario).activity.logit()}
    with evaluating(detector):
        theory = forecast(detector, scenario, decision=decision)
    if theory.method != "baseline" or rule.threshold is not None:
        return OperatingPoint(theory.prediction.threshold, "theory" if rule.threshold is None else "given", theory)
    separate = SlotDataset(scenario, codebook, slots, seed, split="calibration")
    return OperatingPoint(_calibrated(detector, scenario, separate, decision), f"{slots} calibration slots", theory)


def default_calibration_slots(scenario: Scenario, evaluated: int) -> int:
    least, most = _DEFAULT_SLOTS
    return max(1, min(max(evaluated, least), most, _MOST_SCORES // scenario.total_codewords))


def _calibrated(detector: nn.Module, scenario: Scenario, slots: Slots, decision: Decision) -> Tensor:
    rule, size = parse_decision(decision, scenario), batch_size_for(detector)
    scores, labels = [], []
    with evaluating(detector):
        for start in range(0, len(slots), size):
            y, _, active = load_batch(slots, start, size, detector)
            scores.append(detector(y).llr.cpu().flatten())
            labels.append(active.cpu().flatten())
    location = scenario.row_location.repeat(len(slots))
    return empirical_thresholds(rule, torch.cat(scores), torch.cat(labels), location, scenario.locations)
