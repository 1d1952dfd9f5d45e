"""The rules that choose a threshold for each location, and their thresholds from samples."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchura._core.checks import Array, choice, number, per_location
from torchura._core.errors import TorchuraError
from torchura.system.scenario import Scenario

Decision: TypeAlias = Literal["equal_error", "map"] | Mapping[Literal["fa", "md", "threshold"], Array]
"""How thresholds are set: "equal_error" (MD = FA at each location), "map", {"fa": target}, {"md": target},
or {"threshold": one LLR or one for each location}."""

_ENOUGH_SAMPLES = 30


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
            f"decision must be 'equal_error', 'map', or one of {{fa: p}}, {{md: p}} and {{threshold: llr}}; "
            f"got {decision!r:.60}"
        )
    ((kind, value),) = decision.items()
    if choice("the key of decision", kind, ("fa", "md", "threshold")) == "threshold":
        return Rule(kind, threshold=per_location("decision.threshold", value, scenario.locations))
    return Rule(kind, target=number(f"decision.{kind}", value, 0, 1, strict=True))


def empirical_thresholds(rule: Rule, score: Tensor, active: Tensor, location: Tensor, locations: int) -> Tensor:
    """[U], from flat samples of scores. A location with few samples of either kind takes the common threshold."""
    if rule.threshold is not None:
        return rule.threshold.detach()
    if active.all() or not active.any():
        raise TorchuraError("setting thresholds needs both active and idle codewords; use more calibration slots")
    score, order = score.double().clamp(-1e300, 1e300).sort()
    active, location = active[order], location[order]
    counts = [location[mask].bincount(minlength=locations) for mask in (active, ~active)]
    enough = torch.minimum(*counts) >= _ENOUGH_SAMPLES
    grouped, order = location.sort(stable=True)
    own = _sorted_thresholds(rule, score[order], active[order], grouped, locations)
    if enough.all():
        return own
    return torch.where(enough, own, _sorted_thresholds(rule, score, active, torch.zeros_like(location), 1))


def _sorted_thresholds(rule: Rule, score: Tensor, active: Tensor, group: Tensor, groups: int) -> Tensor:
    """For samples sorted by group, then score: the best place to cut each group, midway between two scores."""

    def share_up_to(mask: Tensor) -> Tensor:
        totals = group[mask].bincount(minlength=groups)
        return (mask.cumsum(0) - (totals.cumsum(0) - totals)[group]).double() / totals[group].clamp_min(1)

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
