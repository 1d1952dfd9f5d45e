"""The linear stage of EP: what Y and the other rows' sites say of each row. `EP` has the equations."""

import torch
from torch import Tensor

from torchura._core.tensors import antenna_energy, at_precision, from_parts, row_energy, to_parts
from torchura.detectors.iterative.problem import Problem

_CHUNK_ENTRIES = 2**19  # of the L×N arrays that are worked on at once, so that they stay in the cache
_MANY_SYSTEMS, _MOST_OUTER_ENTRIES = 8, 2**20  # for which a table of all s sᴴ pays, and still fits the cache
_SETTLED = 0.02  # of its last c; in Σ, the rows whose variance is less than this can all have their mean


def cavities(problem: Problem, m: Tensor, v: Tensor, last_c: Tensor, precision: torch.dtype) -> tuple[Tensor, Tensor]:
    """r − m [slots, N, F], and c [slots, N, B, 1]; or [slots, N, B, M] if each antenna has its own noise."""
    slots, _, units = v.shape
    y, m = (at_precision(each, precision) for each in (problem.y, m))
    thermal = problem._thermal.unflatten(-1, (units, -1))
    noise, s = thermal.amin(-1), problem.s.matrix().to(y.dtype)
    # One system for each slot and radio unit.
    systems = (each.to(precision).flatten(0, 1) for each in (v.mT, noise, last_c.mT))
    inverse_root, inverse_q, c = _factored(problem, s, *systems)
    misfit = (y - problem.s(m)).unflatten(-1, (units, -1)).transpose(1, 2).flatten(0, 1)
    solved = (inverse_root.mH @ (inverse_root @ misfit)).unflatten(0, (slots, units)).transpose(1, 2).flatten(2)
    inverse_q, c = (each.unflatten(0, (slots, units)).mT[..., None] for each in (inverse_q, c))
    correction = from_parts(to_parts(problem.s.correlate(solved).unflatten(-1, (units, -1))) * inverse_q[..., None])
    if problem.antenna_noise is not None:
        # The quietest antenna's filter serves them all. That overstates the noise of the others a little.
        c = (c * (thermal / noise[..., None])[:, None]).clamp_max(torch.finfo(v.dtype).max / 1e3)
    return correction.flatten(-2).to(problem.y.dtype), c.to(v.dtype)


def _factored(problem: Problem, s: Tensor, v: Tensor, noise: Tensor, last_c: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For v and the last c [systems, N], and σ² [systems]: the inverse of Σ's Cholesky factor, 1/q and c."""
    energy, size = antenna_energy(s), max(1, _CHUNK_ENTRIES // s.numel())
    # The second term keeps Σ positive definite where the noise is below the rounding error of the signal.
    noise = noise + 4 * torch.finfo(v.dtype).eps * (v.detach() @ energy.detach())
    identity = torch.eye(len(s), dtype=s.dtype, device=s.device)
    if len(v) >= _MANY_SYSTEMS and len(s) * s.numel() <= _MOST_OUTER_ENTRIES:
        signal = from_parts(torch.tensordot(v, to_parts(s.mT[:, :, None] * s.mH[:, None]), dims=1))
    elif problem.s.sparse and v.dtype == torch.float32:
        chunks = zip(v.split(size), (v < _SETTLED * last_c).split(size), strict=True)
        signal = torch.cat([_with_settled_rows(problem.s.gram, s, energy, *chunk) for chunk in chunks])
    else:
        signal = torch.cat([(s * each[:, None]) @ s.mH for each in v.split(size)])
    root = torch.linalg.cholesky_ex(signal + noise[:, None, None] * identity).L
    inverse_root = torch.linalg.solve_triangular(root, identity, upper=False)
    inverse_q = 1 / torch.cat([row_energy(problem.s.correlate(each.mH)) for each in inverse_root.split(size)])
    return inverse_root, inverse_q, (inverse_q - v).maximum(noise[:, None] / energy)


def _with_settled_rows(gram: Tensor, s: Tensor, energy: Tensor, v: Tensor, settled: Tensor) -> Tensor:
    """S diag(v) Sᴴ, with the rows that have `settled` at their mean variance. Only the others need a product."""
    mean = ((v * settled) @ energy / (settled.to(v.dtype) @ energy)).nan_to_num(0)[:, None]
    rows = (~settled).to(v.dtype).topk(int((~settled).sum(-1).max()), sorted=False).indices
    kept, excess = s.mT[rows], (v - mean).masked_fill(settled, 0).gather(-1, rows)
    return from_parts(to_parts(kept) * excess[..., None, None]).mT @ kept.conj() + mean[..., None] * gram
