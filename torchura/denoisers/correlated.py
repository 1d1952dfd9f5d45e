"""Correlated antennas: the posterior in noise of any covariance, and the coordinates that make them independent."""

import torch
from torch import Tensor

from torchura._core.blocks import diagonal_of, join_columns, split_columns
from torchura._core.tensors import has_values, power, scaled, signal_dtype, to_parts
from torchura.denoisers.contract import Denoised
from torchura.denoisers.powers import flushed, half

_FAINTEST = 1e-14  # of the strongest eigenvalue, which is about what double precision resolves


def correlated_posterior(r: Tensor, noise: Tensor, channel: Tensor, log_odds: Tensor) -> Denoised:
    """For rows r [..., G, n, F] and covariances in blocks: `channel` Σ [G, B, K, K], `noise` C [..., G or 1, B, K, K].

    W = (Σ + C)⁻¹Σ        mean = π r W        Jacobian = π W + π(1−π) C⁻¹ (rW)ᴴ (rW), as [..., G, B, K, K]
    """
    # The K×K algebra is cheap and can be ill-conditioned, so it runs in double precision.
    wide = signal_dtype(torch.float64, not r.is_complex())
    noise, channel = noise.to(wide), channel.to(wide)
    root, noise_root = (torch.linalg.cholesky_ex(each).L for each in (noise + channel, noise))
    w = torch.cholesky_solve(channel.expand_as(root), root).to(r.dtype)
    log_ratio = 2 * (diagonal_of(root) / diagonal_of(noise_root)).log().sum(-1, keepdim=True)

    rows = split_columns(r, noise.shape[-1])
    shrunk = rows @ w
    whitened = shrunk @ torch.linalg.inv_ex(noise).inverse.to(r.dtype)
    q = (to_parts(whitened) * to_parts(rows)).sum((-4, -2, -1))
    llr = (q - log_ratio.to(q.dtype)) * half(r)
    active = flushed(torch.sigmoid(llr + log_odds))[..., None, :, None]
    doubt = whitened.mH @ (active * (1 - active) * shrunk)
    return Denoised(join_columns(scaled(shrunk, active)), llr, active.sum(-2, keepdim=True) * w + doubt)


class Eigenmodes:
    """Coordinates in which a radio unit's antennas have independent channels and the same noise.

    A unit's channel has the covariance V diag(values) Vᴴ, with `values` [..., F] and `vectors` V [..., B, M, M]. If
    its noise c [..., F] is unequal, each antenna is first scaled to the least noise, which changes the eigenmodes.
    Gradients take that scaling as fixed, since equal eigenvalues leave the eigenvectors without a derivative.

    Attributes:
        forth, back: The matrices for `rotated` that lead from the antennas to the modes, and back.
        noise: [..., F], the variance of the noise in each mode.
        strength: The factor that the scaling puts on each of the `values`.
    """

    def __init__(self, values: Tensor, vectors: Tensor, c: Tensor) -> None:
        size = vectors.shape[-1]
        units = c.unflatten(-1, (-1, size))
        least = units.amin(-1, keepdim=True).expand_as(units)
        self.forth, self.back, self.noise, self.strength = vectors, vectors.mH, least.flatten(-2), c.new_ones(())
        self._slope_shares = c.new_full((size, size), 1 / size)
        if has_values(c) and units.equal(least):
            return
        scale = (least.double() / units).detach().nan_to_num(1).clamp_min(_FAINTEST).sqrt()[..., None]
        values = values.detach().double().unflatten(-1, (-1, size))
        values = values / values.amax(-1, keepdim=True).clamp_min(torch.finfo(torch.float64).tiny)
        root = scale * vectors * values.sqrt()[..., None, :]
        scaled_values, modes = torch.linalg.eigh(root @ root.mH)
        self.forth, self.back = (scale * modes).to(vectors.dtype), (modes / scale).mH.to(vectors.dtype)
        self.strength = (scaled_values.clamp_min(0) / values.clamp_min(_FAINTEST)).flatten(-2).to(c.dtype)
        alike = (units[..., None] == units[..., None, :]).to(c.dtype)
        self._slope_shares = power(modes).mT.to(c.dtype) @ (alike / alike.sum(-2, keepdim=True))

    def at_antennas(self, mean: Tensor, llr: Tensor, slope: Tensor) -> Denoised:
        """From a result in the modes. The antennas of a unit that have the same noise share their mean slope."""
        return Denoised(rotated(mean, self.back), llr, rotated(slope, self._slope_shares))


def rotated(rows: Tensor, blocks: Tensor) -> Tensor:
    """Rows [..., F] times the block-diagonal matrix [..., B, M, M]. Rows that share a matrix share one product."""
    return torch.einsum("...i,...ij->...j", rows.unflatten(-1, (-1, blocks.shape[-1])), blocks).flatten(-2)
