"""The diagonal Bayes denoiser in few passes over memory, for decoding on a CPU without gradients.

It equals `gaussian_rows.independent`. A complex entry is taken as two real ones of half the variance, and the
slots stay in the columns, where the products leave them, so that every pass runs along whole lines of memory.
"""

import torch
from torch import Tensor

from torchura._core.tensors import from_parts, readable, to_parts
from torchura.denoisers.base import flushed
from torchura.denoisers.contract import Denoised

_LEAST_ENTRIES = 2**14  # in a smaller array, the number of operations matters more than their passes


def suit(r: Tensor, c: Tensor, *parameters: Tensor) -> bool:
    """Whether the kernel applies to r [slots, G, n, F] in noise c [slots, 1, 1, F]."""
    if not (r.ndim == c.ndim == 4 and readable(r) and r.numel() >= _LEAST_ENTRIES and c.shape[:3] == (len(r), 1, 1)):
        return False
    return not (torch.is_grad_enabled() and any(each.requires_grad for each in (r, c, *parameters)))


def independent(r: Tensor, c: Tensor, gains: Tensor, log_odds: Tensor) -> Denoised:
    slots, groups, rows, columns = r.shape
    parts = 2 if r.is_complex() else 1
    c = c.repeat_interleave(parts, dim=-1)
    a = gains.repeat_interleave(parts, dim=-1) / c
    w = a / (1 + a)
    # The axes as they lie in memory: [groups, rows, slots, values], or with the slots among the groups.
    order = (1, 2, 0, 3) if r.stride(0) < r.stride(1) else (0, 1, 2, 3)
    back = (2, 0, 1, 3) if order[0] else order
    values, w, weight, offset = (
        each.permute(order).contiguous()
        for each in (to_parts(r).flatten(-2), w, w / c, a.log1p().sum(-1, keepdim=True) / 2)
    )

    q = values.square().mul_(weight)
    llr = torch.mv(q.view(-1, q.shape[-1]), q.new_full(q.shape[-1:], parts / 2)).view(*q.shape[:-1], 1).sub_(offset)
    posterior = flushed(torch.sigmoid_(llr + log_odds[None, :, :, None].permute(order)))
    spread = posterior.expand_as(q).clone(memory_format=torch.contiguous_format)
    along_rows = order.index(2)
    doubt = q.mul_(spread).addcmul_(q, spread, value=-1).sum(along_rows, keepdim=True)
    jacobian = w * doubt.mul_(parts).add_(posterior.sum(along_rows, keepdim=True))
    mean = spread.mul_(w).mul_(values)
    pairs = (columns, parts)
    return Denoised(
        from_parts(mean.permute(back).unflatten(-1, pairs)).detach(),  # torch.compile cannot take such a view
        llr.permute(back).view(slots, groups, rows),
        jacobian.permute(back).unflatten(-1, pairs).mean(-1),
    )
