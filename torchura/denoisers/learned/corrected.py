"""The Bernoulli-Gaussian denoiser with learned corrections, and its Onsager term in closed form.

    llr = llr_Bayes + δ_0        w = sigmoid(log(g/c) + δ_b)        mean = sigmoid(llr + logit λ) w r

The corrections see only the mean power p_b = |r|²/c of each unit b, a group of columns. Its antennas are weighted by
1/c, so a dead one is absent.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.tensors import stored
from torchura.denoisers.powers import IfActive, inverse

WIDEST_LAYER = 2**14  # a wider one is a slip of the hand
_COLUMNS, _WITHIN_UNIT = (0, 1, 2), (0, 2)  # axes of an array [taps, B, M, G, slots, n]


class Corrections(NamedTuple):
    """What a network adds to Bayes, for G groups of n rows in each slot.

    Attributes:
        llr_shift: δ_0, [G, slots, n].
        shift: δ_b, [B, G, slots, n].
        llr_slope: ∂δ_0/∂p_b, of the same shape.
        shift_slope: ∂δ_b/∂p_b, of the same shape.
    """

    llr_shift: Tensor
    shift: Tensor
    llr_slope: Tensor
    shift_slope: Tensor


def corrected_bayes(
    gains: Tensor,
    columns: tuple[int, int, int],
    trained_antennas: float,
    correct: Callable[[Tensor, Tensor], Corrections],
    power: Tensor,
    c: Tensor,
    count: Tensor | float,
) -> IfActive:
    """Given its first four arguments, the `Formula` of a denoiser that corrects Bayes.

    Args:
        gains: [G, 1, C].
        columns: C as three axes, of which the middle one counts the B units.
        trained_antennas: The number of antennas for which δ_0 was learned. A real one counts as half.
        correct: From each unit's mean of |r|²/c, [B, G, slots, n], and of g/c, [B, G, slots, n or 1].
        power, c, count: See `Formula`.
    """
    leading, tiny = power.shape[:-3], torch.finfo(c.dtype).tiny
    gains = gains.permute(2, 0, 1).unsqueeze(-1).unflatten(0, columns)
    powers, c = (_slots_inside(each, leading).unflatten(0, columns) for each in (power, c))
    precision, weight = inverse(c), (-c.log()).softmax(2)
    a = stored(gains * precision)
    share_of_p = powers * stored(precision * weight / columns[0])
    mean_a = (a * weight).sum(_WITHIN_UNIT) / columns[0]
    llr_shift, shift, llr_slope, shift_slope = correct(share_of_p.sum(_WITHIN_UNIT), mean_a)

    # Bayes' LLR grows with the number of live antennas in the units that hear the row, and so must its correction.
    heard = (mean_a / (1 + mean_a)).detach() + tiny
    live = weight.square().sum(2).reciprocal().mean(0)
    scale = stored((heard / heard.sum(0) * live).sum(0) * (count / trained_antennas))
    q = powers * stored(a / (1 + a) * precision)
    llr = torch.addcmul(count * (q.sum(_COLUMNS) - stored(a.log1p().sum(_COLUMNS))), scale, llr_shift)
    log_a = stored(torch.where(a > 0, a.clamp_min(tiny).log(), -math.inf))
    w = (log_a + shift[:, None]).sigmoid_()

    # The corrections depend on r through p. For a real entry, that derivative is twice as large.
    llr_growth = torch.addcmul(q, (scale / count * llr_slope)[:, None], share_of_p)
    shift_growth = (shift_slope / count)[:, None] * share_of_p
    shrinkage_growth = torch.addcmul(shift_growth, w, shift_growth, value=-1)
    results = (llr[None], w.flatten(0, 2), llr_growth.flatten(0, 2), shrinkage_growth.flatten(0, 2))
    return IfActive(*(_slots_outside(each, leading) for each in results))


def _slots_inside(values: Tensor, leading: torch.Size) -> Tensor:
    """From [..., C, G, n] to [C, G, slots, n], in which a network takes all rows of a group in one product."""
    by_slot = values.expand(*leading, -1, -1, -1).reshape(-1, *values.shape[-3:])
    return stored(by_slot.movedim(0, 2))


def _slots_outside(values: Tensor, leading: torch.Size) -> Tensor:
    by_slot = values.movedim(2, 0)
    return by_slot.reshape(*leading, *by_slot.shape[1:])


def through_sigmoid(slope: Tensor, output: Tensor) -> Tensor:
    """slope · output · (1 − output), in one pass."""
    return torch.ops.aten.sigmoid_backward(slope.expand_as(output), output)
