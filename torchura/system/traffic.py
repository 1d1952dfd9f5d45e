"""Traffic: how the codewords that are sent depend on each other, within a slot or from one slot to the next."""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from torchura._core.checks import number, require, whole
from torchura._core.errors import TorchuraError
from torchura.system.network import Network

_MOST_SLOTS = 10**6
_HIGHEST_SCORE = 1e37  # stands for infinity, and leaves room for sums in single precision
_CERTAIN_LLR = 50.0  # more changes no chance of a chain, even in double precision, and its exponential could overflow


class Traffic(ABC):
    """The law of which codewords are sent. Subclass it for one of your own, and write `draw` and `prior`.

    Each codeword must still be sent at the mean rate `scenario.activity`.

    Attributes:
        slots: How many slots a sequence has. None if slots do not depend on each other.

    Example:
        >>> class Pairs(ura.Traffic):  # two neighbours always send together
        ...     def draw(self, scenario, activity, rng):
        ...         return (rng.random(len(activity) // 2) < activity[::2]).repeat(2)
        ...     def prior(self, llr, log_odds):
        ...         return log_odds + llr.unflatten(-1, (-1, 2)).flip(-1).flatten(-2)
        >>> scenario = ura.scenarios.wyner(length=32, codewords=16, traffic=Pairs())
    """

    slots: int | None = None

    @abstractmethod
    def draw(self, scenario: Network, activity: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Which codewords are sent, as bools [N], or [slots, N] for a sequence. `activity` [N] is each one's rate."""

    @abstractmethod
    def prior(self, llr: Tensor, log_odds: Tensor) -> Tensor:
        """Each codeword's log odds of being sent, given the `llr` of all the others. Its own must be left out.

        Both are [..., N], or [..., slots, N] for sequences. `log_odds` [N] is the logit of the activity.
        """

    def check(self, scenario: Network) -> None:  # noqa: B027
        """Raise `TorchuraError` if this traffic cannot hold in the scenario."""


class Markov(Traffic):
    """Users who stay: each codeword is a Markov chain over the slots of a sequence.

    An idle codeword wakes with the chance λ (1 − stay) / (1 − λ), which keeps its mean rate at the activity λ.

    Args:
        stay: The chance that a codeword which is sent is sent again in the next slot.
        slots: The length of a sequence.
        causal: Whether a detector may use only the past. It then also takes the first slots of a sequence alone.

    Example:
        >>> scenario = ura.scenarios.wyner(length=32, codewords=16, traffic=ura.Markov(stay=0.82, slots=8))
        >>> ura.SlotDataset(scenario, ura.GaussianCodebook(scenario))[0].y.shape
        torch.Size([8, 32, 4])
    """

    slots: int

    def __init__(self, stay: float, slots: int = 8, *, causal: bool = True) -> None:
        self.stay = number("stay", stay, 0, 1)
        if self.stay == 1:
            raise TorchuraError("stay must lie in [0, 1): at 1 no user would ever come or go")
        self.slots = whole("slots", slots, maximum=_MOST_SLOTS)
        self.causal = bool(causal)

    def __repr__(self) -> str:
        return f"Markov(stay={self.stay:g}, slots={self.slots}, causal={self.causal})"

    def check(self, scenario: Network) -> None:
        highest = float(scenario.activity.detach().max())
        if highest * (1 - self.stay) >= 1 - highest:
            raise TorchuraError(
                f"an activity of {highest:g} needs stay above {2 - 1 / highest:.3g}, got {self.stay:g}: too few "
                "codewords are idle to replace those that leave"
            )

    def draw(self, scenario: Network, activity: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        wake = activity * (1 - self.stay) / (1 - activity)
        chance, slots = activity, []
        for _ in range(self.slots):
            slots.append(rng.random(len(activity)) < chance)
            chance = np.where(slots[-1], self.stay, wake)
        return np.stack(slots)

    def prior(self, llr: Tensor, log_odds: Tensor) -> Tensor:
        length = llr.shape[-2] if llr.ndim > 1 else None
        if length is None or length > self.slots or (length < self.slots and not self.causal):
            raise TorchuraError(
                f"this traffic has sequences of {self.slots} slots, so y must be "
                f"[..., {self.slots}, length, antennas]; its leading axes are {list(llr.shape[:-1])}"
            )
        ratios, odds = llr.clamp(-_CERTAIN_LLR, _CERTAIN_LLR).exp().unbind(-2), log_odds.exp()
        from_past = torch.stack(self._predicted(ratios, odds), dim=-2)
        if self.causal:
            return from_past.log()
        # The chain looks the same backward in time.
        from_future = torch.stack(self._predicted(ratios[::-1], odds)[::-1], dim=-2)
        return (from_past / odds * from_future).clamp_min(torch.finfo(llr.dtype).tiny).log()

    def _predicted(self, ratios: tuple[Tensor, ...], odds: Tensor) -> list[Tensor]:
        """The odds of each slot, from the likelihood `ratios` of those before it and the `odds` of the activity."""
        wake = odds * (1 - self.stay)
        sleep = 1 - wake
        predicted = [odds.expand_as(ratios[0])]
        for ratio in ratios[:-1]:
            sent = torch.addcmul(wake, predicted[-1], ratio, value=self.stay)
            idle = torch.addcmul(sleep, predicted[-1], ratio, value=1 - self.stay)
            predicted.append(sent / idle)
        return predicted


class Groups(Traffic):
    """Codewords that exclude each other: of each `size` consecutive ones, at most one is sent.

    That is a device which carries a few bits in its choice of a pilot.

    Args:
        size: The codewords of a group. It must divide those of each location.

    Example:
        >>> scenario = ura.scenarios.wyner(length=32, codewords=16, traffic=ura.Groups(4))
        >>> int(ura.SlotDataset(scenario, ura.GaussianCodebook(scenario))[0].active.view(-1, 4).sum(1).max())
        1
    """

    def __init__(self, size: int) -> None:
        self.size = whole("size", size)

    def __repr__(self) -> str:
        return f"Groups(size={self.size})"

    def check(self, scenario: Network) -> None:
        sizes, activity = scenario.codewords, scenario.activity.detach()
        require("codewords", sizes, sizes % self.size == 0, f"divide into groups of {self.size}")
        rule = f"be below 1/{self.size}, as at most one of {self.size} codewords is sent"
        require("activity", activity, activity * self.size < 1, rule)

    def draw(self, scenario: Network, activity: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        chosen = np.floor(rng.random(len(activity) // self.size) / activity[:: self.size])  # past the last, none is
        return (chosen[:, None] == np.arange(self.size)).ravel()

    def prior(self, llr: Tensor, log_odds: Tensor) -> Tensor:
        # With the groups along the last axis, every sum runs over whole lines of memory.
        activity = log_odds.sigmoid()[:: self.size]
        silent = torch.log1p(-self.size * activity) - activity.log()  # the score of a group that sends nothing
        scores = llr.unflatten(-1, (-1, self.size)).mT.contiguous().clamp(-_HIGHEST_SCORE, _HIGHEST_SCORE)

        # The likeliest codeword is set apart, since its share could not be subtracted from a sum without rounding.
        top = scores.detach().amax(-2, keepdim=True)
        winner = (scores.detach() - top).sign() + 1
        winner = winner * (winner.sum(-2, keepdim=True) == 1)  # of equals, none is
        rest = torch.add(scores, winner, alpha=-4 * _HIGHEST_SCORE)
        second = rest.detach().amax(-2, keepdim=True).maximum(silent)
        least = math.log(torch.finfo(llr.dtype).eps) * 2  # smaller shares would only turn into slow denormal numbers
        shares = (rest - second).clamp_min(least).exp()
        total = shares.sum(-2, keepdim=True) + (silent - second).exp()

        base = top.maximum(second)
        lead = (winner * (scores - base)).sum(-2, keepdim=True).exp() * winner.amax(-2, keepdim=True)
        others = torch.addcmul(lead, total - shares, (second - base).clamp_min(least).exp())
        prior = (-base - others.log()).lerp(-second - total.log(), winner)
        return prior.mT.flatten(-2)


def checked_activity(traffic: Traffic, scenario: Network, activity: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`traffic.draw` as [slots or 1, N], held to its contract, since the traffic may be a user's."""
    active = np.asarray(traffic.draw(scenario, activity, rng))
    shape = (len(activity),) if traffic.slots is None else (traffic.slots, len(activity))
    if active.shape != shape or active.dtype != bool:
        raise TorchuraError(
            f"{type(traffic).__name__}.draw must return bools of shape {list(shape)}, got {active.dtype} "
            f"{list(active.shape)}"
        )
    return active.reshape(-1, len(activity))
