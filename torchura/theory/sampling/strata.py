"""Choosing a few slots that stand for all.

Drawing a slot's users costs little beside iterating on it. So many candidates are drawn, and those kept are evenly
spaced in load. Slots of great energy cause most of the error; they are kept more often, and weigh less.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchura._core.tensors import row_energy
from torchura.system.scenario import Scenario
from torchura.system.simulation.slots import draw_channels
from torchura.system.traffic import checked_activity

# Candidates for each slot that is kept. Where a rare user is very strong, it takes the larger number to meet some.
_CANDIDATES, _MOST_CANDIDATES = 8, 48
_DRAW_BUDGET = 3 * 2**22  # channel entries up to which that larger number is drawn; about half a second
_HEAVY_TAIL = 10.0  # the largest squared energy over the median; Rayleigh fading stays below this
_BLOCK_ENTRIES = 2**22


class Senders(NamedTuple):
    """The active rows [K] of a slot, and their channels [K, D·F]."""

    rows: Tensor
    channels: Tensor


def choose_slots(
    scenario: Scenario, count: int, dtype: torch.dtype, rng: np.random.Generator
) -> tuple[list[Senders], Tensor, float]:
    """`count` slots in the order of their load, their weights, and how many candidates there were for each."""
    slots, load, energy = _draw(scenario, count * _CANDIDATES, dtype, rng)
    entries = max(1, sum(slot.channels.numel() for slot in slots)) / len(slots)
    more = int(min(count * _MOST_CANDIDATES, _DRAW_BUDGET / entries)) - len(slots)
    if more > 0 and energy.max() > _HEAVY_TAIL * energy.median():
        more_slots, more_load, more_energy = _draw(scenario, more, dtype, rng)
        slots, load, energy = slots + more_slots, torch.cat([load, more_load]), torch.cat([energy, more_energy])
    candidates = len(slots) / count
    # At this bound a slot is about sure to be kept, so more appeal would only repeat it.
    appeal = (1 + (energy / energy.median().clamp_min(1e-300)).square()).clamp_max(2 * candidates)
    # The few slots of great energy differ more by that than by their load, so they come last, in its order.
    rare = energy > _HEAVY_TAIL**0.5 * energy.median()
    order = torch.where(rare, load.max() + energy, load).argsort(stable=True)
    marks = (torch.arange(count) + 0.5) / count * appeal.sum()
    kept = order[torch.searchsorted(appeal[order].cumsum(0), marks)]
    return [slots[index] for index in kept], 1 / appeal[kept], candidates


def draw_whole_items(scenario: Scenario, count: int, dtype: torch.dtype, rng: np.random.Generator) -> list[Senders]:
    """The slots of `count` items as the traffic has them, with those of a sequence one after another."""
    location = scenario.row_location
    activity = scenario.activity[location].numpy()
    if scenario.traffic is None:
        active = rng.random((count, len(location))) < activity
    else:
        active = np.concatenate([checked_activity(scenario.traffic, scenario, activity, rng) for _ in range(count)])
    rows, sizes = torch.from_numpy(active.nonzero()[1]), active.sum(1).tolist()
    return list(map(Senders, rows.split(sizes), draw_channels(scenario, location[rows], rng).to(dtype).split(sizes)))


def independent_variance(terms: Tensor) -> Tensor:
    """The variance of a sum over runs that were drawn independently."""
    return len(terms) * terms.var(0)


def systematic_variance(terms: Tensor, candidates: float) -> Tensor:
    """The variance of a sum over the chosen slots: the scatter between neighbours, and that of the candidates."""
    return len(terms) * (terms.diff(dim=0).square().mean(0) / 2 + terms.var(0) / candidates)


def unit_power(scenario: Scenario, rows: Tensor) -> Tensor:
    """[..., B], the energy of rows [..., D·F] at one antenna of each radio unit."""
    power = row_energy(rows.unflatten(-1, (scenario.taps, scenario.radio_units, scenario.antennas)))
    return (power.sum(-2) if scenario.taps > 1 else power.squeeze(-2)) / scenario.antennas


def _draw(
    scenario: Scenario, count: int, dtype: torch.dtype, rng: np.random.Generator
) -> tuple[list[Senders], Tensor, Tensor]:
    """Slots, each one's load (what its users would carry alone, in nats), and its mean squared received power."""
    location, mean_power = scenario.row_location, scenario.received_power.clamp_min(1e-300)
    activity = scenario.activity[location].numpy()
    step = max(1, _BLOCK_ENTRIES // (len(location) * scenario.columns))
    slots: list[Senders] = []
    loads, energies = [], []
    for start in range(0, count, step):
        active = rng.random((min(step, count - start), len(location))) < activity
        slot, rows = map(torch.from_numpy, active.nonzero())
        channels, sizes = draw_channels(scenario, location[rows], rng).to(dtype), active.sum(1).tolist()
        slots += map(Senders, rows.split(sizes), channels.split(sizes))
        power = unit_power(scenario, channels).double() / mean_power
        totals = power.new_zeros(len(active), power.shape[1]).index_add_(0, slot, power)
        loads.append(power.new_zeros(len(active)).index_add_(0, slot, power.log1p().sum(1)))
        energies.append((scenario.noise_var / mean_power + totals / scenario.length).square().mean(1))
    return slots, torch.cat(loads), torch.cat(energies)
