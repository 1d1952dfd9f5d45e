"""The true channel of a scenario as a finite mixture of Gaussians, whose components carry labels."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchura._core.memory import require_memory
from torchura._core.random import generator
from torchura.denoisers.mixture import GaussianMixture
from torchura.system.channels.channel import GainProfiles, checked_draw
from torchura.system.channels.moments import mean_gains
from torchura.system.channels.tap_basis import SHIFT_STEP, tap_covariance, tap_shares
from torchura.system.scenario import Scenario

_OFFSET_STEP = 0.5  # in samples; the taps of users closer than this are nearly alike
_FEWEST_OFFSETS = 4  # so that a narrow window still gets a timing estimate
_POSITION_BLUR = 0.25  # in samples; a drawn position also stands for its neighbours, whose delays differ this much
# Off the grid, a collision has a covariance of nearly full rank. More draws than this share of the budget cost in
# proportion, and did not count users any better.
_LEAKING_COLLISIONS = 1 / 4
_LEVELS = 32  # plenty for the one-dimensional law of a single radio unit's gain
_FITTED_PROFILES, _SAMPLES_A_PROFILE = 32, 32  # for a channel that is known only by its samples


class Components(NamedTuple):
    """The S·K components for codewords with `users` users: S states of the delays, times K gain profiles.

    At one antenna, the taps of component (s, k) have the covariance gains[s, k] · V_s diag(values[s]) V_sᴴ.
    An axis of size 1 stands for all.

    Attributes:
        users: How many users sent the codeword.
        state_weights: [U, S], the probability of each state, and of this number of users.
        weights: [U, K], the probability of each profile.
        gains: [U, S, K, B].
        independent: Whether each radio unit picks its own profile.
        vectors: V, [U, S, B, D, R] for a rank R; or None if the taps are independent.
        values: [U, S, B, R], or with independent taps [U, 1, B, D].
        delay: [U, S], the timing offset in samples.
        position: [U, S, K, 2 or 3], or None if users stand at their location.
    """

    users: int
    state_weights: Tensor
    weights: Tensor
    gains: Tensor
    independent: bool
    vectors: Tensor | None
    values: Tensor
    delay: Tensor
    position: Tensor | None


def mixture_of(scenario: Scenario, budget: int, seed: int) -> list[Components]:
    """The components for one user, two users and so on. Single users and collisions each get up to `budget`."""
    rng = generator(seed, "weights")
    counts = scenario.channel.user_counts(scenario)
    profiles = scenario.channel.gain_profiles(scenario, budget, rng) or _fitted_profiles(scenario, budget, seed)
    moves = profiles.position is not None and scenario.delays is not None and scenario.delays.propagates(scenario)
    mixture = [_drawn(scenario, profiles, 1, budget, rng) if moves else _on_a_grid(scenario, profiles)]
    # The square root gives rare numbers of users enough components to be recognised.
    shares = counts.mean(0)[1:].sqrt()
    draws = budget * (_LEAKING_COLLISIONS if _has_leakage(scenario) else 1) * shares / shares.sum()
    sizes = draws.nan_to_num().ceil().clamp_min(1).long().tolist()  # a stated law may rule a number out
    mixture += [_drawn(scenario, profiles, users, size, rng) for users, size in enumerate(sizes, 2)]
    return [each._replace(state_weights=each.state_weights * counts[:, each.users - 1, None]) for each in mixture]


def _on_a_grid(scenario: Scenario, profiles: GainProfiles) -> Components:
    """One user, with every gain profile at every timing offset."""
    earliest, span = _offsets(scenario)
    states = max(_FEWEST_OFFSETS, math.ceil(span / _OFFSET_STEP - 1e-9)) if span else 1
    offsets = earliest + span * (torch.arange(states, dtype=torch.float64)[None] + 0.5) / states
    if not _has_leakage(scenario):
        vectors, values = None, _tap_powers(scenario)
    else:
        assert scenario.delays is not None
        shifts = offsets[..., None] + _rounded(scenario.delays.propagation_delays(scenario))[:, None]
        distinct, index = shifts.unique(return_inverse=True)
        vectors, values = _leading(scenario, tap_covariance(scenario.delays, scenario, distinct, span / states))
        require_memory(16 * index.numel() * vectors[0].numel(), "a MatchedDenoiser", "use a BernoulliGaussian")
        vectors, values = vectors[index], values[index]
    position = None if profiles.position is None else profiles.position[:, None]
    weights, gains = torch.full_like(offsets, 1 / states), profiles.gains[:, None]
    return Components(1, weights, profiles.weights, gains, profiles.independent, vectors, values, offsets, position)


def _drawn(scenario: Scenario, profiles: GainProfiles, users: int, size: int, rng: np.random.Generator) -> Components:
    """`size` draws of `users` users each, labelled by the strongest."""
    (earliest, span), leaks = _offsets(scenario), _has_leakage(scenario)
    if profiles.gains.shape[1] == 1 and not span:
        size = 1
    elif profiles.independent and not leaks:
        size = min(size, _LEVELS)
    choices = scenario.radio_units if profiles.independent else 1
    uniform = _stratified(rng, size, users, choices).flatten().expand(scenario.locations, -1).contiguous()
    chosen = torch.searchsorted(profiles.weights.cumsum(1), uniform).clamp_max(profiles.gains.shape[1] - 1)
    chosen = chosen.unflatten(1, (size * users, choices))
    gains = profiles.gains.take_along_dim(chosen, dim=1).unflatten(1, (size, users))
    position = None
    if profiles.position is not None:
        position = profiles.position.take_along_dim(chosen, dim=1).unflatten(1, (size, users))
    # Few draws leave gaps between their offsets, so each one stands for a stretch of offsets.
    width = min(span, max(_OFFSET_STEP, span / size ** (1 / users)))
    offsets = _rounded(earliest + width / 2 + (span - width) * _stratified(rng, size, users))[None]

    strongest = gains.sum(-1).argmax(-1, keepdim=True)
    delay = offsets.take_along_dim(strongest, dim=2)[..., 0]
    label = None if position is None else position.take_along_dim(strongest[..., None], dim=2)
    even, sure, total = torch.full_like(delay, 1 / size), torch.ones_like(delay[:, :1]), gains.sum(2, keepdim=True)
    if not leaks:  # nothing but the gains differs, so the draws are profiles of one state
        label = None if label is None else label.transpose(1, 2)
        values = _tap_powers(scenario)
        return Components(users, sure, even, total.transpose(1, 2), choices > 1, None, values, delay[:, :1], label)

    delays = scenario.delays
    assert delays is not None
    travel = delays.propagation_delays(scenario, position)
    if position is None:
        travel = travel[:, None, None]
    elif delays.propagates(scenario):
        width = max(width, _POSITION_BLUR)
    distinct, index = (offsets[..., None] + _rounded(travel)).unique(return_inverse=True)
    table = tap_covariance(delays, scenario, distinct, width)
    require_memory(64 * total.numel() * table[0].numel(), "a MatchedDenoiser", "use fewer components")
    if users == 1:
        vectors, values = (part[index[:, :, 0]] for part in _leading(scenario, table))
    else:
        shares = (gains / total.clamp_min(torch.finfo(total.dtype).tiny))[..., None, None]
        mixed = (shares[:, :, user] * table[index[:, :, user]] for user in range(users))
        vectors, values = _leading(scenario, sum(mixed, start=table.new_zeros(())))
    return Components(users, even, sure, total, False, vectors, values, delay, label)


def _fitted_profiles(scenario: Scenario, budget: int, seed: int) -> GainProfiles:
    count = min(budget, _FITTED_PROFILES)
    flat = scenario.replace(gains=mean_gains(scenario), delays=None)
    location = torch.arange(scenario.locations).repeat_interleave(count * _SAMPLES_A_PROFILE)
    samples = checked_draw(scenario.channel, scenario, location, generator(seed, "fit", 0))
    fitted = GaussianMixture(flat, count, seed=seed).double().fit(samples, location)
    return GainProfiles(fitted.gains.detach(), fitted.weights.detach())


def _leading(scenario: Scenario, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvectors [..., D, R] and eigenvalues [..., R] that hold all but the leakage of every covariance."""
    assert scenario.delays is not None
    values, vectors = torch.linalg.eigh(covariance)
    values = values.clamp_min(0)
    dropped = int((values.cumsum(-1) <= scenario.delays.leakage * values.sum(-1, keepdim=True)).sum(-1).min())
    dropped = min(dropped, scenario.taps - 1)
    return vectors[..., dropped:], values[..., dropped:]


def _stratified(rng: np.random.Generator, size: int, *shape: int) -> Tensor:
    """[size, *shape] in (0, 1), each column a shuffle of `size` evenly spaced values."""
    ranks = np.broadcast_to(np.arange(size).reshape(-1, *[1] * len(shape)), (size, *shape))
    return torch.from_numpy((rng.permuted(ranks, axis=0) + 0.5) / size)


def _offsets(scenario: Scenario) -> tuple[float, float]:
    """The earliest timing offset and the width of their range, in samples."""
    earliest, latest = (0.0, 0.0) if scenario.delays is None else scenario.delays.offset_range(scenario)
    return earliest, latest - earliest


def _has_leakage(scenario: Scenario) -> bool:
    """Whether a path reaches more than one tap."""
    return scenario.delays is not None and not scenario.delays.are_whole(scenario)


def _tap_powers(scenario: Scenario) -> Tensor:
    if scenario.delays is None:
        return torch.ones(1, 1, 1, 1, dtype=torch.float64)
    return tap_shares(scenario.delays, scenario, spread=False).mT[:, None]


def _rounded(shifts: Tensor) -> Tensor:
    return (shifts / SHIFT_STEP).round() * SHIFT_STEP
