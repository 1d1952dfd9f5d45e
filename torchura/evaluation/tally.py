"""What is counted of decoded slots. Its size does not grow with their number."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchura._core.tensors import row_energy
from torchura.detectors.estimate import Estimate
from torchura.evaluation.intervals import Floats, Ratio
from torchura.system.scenario import Scenario

# Scores are binned evenly in asinh: finely near zero, where thresholds lie, and out to ±1490.
_REACH, _BINS = 8.0, 3200
CURVE_THRESHOLDS = np.sinh(np.linspace(-_REACH, _REACH, _BINS + 1))


@dataclass(frozen=True)
class Tally:
    """Named ratios over some slots. The tallies of disjoint slots add."""

    ratios: dict[str, Ratio]

    def __add__(self, other: "Tally") -> "Tally":
        return Tally({name: ratio + other.ratios[name] for name, ratio in self.ratios.items()})

    def __getitem__(self, name: str) -> Ratio:
        return self.ratios[name]

    @property
    def slots(self) -> int:
        return self["md"].slots

    def count(self, name: str) -> int:
        return round(self[name].sums[0])

    def equal_error(self) -> tuple[float, float, float]:
        """The rate at the common threshold where MD = FA, and its interval. NaN without both kinds of row."""
        md, fa = self["md_curve"].value, self["fa_curve"].value
        if np.isnan(md + fa).any():
            return np.nan, np.nan, np.nan
        after = int(np.clip(np.searchsorted(md - fa, 0), 1, _BINS))
        pair = slice(after - 1, after + 1)
        rate = float(np.interp(0, (md - fa)[pair], md[pair]))
        bounds = np.stack(
            [Ratio(self.slots, self[name].sums[:, pair]).rate_interval() for name in ("md_curve", "fa_curve")]
        )
        # Around the crossing, the true rate lies between the true MD and FA.
        return rate, min(rate, bounds[:, 0].max(1).min()), max(rate, bounds[:, 1].min(1).max())


def count_batch(scenario: Scenario, estimate: Estimate, x: Tensor, active: Tensor, declared: Tensor) -> Tally:
    """Tally one batch [batch, ...]."""
    row_error = row_energy(estimate.x - x).double()
    error, hit, false = _numpy(row_error.sum(-1)), active & declared, ~active & declared
    users, missed, false_alarms = (_by_location(scenario, mask) for mask in (active, active & ~declared, false))
    idle = scenario.codewords.numpy() - users
    below_active, below_idle = _scores_below(estimate.llr, active)
    ratios = {
        "md": Ratio.of(missed.sum(1), users.sum(1)),
        "fa": Ratio.of(false_alarms.sum(1), idle.sum(1)),
        "mse": Ratio.of(error, scenario.length),
        "nmse": Ratio.of(error, _numpy(row_energy(x).sum(-1, dtype=torch.float64))),
        "mse_detected": Ratio.of(_numpy((row_error * hit).sum(-1)), (users - missed).sum(1)),
        "power_false_alarm": Ratio.of(_numpy((row_error * false).sum(-1)), false_alarms.sum(1)),
        "md_by_location": Ratio.of(missed, users),
        "fa_by_location": Ratio.of(false_alarms, idle),
        "md_curve": Ratio.of(below_active, users.sum(1, keepdims=True)),
        "fa_curve": Ratio.of(idle.sum(1, keepdims=True) - below_idle, idle.sum(1, keepdims=True)),
        "diverged": Ratio.of(0 * error if estimate.diverged is None else _numpy(estimate.diverged), 1),
    }
    if estimate.squared_error is not None:
        ratios["mse_by_iteration"] = Ratio.of(_numpy(estimate.squared_error.mT), scenario.length)
    return Tally(ratios)


def _by_location(scenario: Scenario, mask: Tensor) -> Floats:
    starts = scenario.codewords.cumsum(0) - scenario.codewords
    return np.add.reduceat(mask.cpu().numpy(), starts.numpy(), axis=1, dtype=np.int64).astype(np.float64)


def _scores_below(score: Tensor, active: Tensor) -> tuple[Floats, Floats]:
    """How many active, and idle, rows of each slot score at or below each of CURVE_THRESHOLDS."""
    width = _BINS + 2
    bins = (score.asinh() * (_BINS / 2 / _REACH)).ceil().add(_BINS // 2).clamp(0, width - 1).long()
    cell = bins + width * (active + 2 * torch.arange(len(score), device=score.device)[:, None])
    below = _numpy(cell.flatten().bincount(minlength=2 * len(score) * width).view(-1, 2, width).cumsum(-1))
    return below[:, 1, :-1], below[:, 0, :-1]


def _numpy(tensor: Tensor) -> Floats:
    return tensor.detach().cpu().double().numpy()
