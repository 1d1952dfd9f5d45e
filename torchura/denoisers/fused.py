"""`bernoulli_gaussian.posterior` in fewer passes over memory, for batches that need no gradient."""

import torch
from torch import Tensor

from torchura._core.tensors import from_parts, is_constant, is_fusing, readable, stored, to_parts
from torchura.denoisers.contract import Denoised
from torchura.denoisers.location import flushed

_FEW_ENTRIES = 2**15  # in a smaller array, the number of operations matters more than their passes over memory


def applies(r: Tensor, c: Tensor, *parameters: Tensor) -> bool:
    """Whether `posterior` takes r [slots, G, n, F] in noise c [slots, 1, 1, F]."""
    if not (r.ndim == c.ndim == 4 and is_constant(r, c, *parameters)):
        return False
    usable = is_fusing() or all(map(readable, (r, c, *parameters)))
    return usable and r.numel() >= _FEW_ENTRIES and c.shape[:3] == (len(r), 1, 1)


def posterior(r: Tensor, c: Tensor, gains: Tensor, log_odds: Tensor) -> Denoised:
    """In few passes, each along whole lines of memory. A compiler fuses them into two.

    A complex entry is taken as two real ones of half the variance, and the slots stay in the columns, where the
    products leave them.
    """
    slots, groups, rows, columns = r.shape
    parts = 2 if r.is_complex() else 1
    c = c.repeat_interleave(parts, dim=-1)
    a = gains.repeat_interleave(parts, dim=-1) / c
    w = a / (1 + a)
    # The axes as they lie in memory: [groups, rows, slots, values], or with the slots among the groups.
    order = (1, 2, 0, 3) if r.stride(0) < r.stride(1) else (0, 1, 2, 3)
    back, along_rows = (2, 0, 1, 3) if order[0] else order, order.index(2)
    values = to_parts(r.permute(order)).flatten(-2).contiguous()
    w, weight, offset = (stored(each.permute(order)) for each in (w, w / c, a.log1p().sum(-1, keepdim=True) / 2))

    work = values.square().mul_(weight)
    llr = work.sum(-1, keepdim=True).mul_(parts / 2).sub_(offset)
    posterior = flushed(torch.sigmoid_(llr + log_odds.expand(slots, groups, rows)[..., None].permute(order)))
    mean = values * posterior
    doubt = torch.sub(values, mean, out=work).mul_(mean).sum(along_rows, keepdim=True)  # Σ π(1−π) r²
    jacobian = w * torch.addcmul(posterior.sum(along_rows, keepdim=True), doubt, weight, value=parts)
    pairs = (columns, parts)
    return Denoised(
        from_parts(mean.mul_(w).unflatten(-1, pairs)).permute(back).detach(),  # torch.compile cannot take such a view
        llr.permute(back).view(slots, groups, rows),
        jacobian.permute(back).unflatten(-1, pairs).mean(-1),
    )
