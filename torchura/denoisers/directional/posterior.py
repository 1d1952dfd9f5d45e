"""The posterior of a row that is zero or drawn from one of several Gaussians, in noise of any covariance.

Here a row is a column of P entries at each of B radio units. At one of them, whiten it by its noise, to get u. With the
row's gain s, component k then has the covariance s (A Aᴴ + d I), where A is whitened too and has ρ columns:

    f = 1 + s d        w = 1 − 1/f        Q = I + (s/f) Aᴴ A        A Q⁻¹ Aᴴ s/f² = W diag(g) Wᴴ
    t = Wᴴ u           z = g t            llr_k = w ‖u‖² + tᴴz − P log f − log det Q
    mean_k = w u + W z                    covariance_k = w I + W diag(g) Wᴴ

The floor d stands for all that A leaves out. It is white after whitening, which keeps all algebra at the size ρ×ρ. The
Jacobian by u is the posterior covariance over all components.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.blocks import eigenpairs, identity_like
from torchura._core.tensors import antenna_energy, at_precision, power, row_energy, scaled
from torchura.denoisers.powers import flushed_factor, half, negligible

# The spread of the components' means is a difference of terms of the size ‖u‖². It is left out for a row so strong that
# their rounding error exceeds this share of the noise. Such a row is surely active, and the spread is small.
_LARGEST_ROUNDING = 0.02


class Gaussians(NamedTuple):
    """K components of one rank, for a gain of 1.

    Attributes:
        factors: [B, K, P, ρ].
        floors: [B, K]. None stands for zero.
        log_weights: [K].
    """

    factors: Tensor
    floors: Tensor | None
    log_weights: Tensor


class Rows(NamedTuple):
    """What is to be denoised.

    Attributes:
        r: [slots, B, P, rows].
        noise: [slots, B, P, P], the covariance of a column's noise.
        gain: [slots, B, rows], or [slots, B, 1] if all rows share it.
        log_odds: [slots, rows], the prior.
    """

    r: Tensor
    noise: Tensor
    gain: Tensor
    log_odds: Tensor


def posterior(prior: list[Gaussians], rows: Rows, *, by_row: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The mean [slots, B, P, rows], the LLR [slots, rows], and the Jacobian summed over the rows, [slots, B, P, P].

    With `by_row`, the last is the trace of each row's own, [slots, B, rows].
    """
    # Taking the noise's level out first keeps every array within single precision, in any units.
    level = rows.noise.diagonal(dim1=-2, dim2=-1).real.mean(-1, keepdim=True)
    scale = level.sqrt().reciprocal()
    root = torch.linalg.cholesky_ex(rows.noise * scale.unsqueeze(-1) * scale.unsqueeze(-1)).L
    whitener = _inverse_of_lower(root)
    u = (whitener * scale.unsqueeze(-1)) @ rows.r
    energy = antenna_energy(u)

    fits = [_Fit(each, whitener, u, energy, rows.gain * scale * scale, by_row) for each in prior]
    scores = torch.cat([fit.score for fit in fits], dim=1)
    top = scores.detach().amax(1, keepdim=True)
    shares = (scores - top).clamp_min(math.log(negligible(scores.dtype))).exp()
    total = shares.sum(1, keepdim=True)
    llr = (top + total.log()).squeeze(1)
    chances = flushed_factor(shares * (torch.sigmoid(llr + rows.log_odds).unsqueeze(1) / total))
    pairs = list(zip(fits, chances.unsqueeze(1).split([fit.score.shape[1] for fit in fits], dim=2), strict=True))
    mean = _total([fit.mean(chance) for fit, chance in pairs])

    is_resolved = energy * torch.finfo(energy.dtype).eps < _LARGEST_ROUNDING
    if by_row:
        within = _total([fit.trace_within(chance) for fit, chance in pairs])
        between = _total([fit.energy_of_means(chance) for fit, chance in pairs]) - antenna_energy(mean)
        jacobian = within + between * is_resolved
    else:
        moment = _total([fit.second_moment(chance, is_resolved) for fit, chance in pairs])
        jacobian = root @ (moment - (mean * is_resolved.unsqueeze(-2)) @ mean.mH) @ whitener
    return (root / scale.unsqueeze(-1)) @ mean, llr, jacobian


