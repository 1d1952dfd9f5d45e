"""A prediction that is read off samples, with its standard errors."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchura.system.scenario import Scenario
from torchura.theory.decision import Rule, empirical_thresholds
from torchura.theory.prediction import Prediction


class Samples(NamedTuple):
    """R runs of the recursion. In each, every row was tried idle and active, in that order, in several copies.

    Attributes:
        effective_noise: [R, T, B].
        mse: [R, T].
        power: [R], ‖X‖²/L.
        llr: [R, 2, copies, N].
        error: [R, 2, copies, N], ‖x̂ − x‖².
        weight: [R], each run's share of the result, in any unit.
        presence: [R, 2], a further factor on that share for idle rows and for active ones. Where each row was seen
            only in the state that it had, it is [R, 2, copies, N] and says which.
    """

    effective_noise: Tensor
    mse: Tensor
    power: Tensor
    llr: Tensor
    error: Tensor
    weight: Tensor
    presence: Tensor

    @classmethod
    def joined(cls, parts: list["Samples"]) -> "Samples":
        return cls(*map(torch.cat, zip(*parts, strict=True)))


class SampledPrediction(Prediction):
    """Weighted means over the runs.

    Args:
        variance: From the runs' terms [R, ...] of a sum that is zero, the variance of that sum.
    """

    def __init__(self, scenario: Scenario, samples: Samples, rule: Rule, variance: Callable[[Tensor], Tensor]) -> None:
        self._weight, self._variance = samples.weight / samples.weight.sum(), variance
        super().__init__(scenario, self._mean(samples.effective_noise), self._mean(samples.mse))
        self._power, self._llr, self._location = self._mean(samples.power), samples.llr, scenario.row_location
        self._last_mse = samples.mse[:, -1]
        self.samples = self._llr[:, 0].numel()
        if samples.presence.ndim == 2:
            presence = (samples.presence / self._mean(samples.presence)).nan_to_num(1)[..., None, None]
        else:
            seen = self._by_location(self._mean(samples.presence.mean(2)))[:, None, self._location]
            presence = (samples.presence / seen).nan_to_num(0)
            self.samples = int(samples.presence[:, 1].sum())
        self._row_weight = self._weight[:, None, None, None] * presence
        self._threshold = self._thresholds(rule)

        declared = (self._llr > self._threshold[self._location]) * presence
        self._declared = self._by_location(self._mean(declared.mean(2)))
        activity = scenario.activity[self._location]
        prior = torch.stack([1 - activity, activity])[:, None]
        mass, energy = (prior * declared).sum((2, 3)), (prior * declared * samples.error).sum((2, 3))
        self._conditional = [value if value.isfinite() else None for value in self._mean(energy) / self._mean(mass)]

        rate = mass / (prior.sum((1, 2)) * declared.shape[2])
        trials = (prior * presence).sum(3).mean(2) / prior.sum((1, 2))
        errors = {
            "effective_noise": self._error(samples.effective_noise),
            "mse": self._error(samples.mse),
            "nmse": self._error(samples.mse, samples.power[:, None]),
            "fa": self._error(rate[:, 0], trials[:, 0]),
            "md": self._error(rate[:, 1], trials[:, 1]),
            "power_false_alarm": self._error(energy[:, 0], mass[:, 0]),
            "mse_detected": self._error(energy[:, 1], mass[:, 1]),
        }
        self.standard_error = {name: value for name, value in errors.items() if value.isfinite().all()}

    @property
    def threshold(self) -> Tensor:
        return self._threshold

    @property
    def md_by_location(self) -> Tensor:
        return (1 - self._declared[1]).where(self._declared[1] < 1 - 1e-12, 0)  # the weights sum to 1 up to rounding

    @property
    def fa_by_location(self) -> Tensor:
        return self._declared[0]

    @property
    def mse_detected(self) -> Tensor | None:
        return self._conditional[1]

    @property
    def power_false_alarm(self) -> Tensor | None:
        return self._conditional[0]

    @property
    def nmse(self) -> Tensor:
        return self.mse / self._power

    def share_of_worst(self, chance: float) -> float:
        """The share of the final MSE that comes from the worst runs, which together have this chance."""
        mse, order = self._last_mse.sort(descending=True)
        weight = self._weight[order]
        counted = (chance - (weight.cumsum(0) - weight)).clamp_min(0).minimum(weight)
        return float((counted @ mse / self.mse[-1]).nan_to_num(0))

    def _mean(self, values: Tensor) -> Tensor:
        return torch.tensordot(self._weight, values.double(), dims=1)

    def _error(self, values: Tensor, per: Tensor | None = None) -> Tensor:
        """The standard error of mean(values) / mean(per)."""
        per = torch.ones_like(values) if per is None else per
        deviation = (values - self._mean(values) / self._mean(per) * per) / self._mean(per)
        return self._variance((deviation.movedim(0, -1) * self._weight).movedim(-1, 0)).sqrt()

    def _thresholds(self, rule: Rule) -> Tensor:
        if rule.threshold is not None:
            return rule.threshold.detach()
        labels = (torch.tensor([False, True])[:, None, None], self._location, self._row_weight)
        active, location, weight = (label.expand_as(self._llr).flatten() for label in labels)
        return empirical_thresholds(rule, self._llr.flatten(), active, location, self.scenario.locations, weight)

    def _by_location(self, rows: Tensor) -> Tensor:
        sums = rows.new_zeros(*rows.shape[:-1], self.scenario.locations).index_add(-1, self._location, rows)
        return sums / self.scenario.codewords

    def _rates_at(self, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        edges, order = thresholds.sort()
        locations, cells = len(edges), edges.shape[1] + 1
        llr = self._llr.double().flatten(0, 2)
        if (edges == edges[0]).all():
            cell = torch.bucketize(llr, edges[0].contiguous())
        else:
            cell = torch.searchsorted(edges[self._location], llr.mT.contiguous()).mT
        cell = cell.reshape(self._llr.shape) + cells * (self._location + locations * torch.arange(2)[:, None, None])
        weight = self._row_weight.expand_as(cell) / cell.shape[2]
        shares = cell.flatten().bincount(weight.flatten(), 2 * locations * cells).view(2, locations, cells)
        idle, active = shares / self.scenario.codewords[:, None]
        below, above = active.cumsum(1)[:, :-1], idle.flip(1).cumsum(1).flip(1)[:, 1:]
        return below.scatter(1, order, below), above.scatter(1, order, above)
