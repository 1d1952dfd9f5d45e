"""The Bernoulli-Gaussian denoiser with learned corrections, and its Onsager term in closed form.

    llr = llr_Bayes + δ_0        w = sigmoid(log(g/c) + δ_b)        mean = sigmoid(llr + logit λ) w r

The corrections see only the mean power p_b = |r|²/c of each unit b, a group of columns. The arithmetic is real, and
runs on arrays whose last axis is the rows: on a CPU a short last axis, such as two antennas, is several times slower.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.tensors import dense, from_parts, stored, to_parts
from torchura.denoisers.contract import Denoised
from torchura.denoisers.location import flushed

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
    correct: Callable[[Tensor, Tensor], Corrections],
) -> Denoised:
    """`denoise_groups` for a denoiser that corrects Bayes.

    Args:
        r: [..., G, n, C].
        c: [..., G or 1, n or 1, C].
        gains: [G, 1, C].
        log_odds: [G, 1] or [..., G, n].
        columns: C as three axes, of which the middle one counts the B units.
        correct: From each unit's mean of |r|²/c, [B, G, slots, n], and of g/c, [B, G, slots, n or 1].
    """
    leading, half, size = r.shape[:-3], 1.0 if r.is_complex() else 0.5, columns[0] * columns[2]
    a, precision = (_rows_last(each, leading)[:, 0].unflatten(0, columns) for each in (gains / c, 1 / c))
    parts = _rows_last(r, leading)
    powers = parts.square().sum(1).unflatten(0, columns)
    snr = powers * precision
    llr_shift, shift, llr_slope, shift_slope = correct(snr.sum(_WITHIN_UNIT) / size, a.mean(_WITHIN_UNIT))
    bayes_w = stored(a / (1 + a))
    llr = half * ((bayes_w * snr).sum(_COLUMNS) - stored(a.log1p().sum(_COLUMNS))) + llr_shift
    posterior = flushed(torch.sigmoid(llr + log_odds.reshape(-1, *log_odds.shape[-2:]).transpose(0, 1)))
    log_a = stored(torch.where(a > 0, a.clamp_min(torch.finfo(a.dtype).tiny).log(), -math.inf))
    w = (log_a + shift[:, None]).sigmoid_()
    shrinkage = posterior * w

    # ∂log(π w)/∂snr, times ∂snr/∂r · r, which is snr for a complex entry and twice that for a real one.
    doubt, llr_slope, shift_slope = 1 - posterior, llr_slope / (half * size), shift_slope / (half * size)
    growth = torch.addcmul(torch.addcmul(shift_slope, doubt, llr_slope)[:, None], doubt, bayes_w)
    growth = torch.addcmul(growth, w, -shift_slope[:, None])
    jacobian = stored(torch.addcmul(shrinkage, shrinkage, growth * snr)).flatten(0, 2)
    mean = stored(stored(dense(parts * shrinkage.flatten(0, 2)[:, None])).permute(2, 4, 3, 0, 1))
    return Denoised(
        from_parts(mean).permute(2, 0, 1, 3).reshape(r.shape),
        llr.transpose(0, 1).reshape(r.shape[:-1]),
        jacobian.permute(2, 1, 3, 0).reshape(r.shape),
    )


def _rows_last(values: Tensor, leading: torch.Size) -> Tensor:
    """From [..., G, n, C] to [C, parts, G, slots, n]. The products keep them as [G, n, slots, C]."""
    by_slot = values.expand(*leading, -1, -1, -1).reshape(-1, *values.shape[-3:])
    return stored(to_parts(by_slot.movedim(0, 2)).permute(3, 4, 0, 2, 1))


def through_sigmoid(slope: Tensor, output: Tensor) -> Tensor:
    """slope · output · (1 − output), in one pass."""
    return torch.ops.aten.sigmoid_backward(slope.expand_as(output), output)
