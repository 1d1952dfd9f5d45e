"""A detector that takes the users out of a slot one after another, strongest first."""

import copy
import math

import torch
from torch import Tensor

from torchura._core.checks import Array
from torchura._core.errors import TorchuraError
from torchura._core.tensors import full_precision, power, real_dtype
from torchura.detectors.detector import Detector
from torchura.detectors.estimate import Estimate
from torchura.detectors.pursuit.candidates import Candidates
from torchura.detectors.pursuit.fit import Choices, Fit, log_mean_exp
from torchura.detectors.safeguards import mismatch
from torchura.system.codebooks.codebook import Codebook
from torchura.system.codebooks.tapped import tapped
from torchura.system.scenario import Scenario
from torchura.system.users import Users

_SHORTLIST = (8, 256)  # the fewest and most rows that a round weighs exactly; in between it is an eighth of them
_DOUBT = (3, 30)  # by how much the screen may understate an LLR, with nothing chosen and with no freedom left
_NEAR_THE_BEST = 0.15  # a round takes every row whose LLR reaches this share of the best one's,
_OVERLAP = 0.5  # unless its signal correlates by this much with that of a better one
_FAINT = 50  # after a round whose best LLR is below this, the next choices are close calls,
_TOLERANCES = (0.3, 0.07)  # so the gains are then fitted to the second of these shares
_HYSTERESIS = 1.0  # of the LLR, between taking a choice and taking it back
_MOST_TRIES = 3  # for each candidate, so that no cycle of choices goes on
_TAKEN = -1e30  # the score of a candidate that is already in the fit
_MOST_COLUMNS = 2048  # a fit of more takes seconds


