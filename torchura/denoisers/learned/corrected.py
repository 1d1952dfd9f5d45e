"""The Bernoulli-Gaussian denoiser with learned corrections, and its Onsager term in closed form.

    llr = llr_Bayes + δ_0        w = sigmoid(log(g/c) + δ_b)        mean = sigmoid(llr + logit λ) w r

The corrections see only the mean power p_b = |r|²/c of each unit b, a group of columns. Its antennas are weighted by
1/c, so a dead one is absent. The arithmetic is real, and runs on arrays whose last axis is the rows: on a CPU a
short last axis, such as two antennas, is several times slower.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.tensors import dense, from_parts, stored, to_parts
from torchura.denoisers.contract import Denoised
from torchura.denoisers.location import flushed, half, inverse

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
    r: Tensor,
    c: Tensor,
    gains: Tensor,
    log_odds: Tensor,
    columns: tuple[int, int, int],
    trained_antennas: float,
    correct: Callable[[Tensor, Tensor], Corrections],
) -> Denoised:
    """`denoise_groups` for a denoiser that corrects Bayes.

    Args:
        r: [..., G, n, C].
        c: [..., G or 1, n or 1, C].
        gains: [G, 1, C].
        log_odds: [G, 1] or [..., G, n].
        columns: C as three axes, of which the middle one counts the B units.
        trained_antennas: The number of antennas for which δ_0 was learned. A real one counts as half.
        correct: From each unit's mean of |r|²/c, [B, G, slots, n], and of g/c, [B, G, slots, n or 1].
    """
    leading, tiny = r.shape[:-3], torch.finfo(c.dtype).tiny
    gains, c = (_rows_last(each, axes)[:, 0].unflatten(0, columns) for each, axes in ((gains, ()), (c, leading)))
    parts, precision, weight = _rows_last(r, leading), inverse(c), (-c.log()).softmax(2)
    powers, a = parts.square().sum(1).unflatten(0, columns), stored(gains * precision)
    share_of_p = powers * stored(precision * weight / columns[0])
    mean_a = (a * weight).sum(_WITHIN_UNIT) / columns[0]
    llr_shift, shift, llr_slope, shift_slope = correct(share_of_p.sum(_WITHIN_UNIT), mean_a)

    # Bayes' LLR grows with the number of live antennas in the units that hear the row, and so must its correction.
    heard, live = (mean_a / (1 + mean_a)).detach() + tiny, weight.square().sum(2).reciprocal().mean(0)
    scale = stored((heard / heard.sum(0) * live).sum(0) * (half(r) / trained_antennas))
    q = powers * stored(a / (1 + a) * precision)
    llr = torch.addcmul(half(r) * (q.sum(_COLUMNS) - stored(a.log1p().sum(_COLUMNS))), scale, llr_shift)
    posterior = flushed(torch.sigmoid(llr + log_odds.reshape(-1, *log_odds.shape[-2:]).transpose(0, 1)))
    log_a = stored(torch.where(a > 0, a.clamp_min(tiny).log(), -math.inf))
    w = (log_a + shift[:, None]).sigmoid_()
    shrinkage = posterior * w

    # r · ∂log(π w)/∂r has Bayes' term, and one through p. That of a real entry is twice as large.
    doubt = 1 - posterior
    by_p = torch.addcmul(
        torch.addcmul(shift_slope, doubt * scale, llr_slope)[:, None], w, shift_slope[:, None], value=-1
    )
    growth = torch.addcmul(doubt * q, by_p, share_of_p, value=1 / half(r))
    jacobian = stored(torch.addcmul(shrinkage, shrinkage, growth)).flatten(0, 2)
    mean = stored(stored(dense(parts * shrinkage.flatten(0, 2)[:, None])).permute(2, 4, 3, 0, 1))
    return Denoised(
        from_parts(mean).permute(2, 0, 1, 3).reshape(r.shape),
        llr.transpose(0, 1).reshape(r.shape[:-1]),
        jacobian.permute(2, 1, 3, 0).reshape(r.shape),
    )


def _rows_last(values: Tensor, leading: tuple[int, ...]) -> Tensor:
    """From [..., G, n, C] to [C, parts, G, slots, n]. The products keep them as [G, n, slots, C]."""
    by_slot = values.expand(*leading, -1, -1, -1).reshape(-1, *values.shape[-3:])
    return stored(to_parts(by_slot.movedim(0, 2)).permute(3, 4, 0, 2, 1))


def through_sigmoid(slope: Tensor, output: Tensor) -> Tensor:
    """slope · output · (1 − output), in one pass."""
    return torch.ops.aten.sigmoid_backward(slope.expand_as(output), output)
