"""The Bayes denoiser of a scenario's true channel."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from torchura._core.blocks import block_diagonal, diagonal_blocks
from torchura._core.checks import whole
from torchura._core.tensors import from_parts, full_precision, pool_antennas, power, readable, to_parts
from torchura.denoisers.contract import Denoised, Form, Traits
from torchura.denoisers.location import LocationDenoiser, grouped_prior, negligible
from torchura.denoisers.matched.component_fit import ComponentFit, Fit, of_groups
from torchura.denoisers.matched.components import mixture_of
from torchura.system.channels.moments import is_correlated, is_gaussian
from torchura.system.scenario import Scenario, same_taps
from torchura.system.users import Users

_CHUNK_ENTRIES = 2**20  # of the largest intermediate array on a CPU, so that it stays in the cache


class _Posterior(NamedTuple):
    """For whitened rows [G, n, D, F]: by number of users, the fit and each state's probability if active."""

    white: Tensor
    scale: Tensor
    parts: list[tuple[ComponentFit, Fit, Tensor]]
    llr: Tensor


class MatchedDenoiser(LocationDenoiser):
    """The posterior mean under the scenario's true channel, from r [..., N, D·F] to `Denoised`. It needs no training.

    Given a codeword's users, with their timing offsets, positions and shadowing, its channel is Gaussian. So the
    channel is a mixture, with one covariance Σ_j for each such case j. With π_j its posterior and c the noise:

        W_j = Σ_j (Σ_j + c)⁻¹        llr_j = rᴴ W_j r / c − log|1 + Σ_j / c|
        llr = logsumexp_j(log weight_j + llr_j)        mean = Σ_j π_j W_j r

    The same posterior says who sent a codeword; see `users`. Taps off the grid, and correlated antennas of a radio
    unit, are denoised together: they share their mean noise, and their mean slope in the Jacobian. A line of
    sight is treated as Gaussian. For a `ChannelBank` or a `Channel` of your own, the gains are fitted to samples.

    Args:
        scenario: The true network, with its channel and its delays.
        components: For each location, how many positions stand for spread users, and at most how many draws
            for collisions. Timing offsets are half a sample apart whatever this is.
        seed: For those draws.

    Example:
        >>> import torchura as ura
        >>> scenario = ura.scenarios.wyner(length=64, codewords=4, channel=ura.Fading(collisions=True))
        >>> r = torch.tensor([0, 0.8, 0, 0, 0, 0, 4, 0], dtype=torch.complex64)[:, None].expand(8, 4)
        >>> MatchedDenoiser(scenario).users(r, torch.full([4], 0.01)).count
        tensor([0, 1, 0, 0, 0, 0, 3, 0])
    """

    antenna_modes: Tensor | None
    places: Tensor | None

    def __init__(self, scenario: Scenario, components: int = 256, *, seed: int = 0) -> None:
        super().__init__(scenario, learnable=False)
        scenario = self.scenario
        self.components, self.seed = whole("components", components), whole("seed", seed, 0)
        strengths, modes = _antenna_modes(scenario)
        mixture = mixture_of(scenario, self.components, self.seed)
        fits = [ComponentFit(scenario, each, strengths) for each in mixture]
        self.by_count = nn.ModuleList(fits)
        self._row_width, self._group_width = sum(fit.row_width for fit in fits), sum(fit.group_width for fit in fits)
        self.width = self._row_width + self._group_width // math.gcd(*scenario.codewords.tolist())
        self._taps, self._joint_taps = scenario.taps, mixture[0].vectors is not None
        places = None if scenario.geometry is None else scenario.geometry.locations.detach().clone()
        self.register_buffer("antenna_modes", modes, persistent=False)
        self.register_buffer("places", places, persistent=False)

    @cached_property
    def traits(self) -> Traits:
        """Those of every built-in denoiser. Which blocks of the Jacobian it gives depends on the channel."""
        if self.antenna_modes is not None:
            return replace(super().traits, jacobian_blocks=(self.scenario.antennas, self.scenario.total_antennas))
        return replace(super().traits, jacobian_blocks=()) if self._joint_taps else super().traits

    def is_bayes(self, scenario: Scenario) -> bool:
        """On a Gaussian channel with independent antennas it has one component, and is `BernoulliGaussian`."""
        own = self.scenario
        if not all(is_gaussian(each) and not is_correlated(each) for each in (own, scenario)):
            return False
        pairs = (own.tap_gains, scenario.tap_gains), (own.activity, scenario.activity)
        return same_taps(own, scenario) and all(torch.allclose(ours, true, atol=0) for ours, true in pairs)

    def untrained(self, scenario: Scenario) -> nn.Module:
        """The same denoiser for another network."""
        return MatchedDenoiser(scenario, self.components, seed=self.seed)

    def denoise_groups(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor) -> Denoised:
        """See `LocationDenoiser`."""
        mean, llr, slope = self._denoise_modes(r, c, location, log_odds)
        if self.antenna_modes is not None:
            slope = pool_antennas(slope, self.scenario.antennas)
        return Denoised(mean, llr, slope)

    def denoise_with_blocks(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor, block: int) -> Denoised:
        """With correlated antennas, the blocks leave out the terms between eigenmodes, whose mean is zero."""
        if self.antenna_modes is None:
            return super().denoise_with_blocks(r, c, location, log_odds, block)
        mean, llr, slope = self._denoise_modes(r, c, location, log_odds)
        modes = self._modes(location, r)[:, None]
        slope = slope.sum(-2).unflatten(-1, (self._taps, -1, 1, self.scenario.antennas))
        blocks = ((modes * slope) @ modes.mH).sum(-5)
        return Denoised(mean, llr, blocks.flatten(-4, -3) if block == blocks.shape[-1] else block_diagonal(blocks))

    @torch.no_grad()
    def users(self, r: Tensor, noise_var: Tensor, *, log_odds: Tensor | None = None) -> Users:
        """Who sent each codeword, from r [..., N, D·F] and its noise, [..., D·F] or one for each row.

        The delay and the position are posterior means, given that the codeword was sent. The count is the most
        probable one, and 0 for a codeword that was more probably idle, under the prior `log_odds` [..., N] if given.
        """
        form: Form = "row" if noise_var.shape == r.shape else "antenna"
        grouped, c, location, assumed = self.group(r, noise_var, form, None, None)
        log_odds = assumed if log_odds is None else grouped_prior(log_odds, grouped)
        with full_precision(r):
            pieces = [self._label_piece(*piece) for piece in self._pieces(grouped, c, location, log_odds)]
        delay, count, position = (torch.cat(parts) for parts in zip(*pieces, strict=True))
        rows = r.shape[:-1]
        return Users(delay.view(rows), count.view(rows), None if self.places is None else position.view(*rows, -1))

    def _label_piece(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        _, _, parts, llr = self._posterior(r, c, location)
        delay = torch.zeros_like(llr)
        position = delay[..., None] if self.places is None else delay[..., None] + self.places[location, None].to(llr)
        for components, fit, share in parts:
            delay = delay + components.mean_delay(share, location)
            position = position + components.mean_displacement(fit, share, location)
        count = torch.stack([share.sum(-2) for *_, share in parts]).argmax(0) + 1
        return delay, count * (llr + log_odds > 0), position

    def _denoise_modes(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean at the antennas, the LLR, and the slope in each eigenmode of the antennas."""
        pieces = [self._denoise_piece(*piece) for piece in self._pieces(r, c, location, log_odds)]
        mean, llr, slope = (torch.cat(parts) for parts in zip(*pieces, strict=True))
        return mean.view(r.shape), llr.view(r.shape[:-1]), slope.view(r.shape)

    def _pieces(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """The groups of all slots along one axis, a few at a time: r [G, n, C], c [G, 1, C], location and log odds."""
        rows = r.shape[-2] if c.shape[-2] == 1 else 1  # rows with a noise of their own are groups of their own
        groups = (*r.shape[:-2], r.shape[-2] // rows)
        parts = (
            r.reshape(-1, rows, r.shape[-1]),
            c.expand(*groups, -1).reshape(-1, 1, r.shape[-1]),
            location[:, None].expand(groups).flatten(),
            log_odds.expand(r.shape[:-1]).reshape(-1, rows),
        )
        size = max(1, _CHUNK_ENTRIES // (rows * self._row_width + self._group_width)) if readable(r) else len(parts[0])
        return zip(*(part.split(size) for part in parts), strict=True)

    def _denoise_piece(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        white, scale, parts, llr = self._posterior(r, c, location)
        active = _flushed(torch.sigmoid(llr + log_odds))[..., None, None]
        # The slope is the posterior variance, since the noise now has variance 1.
        if self._joint_taps:
            sums = [components.mean_moments(fit, share, location) for components, fit, share in parts]
            mean, energy = (active * torch.stack(each).sum(0) for each in zip(*sums, strict=True))
            slope = ((energy - power(mean).sum(-2, keepdim=True)).clamp_min(0) / self._taps).expand(mean.shape)
        else:
            moments = [components.loss_moments(fit, share, self._taps) for components, fit, share in parts]
            loss, loss_square = torch.stack(moments).sum(0)
            w = 1 - loss
            variance = loss_square - loss.square() + (1 - active) * w.square()
            mean, slope = active * w * white, active * (w + variance * power(white))
        mean = mean * scale
        if self.antenna_modes is not None:
            mean = _times_blocks(mean, self._modes(location, r).mH)
        return mean.flatten(-2), llr, slope.flatten(-2)

    def _posterior(self, r: Tensor, c: Tensor, location: Tensor) -> _Posterior:
        r, c = (each.unflatten(-1, (self._taps, -1)) for each in (r, c))
        if self._joint_taps:
            c = c.mean(-2, keepdim=True)
        if self.antenna_modes is not None:
            r, c = _times_blocks(r, self._modes(location, r)), pool_antennas(c, self.scenario.antennas)
        white = r * c.rsqrt()
        by_count = cast(list[ComponentFit], list(self.by_count))
        fits = [components(white, c, location) for components in by_count]
        scores = torch.cat([fit.score for fit in fits], dim=-2)
        llr = scores.logsumexp(-2)
        if not self._joint_taps:
            llr = llr + power(white).sum((-2, -1)) * (1.0 if r.is_complex() else 0.5)
        shares = _flushed(scores.softmax(-2)).split([fit.score.shape[-2] for fit in fits], dim=-2)
        return _Posterior(white, c.sqrt(), list(zip(by_count, fits, shares, strict=True)), llr)

    def _modes(self, location: Tensor, like: Tensor) -> Tensor:
        assert self.antenna_modes is not None
        return from_parts(of_groups(self.antenna_modes, location, like)).to(like.dtype)


def _flushed(probability: Tensor) -> Tensor:
    """Zero what is negligible in a product of two probabilities, which would turn into slow denormal numbers."""
    return nn.functional.threshold(probability, math.sqrt(negligible(probability.dtype)), 0.0)


def _antenna_modes(scenario: Scenario) -> tuple[Tensor, Tensor | None]:
    """The eigenvalues [U, F] and eigenvectors [U, B, M, M, parts] of each radio unit's correlation, if it has any."""
    if not is_correlated(scenario):
        return torch.ones(1, 1, dtype=torch.float64), None
    blocks = diagonal_blocks(scenario.channel.antenna_correlation(scenario), scenario.antennas).flatten(1, 2)
    values, vectors = torch.linalg.eigh(blocks)
    return values.clamp_min(0).flatten(1), to_parts(vectors).contiguous()


def _times_blocks(r: Tensor, blocks: Tensor) -> Tensor:
    """Rows [G, n, D, F] times the block-diagonal matrix [G, B, M, M] of their group."""
    return torch.einsum("gndbm,gbmk->gndbk", r.unflatten(-1, blocks.shape[1:3]), blocks).flatten(-2)
