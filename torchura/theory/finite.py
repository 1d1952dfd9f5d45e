"""The prediction at a finite code length: state evolution run on drawn slots, with no codebook and no decoding.

State evolution takes every slot to hold the mean number of users, with the mean energy. Here each slot has its own
users X, and so its own effective noise. With e_n the energy of codeword n, z unit noise, and χ_b the mean of L·M
unit exponentials, AMP's recursion at radio unit b is, starting from x̂ = 0:

    c    = χ (σ² + Σ_m e_m ‖x_m − x̂_m‖² / (L M))          what the detector measures
    c_n  = the same without row n                         a row's own error is no noise to it
    r_n  = x̂_n + e_n (x_n − x̂_n) + √(e_n c_n) z_n
    x̂_n ← η(r_n; c)
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchura._core.checks import whole
from torchura._core.memory import require_memory
from torchura._core.random import generator
from torchura._core.tensors import from_parts, row_energy
from torchura.system.correlation import scale_blocks
from torchura.system.scenario import Scenario
from torchura.system.slots import draw_channels
from torchura.theory.decision import Rule
from torchura.theory.modes import half
from torchura.theory.prediction import Prediction
from torchura.theory.recursion import Progress, Recursion, scaled
from torchura.theory.samples import SampledPrediction, Samples

_SAMPLES = 2**17  # rows by default, which set an error rate of 1% to about 3%
_BUDGET = 2**25  # entries that pass through the denoisers by default, which takes about half a second
_LEAST_SLOTS, _MOST_SLOTS = 8, 2048
_OVERDRAFT = 3  # the least slots may cost so many budgets; beyond that, the default is to do without
_CANDIDATES = 8  # slots drawn for each that is kept
_GROUP_ENTRIES = 2**18  # of the slots that are iterated together, so that their arrays stay in the cache
_SHAPE_ENTRIES = 2**22  # the same where they share an estimate of the noise's correlation
_SETTLED = 2e-3  # a mean relative change in c below this ends the recursion, if all layers are alike
_OWN_STEPS = 3  # a row's feedback through e_n − 1 shrinks about eightfold in each


class _Slot(NamedTuple):
    """The active rows [K] of a slot, and their channels [K, D·F]."""

    rows: Tensor
    channels: Tensor


def affordable_rows(recursion: Recursion) -> int | None:
    """The default number of rows, or None if even the fewest slots would cost too much."""
    codewords = recursion.scenario.total_codewords
    slots = _BUDGET / (codewords * recursion.row_cost * (recursion.iterations + _OWN_STEPS))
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
) -> Prediction:
    """From slots with at least `samples` rows in all. `energies` [N] are the e_n, with None for 1."""
    scenario = recursion.scenario
    samples = whole("samples", affordable_rows(recursion) or 1 if samples is None else samples)
    count = max(_LEAST_SLOTS, math.ceil(samples / scenario.total_codewords))
    size = scenario.total_codewords * (160 * scenario.columns + 100 * count)
    require_memory(size, f"the finite-length prediction on {count:,} slots", "use fewer samples or codewords")
    rng = generator(seed, "monte_carlo", 0, 0)
    entries = _GROUP_ENTRIES if recursion.block == 1 else _SHAPE_ENTRIES
    group = max(1, entries // (scenario.total_codewords * scenario.columns))
    slots, weight = _typical_slots(scenario, count, recursion.dtype, rng)
    # Each group takes slots of every load, so that its mean correlation stands for all.
    order = torch.arange(count).remainder(math.ceil(count / group)).argsort(stable=True)
    parts = []
    for number, members in enumerate(groups := order.tensor_split(math.ceil(count / group))):
        parts.append(_run(recursion, [slots[index] for index in members], weight[members], energies, rng))
        if progress is not None:
            progress((number + 1) / len(groups))
    by_load = Samples(*(part[order.argsort()] for part in Samples.joined(parts)))
    return SampledPrediction(recursion.truth, by_load, rule, _systematic_variance)


def gaussian_energies(scenario: Scenario) -> Tensor:
    """[N], as the codewords of a `GaussianCodebook` have them."""
    freedom = scenario.length * half(scenario)
    energies = torch.from_numpy(generator(0, "monte_carlo", 0, 1).gamma(freedom, size=scenario.total_codewords))
    return energies / energies.mean()


def _typical_slots(
    scenario: Scenario, count: int, dtype: torch.dtype, rng: np.random.Generator
) -> tuple[list[_Slot], Tensor]:
    """Slots in the order of their load, and their weights [count].

    Drawing a slot's users costs little beside iterating on it. So many are drawn, and those kept are evenly spaced
    in load. Slots of great energy cause most of the error; they are kept more often, and weigh less.
    """
    location = scenario.row_location
    activity, mean_power = scenario.activity[location].numpy(), scenario.received_power
    candidates: list[_Slot] = []
    loads, energies = [], []
    step = max(1, _SHAPE_ENTRIES // (len(location) * scenario.columns))
    for start in range(0, count * _CANDIDATES, step):
        active = rng.random((min(step, count * _CANDIDATES - start), len(location))) < activity
        slot, rows = map(torch.from_numpy, active.nonzero())
        channels, sizes = draw_channels(scenario, location[rows], rng).to(dtype), active.sum(1).tolist()
        candidates += map(_Slot, rows.split(sizes), channels.split(sizes))
        power = _unit_power(scenario, channels).double() / mean_power
        totals = power.new_zeros(len(active), power.shape[1]).index_add_(0, slot, power)
        loads.append(power.new_zeros(len(active)).index_add_(0, slot, power.log1p().sum(1)))
        energies.append((scenario.noise_var / mean_power + totals / scenario.length).square().mean(1))
    order = torch.cat(loads).argsort(stable=True)
    energy = torch.cat(energies)[order]
    appeal = (1 + energy / energy.median().clamp_min(1e-300)).clamp_max(2 * _CANDIDATES)
    marks = (torch.arange(count) + 0.5) / count * appeal.sum()
    kept = torch.searchsorted(appeal.cumsum(0), marks)
    return [candidates[index] for index in order[kept]], 1 / appeal[kept]


def _run(
    recursion: Recursion, slots: list[_Slot], weight: Tensor, energies: Tensor | None, rng: np.random.Generator
) -> Samples:
    scenario, dtype = recursion.scenario, recursion.dtype
    count, location, length = len(slots), scenario.row_location, scenario.length
    # A row that is idle in its slot gets a channel too, with which it is tried at the end.
    channels = draw_channels(scenario, location.repeat(count), rng).to(dtype).unflatten(0, (count, -1))
    active = torch.zeros(count, len(location), 1, dtype=torch.bool)
    for index, slot in enumerate(slots):
        channels[index, slot.rows], active[index, slot.rows] = slot.channels, True
    x = scaled(channels, active)
    white = _white_noise(rng, x)
    freedom = length * scenario.antennas * half(scenario)
    chi = torch.from_numpy(rng.gamma(freedom, 1 / freedom, (count, scenario.radio_units)))
    e = None if energies is None else energies.to(x.real.dtype)[:, None]

    def disturbed(noise: Tensor, fed: Tensor) -> Tensor:
        """r − x, given the error x̂ − x that was fed back."""
        return noise if e is None else torch.addcmul(noise, fed, (1 - e).to(dtype))

    fed, noises, mse = -x, [], []
    alike = _layers_are_alike(recursion)
    for t in range(recursion.iterations):
        covariance, noise = _slot_noise(recursion, fed, e, chi, white)
        offset = disturbed(noise, fed)
        mean, llr = recursion.denoise(t, x + offset, covariance)
        error = mean - x
        fed = recursion.fed_back(error, offset)
        noises.append(recursion.per_radio_unit(covariance))
        mse.append(row_energy(error.flatten(1)).double() / length)
        if alike and t and (noises[-1] / noises[-2] - 1).abs().mean() < _SETTLED:
            break

    # Each row is now tried in the state that it did not have, which gives N samples of both kinds.
    other = channels - x
    other_error = -other
    for _ in range(1 if e is None else min(_OWN_STEPS, recursion.iterations)):
        other_mean, other_llr = recursion.denoise(t, other + disturbed(noise, other_error), covariance)
        other_error = other_mean - other

    def by_state(own: Tensor, tried: Tensor) -> Tensor:
        return torch.stack([tried.where(active[..., 0], own), own.where(active[..., 0], tried)], dim=1)[:, :, None]

    def by_iteration(values: list[Tensor]) -> Tensor:
        return torch.stack(values + values[-1:] * (recursion.iterations - len(values)), dim=1)

    power = row_energy(x.flatten(1)).double() / length
    errors = by_state(row_energy(error), row_energy(other_error))
    return Samples(by_iteration(noises), by_iteration(mse), power, by_state(llr, other_llr), errors, weight)


def _slot_noise(
    recursion: Recursion, fed: Tensor, e: Tensor | None, chi: Tensor, white: Tensor
) -> tuple[Tensor, Tensor]:
    """The covariance that each slot's detector measures, and the noise √(e_n c_n) z_n of each row."""
    scenario = recursion.scenario
    own = _unit_power(scenario, fed) if e is None else _unit_power(scenario, fed).mul_(e)
    total = own.sum(1).double()

    def at_antennas(values: Tensor) -> Tensor:
        return values.repeat_interleave(scenario.antennas, dim=-1)

    if recursion.block == 1:
        moment = at_antennas(total)[..., None, None]
    else:
        # The few rows of one slot show correlations that its noise does not have. So all slots share one shape.
        shape = recursion.moment(fed.flatten(0, 1))
        moment = scale_blocks(shape, at_antennas(total / recursion.per_radio_unit(shape).clamp_min(1e-300)).sqrt())
    parts = recursion.noise(moment / scenario.length)
    covariance = scale_blocks(parts.total, at_antennas(chi).sqrt())
    interference, thermal = map(recursion.per_radio_unit, parts)
    others = (1 - own / total.clamp_min(torch.finfo(own.dtype).tiny).to(own.dtype)[:, None]).clamp_min_(0)
    level, floor = ((part / (interference + thermal)).to(own.dtype)[:, None] for part in (interference, thermal))
    share = torch.addcmul(floor, others, level)
    amplitude = (share if e is None else share.mul_(e)).sqrt_()
    noise = recursion.coloured(white, covariance).unflatten(-1, (scenario.taps, scenario.radio_units, -1))
    return covariance, scaled(noise, amplitude[..., None, :, None]).flatten(-3)


def _unit_power(scenario: Scenario, rows: Tensor) -> Tensor:
    """[..., B], the energy of rows [..., D·F] at one antenna of each radio unit."""
    power = row_energy(rows.unflatten(-1, (scenario.taps, scenario.radio_units, scenario.antennas)))
    return (power.sum(-2) if scenario.taps > 1 else power.squeeze(-2)) / scenario.antennas


def _white_noise(rng: np.random.Generator, like: Tensor) -> Tensor:
    parts = 2 if like.is_complex() else 1
    values = torch.from_numpy(rng.standard_normal((*like.shape, parts), dtype=np.float32)) / math.sqrt(parts)
    return from_parts(values).to(like.dtype)


def _layers_are_alike(recursion: Recursion) -> bool:
    evolution = recursion.evolution
    same_noise = evolution.noise_schedule is None and len(set(evolution.noise_scales or [1])) == 1
    return same_noise and len(set(evolution.denoisers)) == 1


def _systematic_variance(terms: Tensor) -> Tensor:
    """The scatter between neighbours in load, and what the finite number of candidates adds."""
    return len(terms) * (terms.diff(dim=0).square().mean(0) / 2 + terms.var(0) / _CANDIDATES)
