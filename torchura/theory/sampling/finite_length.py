"""The prediction at a finite code length: state evolution run on drawn slots, with no codebook and no decoding.

State evolution takes every slot to hold the mean number of users, with the mean energy. Here each slot has its own
users X, and so its own effective noise. With z unit noise, and χ the mean of L·M unit exponentials, AMP's recursion
at one radio unit is, starting from x̂ = 0:

    c    = χ (σ² + Σ_m e_m ‖x_m − x̂_m‖² / (L M))        what the detector measures
    c_n  = the same without row n                       a row's own error is no noise to it
    r_n  = x̂_n + e_n (x_n − x̂_n) + √(e_n c_n) z_n
    x̂_n ← η(r_n; c)

e_n is the energy of codeword n, times a factor of mean 1 for its chance overlap with the slot's other users. If the
denoiser takes a covariance, c is spread over directions as the detector expects; see `layers/covariance.py`.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchura._core.checks import whole
from torchura._core.memory import require_memory
from torchura._core.random import generator
from torchura._core.tensors import from_parts, power, row_energy
from torchura.system.channels.correlation import scale_blocks
from torchura.system.scenario import Scenario
from torchura.system.simulation.slots import draw_channels
from torchura.theory.decision import Rule
from torchura.theory.exact.modes import half
from torchura.theory.sampling.recursion import Progress, Recursion, scaled
from torchura.theory.sampling.sampled_prediction import SampledPrediction, Samples
from torchura.theory.sampling.strata import (
    Senders,
    choose_slots,
    draw_whole_items,
    independent_variance,
    systematic_variance,
    unit_power,
)

_SAMPLES = 2**17  # rows by default, which set an error rate of 1% to about 3%
_BUDGET = 3 * 2**23  # entries that pass through the denoisers by default, which takes about half a second
_DIRECTIONS_BUDGET = 6  # slots differ more where each has directions of its own, so it takes more of them
_WHOLE_SAMPLES, _WHOLE_BUDGET = 2**19, 2**25  # the same for whole slots, in which only the active rows can be missed
_LEAST_SLOTS, _MOST_SLOTS = 8, 512
_OVERDRAFT = 4  # the least slots may cost so many budgets; beyond that, the default is to do without
_GROUP_ENTRIES = 2**18  # of the slots that are iterated together, so that their arrays stay in the cache
_SHAPE_ENTRIES = 2**22  # the same where they share an estimate of the noise's correlation
_BYTES_PER_ENTRY, _BYTES_PER_ROW = 160, 100  # of a slot that is being iterated, and of one that is done
_SETTLED = 0.03  # a bound on what the iterations that are skipped would change; they do change far less
_OWN_STEPS = 2  # a row's feedback through e_n − 1 shrinks about eightfold in each
_LEFT_ERROR = 3.0  # times the noise; users near the threshold are weaker than this, and so start from nothing
_MOST_CROWDED = 0.8  # the variance of the overlap has a pole at 1, where the users fill all L dimensions


def affordable_rows(recursion: Recursion) -> int | None:
    """The default number of rows, or None if even the fewest slots would cost too much."""
    codewords = recursion.scenario.total_codewords
    budget = _BUDGET * (_DIRECTIONS_BUDGET if recursion.follows_errors else 1)
    slots = budget / (codewords * recursion.row_cost * (recursion.iterations + _OWN_STEPS + 2))
    if _OVERDRAFT * slots < _LEAST_SLOTS:
        return None
    return min(_SAMPLES, codewords * min(max(int(slots), _LEAST_SLOTS), _MOST_SLOTS))


def sample_finite(
    recursion: Recursion,
    rule: Rule,
    energies: Tensor | None,
    samples: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> SampledPrediction:
    """From slots with at least `samples` rows in all. `energies` [N] are those of the codewords, with None for 1."""
    if recursion.needs_whole_slots:
        return sample_whole_slots(recursion, rule, energies, samples, seed, progress, finite=True)
    scenario = recursion.scenario
    samples = (affordable_rows(recursion) or 1) if samples is None else whole("samples", samples)
    count = max(_LEAST_SLOTS, math.ceil(samples / scenario.total_codewords))
    size = scenario.total_codewords * (_BYTES_PER_ENTRY * scenario.columns + _BYTES_PER_ROW * count)
    require_memory(size, f"the finite-length prediction on {count:,} slots", "use fewer samples or codewords")
    rng = generator(seed, "monte_carlo", 0, 0)
    slots, weight, candidates = choose_slots(scenario, count, recursion.dtype, rng)
    entries = _GROUP_ENTRIES if recursion.block == 1 else _SHAPE_ENTRIES
    stride = math.ceil(count / max(1, entries // (scenario.total_codewords * scenario.columns)))
    # Each group takes slots of every load, so that its mean correlation and its settling stand for all.
    parts = []
    for first in range(stride):
        parts.append(_Group(recursion, slots[first::stride], energies, rng).run(weight[first::stride]))
        if progress is not None:
            progress((first + 1) / stride)
    by_load = torch.cat([torch.arange(first, count, stride) for first in range(stride)]).argsort()
    joined = Samples(*(part[by_load] for part in Samples.joined(parts)))
    return SampledPrediction(recursion.truth, joined, rule, partial(systematic_variance, candidates=candidates))


def sample_whole_slots(
    recursion: Recursion,
    rule: Rule,
    energies: Tensor | None,
    samples: int | None,
    seed: int,
    progress: Progress | None,
    *,
    finite: bool,
) -> SampledPrediction:
    """For rows that depend on each other. Whole slots or sequences are drawn, and each row keeps its state.

    Unless it is for the `finite` length, many slots share one effective noise, as they would in the limit.
    """
    scenario, length = recursion.scenario, recursion.scenario.sequence or 1
    rows = length * scenario.total_codewords
    if samples is None:
        samples = min(_WHOLE_SAMPLES, _WHOLE_BUDGET // (recursion.row_cost * recursion.iterations))
    count = max(_LEAST_SLOTS, math.ceil(whole("samples", max(samples, 1)) / rows))
    size = rows * (_BYTES_PER_ENTRY * scenario.columns + _BYTES_PER_ROW * count)
    require_memory(size, f"the prediction on {count * length:,} whole slots", "use fewer samples or codewords")
    rng, step = generator(seed, "monte_carlo", 0, 0), max(1, _GROUP_ENTRIES // (rows * scenario.columns))
    parts = []
    for start in range(0, count, step):
        slots = draw_whole_items(scenario, min(step, count - start), recursion.dtype, rng)
        parts.append(_Group(recursion, slots, energies, rng, finite=finite).run_whole(length))
        if progress is not None:
            progress(min(1, (start + step) / count))
    return SampledPrediction(recursion.truth, Samples.joined(parts), rule, independent_variance)


def gaussian_energies(scenario: Scenario) -> Tensor:
    """[N], as the codewords of a `GaussianCodebook` have them."""
    freedom = scenario.length * half(scenario)
    energies = torch.from_numpy(generator(0, "monte_carlo", 0, 1).gamma(freedom, size=scenario.total_codewords))
    return energies / energies.mean()


class _Last(NamedTuple):
    """Iteration t, the last of a `_Group`; and the effective noise and the MSE of all, [slots, T, ...]."""

    t: int
    x: Tensor
    r: Tensor
    mean: Tensor
    e: Tensor
    noise: Tensor
    covariance: Tensor
    noises: Tensor
    mse: Tensor


class _Group:
    """Slots that are iterated together, with all that is random in them. Rows are [slots, N, D·F]."""

    def __init__(
        self,
        recursion: Recursion,
        slots: list[Senders],
        energies: Tensor | None,
        rng: np.random.Generator,
        *,
        finite: bool = True,
    ) -> None:
        self.recursion, self.scenario, self.finite = recursion, recursion.scenario, finite
        scenario, location, count = self.scenario, self.scenario.row_location, len(slots)
        # A row that is idle in its slot gets a channel too, with which it is tried at the end.
        self.channels = (
            draw_channels(scenario, location.repeat(count), rng).to(recursion.dtype).unflatten(0, (count, -1))
        )
        self.active = torch.zeros(count, len(location), dtype=torch.bool)
        for index, slot in enumerate(slots):
            self.channels[index, slot.rows], self.active[index, slot.rows] = slot.channels, True

        def normal(*shape: int) -> Tensor:
            return torch.from_numpy(rng.standard_normal(shape, dtype=np.float32)).to(recursion.dtype.to_real())

        parts, freedom = 1 if scenario.real else 2, scenario.length * scenario.antennas * half(scenario)
        self.white = from_parts(normal(*self.channels.shape, parts) / math.sqrt(parts))
        self.overlap = normal(count, len(location), 1)
        self.chi = torch.from_numpy(rng.gamma(freedom, 1 / freedom, (count, scenario.radio_units)))
        self.energies = self.overlap.new_ones(1, 1) if energies is None else energies.to(self.overlap.dtype)[:, None]

    def _iterate(self, *, overlapping: bool) -> _Last:
        """With `overlapping`, the codewords' energies scatter by `_crowding`."""
        recursion, length = self.recursion, self.scenario.length
        x = scaled(self.channels, self.active[..., None])
        fed, e, noises, mse = -x, self.energies, [], []  # `fed` is the error that is fed back: x̂ − x, for AMP
        directions = None
        for t in range(recursion.iterations):
            covariance, noise = self._noise(fed, e, directions)
            offset = noise + scaled(fed, 1 - e)
            mean, _, jacobian = recursion.denoise(t, r := x + offset, covariance)
            error = mean - x
            noises.append(recursion.per_radio_unit(covariance))
            mse.append(row_energy(error.flatten(1)).double() / length)
            if t == recursion.iterations - 1 or recursion.has_settled(noises, _SETTLED):
                break
            fed = recursion.fed_back(error, offset, jacobian)
            if overlapping:
                e = self.energies * self._crowding(r, mean)
            directions = recursion.directions(t, covariance, jacobian)
        by_iteration = (recursion.by_iteration(noises, 1), recursion.by_iteration(mse, 1))
        return _Last(t, x, r, mean, e, noise, covariance, *by_iteration)

    def run_whole(self, length: int) -> Samples:
        """A run for each sequence of this `length`."""
        # With the scatter of the overlaps, these predictions were a tenth further from the measurements.
        t, x, r, mean, e, _, covariance, noises, mse = self._iterate(overlapping=False)
        llr = self._llr(t, r, mean, e, covariance) if self.finite else self.recursion.denoise(t, r, covariance).llr
        llr, error, active = (each.unflatten(0, (-1, length)) for each in (llr, row_energy(mean - x), self.active))
        power = row_energy(x.flatten(1)).double() / self.scenario.length
        means = (each.unflatten(0, (-1, length)).mean(1) for each in (noises, mse, power))
        both_states = (torch.stack([each, each], dim=1) for each in (llr, error))
        presence = torch.stack([~active, active], dim=1).double()
        return Samples._make([*means, *both_states, power.new_ones(len(llr)), presence])

    def run(self, weight: Tensor) -> Samples:
        """A run for each slot, with this `weight`."""
        recursion, length = self.recursion, self.scenario.length
        t, x, r, mean, e, noise, covariance, noises, mse = self._iterate(overlapping=True)
        error = mean - x

        # Each row is now tried in the state that it did not have, which gives N samples of both kinds.
        other = self.channels - x
        # A strong user would have been found in earlier iterations, so it starts with an error of the noise's size.
        left = _LEFT_ERROR * (row_energy(noise) / row_energy(other)).sqrt()
        found = (1 - left).nan_to_num(0).clamp_min(0) * (recursion.iterations > _OWN_STEPS)
        other_mean = scaled(other, found[..., None])
        for _ in range(min(_OWN_STEPS, recursion.iterations)):
            other_r = other + noise + scaled(other_mean - other, 1 - e)
            other_mean = recursion.denoise(t, other_r, covariance).mean
        llr, other_llr = self._llr(t, r, mean, e, covariance), self._llr(t, other_r, other_mean, e, covariance)
        return Samples(
            effective_noise=noises,
            mse=mse,
            power=row_energy(x.flatten(1)).double() / length,
            llr=self._by_state(llr, other_llr),
            error=self._by_state(row_energy(error), row_energy(other_mean - other)),
            weight=weight,
            # A user is more likely to be in a full slot.
            presence=torch.stack([(~self.active).sum(1), self.active.sum(1)], dim=1).double(),
        )

    def _noise(self, fed: Tensor, e: Tensor, directions: Tensor | None) -> tuple[Tensor, Tensor]:
        """The covariance that each slot's detector measures, and the noise √(e_n c_n) z_n of each row."""
        recursion, scenario = self.recursion, self.scenario
        if not self.finite:
            covariance = recursion.noise(recursion.moment(fed.flatten(0, 1)) / (len(fed) * scenario.length)).total
            return covariance.expand(len(fed), *covariance.shape), recursion.coloured(self.white, covariance)

        def at_antennas(values: Tensor) -> Tensor:
            return values.repeat_interleave(scenario.antennas, dim=-1)

        own = unit_power(scenario, fed).mul_(e)
        total = own.sum(1).double()
        if recursion.block == 1:
            moment = at_antennas(total)[..., None, None]
        else:
            # The few errors of one slot would each count in their own noise. Without `directions`, all share one shape.
            shape = recursion.moment(fed.flatten(0, 1)) if directions is None else directions
            moment = scale_blocks(shape, at_antennas(total / recursion.per_radio_unit(shape).clamp_min(1e-300)).sqrt())
        parts = recursion.noise(moment / scenario.length)
        covariance = scale_blocks(parts.total, at_antennas(self.chi).sqrt())
        interference, thermal = map(recursion.per_radio_unit, parts)
        interference, thermal = ((part / (interference + thermal)).to(own.dtype) for part in (interference, thermal))
        others = (1 - own / total.clamp_min(torch.finfo(own.dtype).tiny).to(own.dtype)[:, None]).clamp_min_(0)
        amplitude = torch.addcmul(thermal[:, None], others, interference[:, None]).mul_(e).sqrt_()
        return covariance, self._by_radio_unit(recursion.coloured(self.white, covariance), amplitude)

    def _crowding(self, r: Tensor, mean: Tensor) -> Tensor:
        """The factor [slots, N, 1] that a codeword's overlap with the other users puts on its energy.

        Those users absorb a part of the codeword. For random codewords that part scatters with the relative variance
        b / (1 − b) / L, where b is the sum of the rows' squared shrinkage, over L.
        """
        scenario = self.scenario
        shrinkage = (power(mean) / power(r)).nan_to_num_(0).clamp_max_(1)
        b = (shrinkage.sum((1, 2), keepdim=True) / (scenario.length * scenario.total_antennas)).clamp_max(_MOST_CROWDED)
        log_variance = (b / (1 - b) / (scenario.length * half(scenario))).log1p()
        return (self.overlap * log_variance.sqrt() - log_variance / 2).exp()

    def _llr(self, t: int, r: Tensor, mean: Tensor, e: Tensor, covariance: Tensor) -> Tensor:
        """What is left of a row is one of the L terms of the measured noise, so a large r raises its own yardstick."""
        scenario, c = self.scenario, self.recursion.per_radio_unit(covariance)
        excess = unit_power(scenario, r - mean) / (e * c.to(e.dtype)[:, None]) - scenario.taps
        yardstick = (1 + excess / (scenario.length + scenario.taps)).nan_to_num_(1)
        return self.recursion.denoise(t, self._by_radio_unit(r, yardstick.rsqrt()), covariance).llr

    def _by_radio_unit(self, rows: Tensor, factor: Tensor) -> Tensor:
        """The rows times a factor [slots, N, B]."""
        units = rows.unflatten(-1, (self.scenario.taps, self.scenario.radio_units, -1))
        return scaled(units, factor[..., None, :, None]).flatten(-3)

    def _by_state(self, own: Tensor, tried: Tensor) -> Tensor:
        """[slots, 2, 1, N], idle and then active, from each row's own state and the one it was tried in."""
        return torch.stack([tried.where(self.active, own), own.where(self.active, tried)], dim=1)[:, :, None]
