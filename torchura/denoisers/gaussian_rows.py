"""The posterior of a row that is zero or Gaussian, for each form of noise. `BernoulliGaussian` has the equations.

Rows are r [..., G, n, F], and `log_odds` is [G, 1] or [..., G, n].
"""

import torch
from torch import Tensor

from torchura._core.blocks import from_diagonal, gram_blocks, join_columns, split_columns
from torchura._core.tensors import pool_antennas, power, scaled, signal_dtype, to_parts
from torchura.denoisers import fused as kernels
from torchura.denoisers.contract import Denoised
from torchura.denoisers.location import flushed


def independent(r: Tensor, c: Tensor, gains: Tensor, log_odds: Tensor) -> Denoised:
    """For independent antennas with `gains` [G, 1, F], in noise c [..., G or 1, n or 1, F]."""
    if kernels.suit_many(r, c, gains, log_odds):
        return kernels.for_many(r, c, gains, log_odds)
    a = gains / c
    w = a / (1 + a)
    q = power(r) * (w / c)
    llr = (q - a.log1p()).sum(-1)
    llr = llr if r.is_complex() else llr / 2
    posterior = flushed(torch.sigmoid(llr + log_odds)).unsqueeze(-1)
    shrinkage = posterior * w
    return Denoised(scaled(r, shrinkage), llr, torch.addcmul(shrinkage, shrinkage, (1 - posterior) * q))


def in_clusters(r: Tensor, c: Tensor, gains: Tensor, log_odds: Tensor, cluster: int, block: int | None) -> Denoised:
    """`independent` where each `cluster` of antennas has a posterior of its own, and their LLRs are added.

    With `block`, the Jacobian is summed into blocks [..., F/block, block, block].
    """
    a = gains / c
    w = a / (1 + a)
    q = power(r) * (w / c)
    llr = (q - a.log1p()).unflatten(-1, (-1, cluster)).sum(-1) * _half(r)
    posterior = flushed(torch.sigmoid(llr + log_odds[..., None])).repeat_interleave(cluster, dim=-1)
    shrinkage = posterior * w
    mean = scaled(r, shrinkage)
    if block is None:
        return Denoised(mean, llr.sum(-1), shrinkage * (1 + (1 - posterior) * q))
    doubt = gram_blocks(scaled(r, (1 - posterior) * (w / c)).flatten(-3, -2), mean.flatten(-3, -2), block)
    if cluster < block:
        owner = torch.arange(block, device=r.device) // cluster
        doubt = doubt * (owner[:, None] == owner)
    return Denoised(mean, llr.sum(-1), doubt + from_diagonal(shrinkage.sum((-3, -2)), block))


def correlated(r: Tensor, noise: Tensor, channel: Tensor, log_odds: Tensor) -> Denoised:
    """For covariances in blocks: `channel` Σ [G, B, K, K] and `noise` C [..., G or 1, B, K, K].

    W = (Σ + C)⁻¹Σ        mean = π r W        Jacobian = π W + π(1−π) C⁻¹ (rW)ᴴ (rW), as [..., G, B, K, K]
    """
    # The K×K algebra is cheap and can be ill-conditioned, so it runs in double precision.
    wide = signal_dtype(torch.float64, not r.is_complex())
    noise, channel = noise.to(wide), channel.to(wide)
    total = noise + channel
    root, noise_root = (torch.linalg.cholesky_ex(each).L for each in (total, noise))
    w = torch.cholesky_solve(channel.expand_as(total), root)
    log_ratio = 2 * (_diagonal(root) / _diagonal(noise_root)).log().sum((-2, -1))

    rows = split_columns(r, noise.shape[-1])
    shrunk = rows @ w.to(r.dtype)
    whitened = shrunk @ torch.linalg.inv_ex(noise).inverse.to(r.dtype)
    q = (to_parts(whitened) * to_parts(rows)).sum((-4, -2, -1))
    llr = (q - log_ratio[..., None].to(q.dtype)) * _half(r)
    posterior = flushed(torch.sigmoid(llr + log_odds))[..., None, :, None]
    doubt = whitened.mH @ (posterior * (1 - posterior) * shrunk)
    return Denoised(
        join_columns(scaled(shrunk, posterior)), llr, posterior.sum(-2, keepdim=True) * w.to(r.dtype) + doubt
    )


def in_eigenbasis(r: Tensor, c: Tensor, values: Tensor, vectors: Tensor, log_odds: Tensor) -> Denoised:
    """For a channel covariance V diag(values) Vᴴ in each block, and noise c that is the same within a block.

    `values` is [G, 1, F] and `vectors` [G, B, K, K]. Each antenna gets its block's mean Jacobian.
    """
    size, vectors = vectors.shape[-1], vectors.to(r.dtype)

    def rotated(rows: Tensor, basis: Tensor) -> Tensor:
        # One product for each group and block, over the rows of all slots.
        return torch.einsum("...gnbi,gbij->...gnbj", rows.unflatten(-1, (-1, size)), basis).flatten(-2)

    mean, llr, slope = independent(rotated(r, vectors), c, values, log_odds)
    assert slope is not None
    return Denoised(rotated(mean, vectors.mH), llr, pool_antennas(slope, size))


def _half(r: Tensor) -> float:
    """A real antenna counts as half a complex one."""
    return 1.0 if r.is_complex() else 0.5


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real
