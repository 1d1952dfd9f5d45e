"""What is counted of decoded slots. Its size does not grow with their number."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchura._core.tensors import row_energy
from torchura.detectors.estimate import Estimate, as_slots
from torchura.evaluation.gain_groups import GainGroups
from torchura.evaluation.intervals import POWERS, Floats, Ratio
from torchura.system.scenario import Scenario

# Scores are binned evenly in asinh: finely near zero, where thresholds lie, and out to ±1490.
_REACH, _BINS = 8.0, 3200
CURVE_THRESHOLDS = np.sinh(np.linspace(-_REACH, _REACH, _BINS + 1))
MOST_EXAMPLES = 500  # more points than this crowd a map
_TYPICAL_WEIGHT = 0.5
FLAGS = ("diverged", "rescued", "mismatched")

Observed = dict[str, np.ndarray]
"""What the host needs of a decoded batch, by name. Every array has the slots along its first axis.
With importance sampling, "weight" holds the slots' weights. With sequences, "sequence" holds their length."""


@dataclass(frozen=True)
class Tally:
    """Named figures of some slots. The tallies of disjoint slots add.

    Attributes:
        ratios: Those that have an interval of their own.
        totals: Plain sums.
        examples: The first few of something, along the first axis.
    """

    ratios: dict[str, Ratio]
    totals: dict[str, Floats] = field(default_factory=dict)
    examples: dict[str, Floats] = field(default_factory=dict)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            {name: ratio + other.ratios[name] for name, ratio in self.ratios.items()},
            {name: total + other.totals[name] for name, total in self.totals.items()},
            {name: np.concatenate([own, other.examples[name]])[:MOST_EXAMPLES] for name, own in self.examples.items()},
        )

    def __or__(self, other: "Tally") -> "Tally":
        """Other figures of the same slots."""
        return Tally(self.ratios | other.ratios, self.totals | other.totals, self.examples | other.examples)

    def __getitem__(self, name: str) -> Ratio:
        return self.ratios[name]

    @property
    def slots(self) -> int:
        return self.count("slots")

    def count(self, name: str) -> int:
        return round(float(self.totals[name] if name in self.totals else self[name].sums[0]))

    def equal_error(self) -> tuple[float, float, float]:
        """The rate at the common threshold where MD = FA, and its interval. NaN without both kinds of row."""
        md, fa = self["md_curve"].value, self["fa_curve"].value
        if np.isnan(md + fa).any():
            return np.nan, np.nan, np.nan
        after = int(np.clip(np.searchsorted(md - fa, 0), 1, _BINS))
        pair = slice(after - 1, after + 1)
        rate = float(np.interp(0, (md - fa)[pair], md[pair]))
        bounds = np.stack([self[name].at(pair).rate_interval() for name in ("md_curve", "fa_curve")])
        # Around the crossing, the true rate lies between the true MD and FA.
        return rate, min(rate, bounds[:, 0].max(1).min()), max(rate, bounds[:, 1].min(1).max())


def ratios_of(seen: Observed) -> Callable[..., Ratio]:
    """`Ratio.of` for these slots, with their weights and their sequences."""
    return partial(Ratio.of, weight=seen.get("weight"), sequence=sequence_of(seen))


def sequence_of(seen: Observed) -> int:
    return int(seen["sequence"][0]) if "sequence" in seen else 1


def count_batch(scenario: Scenario, estimate: Estimate, x: Tensor | None, active: Tensor, declared: Tensor) -> Tally:
    """Tally one batch [batch, ...], or one of sequences. Without true channels, x is None or has no columns."""
    return count_errors(scenario, to_host(observe(estimate, x, active, declared)))


def observe(estimate: Estimate, x: Tensor | None, active: Tensor, declared: Tensor) -> dict[str, Tensor]:
    """Reduce a decoded batch, on its device, to what `count_errors` needs. Sequences are put one after another."""
    if active.ndim == 3:
        x, lengths = None if x is None else x.flatten(0, 1), torch.full([active[..., 0].numel()], active.shape[1])
        return observe(as_slots(estimate), x, active.flatten(0, 1), declared.flatten(0, 1)) | {"sequence": lengths}
    seen = {"score": estimate.llr, "active": active, "declared": declared}
    if x is None or not x.shape[-1]:
        seen["row_error"] = row_energy(estimate.x)  # right for the idle rows, and used for no others
    else:
        seen["row_error"], seen["power"] = row_energy(estimate.x - x), row_energy(x).sum(-1, dtype=torch.float64)
        if estimate.squared_error is not None:
            seen["error_by_iteration"] = estimate.squared_error.mT
    return seen | observe_effort(estimate)


def observe_effort(estimate: Estimate) -> dict[str, Tensor]:
    """Each slot's flags, and its steps if the detector counts them."""
    unset = torch.zeros_like(estimate.llr[..., 0], dtype=torch.bool)
    seen = {name: unset if (flag := getattr(estimate, name)) is None else flag for name in FLAGS}
    return seen if estimate.steps is None else seen | {"steps": estimate.steps}


