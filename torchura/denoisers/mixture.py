"""The posterior mean of a row that is zero or drawn from one of several Gaussians."""

import math
from functools import partial
from typing import Self

import torch
from torch import Tensor, nn

from torchura._core.checks import Array, as_tensor, whole
from torchura._core.random import generator, normal
from torchura._core.tensors import power, stored
from torchura.denoisers.contract import Denoised
from torchura.denoisers.location import LocationDenoiser
from torchura.denoisers.powers import Formula, IfActive, denoise_by_power, inverse, negligible
from torchura.system.channels.bank import ChannelBank
from torchura.system.scenario import Scenario

_MOST_COMPONENTS = 2**16
_INITIAL_SCATTER = 0.5  # in nepers: enough to tell the components apart, so that they can learn


class GaussianMixture(LocationDenoiser):
    """A learnable mixture of K gain profiles for each location, from r [..., N, F] to `Denoised`.

    Component k has the Bernoulli-Gaussian llr_k and shrinkage w_k. With π_k its posterior:

        llr = logsumexp_k(log weight_k + llr_k)        m = Σ_k π_k w_k        mean = m r
        ∂mean/∂r = m + (Σ_k π_k w_k² − m²) |r|²/c

    Vila and Schniter use such a prior in "Expectation-Maximization Gaussian-Mixture Approximate Message Passing", 2013.

    Args:
        scenario: Gives the activity, and the gains about which the components start. A zero gain stays zero.
        components: K. With one, it starts as `BernoulliGaussian`.
        seed: For the starting scatter and for `fit`.

    Example:
        >>> ura.GaussianMixture(ura.scenarios.wyner(), components=3).gains.shape
        torch.Size([2, 3, 2])
    """

    prior_gains: Tensor
    _built_in = True
    _needs_only_powers = True
    _fits_channels = True  # training may start it from `fit`

    def __init__(self, scenario: Scenario, components: int = 64, *, seed: int = 0) -> None:
        super().__init__(scenario, learnable=True)
        self.components, self.seed = whole("components", components, maximum=_MOST_COMPONENTS), whole("seed", seed, 0)
        self.width = self.components
        shape = (scenario.locations, self.components, scenario.radio_units)
        scatter = _INITIAL_SCATTER * normal(generator(seed, "weights"), shape, real=True)
        self.register_buffer("prior_gains", self.scenario.gains.clone())
        self.log_gain_shift = nn.Parameter((scatter - scatter.mean(1, keepdim=True)).to(torch.get_default_dtype()))
        self.logits = nn.Parameter(torch.zeros(shape[:2]))

    @property
    def gains(self) -> Tensor:
        """[U, K, B], the gains of each component."""
        return self.prior_gains[:, None] * self.log_gain_shift.exp()

    @property
    def weights(self) -> Tensor:
        """[U, K], the probability of each component."""
        return self.logits.softmax(-1)

    def denoise_groups(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor) -> Denoised:
        """See `LocationDenoiser`."""
        return denoise_by_power(self._formula(location, c.dtype), r, c, log_odds)

    def _formula(self, location: Tensor, precision: torch.dtype) -> Formula:
        gains = self.by_column(self.gains[location].to(precision), location)
        log_weights = self.weights.clamp_min(torch.finfo(self.logits.dtype).tiny).log()[location].to(precision)
        return partial(_mixture, gains, log_weights)

    @torch.no_grad()
    def fit(self, vectors: Array, location: Array | None = None, *, rounds: int = 40) -> Self:
        """Fit the gains and weights to channel samples by expectation-maximisation, in place.

        Args:
            vectors: Noiseless channels of active users: [U, S, F], or [S, F] as for a `ChannelBank`. With delays
                they may have a column for each tap.
            location: [S], the location of each of [S, F] vectors.
            rounds: How many EM steps to take.
        """
        scenario, vectors = self.scenario, as_tensor("vectors", vectors)
        if scenario.taps > 1 and vectors.shape[-1:] == (scenario.columns,):  # a gain is the power of all taps
            vectors = torch.linalg.vector_norm(vectors.unflatten(-1, (scenario.taps, -1)), dim=-2)
        bank = ChannelBank(vectors, location)
        bank.check(scenario)
        powers, present = _padded_powers(bank, scenario)
        shape = scenario.antennas * (0.5 if scenario.real else 1.0)
        floor = 1e-9 * powers.amax((1, 2), keepdim=True).clamp_min(1e-290)

        uniform = torch.from_numpy(generator(self.seed, "fit").random((len(powers), self.components)))
        seeds = (uniform * present.sum(1)).long()
        typical = (((powers + floor).log() * present).sum(1, keepdim=True) / present.sum(1, keepdim=True)).exp()
        gains = (powers.take_along_dim(seeds[..., None], dim=1) * typical).sqrt() + floor
        log_weights = torch.zeros(gains.shape[:2], dtype=torch.float64)
        for _ in range(whole("rounds", rounds)):
            scores = (log_weights - shape * gains.log().sum(-1))[:, None] - powers @ (shape / gains).mT
            share = scores.softmax(-1) * present
            counts = share.sum(1) + 1e-3  # an abandoned component keeps its gains, at a weight near zero
            gains = (share.mT @ powers + 1e-3 * gains) / counts[..., None] + floor
            log_weights = (counts / counts.sum(1, keepdim=True)).log()

        prior = self.prior_gains.cpu()[:, None]
        self.log_gain_shift.copy_(torch.where(prior > 0, (gains / prior).log(), 0))
        self.logits.copy_(log_weights.expand_as(self.logits))
        return self