class _Fit:
    """How some components fit the rows. Its methods sum over them, with the posterior `chance` [slots, 1, K, rows].

    Attributes:
        score: [slots, K, rows], the log of each one's weight, plus its LLR.
    """

    def __init__(
        self, prior: Gaussians, whitener: Tensor, u: Tensor, energy: Tensor, gain: Tensor, by_row: bool
    ) -> None:
        _, count, size, rank = prior.factors.shape
        self._u, self._energy, self._has_floor = u, energy.unsqueeze(2), prior.floors is not None
        gain = gain.unsqueeze(2)
        excess = torch.zeros_like(gain) if prior.floors is None else gain * prior.floors.unsqueeze(-1)
        f = 1 + excess
        self._w = excess / f

        adjoint = (prior.factors.mH.flatten(1, 2) @ whitener.mH).unflatten(2, (count, rank))
        decompose = _for_each_row if by_row or gain.shape[-1] > 1 else _for_all_rows
        self._basis, self._g, log_determinant = decompose(adjoint, gain / f, f)
        t = (self._basis.flatten(2, 3) @ u).unflatten(2, (count, rank))
        self._z = t if self._g is None else scaled(t, self._g)
        self._explained = antenna_energy(t) if self._g is None else (power(t) * self._g).sum(-2)
        llr = self._explained + self._w * self._energy - (size * excess.log1p() + log_determinant)
        self.score = half(u) * llr.sum(1) + prior.log_weights.unsqueeze(-1)

    def mean(self, chance: Tensor) -> Tensor:
        """Σ_k π_k mean_k, [slots, B, P, rows]."""
        weighted = scaled(self._z, chance.unsqueeze(-2))
        along = self._basis.flatten(2, 3).mH @ weighted.flatten(2, 3)
        return along + scaled(self._u, (chance * self._w).sum(2, keepdim=True))

    def second_moment(self, chance: Tensor, is_resolved: Tensor) -> Tensor:
        """Σ_rows Σ_k π_k (covariance_k + mean_k mean_kᴴ), [slots, B, P, P]. The second term is of resolved rows."""
        u, w, basis = self._u, self._w, self._basis
        counted = chance * is_resolved.unsqueeze(2)
        weighted = scaled(self._z, counted.unsqueeze(-2))
        if self._g is None:  # z = Wᴴ u, so one product over the rows serves both terms
            with_u = (weighted.flatten(2, 3) @ u.mH).view(basis.shape)
            inner = (with_u @ basis.mH) @ basis / 2 + scaled(with_u, w.unsqueeze(-1))
            kernel = chance.sum(-1)[..., None, None]
        else:
            with_u = (scaled(weighted, w.unsqueeze(-2)).flatten(2, 3) @ u.mH).view(basis.shape)
            inner = (weighted @ self._z.mH) @ basis / 2 + with_u
            kernel = self._g @ chance.unsqueeze(-1)
        half_moment = basis.flatten(2, 3).mH @ (inner + scaled(basis, kernel / 2)).flatten(2, 3)
        moment = half_moment + half_moment.mH
        if not self._has_floor:
            return moment
        of_floor = scaled(u, (counted * w * w).sum(2, keepdim=True)) @ u.mH
        return moment + of_floor + (chance * w).sum((2, 3), keepdim=True) * identity_like(moment)

    def trace_within(self, chance: Tensor) -> Tensor:
        """Σ_k π_k tr covariance_k, [slots, B, rows]."""
        assert self._g is not None
        along = (row_energy(self._basis).unsqueeze(-2) @ self._g).squeeze(-2)
        return (chance * (self._u.shape[-2] * self._w + along)).sum(2)

    def energy_of_means(self, chance: Tensor) -> Tensor:
        """Σ_k π_k ‖mean_k‖², [slots, B, rows]. The columns of W are orthogonal."""
        w, along = self._w, (row_energy(self._basis).unsqueeze(-2) @ power(self._z)).squeeze(-2)
        return (chance * (w * w * self._energy + 2 * w * self._explained + along)).sum(2)


class _Decomposition(NamedTuple):
    """Wᴴ [slots, B, K, ρ, P], g [slots, B, K, ρ, rows] or None for 1, and log det Q [slots, B, K, rows or 1]."""

    basis: Tensor
    g: Tensor | None
    log_determinant: Tensor


def _for_all_rows(adjoint: Tensor, ratio: Tensor, f: Tensor) -> _Decomposition:
    """From Aᴴ, s/f and f, if all rows have one gain. A Cholesky factor takes a tenth of the time of eigenvectors."""
    gram = adjoint @ adjoint.mH
    # The second term keeps Q positive definite where 1 is below its rounding error.
    loaded = 1 + 16 * torch.finfo(ratio.dtype).eps * ratio * gram.diagonal(dim1=-2, dim2=-1).real
    root = torch.linalg.cholesky_ex(scaled(gram, ratio.unsqueeze(-1)) + loaded.diag_embed()).L
    # A zero gain must have a gradient too.
    amplitude = (ratio / f).clamp_min(torch.finfo(ratio.dtype).tiny).sqrt()
    basis = scaled(_inverse_of_lower(root), amplitude.unsqueeze(-1)) @ adjoint
    return _Decomposition(basis, None, 2 * root.diagonal(dim1=-2, dim2=-1).real.log().sum(-1, keepdim=True))


def _for_each_row(adjoint: Tensor, ratio: Tensor, f: Tensor) -> _Decomposition:
    """The same if each row has a gain of its own. Every Q is diagonal in the eigenbasis of Aᴴ A."""
    wide = at_precision(adjoint, torch.float64)  # the eigenvalues can span more than single precision does
    values, vectors = eigenpairs(wide @ wide.mH)
    snr = ratio.unsqueeze(-2) * values.clamp_min(0).to(ratio.dtype).unsqueeze(-1)
    basis = (vectors.mH @ wide).to(adjoint.dtype)
    return _Decomposition(basis, (ratio / f).unsqueeze(-2) / (1 + snr), snr.log1p().sum(-2))


def _inverse_of_lower(root: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, identity_like(root), upper=False)


def _total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])