def count_effort(seen: Observed) -> Tally:
    weight = seen.get("weight", np.ones(seen["diverged"].shape))
    totals = {name: (seen[name] * weight).sum() for name in (*FLAGS, "steps") if name in seen}
    plain = {"slots": np.array(weight.size), "weight": weight.sum(), "seconds": np.sum(seen.get("seconds", 0.0))}
    return Tally({}, totals | plain)


def typical(seen: Observed) -> np.ndarray:
    """Which slots could as well have come from the true law."""
    return seen["weight"] > _TYPICAL_WEIGHT if "weight" in seen else np.ones(len(seen["active"]), dtype=bool)


def to_host(tensors: dict[str, Tensor]) -> Observed:
    """From a GPU they travel as one array, so that the host waits only once."""
    tensors = {name: tensor.detach() for name, tensor in tensors.items()}
    if remote := {name: tensor for name, tensor in tensors.items() if tensor.device.type != "cpu"}:
        joined = torch.cat([tensor.flatten().double() for tensor in remote.values()]).cpu()
        for (name, tensor), part in zip(
            remote.items(), joined.split([each.numel() for each in remote.values()]), strict=True
        ):
            tensors[name] = part.view(tensor.shape).to(tensor.dtype)
    # NumPy lacks bfloat16, in which a module under autocast may answer.
    return {
        name: (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy() for name, tensor in tensors.items()
    }


def count_errors(scenario: Scenario, seen: Observed) -> Tally:
    """The figures that every detector has."""
    active, declared, row_error = seen["active"], seen["declared"], seen["row_error"]
    hit, false = active & declared, ~active & declared
    users, missed, false_alarms = (_by_location(scenario, mask) for mask in (active, active & ~declared, false))
    idle = scenario.codewords.numpy() - users
    ratio, items = ratios_of(seen), len(active) // sequence_of(seen)
    ratios = {
        "md": ratio(missed.sum(1), users.sum(1)),
        "fa": ratio(false_alarms.sum(1), idle.sum(1)),
        "power_false_alarm": ratio((row_error * false).sum(1, dtype=np.float64), false_alarms.sum(1)),
        "md_by_location": ratio(missed, users),
        "fa_by_location": ratio(false_alarms, idle),
        **_curves(seen["score"].reshape(items, -1), active.reshape(items, -1), seen.get("weight")),
    }
    if (groups := GainGroups.of(scenario.gains.detach().numpy())) is not None:
        ratios["md_by_gain"] = ratio(groups.total(missed), groups.total(users))
        ratios["fa_by_gain"] = ratio(groups.total(false_alarms), groups.total(idle))
    if "power" in seen:
        error = row_error.sum(1, dtype=np.float64)
        ratios["mse"], ratios["nmse"] = ratio(error, scenario.length), ratio(error, seen["power"])
        ratios["mse_detected"] = ratio((row_error * hit).sum(1, dtype=np.float64), (users - missed).sum(1))
    if "error_by_iteration" in seen:
        ratios["mse_by_iteration"] = ratio(seen["error_by_iteration"], scenario.length)
    counts = {"active": users, "idle": idle, "missed": missed, "false_alarms": false_alarms}
    return Tally(ratios, {name: each.sum() for name, each in counts.items()}) | count_effort(seen)


def _by_location(scenario: Scenario, mask: np.ndarray) -> Floats:
    sizes = scenario.codewords.numpy()
    return np.add.reduceat(mask, sizes.cumsum() - sizes, axis=1, dtype=np.int64).astype(np.float64)


def _curves(score: np.ndarray, active: np.ndarray, weight: Floats | None) -> dict[str, Ratio]:
    """MD and FA at each of CURVE_THRESHOLDS. Bin i holds the scores above threshold i − 1, up to threshold i."""
    last = _BINS + 1
    bins = np.clip(np.ceil(np.arcsinh(score) * (_BINS / 2 / _REACH)) + _BINS // 2, 0, last).astype(np.int32)
    # Mirrored, the idle rows above a threshold are those below it.
    return {
        "md_curve": _share_up_to(bins, active, weight),
        "fa_curve": _share_up_to(last - bins, ~active, weight).at(slice(None, None, -1)),
    }


def _share_up_to(bins: np.ndarray, chosen: np.ndarray, weight: Floats | None) -> Ratio:
    """The share of the `chosen` rows whose bin is at most 0, 1, ... _BINS.

    A slot's count a rises from k − 1 to k at the bin of its k-th row. So a sum of a^p·b^q over the slots is a
    running sum of those steps, and the cost goes by the rows, not by slots times bins.
    """
    width, trials = _BINS + 2, chosen.sum(1)
    k = np.arange(1.0, trials.max() + 1)
    # The other rows sort into the last bin, which lies above every threshold.
    ranked = np.sort(np.where(chosen, bins, width - 1), axis=1)[:, : len(k)].ravel().astype(np.intp)
    w = np.ones((len(bins), 1)) if weight is None else weight[:, None]
    b = trials[:, None] * w
    sums = np.empty((len(POWERS), width - 1))
    for row, (p, q) in zip(sums, POWERS, strict=True):
        factor = w**p * b**q
        row[:] = (
            np.bincount(ranked, ((k**p - (k - 1) ** p) * factor).ravel(), width).cumsum()[:-1] if p else factor.sum()
        )
    return Ratio(len(bins), sums)
