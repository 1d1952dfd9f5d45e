"""Denoisers that see only the power |r|² of each entry, and shrink it by a real factor.

Such a denoiser is a `Formula`, which says what holds if a row is active. With π the chance that it is:

    π = sigmoid(llr + logit λ)        mean = π w r        ∂mean/∂r = π w (1 + r ∂log w/∂r + (1 − π) r ∂llr/∂r)

Arrays are [..., C, G, n]: C columns, and G groups of n rows. The arithmetic is real, and runs along the rows.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchura._core.tensors import power, scaled, stored
from torchura.denoisers.contract import Denoised


class IfActive(NamedTuple):
    """What a `Formula` finds.

    Attributes:
        llr: [..., 1, G, n].
        shrinkage: w, the factor on r if the row is active.
        llr_growth: r ∂llr/∂r.
        shrinkage_growth: r ∂log w/∂r, or None if w does not depend on r.
    """

    llr: Tensor
    shrinkage: Tensor
    llr_growth: Tensor
    shrinkage_growth: Tensor | None = None


Formula: TypeAlias = Callable[[Tensor, Tensor, Tensor | float], IfActive]
"""From |r|², its noise c [..., C, G or 1, n or 1], and the complex antennas that a column counts for."""


def posterior(active: IfActive, log_odds: Tensor, *, summed: bool = False) -> tuple[Tensor, Tensor]:
    """π w and ∂mean/∂r, for the posterior `log_odds` [..., 1, G, n]. The second may be `summed` over the rows."""
    pi, w = flushed(torch.sigmoid(log_odds)), active.shrinkage
    doubt = torch.addcmul(pi, pi, pi, value=-1)
    growth = torch.addcmul(pi, doubt, active.llr_growth)
    if active.shrinkage_growth is not None:
        growth = torch.addcmul(growth, pi, active.shrinkage_growth)
    if not summed:
        return pi * w, growth * w
    if w.shape[-1] < growth.shape[-1]:  # all rows of a group share w
        growth = growth.sum(-1, keepdim=True)
    return pi * w, (growth * w).sum((-2, -1), keepdim=True)


def denoise_by_power(formula: Formula, r: Tensor, c: Tensor, log_odds: Tensor) -> Denoised:
    """For rows r [..., G, n, C] in noise c [..., G or 1, n or 1, C], with the prior `log_odds` [..., G, n or 1]."""
    active = formula(stored(power(r).movedim(-1, -3)), stored(c.movedim(-1, -3)), half(r))
    shrinkage, slope = posterior(active, active.llr + log_odds.unsqueeze(-3))
    return Denoised(scaled(r, stored(shrinkage.movedim(-3, -1))), active.llr.squeeze(-3), slope.movedim(-3, -1))


def half(r: Tensor) -> float:
    """A real antenna counts as half a complex one."""
    return 1.0 if r.is_complex() else 0.5


def inverse(c: Tensor) -> Tensor:
    """1/c. The plain backward pass forms 1/c², which overflows single precision in small units."""
    return c.sqrt().reciprocal().square() if c.requires_grad else c.reciprocal()


def negligible(dtype: torch.dtype) -> float:
    """The probability below which a posterior is taken as zero."""
    return torch.finfo(dtype).eps ** 3


def flushed_factor(probability: Tensor) -> Tensor:
    """`flushed`, for a probability that is yet to be multiplied by something as small as itself."""
    return torch.threshold(probability, math.sqrt(negligible(probability.dtype)), 0.0)


def flushed(probability: Tensor) -> Tensor:
    """Zero what is negligible. It would turn into denormal numbers, which slow a CPU's products manyfold."""
    return torch.threshold(probability, negligible(probability.dtype), 0.0)
