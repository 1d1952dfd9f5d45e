"""Error rates from weighted slots, with intervals that widen when a few weights carry the result."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv

from torchura.evaluation.gain_groups import GainGroups
from torchura.evaluation.intervals import POWERS, TAIL, Floats, Ratio
from torchura.evaluation.rare.sampler import Sampler
from torchura.evaluation.tally import Tally

_FEWEST_SLOTS = 15  # a rate that rests on fewer slots of equal weight says little about the weights that were not met
_MANY_ERRORS = 0.5  # in a slot; from here on they follow the slot's weight, and dividing by that lowers the variance
_NAMES = {"md": "MD", "fa": "FA"}


@dataclass(frozen=True)
class WeightedRate(Ratio):
    """A rate whose errors and trials were multiplied by their slot's weight.

    Attributes:
        heaviest: The largest weight that a slot can have.
        aimed: Whether the laws aim at these errors. If not, their usual cause may not have been met at all.
    """

    heaviest: float
    aimed: bool

    @property
    def is_reliable(self) -> NDArray[np.bool_]:
        """Whether Kish's effective number of slots with errors is enough."""
        return self.sums[0] ** 2 > _FEWEST_SLOTS * self.sums[2]

    def rate_interval(self) -> tuple[Floats, Floats]:
        """Fay and Feuer's gamma interval. Where the weights cannot be trusted, it allows for one of the largest."""
        rate, (variance, burst) = self.value, self._scatter()
        with np.errstate(invalid="ignore", divide="ignore"):
            unseen = np.fmax(burst, np.where(self.is_reliable & self.aimed, 0, self.heaviest / self.sums[1]))
            variance = np.where(variance > 0, variance, rate**2)
            low, high = (
                gammaincinv(mean**2 / spread, tail) * spread / mean
                for mean, spread, tail in ((rate, variance, TAIL), (rate + unseen, variance + unseen**2, 1 - TAIL))
            )
        return np.where(rate == 0, 0, np.minimum(low, 1)), np.minimum(high, 1)

    @property
    def value(self) -> Floats:
        return np.minimum(super().value, 1)


def with_weighted_rates(tally: Tally, sampler: Sampler) -> Tally:
    """The tally with each MD and FA as a `WeightedRate`, which divides few errors by the expected number of trials."""
    scenario, rates = sampler.scenario, {}
    users = (scenario.activity * scenario.codewords).numpy()
    groups = GainGroups.of(scenario.gains.numpy())
    for kind, trials in (("md", users), ("fa", scenario.codewords.numpy() - users)):
        expected = {kind: trials.sum(), f"{kind}_curve": trials.sum(), f"{kind}_by_location": trials}
        for name, each in (expected | ({f"{kind}_by_gain": groups.total(trials)} if groups else {})).items():
            sums = tally[name].sums
            errors = [np.full_like(sums[0], tally.slots), *(sums[POWERS.index((p, 0))] for p in (1, 2, 3))]
            fixed = np.array([errors[p] * each**q for p, q in POWERS])
            sums = np.where(sums[0] < _MANY_ERRORS * tally.slots, fixed, sums)
            rates[name] = WeightedRate(tally.slots, sums, 1 / float(sampler.shares[0]), kind == "fa" or sampler.fades)
    return replace(tally, ratios=tally.ratios | rates)


def effective_errors(tally: Tally, kind: str) -> int:
    """How many independent errors would measure MD or FA as precisely."""
    rate = tally[kind]
    with np.errstate(invalid="ignore", divide="ignore"):
        worth = float(np.nan_to_num(rate.value**2 / rate._scatter()[0], posinf=0))
    return min(int(worth), tally.count("missed" if kind == "md" else "false_alarms"))


def describe(tally: Tally, sampler: Sampler) -> tuple[dict[str, Any], list[str]]:
    """A report's entry `rare`, and its notes, from a tally with weighted rates."""
    worth = {kind: effective_errors(tally, kind) for kind in _NAMES}
    doubtful = [kind for kind in _NAMES if not tally[kind].is_reliable]
    notes = [
        f"Importance sampling, after a pilot of {sampler.pilot_slots:,} slots: errors were made common, and every "
        f"rate is weighed back. MD is as precise as {worth['md']:,} counted errors, and FA as {worth['fa']:,}."
    ]
    if not sampler.fades:
        notes.append(
            f"The density of a {type(sampler.scenario.channel).__name__} is unknown, so only the activity and the "
            "noise were tilted. Deep fades are as rare as ever, and MD is known no better than by counting."
        )
    if doubtful:
        notes.append(
            f"Too few weights carry the result for {' and '.join(map(_NAMES.__getitem__, doubtful))}, which may be "
            "far too low. The upper end of the interval is the bound that counting gives. Evaluate more slots."
        )
    entry = {"pilot_slots": sampler.pilot_slots, "plain_share": float(sampler.shares[0])}
    return entry | {"effective_errors": worth, "doubtful": doubtful}, notes