class MatchingPursuit(Detector):
    """Take the likeliest user out of the slot, and look again. From y [..., L, F] to an `Estimate`.

    A candidate is a codeword, a cell of timing offsets half a sample wide, and a gain g. Over the paths, the cell and
    the carrier errors, its signal has the covariance g·V Vᴴ. With Σ for the noise plus the candidates chosen so far,

        b = Vᴴ Σ⁻¹ y        Q = Vᴴ Σ⁻¹ V        log-likelihood ratio = g·bᴴ(I + gQ)⁻¹b − log det(I + gQ)

    A codeword's LLR is the logarithm of the mean ratio over its cells and over gains from −10 to 80 dB above the
    noise. Each round adds the best candidates, fits all gains again, and takes back any choice that the others have
    made needless. It ends when no LLR exceeds the MAP threshold. A codeword may be chosen at several delays.

    The noise of each antenna is measured along with the gains. So neither `noise_var` nor the scale of y or of the
    gains matters, and dead antennas are left out. It models `Delays.frequency_spread`, and takes antennas as
    uncorrelated and the noise as white, so a strong interferer can pass for users. Slots are decoded one by one in
    double precision, without gradients.

    On a flat channel it is close to the method of Marata, Ollila and Alves, "Activity Detection for Massive Random
    Access using Covariance-based Matching Pursuit", 2024. Choices are revised as in Tipping and Faul, "Fast Marginal
    Likelihood Maximisation for Sparse Bayesian Models", 2003.

    Args:
        scenario: Gives the delays, the activity, and how each location's gain divides among the radio units.
        codebook: S, of any kind.

    Example:
        >>> scenario = ura.Scenario([[1]], 0.1, 32, 16, antennas=8, noise_var=1e-3)
        >>> codebook = ura.QPSKCodebook(scenario)
        >>> y, _, active = ura.SlotDataset(scenario, codebook)[0]
        >>> ura.MatchingPursuit(scenario, codebook)(1000 * y).active(scenario).equal(active)
        True
    """

    _models_frequency_spread = True
    _needs_scale = False
    row_location: Tensor
    gain_shares: Tensor
    row_thresholds: Tensor

    def __init__(self, scenario: Scenario, codebook: Codebook) -> None:
        super().__init__(scenario, codebook)
        MatchingPursuit._derive(self)

    def _derive(self) -> None:
        scenario, device = self.scenario, self.codebook.device
        self.candidates = Candidates(scenario).to(device)
        buffers = {
            "row_location": scenario.row_location,
            "gain_shares": (scenario.gains / scenario.gains.amax(1, keepdim=True)).nan_to_num(),
            "row_thresholds": (-scenario.activity.logit()).clamp_min(_HYSTERESIS)[scenario.row_location],
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.to(device), persistent=False)

    def untrained(self, scenario: Scenario | None = None) -> "MatchingPursuit":
        """The same detector, for `scenario` or its own."""
        return MatchingPursuit(scenario or self.scenario, self.codebook)

    @torch.no_grad()
    def forward(self, y: Array) -> Estimate:
        """Decode y [..., L, F].

        `Estimate.x` is zero in the rows that were not chosen, and `r` adds the correlation of the residual to it.
        `effective_noise` is the measured noise over the codewords' energy. A slot with more users than can be fitted
        counts as `diverged`, and one with a tone or jammed symbols as `mismatched`.
        """
        y = self.received(y)
        operator = tapped(self.scenario, self.codebook)
        with full_precision(y), torch.inference_mode():
            slots = [self._decode(slot, operator) for slot in y.reshape(-1, *y.shape[-2:])]
        x, llr, r, noise, rounds, full, spike = (
            torch.stack(parts).reshape(y.shape[:-2] + parts[0].shape) for parts in zip(*slots, strict=True)
        )
        estimate = Estimate(x, llr, r, noise, diverged=full)
        estimate.steps = rounds
        if full.any():
            most = math.ceil(_MOST_COLUMNS / len(self.candidates.shares))
            self._warn_once(
                "full", f"MatchingPursuit stopped at {most} users in a slot; see estimate.diverged, or use AMP"
            )
        fits = torch.ones_like(spike)
        mismatch.flag(estimate, mismatch.Evidence(fits, fits, spike, fits))
        if self._checks_answers:
            self._warn_of_mismatch(estimate)
        return estimate

    @torch.no_grad()
    def users(self, estimate: Estimate) -> Users:
        """The timing offset that fits each codeword best, and a count of 1 where the default threshold is met."""
        if estimate.r is None or estimate.effective_noise is None:
            raise TorchuraError("users needs the whole estimate that this detector returned")
        scenario, candidates = self.scenario, self.candidates
        precision = estimate.effective_noise.rsqrt().nan_to_num(posinf=0)[..., None, None, :]
        taps = (estimate.r.unflatten(-1, (scenario.taps, -1)) * precision + 0j).unflatten(-1, (-1, scenario.antennas))
        own = candidates.pairs[1, : candidates.screened] == 0  # r holds no carrier errors
        weights = self.gain_shares[self.row_location, :, None] * own * candidates.shares[: candidates.screened].rsqrt()
        slots = taps.reshape(-1, 1, *taps.shape[-4:])
        profile = torch.stack(
            [(candidates.energies(each, self.row_location) * weights[:, None]).sum((2, 3)) for each in slots]
        )
        delay = _peak(profile, candidates.offsets).reshape(estimate.llr.shape)
        return Users(delay.to(estimate.llr.dtype), estimate.active(scenario).long())

    def _decode(self, y: Tensor, operator: Codebook) -> tuple[Tensor, ...]:
        """x, llr, r, the noise, the number of rounds, whether the fit is full, and `_spike`, for one slot [L, F]."""
        scenario, candidates = self.scenario, self.candidates
        by_unit = y.mT.to(torch.complex128).contiguous().unflatten(0, (-1, scenario.antennas))
        nobody = self._choices(self.row_location[:0], self.row_location[:0], by_unit.real.new_zeros(0))
        fit = Fit(candidates.to_domain(by_unit), scenario.length - len(candidates.edges), scenario.real, nobody)
        tries = self.row_location.new_zeros(self.codebook.size, len(candidates.offsets))
        rounds, chosen_llr = 0, nobody.log_share
        while True:
            rounds += 1
            residual = fit.residual()
            white = candidates.over_time((residual * fit.whitening[..., None]).flatten(0, 1))
            correlations = operator.adjoint((white.real if scenario.real else white).to(y.dtype))
            llr, shortlist = self._screen(fit, correlations.reshape(len(white), -1, scenario.taps, *by_unit.shape[:2]))
            log_ratios, coefficients = fit.weigh(shortlist, residual)
            exact = log_mean_exp(log_ratios) + shortlist.log_share
            passed = (exact > self.row_thresholds[shortlist.row]) & (tries[shortlist.row, shortlist.cell] < _MOST_TRIES)
            if not passed.any() or len(chosen_llr) * len(candidates.shares) >= _MOST_COLUMNS:
                break
            new = _distinct(shortlist._replace(gain=fit.levels[log_ratios.argmax(1)]), exact * passed, coefficients)
            tries[new.row, new.cell] += 1
            fit.add(new)
            chosen_llr = self._revise(fit, _TOLERANCES[bool(exact.max() < _FAINT)])

        # The screen is approximate, so only a row that was weighed exactly may pass the threshold.
        llr = llr.double().minimum(self.row_thresholds - _HYSTERESIS).index_copy(0, shortlist.row, exact)
        llr = self._with_chosen(llr, fit, chosen_llr).to(real_dtype(y))
        chosen, energy = fit.chosen, self.codebook.energy
        coefficients = fit.coefficients().unflatten(1, chosen.columns.shape[::2])
        taps = candidates.taps(coefficients, self.row_location[chosen.row], chosen.cell)
        x = y.new_zeros(self.codebook.size, scenario.columns)
        x.index_add_(0, chosen.row, (taps.real if scenario.real else taps).to(y.dtype)).mul_(energy.rsqrt())
        deviation = fit.whitening.reciprocal().nan_to_num(posinf=0).flatten().tile(scenario.taps).to(llr.dtype)
        r = x + correlations[0].reshape(x.shape) * (deviation / energy).to(llr.dtype)
        noise = (fit.noise().flatten() / energy.mean()).to(llr.dtype)
        return x, llr, r, noise, tries.new_tensor(rounds), passed.any(), _spike(white[0], fit).to(llr.dtype)

    def _with_chosen(self, llr: Tensor, fit: Fit, chosen_llr: Tensor) -> Tensor:
        """A chosen row's LLR compares the fit with and without all its cells, as each may stand in for another."""
        chosen_rows = fit.chosen.row
        llr = llr.scatter_reduce(0, chosen_rows, chosen_llr, "amax", include_self=False)
        rows, counts = chosen_rows.unique(return_counts=True)
        for row, count in zip(rows[counts > 1].tolist(), counts[counts > 1].tolist(), strict=True):
            without = copy.copy(fit)
            without.keep(chosen_rows != row)
            log_prior = -count * math.log(len(self.candidates.offsets) * len(fit.levels))
            llr[row] = llr[row].maximum(fit.log_likelihood() - without.log_likelihood() + log_prior)
        return llr

    def _screen(self, fit: Fit, correlations: Tensor) -> tuple[Tensor, Choices]:
        """Every row's LLR [N] with each Q taken as its mean, and the best cells of the most promising rows."""
        scenario, candidates = self.scenario, self.candidates
        energies = candidates.energies(correlations, self.row_location).flatten(2) / self.codebook.energy[..., None]
        gains, freedom = self.gain_shares[:, :, None, None] * fit.levels, fit.freedom()
        growth = 1 + gains * (freedom[:, None] * candidates.shares[: candidates.screened])[..., None]
        weights = ((0.5 if scenario.real else 1) * gains / growth).flatten(1, 2).to(energies.dtype)
        log_det = (fit.antennas[:, None, None] * growth.log()).sum((1, 2)).to(energies.dtype)
        location = self.row_location if scenario.locations > 1 else 0
        by_cell = log_mean_exp(energies @ weights[location] - log_det[location, None])
        by_cell[fit.chosen.row, fit.chosen.cell] = _TAKEN
        (best, cell), llr = by_cell.max(1), log_mean_exp(by_cell)
        # A user who holds much of a short slot's energy counts as noise here, which caps its score.
        margin = llr - self.row_thresholds.minimum(fit.dimensions * fit.antennas.max() / 8)
        margin, rows = margin.topk(min(max(len(llr) // 8, _SHORTLIST[0]), _SHORTLIST[1], len(llr)))
        doubt = _DOUBT[0] + _DOUBT[1] * (1 - freedom.min())
        rows = rows[margin > _NEAR_THE_BEST * margin[0].clamp_min(0) - doubt]
        # For a strong user the difference drowns in rounding, but it has these bounds.
        log_share = (llr - best)[rows].clamp(-math.log(len(candidates.offsets)), 0)
        return llr, self._choices(rows, cell[rows], log_share.double())

    def _revise(self, fit: Fit, tolerance: float) -> Tensor:
        """Fit the gains, and take back the needless choices, weakest first. Returns the LLR of each that stays."""
        while True:
            fit.settle(self.candidates.shares.double(), tolerance)
            llr = log_mean_exp(fit.reweigh()) + fit.chosen.log_share
            margin = llr - self.row_thresholds[fit.chosen.row]
            if not (margin < -_HYSTERESIS).any():
                return llr
            fit.keep(torch.arange(len(llr), device=llr.device) != margin.argmin())

    def _choices(self, rows: Tensor, cell: Tensor, log_share: Tensor) -> Choices:
        location, energy = self.row_location[rows], self.codebook.energy.flatten().expand(self.codebook.size)
        candidates = self.candidates
        if len(rows):
            codewords = (self.codebook.columns(rows) * energy[rows].rsqrt()).mT.to(torch.complex128)
            columns = candidates.columns(codewords, location, cell)
        else:  # an FFT refuses an empty batch
            shape = (0, candidates.travel.shape[1], len(candidates.shares), self.codebook.length)
            columns = log_share.new_zeros(shape, dtype=torch.complex128)
        return Choices(rows, cell, torch.ones_like(log_share), log_share, self.gain_shares[location].double(), columns)


def _distinct(shortlist: Choices, llr: Tensor, coefficients: Tensor) -> Choices:
    """Those candidates that are near the best, and explain another signal than any better one does."""
    llr, order = llr.sort(descending=True)
    order = order[llr >= _NEAR_THE_BEST * llr[0]]
    near = shortlist.take(order)
    if len(order) == 1:
        return near
    columns, fitted, shape = near.stacked(), coefficients[:, order].flatten(1, 2), near.columns.shape[::2]
    products = ((columns @ columns.mH) * (fitted @ fitted.mH)).view(-1, *shape, *shape).sum((0, 2, 4)).abs()
    norms = products.diagonal().sqrt()
    return near.take((~(products > _OVERLAP * norms * norms[:, None]).tril(-1).any(1)).nonzero()[:, 0])


def _spike(white: Tensor, fit: Fit) -> Tensor:
    """The power of the strongest symbol or tone in a whitened residual [L, F], if noise never has it; or else 1."""
    antennas, live = fit.antennas.sum().clamp_min(0.5), fit.whitening.count_nonzero().clamp_min(1)
    peak = power(torch.cat([white, torch.fft.fft(white, dim=0, norm="ortho")])).sum(1).max() / live
    return peak.where(peak > mismatch.peak_limit(antennas), 1)


def _peak(profile: Tensor, offsets: Tensor) -> Tensor:
    """Where a profile [..., C] over evenly spaced offsets [C] peaks, by a parabola through its three highest points."""
    if len(offsets) < 3:
        return offsets[profile.argmax(-1)]
    middle = profile.argmax(-1, keepdim=True).clamp(1, len(offsets) - 2)
    left, centre, right = (profile.gather(-1, middle + step) for step in (-1, 0, 1))
    bend = (2 * centre - left - right).clamp_min(torch.finfo(profile.dtype).tiny)
    return (offsets[middle] + (offsets[1] - offsets[0]) * ((right - left) / (2 * bend)).clamp(-1.5, 1.5))[..., 0]