def _mixture(gains: Tensor, log_weights: Tensor, power: Tensor, c: Tensor, count: Tensor | float) -> IfActive:
    """The `Formula` for components with the gains [G, K, C] and the weights [G, K]."""
    precision = inverse(c)
    snr = power * precision
    if c.shape[-1] == 1:
        by_group = _moments(gains, log_weights, snr.transpose(-3, -2), precision.transpose(-3, -2), count)
        moments = by_group.transpose(-3, -2)
    else:  # a row with a noise of its own is a group of one
        snr_by_row, precision_by_row = (each.movedim(-3, -1).unsqueeze(-1) for each in (snr, precision))
        by_row = _moments(gains[:, None], log_weights[:, None], snr_by_row, precision_by_row, count)
        moments = by_row.squeeze(-1).movedim(-1, -3)
    columns = power.shape[-3]
    log_total, loss, loss_square = moments.split([1, columns, columns], dim=-3)
    w = 1 - loss
    variance = torch.addcmul(loss_square, loss, loss, value=-1)
    llr = log_total + count * snr.sum(-3, keepdim=True)
    return IfActive(llr, w, snr * w, snr * (variance / w.clamp_min(torch.finfo(w.dtype).eps)))


def _moments(gains: Tensor, log_weights: Tensor, snr: Tensor, precision: Tensor, count: Tensor | float) -> Tensor:
    """[..., 1 + 2C, n]: the log of the sum over components, and the posterior means of 1 − w and of its square.

    `snr` is [..., C, n], and `precision` is [..., C, 1].
    """
    # Components are compared through 1 − w, which keeps its precision at high SNR where w is 1.
    loss = stored(1 / (1 + gains * precision.mT))
    offset = stored(log_weights + count * loss.log().sum(-1))
    scores = offset[..., None] - (count * loss) @ stored(snr)

    # One exponential and one product give the sum over components and both moments.
    top = scores.detach().amax(-2, keepdim=True)
    share = (scores - top).clamp_min(math.log(negligible(snr.dtype))).exp()
    sums = torch.cat([torch.ones_like(loss[..., :1]), loss, loss.square()], dim=-1).mT @ share
    total, moments = sums.split([1, sums.shape[-2] - 1], dim=-2)
    return torch.cat([top + total.log(), moments / total], dim=-2)


def _padded_powers(bank: ChannelBank, scenario: Scenario) -> tuple[Tensor, Tensor]:
    """The samples' powers at each radio unit, [U or 1, S, B], and which of them exist, [U or 1, S, 1]."""
    powers = power(bank.vectors).unflatten(1, (-1, scenario.antennas)).mean(2)
    counts = torch.tensor([len(powers)]) if bank.location is None else bank.location.bincount()
    present = torch.arange(int(counts.max())) < counts[:, None]
    padded = powers.new_zeros(*present.shape, scenario.radio_units)
    padded[present] = powers
    return padded, present[..., None]
