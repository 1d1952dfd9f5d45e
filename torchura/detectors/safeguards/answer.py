"""One iteration's answer for a batch of slots, and how to choose between two slot by slot."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchura._core.tensors import readable
from torchura.detectors.estimate import Estimate
from torchura.detectors.layers.state import Iterate, LayerState, state_of


class Answer(NamedTuple):
    """An iterate with one axis of slots.

    Attributes:
        level: [slots, F, 1, 1], the measured noise, which falls while all is well. None if the algorithm has none.
        number: Of the iteration, from 1. It is one number for all slots until some of them stop.
        diverged: [slots], once that has been judged.
    """

    iterate: Iterate
    level: Tensor | None
    number: Tensor | int
    diverged: Tensor | None = None

    def numbered(self) -> "Answer":
        """The same with a `number` for each slot."""
        if isinstance(self.number, Tensor):
            return self
        x = self.iterate.x
        return self._replace(number=torch.full(x.shape[:1], self.number, device=x.device))

    def estimate(self, leading: torch.Size) -> Estimate:
        """For y with these `leading` axes."""
        number = self.numbered().number
        assert isinstance(number, Tensor)
        diverged = torch.zeros_like(number, dtype=torch.bool) if self.diverged is None else self.diverged
        parts = (*self.iterate.estimate()[:4], number, diverged)
        if len(leading) == 1:
            return Estimate(*parts)
        return Estimate(*combine(lambda each: each.reshape((*leading, *each.shape[1:])), parts))


def select(mask: Tensor, chosen: Any, other: Any) -> Any:
    """For each slot of `mask` [slots], all of `chosen` or all of `other`: two tensors, or two like tuples of them."""
    if readable(mask):
        if mask.all():
            return chosen
        if not mask.any():
            return other
    return combine(lambda a, b: torch.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), chosen, other)


def combine(function: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    """Apply `function` to each tensor of a state or an answer, and to those at the same place in the `others`."""
    if isinstance(first, Tensor):
        return function(first, *others)
    if isinstance(first, LayerState):
        return state_of(*combine(function, *((each._iterate, each._memory) for each in (first, *others))))
    if not isinstance(first, tuple | list):
        return first
    parts = [combine(function, *each) for each in zip(first, *others, strict=True)]
    return type(first)(parts) if type(first) in (tuple, list) else type(first)(*parts)


def of_slots(whole: Any, slots: Tensor) -> Any:
    return combine(lambda each: each[slots], whole)


def inserted(whole: Any, slots: Tensor, part: Any) -> Any:
    """`whole` with these slots taken from `part`."""
    return combine(lambda old, new: old.index_copy(0, slots, new), whole, part)
