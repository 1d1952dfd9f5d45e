"""The rules that choose a threshold for each location, and their thresholds from samples."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchura._core.checks import Array, choice, number, per_location
from torchura._core.errors import TorchuraError
from torchura.system.scenario import Scenario

Decision: TypeAlias = (
    Literal["equal_error", "map"] | Mapping[Literal["fa", "md", "fa_per_occasion", "threshold"], Array]
)
"""How thresholds are set: "equal_error" (MD = FA at each location), "map", {"fa": target}, {"md": target},
{"fa_per_occasion": the mean false alarms in a slot}, or {"threshold": one LLR or one for each location}."""

_KEYS = ("fa", "md", "fa_per_occasion", "threshold")
_ENOUGH_SAMPLES = 30  # of each kind, for a location to get a threshold of its own
_ENOUGH_OWN_ERRORS = 3  # with fewer expected at a location, its own threshold would overshoot the target on average
RESOLVING_ERRORS = 10  # with fewer expected in all, the rate that results is unsure by more than 30%


class Rule(NamedTuple):
    """A checked `Decision`: a target for each location, or the thresholds [U] themselves."""

    kind: str
    target: float = 0.0
    threshold: Tensor | None = None


def parse_decision(decision: Any, scenario: Scenario) -> Rule:
    if isinstance(decision, str):
        if choice("decision", decision, ("equal_error", "map")) == "map":
            return Rule("map", threshold=-scenario.activity.logit())
        return Rule("equal_error")
    if not isinstance(decision, Mapping) or len(decision) != 1:
        raise TorchuraError(
            f"decision must be 'equal_error', 'map', or one of {{fa: p}}, {{md: p}}, {{fa_per_occasion: p}} and "
            f"{{threshold: llr}}; got {decision!r:.60}"
        )
    ((kind, value),) = decision.items()
    if choice("the key of decision", kind, _KEYS) == "threshold":
        return Rule(kind, threshold=per_location("decision.threshold", value, scenario.locations))
    if kind == "fa_per_occasion":
        idle = idle_codewords(scenario)
        return Rule("fa", target=number(f"decision.{kind}", value, 0, idle, strict=True) / idle)
    return Rule(kind, target=number(f"decision.{kind}", value, 0, 1, strict=True))


def idle_codewords(scenario: Scenario) -> float:
    """Their mean number in a slot."""
    return float(scenario.codewords.double() @ (1 - scenario.activity.detach()))


def samples_needed(rule: Rule) -> int:
    """How many idle rows resolve an FA target, or active ones an MD target. Other rules need none."""
    return math.ceil(round(RESOLVING_ERRORS / rule.target, 6)) if rule.target else 0


def empirical_thresholds(
    rule: Rule,
    score: Tensor,
    active: Tensor,
    location: Tensor,
    locations: int,
    weight: Tensor | None = None,
    own: bool | None = None,
) -> Tensor:
    """[U], from flat samples of scores. Locations with too few samples for their own threshold share one.

    Samples that were drawn to show rare errors cannot be judged by their number, so `own` may decide that for all.
    """
    if rule.threshold is not None:
        return rule.threshold.detach()
    if active.all() or not active.any():
        raise TorchuraError("setting thresholds needs both active and idle codewords; use more calibration slots")
    score, order = score.double().clamp(-1e300, 1e300).sort()
    weight = torch.ones_like(score) if weight is None else weight[order]
    active, location = active[order], location[order]
    counts = torch.stack([location[mask].bincount(minlength=locations) for mask in (active, ~active)])
    enough = _suffice(rule, counts) if own is None else (counts.amin(0) >= _ENOUGH_SAMPLES) & own
    grouped, order = location.sort(stable=True)
    separate = _sorted_thresholds(rule, score[order], active[order], weight[order], grouped, locations)
    if enough.all():
        return separate
    # A target holds in total only if the shared threshold is set on the locations that will use it.
    apart = bool(rule.target) and _suffice(rule, counts[:, ~enough].sum(1))
    pool = ~enough[location] if apart else torch.ones_like(active)
    shared = _sorted_thresholds(rule, score[pool], active[pool], weight[pool], torch.zeros_like(location[pool]), 1)
    return torch.where(enough, separate, shared)


def _suffice(rule: Rule, counts: Tensor) -> Tensor:
    """Whether so many active and idle samples, [2, ...], can set a threshold."""
    enough = counts.amin(0) >= _ENOUGH_SAMPLES
    return enough & (counts[int(rule.kind == "fa")] * rule.target >= _ENOUGH_OWN_ERRORS) if rule.target else enough


def _sorted_thresholds(rule: Rule, score: Tensor, active: Tensor, weight: Tensor, group: Tensor, groups: int) -> Tensor:
    """For samples sorted by group, then score: the best place to cut each group, midway between two scores."""

    def share_up_to(mask: Tensor) -> Tensor:
        totals = group.bincount(weight * mask, groups)
        return ((weight * mask).cumsum(0) - (totals.cumsum(0) - totals)[group]) / totals[group].clamp_min(1e-300)

    md, fa = share_up_to(active), 1 - share_up_to(~active)
    last = group != group.roll(-1)
    last[-1] = True
    following = torch.where(last, score, score.roll(-1))
    if rule.kind == "equal_error":
        cost = (md - fa).abs()
    else:
        held, other = (fa, md) if rule.kind == "fa" else (md, fa)
        cost = torch.where(held <= rule.target, other - 1e-9 * held, 1 + held)
    cost = torch.where(last | (following > score), cost, torch.inf)  # equal scores cannot be parted
    least = cost.new_full((groups,), torch.inf).scatter_reduce(0, group, cost, "amin")
    best = (cost == least[group]).nonzero()[:, 0]
    cut = best.new_zeros(groups).scatter_reduce(0, group[best], best, "amin", include_self=False)
    # LLRs span decades, so a wide gap is halved on a logarithmic scale.
    threshold = ((score[cut].asinh() + following[cut].asinh()) / 2).sinh().maximum(score[cut])
    if rule.kind == "md":
        # Where even the lowest cut misses too many, everything must be declared active.
        return torch.where(least >= 1, score[cut] - 1, threshold)
    return threshold
