"""One iteration's result for a batch of slots, and how to choose between two slot by slot."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchura._core.tensors import dense, readable
from torchura.detectors.estimate import Estimate


class Iterate(NamedTuple):
    """The fields of an `Estimate`, with the measured noise `level` [slots, F], which falls while all is well.

    `number` counts from 1. It is one for all slots until some of them stop.
    """

    x: Tensor
    llr: Tensor
    r: Tensor | None
    effective_noise: Tensor | None
    level: Tensor | None
    number: Tensor | int

    def numbered(self) -> "Iterate":
        """The same with a `number` for each slot."""
        if isinstance(self.number, Tensor):
            return self
        return self._replace(number=torch.full((len(self.x),), self.number, device=self.x.device))

    def estimate(self, diverged: Tensor | None = None) -> Estimate:
        x, llr, r, effective_noise, _, number = self.numbered()
        assert isinstance(number, Tensor)
        return Estimate(
            x, llr, r, effective_noise, number, torch.zeros_like(number).bool() if diverged is None else diverged
        )


def select(mask: Tensor, chosen: Any, other: Any) -> Any:
    """For each slot of `mask` [slots], all of `chosen` or all of `other`: two tensors, or two like tuples of them."""
    if readable(mask):
        if mask.all():
            return chosen
        if not mask.any():
            return other
    return combine(lambda a, b: torch.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), chosen, other)


def combine(function: Any, first: Any, *others: Any) -> Any:
    """Apply `function` to each tensor of a state or an estimate, and to those at the same place in the `others`."""
    if isinstance(first, Tensor):
        return function(first, *others)
    if not isinstance(first, tuple | list):
        return first
    parts = [combine(function, *each) for each in zip(first, *others, strict=True)]
    return type(first)(parts) if type(first) in (tuple, list) else type(first)(*parts)


def inserted(whole: Any, slots: Tensor, part: Any) -> Any:
    """`whole` with these slots taken from `part`."""
    return combine(lambda old, new: old.index_copy(0, slots, new), whole, part)


def shaped(estimate: Estimate, leading: torch.Size, taps: int) -> Estimate:
    """From the shapes that the steps work in to those that a caller expects, for y with these `leading` axes."""

    def reshaped(tensor: Tensor) -> Tensor:
        if tensor.ndim == 3 and taps > 1:  # the steps have a row for each codeword and tap
            tensor = tensor.reshape(tensor.shape[0], -1, taps * tensor.shape[-1])
        return tensor if len(leading) == 1 else tensor.reshape((*leading, *tensor.shape[1:]))

    errors, c = estimate.squared_error, estimate.effective_noise
    c = None if c is None else c.contiguous()
    # The products leave the batch axis in the middle of x, and its gradient should come back that way.
    x = dense(estimate.x.transpose(0, 1)).transpose(0, 1) if estimate.x.requires_grad else estimate.x
    result = combine(reshaped, estimate._replace(x=x.contiguous(), effective_noise=c, squared_error=None))
    return result._replace(squared_error=None if errors is None else errors.mT.reshape(-1, *leading))
