"""The covariance of a user's taps, as a factor a [D, R] at unit gain.

A user with an unknown timing offset may fill any tap, but each one fills only a few. Such a channel is Gaussian only
given the offset, so an estimator that knows the active rows does much better if it infers their offsets.
"""

import math

import torch
from torch import Tensor

from torchura._core.blocks import identity_like
from torchura.system.channels.delays import Delays
from torchura.system.channels.tap_basis import SHIFT_STEP, path_taps, tap_covariance, tap_shares
from torchura.system.network import Network, once_per_scenario
from torchura.system.scenario import Scenario

# In samples; at half a sample the estimate is no better than blind AMP's. The limit bounds the cost.
_OFFSET_STEP, _MOST_OFFSETS = 0.25, 256
_ROUNDS = 3  # of inferring each user's offset given the others'; on a crowded PRACH more gain under 0.05 dB
_NEGLIGIBLE = 1e-9  # of a user's power


def has_offsets(scenario: Scenario) -> bool:
    """Whether users stand at their location, and each has a timing offset of its own."""
    delays = scenario.delays
    return delays is not None and delays.latest > delays.earliest and not _moves(delays, scenario)


def tap_factors(scenario: Scenario, location: Tensor, offset: Tensor | None = None) -> Tensor:
    """[K or 1, B or 1, D, R] for users at `location` [K], late by `offset` [K] samples or by the mean offset."""
    delays = scenario.delays
    if delays is None:
        return torch.ones(1, 1, 1, 1, dtype=torch.float64)
    if _moves(delays, scenario):
        return _spread_factors(delays, scenario)[location]
    late = sum(delays.offset_range(scenario)) / 2 if offset is None else offset[:, None]
    paths = path_taps(delays, scenario, _travel(delays, scenario)[location] + late) * delays.powers.sqrt()
    return torch.linalg.qr(paths.mH, mode="r").R.mH  # the same covariance with at most D columns


def inferred_taps(
    scenario: Scenario, columns: Tensor, location: Tensor, gains: Tensor, y: Tensor, noise: Tensor
) -> Tensor:
    """Factors [K, B, D, D] of each user's covariance, averaged over the posterior of its timing offset.

    `columns` [L, K, D] are the users' codewords through each tap, `gains` is [K, B] and `noise` [B].
    """
    assert scenario.delays is not None
    table, by_location = _offset_factors(scenario.delays, scenario)
    index = by_location[location].expand(-1, -1, scenario.radio_units).unbind(-1)
    units = list(zip(index, gains.mT, y.split(scenario.antennas, dim=1), noise, strict=True))
    table, chance = table.to(y.device), gains.new_full(index[0].shape, 1 / index[0].shape[1])
    for _ in range(_ROUNDS):
        fits = [
            _fit(columns, table[cells] * gain.sqrt()[:, None, None, None], chance, signal, variance)
            for cells, gain, signal, variance in units
            if signal.any()
        ]
        chance = sum(fits, torch.zeros_like(chance)).softmax(1)
    covariance = torch.stack([_mixed(table[cells], chance) for cells in index], dim=1)
    return torch.linalg.cholesky(covariance + _NEGLIGIBLE * identity_like(covariance))


def _fit(columns: Tensor, factors: Tensor, chance: Tensor, y: Tensor, noise: Tensor) -> Tensor:
    """The log-likelihood [K, J] of each user's J offsets at one radio unit, with the other users as Gaussian noise."""
    y, taps = y[:, (y != 0).any(0)], _mixed(factors, chance)
    system = torch.einsum("lkd,kde->lke", columns, taps).flatten(1) @ columns.flatten(1).mH
    root = torch.linalg.cholesky(system + (noise + 1e-300) * identity_like(system))
    white, signal = (torch.linalg.solve_triangular(root, each, upper=False) for each in (columns.flatten(1), y))
    white = white.unflatten(1, columns.shape[1:]).transpose(0, 1)
    # Take each user out of the covariance of y again.
    without = torch.linalg.solve(identity_like(taps) - white.mH @ white @ taps, white.mH)
    gram, matched = factors.mH @ (without @ white)[:, None] @ factors, factors.mH @ (without @ signal)[:, None]
    gram = gram + identity_like(gram)
    explained = (matched.conj() * torch.linalg.solve(gram, matched)).real.sum((-2, -1))
    return explained - y.shape[1] * torch.linalg.slogdet(gram).logabsdet


def _mixed(factors: Tensor, chance: Tensor) -> Tensor:
    return torch.einsum("kjdr,kjer->kde", factors * chance[..., None, None], factors.conj())


@once_per_scenario
def _offset_factors(delays: Delays, scenario: Network) -> tuple[Tensor, Tensor]:
    """Factors [S, D, R] of users whose offset lies in a short stretch, and which one holds for each [U, J, B or 1]."""
    earliest, latest = delays.offset_range(scenario)
    count = min(math.ceil((latest - earliest) / _OFFSET_STEP), _MOST_OFFSETS)
    width = (latest - earliest) / count
    centres = earliest + width * (torch.arange(count, dtype=torch.float64) + 0.5)
    # Rounding leaves few distinct delays, and a wider stretch makes up for it.
    shifts = ((_travel(delays, scenario)[:, None] + centres[:, None]) / SHIFT_STEP).round() * SHIFT_STEP
    distinct, index = shifts.unique(return_inverse=True)
    values, vectors = torch.linalg.eigh(tap_covariance(delays, scenario, distinct, width + SHIFT_STEP))
    return (vectors * values.clamp_min(0).sqrt()[:, None])[..., values.amax(0) > _NEGLIGIBLE], index


@once_per_scenario
def _spread_factors(delays: Delays, scenario: Network) -> Tensor:
    """A user who may stand anywhere in its tile has no one delay, so its taps are taken as independent."""
    return tap_shares(delays, scenario, spread=True).mT.sqrt().diag_embed()


def _moves(delays: Delays, scenario: Scenario) -> bool:
    return delays.propagates(scenario) and scenario.channel.is_spread(scenario)


def _travel(delays: Delays, scenario: Network) -> Tensor:
    return delays.propagation_delays(scenario).expand(scenario.locations, -1)
