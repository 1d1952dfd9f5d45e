"""The Bayes denoiser of a scenario's true channel."""

import math
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor, nn

from torchura._core.blocks import block_diagonal, diagonal_blocks
from torchura._core.checks import whole
from torchura._core.errors import warn
from torchura._core.tensors import from_parts, full_precision, has_values, power, readable, to_parts
from torchura.denoisers.contract import Denoised, Form
from torchura.denoisers.correlated import Eigenmodes, rotated
from torchura.denoisers.location import LocationDenoiser, grouped_prior
from torchura.denoisers.matched.component_fit import ComponentFit, Fit, of_groups
from torchura.denoisers.matched.components import mixture_of
from torchura.denoisers.powers import flushed_factor, half, inverse
from torchura.system.channels.moments import is_correlated, is_gaussian
from torchura.system.scenario import Scenario, same_taps
from torchura.system.users import Users

_CHUNK_ENTRIES = 2**20  # of the largest intermediate array on a CPU, so that it stays in the cache
_MORE_USERS = math.log(1000)  # chance alone favours one more user so strongly at most once in 1000 codewords


class MatchedDenoiser(LocationDenoiser):
    """The posterior mean under the scenario's true channel, from r [..., N, D·F] to `Denoised`. It needs no training.

    Given a codeword's users, with their timing offsets, positions and shadowing, its channel is Gaussian. So the
    channel is a mixture, with one covariance Σ_j for each such case j. With π_j its posterior and c the noise:

        W_j = Σ_j (Σ_j + c)⁻¹        llr_j = rᴴ W_j r / c − log|1 + Σ_j / c|
        llr = logsumexp_j(log weight_j + llr_j)        mean = Σ_j π_j W_j r

    The same posterior says who sent a codeword; see `users`. The taps of an antenna are denoised together if they
    lie off the grid, and so are correlated antennas of equal noise: they share their mean slope. A line of sight is
    treated as Gaussian. For a `ChannelBank` or a `Channel` of your own, the gains are fitted to samples. For mixtures
    in AMP, see Vila and Schniter, "Expectation-maximization Gaussian-mixture approximate message passing" (2013).

    Args:
        scenario: The true network, with its channel and its delays.
        components: For each location, how many positions stand for spread users, and at most how many draws
            for collisions. Timing offsets are half a sample apart whatever this is.
        seed: For those draws.

    Example:
        >>> scenario = ura.scenarios.wyner(length=64, codewords=4, channel=ura.Fading(collisions=True))
        >>> r = torch.tensor([0, 0.8, 0, 0, 0, 0, 4, 0], dtype=torch.complex64)[:, None].expand(8, 4)
        >>> ura.MatchedDenoiser(scenario).users(r, torch.full([4], 0.01)).count
        tensor([0, 1, 0, 0, 0, 0, 3, 0])
    """

    antenna_modes: Tensor | None
    places: Tensor | None
    _built_in = True
    _warned_of_counts = False

    def __init__(self, scenario: Scenario, components: int = 256, *, seed: int = 0) -> None:
        super().__init__(scenario, learnable=False)
        scenario = self.scenario
        self.components, self.seed = whole("components", components), whole("seed", seed, 0)
        strengths = self.get_buffer("_strengths")
        mixture = mixture_of(scenario, self.components, self.seed)
        fits = [ComponentFit(scenario, each, strengths) for each in mixture]
        self.by_count = nn.ModuleList(fits)
        self._row_width, self._group_width = sum(fit.row_width for fit in fits), sum(fit.group_width for fit in fits)
        self.width = self._row_width + self._group_width // self._rows_in_a_group()
        self._taps, self._joint_taps = scenario.taps, mixture[0].vectors is not None
        places = None if scenario.geometry is None else scenario.geometry.locations.detach().clone()
        self.register_buffer("places", places, persistent=False)

    def _derive(self) -> None:
        """The eigenvalues [U, F] and eigenvectors [U, B, M, M, parts] of each radio unit's correlation, if any."""
        super()._derive()
        scenario, values, modes = self.scenario, torch.ones(1, 1), None
        if is_correlated(scenario):
            blocks = diagonal_blocks(scenario.channel.antenna_correlation(scenario), scenario.antennas).flatten(1, 2)
            values, vectors = torch.linalg.eigh(blocks)
            modes = to_parts(vectors).contiguous().to(self.prior_log_odds)
        self.register_buffer("_strengths", values.clamp_min(0).flatten(1).to(self.prior_log_odds), persistent=False)
        self.register_buffer("antenna_modes", modes, persistent=False)

    def _block_sizes(self) -> tuple[int, ...]:
        if self.antenna_modes is not None:
            return self.scenario.antennas, self.scenario.total_antennas
        return () if self._joint_taps else super()._block_sizes()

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
        modes, scale, (mean, llr, slope) = self._in_pieces(self._denoise_piece, r, c, location, log_odds)
        mean, slope = mean.flatten(-2) * scale, slope.flatten(-2)
        return Denoised(mean, llr, slope) if modes is None else modes.at_antennas(mean, llr, slope)

    def denoise_with_blocks(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor, block: int) -> Denoised:
        """With correlated antennas, the blocks leave out the terms between eigenmodes, whose mean is zero."""
        if self.antenna_modes is None:
            return super().denoise_with_blocks(r, c, location, log_odds, block)
        modes, scale, (mean, llr, slope) = self._in_pieces(self._denoise_piece, r, c, location, log_odds)
        assert modes is not None
        slope = slope.flatten(-2) if modes.forth.shape[-4] > 1 else slope.flatten(-2).sum(-2, keepdim=True)
        blocks = ((modes.forth * slope.unflatten(-1, (-1, 1, self.scenario.antennas))) @ modes.back).sum((-5, -4))
        if block > self.scenario.antennas:
            blocks = block_diagonal(blocks.unflatten(-3, (self._taps, -1)))
        return Denoised(rotated(mean.flatten(-2) * scale, modes.back), llr, blocks)

    @torch.no_grad()
    def users(self, r: Tensor, noise_var: Tensor, *, log_odds: Tensor | None = None) -> Users:
        """Who sent each codeword, from r [..., N, D·F] and its noise, [..., D·F] or one for each row.

        The delay and the position are posterior means, given that the codeword was sent. The count is the most
        probable one, and 0 for a codeword that was more probably idle, under the prior `log_odds` [..., N] if given.
        A warning says, once, if a codeword seems to have more users than the channel allows.
        """
        form: Form = "row" if noise_var.shape == r.shape else "antenna"
        grouped, c, location, assumed = self.group(r, noise_var, form, None, None)
        log_odds = grouped_prior(log_odds, assumed, grouped)
        with full_precision(r):
            *_, (delay, count, position, crowded) = self._in_pieces(self._label_piece, grouped, c, location, log_odds)
        if not self._warned_of_counts and has_values(crowded) and crowded.any():
            self._warned_of_counts = True
            warn(
                f"{int(crowded.sum())} codewords are too strong for {len(self.by_count)} users, the most that the "
                "channel allows, so their counts are too low; state Fading(max_users=...) or Fading(count_law=...)"
            )
        return Users(delay.flatten(-2), count.flatten(-2), None if self.places is None else position.flatten(-3, -2))

    def _in_pieces(
        self, work: Callable[..., tuple[Tensor, ...]], r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor
    ) -> tuple[Eigenmodes | None, Tensor, list[Tensor]]:
        """Whiten the rows, and `work` on a few groups at a time: the modes, the noise's deviation, and the results.

        `work` gets rows [G, n, D, F], their precision [G, 1, D or 1, F], location [G] and log odds [G, n].
        """
        taps, modes = self._taps, None
        if self._joint_taps:
            c = c.unflatten(-1, (taps, -1)).mean(-2).tile(taps)
        precision = inverse(c)
        if self.antenna_modes is not None:
            values = of_groups(self.get_buffer("_strengths"), location, r).tile(taps)
            vectors = from_parts(of_groups(self.antenna_modes, location, r)).to(r.dtype).tile(taps, 1, 1)
            modes = Eigenmodes(values[:, None], vectors[:, None], c)
            r, c, precision = rotated(r, modes.forth), modes.noise, modes.strength * inverse(modes.noise)
        rows = r.shape[-2] if c.shape[-2] == 1 else 1  # rows with a noise of their own are groups of their own
        groups, columns = (*r.shape[:-2], r.shape[-2] // rows), (taps, r.shape[-1] // taps)
        parts = (
            (r * inverse(c.sqrt())).reshape(-1, rows, *columns),
            precision.expand(*groups, -1).reshape(-1, 1, *columns)[:, :, : 1 if self._joint_taps else taps],
            location[:, None].expand(groups).flatten(),
            log_odds.expand(r.shape[:-1]).reshape(-1, rows),
        )
        if readable(r):
            size = max(1, _CHUNK_ENTRIES // (rows * self._row_width + self._group_width))
            pieces = zip(*map(work, *(part.split(size) for part in parts)), strict=True)
            results = [torch.cat(each) for each in pieces]
        else:
            results = list(work(*parts))
        return modes, c.sqrt(), [each.reshape(*r.shape[:-1], *each.shape[2:]) for each in results]

    def _label_piece(self, white: Tensor, precision: Tensor, location: Tensor, log_odds: Tensor) -> tuple[Tensor, ...]:
        parts, llr = self._posterior(white, precision, location)
        delay = torch.zeros_like(llr)
        position = delay[..., None] if self.places is None else delay[..., None] + self.places[location, None].to(llr)
        for components, fit, share in parts:
            delay = delay + components.mean_delay(share, location)
            position = position + components.mean_displacement(fit, share, location)
        count = (torch.stack([share.sum(-2) for *_, share in parts]).argmax(0) + 1) * (llr + log_odds > 0)
        crowded = (count == len(parts)) & (count > 1)
        if len(parts) > 1:  # the components for the most users, against the same with the power of one more
            components, fit, _ = parts[-1]
            more = components(white, precision * (1 + 1 / len(parts)), location)
            crowded &= more.score.logsumexp(-2) - fit.score.logsumexp(-2) > _MORE_USERS
        return delay, count, position, crowded

    def _denoise_piece(
        self, white: Tensor, precision: Tensor, location: Tensor, log_odds: Tensor
    ) -> tuple[Tensor, ...]:
        parts, llr = self._posterior(white, precision, location)
        active = flushed_factor(torch.sigmoid(llr + log_odds))[..., None, None]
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
        return mean, llr, slope

    def _posterior(
        self, white: Tensor, precision: Tensor, location: Tensor
    ) -> tuple[list[tuple[ComponentFit, Fit, Tensor]], Tensor]:
        """For each number of users its components, their fit and each state's probability if active; and the LLR."""
        by_count = cast(list[ComponentFit], list(self.by_count))
        fits = [components(white, precision, location) for components in by_count]
        scores = torch.cat([fit.score for fit in fits], dim=-2)
        llr = scores.logsumexp(-2)
        if not self._joint_taps:
            llr = llr + power(white).sum((-2, -1)) * half(white)
        shares = flushed_factor(scores.softmax(-2)).split([fit.score.shape[-2] for fit in fits], dim=-2)
        return list(zip(by_count, fits, shares, strict=True)), llr
