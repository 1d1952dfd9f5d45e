"""The diagonal Bayes denoiser for decoding without gradients. Both kernels equal `gaussian_rows.independent`."""

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from torchura._core.tensors import from_parts, is_constant, is_fusing, readable, real_dtype, stored, to_parts
from torchura.denoisers.contract import Denoised
from torchura.denoisers.location import flushed, negligible

_FEW_ENTRIES = 2**15  # in a smaller array, the number of operations matters more than their passes over memory


def suit_many(r: Tensor, c: Tensor, *parameters: Tensor) -> bool:
    """Whether `for_many` applies to r [slots, G, n, F] in noise c [slots, 1, 1, F]."""
    if not (r.ndim == c.ndim == 4 and is_constant(r, c, *parameters)):
        return False
    usable = is_fusing() or all(map(readable, (r, c, *parameters)))
    return usable and r.numel() >= _FEW_ENTRIES and c.shape[:3] == (len(r), 1, 1)


def for_many(r: Tensor, c: Tensor, gains: Tensor, log_odds: Tensor) -> Denoised:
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
    posterior = flushed(torch.sigmoid_(llr + log_odds[None, :, :, None].permute(order)))
    mean = values * posterior
    doubt = torch.sub(values, mean, out=work).mul_(mean).sum(along_rows, keepdim=True)  # Σ π(1−π) r²
    jacobian = w * torch.addcmul(posterior.sum(along_rows, keepdim=True), doubt, weight, value=parts)
    pairs = (columns, parts)
    return Denoised(
        from_parts(mean.mul_(w).unflatten(-1, pairs)).permute(back).detach(),  # torch.compile cannot take such a view
        llr.permute(back).view(slots, groups, rows),
        jacobian.permute(back).unflatten(-1, pairs).mean(-1),
    )


def suit_few(r: Tensor, c: Tensor, *parameters: Tensor | None) -> bool:
    """Whether `for_few` applies to r [slots, N, F] in noise c [slots, F]."""
    tensors = [each for each in (r, c, *parameters) if each is not None]
    if not (all(map(readable, tensors)) and r.numel() < _FEW_ENTRIES and c.shape == r.shape[::2]):
        return False
    return c.dtype == real_dtype(r) and c.itemsize >= 4 and is_constant(*tensors) and not torch.jit.is_tracing()


@np.errstate(all="ignore")  # as in PyTorch: the guard deals with a slot that overflows
def for_few(r: Tensor, c: Tensor, gains: Tensor, log_odds: Tensor, location: Tensor, energy: Tensor | None) -> Denoised:
    """In NumPy, whose operations start several times faster, for gains [U, B] and log_odds [U] at `location` [G].

    The arrays are [slots, F, G, n], since NumPy is slow along a short last axis.
    """
    (slots, size, columns), where = r.shape, location.numpy()
    noise = c.numpy(force=True)[:, :, None, None]
    g, odds = (each.numpy(force=True)[where].astype(noise.dtype) for each in (gains, log_odds))
    if energy is not None:
        noise = noise / energy.numpy(force=True).astype(noise.dtype).reshape(len(where), -1)
    values = r.numpy(force=True).swapaxes(1, 2).reshape(slots, columns, len(where), -1).copy()

    a = g.T.repeat(columns // g.shape[1], axis=0)[..., None] / noise
    w = a / (1 + a)
    q = (values * values.conj()).real * (w / noise)
    llr = (q - np.log1p(a)).sum(1, keepdims=True)
    llr = llr if r.is_complex() else llr / 2
    posterior = expit(llr + odds[:, None])
    posterior[posterior <= negligible(c.dtype)] = 0
    shrinkage = posterior * w
    mean = (values * shrinkage).reshape(slots, columns, size).swapaxes(1, 2).copy()
    jacobian = (shrinkage * (1 + (1 - posterior) * q)).sum((2, 3))
    return Denoised(torch.from_numpy(mean), torch.from_numpy(llr.reshape(slots, size)), torch.from_numpy(jacobian))
