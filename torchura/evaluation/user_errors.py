"""The errors of what a detector says about the users: their timing, their position and their number."""

import numpy as np
from torch import Tensor

from torchura.detectors.detector import Detector
from torchura.detectors.estimate import Estimate
from torchura.evaluation.tally import MOST_EXAMPLES, Observed, Tally, ratios_of, typical
from torchura.system.scenario import Scenario
from torchura.system.simulation.draws import Draw
from torchura.system.users import Users

ROOT_MEAN_SQUARES = ("timing_error", "position_error")
USER_METRICS = (*ROOT_MEAN_SQUARES, "count_error")


def observe_users(detector: Detector, estimate: Estimate, draw: Draw | None) -> dict[str, Tensor]:
    """Each label that both varies in the slots and is estimated: as estimated, and as true. All are [batch, N, ...]."""
    if draw is None or all(label is None for label in draw.users) or (told := detector.users(estimate)) is None:
        return {}
    seen = {}
    for name, estimated, true in zip(Users._fields, told, draw.users, strict=True):
        if estimated is not None and true is not None:
            dense = true.new_zeros(estimate.llr.numel(), *true.shape[1:]).index_copy_(0, draw.rows, true)
            seen[name], seen[f"true_{name}"] = estimated, dense.unflatten(0, estimate.llr.shape)
    return seen


def count_users(scenario: Scenario, seen: Observed) -> Tally:
    """Timing and position are judged on the sent codewords that were detected, and the count on all sent ones."""
    sent, found = seen["active"], seen["active"] & seen["declared"]
    ratio, ratios, examples = ratios_of(seen), {}, {}
    if "delay" in seen:
        squares = np.where(found, seen["delay"] - seen["true_delay"], 0) ** 2
        ratios["timing_error"] = ratio(squares.sum(1), found.sum(1))
    if "position" in seen:
        true, offset = seen["true_position"], _wrapped(scenario, seen["position"] - seen["true_position"])
        ratios["position_error"] = ratio(np.where(found, (offset**2).sum(-1), 0).sum(1), found.sum(1))
        shown = found & typical(seen)[:, None]
        examples = {"true": true[shown][:MOST_EXAMPLES], "estimated": (true + offset)[shown][:MOST_EXAMPLES]}
    if "count" in seen:
        ratios["count_error"] = ratio((sent & (seen["count"] != seen["true_count"])).sum(1), sent.sum(1))
    return Tally(ratios, examples=examples)


def _wrapped(scenario: Scenario, offset: np.ndarray) -> np.ndarray:
    """The shortest way, if the network lies on a torus."""
    if scenario.geometry is not None and scenario.geometry.torus is not None:
        period = scenario.geometry.torus.numpy()
        offset[..., : len(period)] -= period * np.round(offset[..., : len(period)] / period)
    return offset
