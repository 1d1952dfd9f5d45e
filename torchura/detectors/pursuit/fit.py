"""One slot under the covariance Σ = I + Σ_k g_k V_k V_kᴴ of the candidates chosen so far, in double precision.

Gains are in units of the noise. The noise of each antenna is unknown, and integrating it out with the prior 1/σ²
leaves the log-likelihood −L·log(yᴴΣ⁻¹y) − log det Σ. So no result depends on the scale of y.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.tensors import power, row_energy

LEVELS_DB = range(-10, 81, 3)  # the SNR of a whole codeword at one antenna; each is equally likely
# A gain may exceed the power that its candidate explains by this factor. Any more, and the weak columns of one
# candidate could take up a second user on a neighbouring preamble.
_HEADROOM = 8
_MOST_UPDATES = 12
_ALIKE = 2  # antennas share one noise level if theirs scatter by less than this many times the variance of chance
_FLOOR = 1e-7  # of an antenna's energy, added to its noise so that the limits of the model never pass for a user


class Choices(NamedTuple):
    """K candidates.

    Attributes:
        row, cell, gain: [K].
        log_share: [K], the logarithm of what turns this cell's likelihood into the mean over the row's cells.
        profile: [K, B], the location's gains as shares of its largest.
        columns: [K, B or 1, R, L], Vᵀ.
    """

    row: Tensor
    cell: Tensor
    gain: Tensor
    log_share: Tensor
    profile: Tensor
    columns: Tensor

    def take(self, index: Tensor) -> "Choices":
        return Choices(*(part.index_select(0, index) for part in self))

    def stacked(self) -> Tensor:
        """[B or 1, K·R, L]."""
        return self.columns.transpose(0, 1).flatten(1, 2)


class Fit:
    """The chosen candidates, fitted together to y [B, M, L]. An antenna of zeros is left out.

    Attributes:
        antennas: [B], the live antennas of each radio unit. A real one counts half.
        dimensions: L, less any directions that were taken out of y and the columns.
        levels: `LEVELS_DB` as linear gains.
        whitening: [B, M], one over the root of the noise as `settle` last measured it, or 0 at a dead antenna.
    """

    def __init__(self, y: Tensor, dimensions: int, real: bool, nobody: Choices) -> None:
        self.y, self.dimensions, self.chosen = y, dimensions, nobody
        self.levels = 10 ** (torch.tensor(LEVELS_DB, dtype=torch.float64, device=y.device) / 10)
        energy = row_energy(y)
        self._live = (energy > 0).double()
        self.antennas = self._live.sum(1) * (0.5 if real else 1)
        self._weights = self._live / self._live.sum(1, keepdim=True).clamp_min(1)
        self._floor = _FLOOR * dimensions * energy
        self._total = energy + self._floor + (1 - self._live)
        self._gram, self._matched = nobody.stacked()[..., :0], y.mT[:, :0]
        self._solve(nobody.gain)
        self._measure_noise()

    def add(self, new: Choices) -> None:
        self.chosen = Choices(*map(torch.cat, zip(self.chosen, new, strict=True)))
        old, conjugate = self._gram.shape[1], new.stacked().conj_physical()
        rows = conjugate @ self.chosen.stacked().mT
        self._gram = torch.cat([torch.cat([self._gram, rows[..., :old].mH], dim=2), rows], dim=1)
        self._matched = torch.cat([self._matched, conjugate @ self.y.mT], dim=1)
        self._solve(self.chosen.gain)

    def keep(self, mask: Tensor) -> None:
        """Take back all choices but those of the `mask` [K]."""
        index = mask.repeat_interleave(self.chosen.columns.shape[2]).nonzero()[:, 0]
        self._gram, self._matched = self._gram[:, index[:, None], index], self._matched[:, index]
        self.chosen = self.chosen.take(mask.nonzero()[:, 0])
        self._solve(self.chosen.gain)

    def settle(self, shares: Tensor, tolerance: float) -> None:
        """Fit the gains by MacKay's rule: a gain is its coefficients' energy over the dimensions that they take up.

        `shares` [R] is the mean power of each column. It ends when the gains would move by less than the share
        `tolerance`, rms.
        """
        shape, heard = self.chosen.columns.shape[::2], (self.antennas > 0).double()
        for _ in range(_MOST_UPDATES if shape[0] else 0):
            taken, energy = 1 - row_energy(self._whitener.mT), power(self._means)
            # The noise follows the same rule, with the residual and the dimensions that are left.
            left = (self.dimensions - taken.sum(1, keepdim=True)).clamp_min(1)
            precision = self._weights * left / (self._energy - energy.sum(1)).clamp_min(self._floor + 1 - self._live)
            snr = (energy @ precision[..., None]).view(-1, *shape)
            factor = (snr.sum((0, 2)) / (heard @ taken).view(shape).sum(1)).nan_to_num(1)
            if shape[1] > 1:
                profile = self.chosen.profile.T
                factor = factor.minimum(_HEADROOM * (snr @ shares * profile).sum(0) / (heard @ profile))
            gain = (self.chosen.gain * factor).clamp(self.levels[0], self.levels[-1])
            if (gain / self.chosen.gain).log().square().mean() < tolerance**2:
                break
            self._solve(gain)
        self._measure_noise()

    def _solve(self, gain: Tensor) -> None:
        """Σ⁻¹ = I − A (I + AᴴA)⁻¹ Aᴴ, where A holds the columns times the roots of their gains."""
        self.chosen = self.chosen._replace(gain=gain)
        roots = (gain * self.chosen.profile.T).sqrt().to(self.y.dtype)
        self._roots = roots[..., None].expand(-1, -1, self.chosen.columns.shape[2]).flatten(1)[..., None]
        inner = self._gram * self._roots * self._roots.mT
        inner.diagonal(dim1=1, dim2=2).add_(1)
        identity = torch.eye(inner.shape[1], dtype=inner.dtype, device=inner.device)
        # (I + AᴴA)⁻¹ = Wᴴ W, and W is triangular.
        self._whitener = torch.linalg.solve_triangular(torch.linalg.cholesky(inner), identity, upper=False)
        white = self._whitener @ (self._roots * self._matched)
        self._means = self._whitener.mH @ white
        self._energy = self._total - row_energy(white.mT)  # yᴴΣ⁻¹y, which is L times the noise

    def _measure_noise(self) -> None:
        mean = (self._weights * self._energy).sum(1, keepdim=True)
        scatter = (self._weights * (self._energy / mean - 1).square()).sum(1, keepdim=True)
        noise = mean.where(scatter < _ALIKE / self.dimensions, self._energy) / self.dimensions
        self.whitening = self._live * noise.rsqrt()
        self._to_shares = (self.whitening * (self._weights / self.dimensions).sqrt()).to(self.y.dtype)[:, None, None]

    def coefficients(self) -> Tensor:
        """[B, K·R, M], the posterior mean of the columns' coefficients."""
        return self._roots * self._means

    def log_likelihood(self) -> Tensor:
        log_det = -2 * self._whitener.diagonal(dim1=1, dim2=2).real.log().sum(1)
        return -self.antennas @ (self.dimensions * (self._weights * self._energy.log()).sum(1) + log_det)

    def noise(self) -> Tensor:
        """[B, M], nearly without the floor."""
        return self._live * (self._energy - self._floor).clamp_min(1e-3 * self._floor) / self.dimensions

    def residual(self) -> Tensor:
        """Σ⁻¹y, [B, M, L]."""
        return self.y - self.coefficients().mT @ self.chosen.stacked()

    def freedom(self) -> Tensor:
        """[B], tr(Σ⁻¹)/L: the share of a typical codeword that the chosen ones leave to be seen."""
        return 1 - (self._whitener.shape[1] - row_energy(self._whitener).sum(1)) / self.dimensions

    def weigh(self, others: Choices, residual: Tensor) -> tuple[Tensor, Tensor]:
        """How much adding each of these would raise the log-likelihood, [K, levels].

        Also returns the coefficients [B, K, R, M] that each would get at its best level.
        """
        conjugate, shape = others.stacked().conj_physical(), others.columns.shape[::2]
        seen = (conjugate @ self.chosen.stacked().mT) @ (self._whitener * self._roots.mT).mH
        strength, axes = _eigh(_gram(conjugate.unflatten(1, shape)) - _gram(seen.unflatten(1, shape)))
        matched = _times(axes.mH, (conjugate @ residual.mT).unflatten(1, shape))
        gains = others.profile.T[..., None] * self.levels
        log_ratios = self._log_ratios(strength, self._shares(matched), gains)
        best = others.profile.T[..., None] * self.levels[log_ratios.argmax(1), None]
        return log_ratios, _times(axes * (best / (1 + best * strength))[..., None, :], matched)

    def reweigh(self) -> Tensor:
        """[K, levels], the same for each chosen one, as if it had not been chosen."""
        shape = self.chosen.columns.shape[::2]
        # Its block of (I + AᴴA)⁻¹ is (I + gQ)⁻¹, with the Q that the other choices leave.
        variance, axes = _eigh(_gram(self._whitener.mH.unflatten(1, shape)))
        shares = self._shares(_times(axes.mH, self._means.unflatten(1, shape))) / variance
        shares = shares / variance / (1 + shares.sum(-1, keepdim=True))
        return self._log_ratios(1 / variance - 1, shares, self.levels / self.chosen.gain[:, None])

    def _shares(self, matched: Tensor) -> Tensor:
        """[B, K, R], |b|² over yᴴΣ⁻¹y, as a mean over the live antennas of b [B, K, R, M]."""
        return row_energy(matched * self._to_shares)

    def _log_ratios(self, strength: Tensor, shares: Tensor, gains: Tensor) -> Tensor:
        """−L·log(1 − g·bᴴ(I + gQ)⁻¹b / yᴴΣ⁻¹y) − log det(I + gQ), from the eigenvalues [B, K, R] of Q."""
        growth = 1 + gains[..., None, :] * strength.clamp_min(0)[..., None]
        left = (1 - gains * (shares[..., None] / growth).sum(-2)).clamp_min(_FLOOR)
        return -(self.antennas[:, None, None] * (self.dimensions * left.log() + growth.log().sum(-2))).sum(0)


def log_mean_exp(values: Tensor) -> Tensor:
    """Over the last axis. Clamping keeps denormal numbers, which are slow, out of it."""
    peak = values.amax(-1, keepdim=True)
    return peak[..., 0] + (values - peak).clamp_min_(-40).exp_().sum(-1).log() - math.log(values.shape[-1])


# Batches of 1×1 matrices, as a flat channel has them, are several times slower in the general routines.


def _gram(rows: Tensor) -> Tensor:
    return rows @ rows.mH if rows.shape[-2] > 1 else row_energy(rows)[..., None]


def _eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    return torch.linalg.eigh(matrices) if matrices.shape[-1] > 1 else (matrices[..., 0], torch.ones_like(matrices))


def _times(left: Tensor, right: Tensor) -> Tensor:
    return left @ right if left.shape[-1] > 1 else left * right
