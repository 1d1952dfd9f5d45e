"""Expectation-maximisation for a mixture of Gaussians, each of low rank above a white floor.

Each round gives every vector to the components that explain it. A component then keeps the leading eigenvectors of its
members' covariance, and the mean of the other eigenvalues as its floor. See Tipping and Bishop, "Mixtures of
probabilistic principal component analyzers" (1999). One more component has a given covariance, but for its power.

With few or noisy vectors, a component mostly keeps the members whose noise it has learned. So the log-likelihoods are
divided by a temperature, which lets neighbours share their members. It is chosen on vectors that are held out.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchura._core.tensors import power
from torchura.denoisers.powers import half

# Of the mean power. Exact vectors are sorted as if seen in this noise; otherwise the weakest eigenvalues would decide.
_LEAST_NOISE = 0.02
_LEAST_SHARE = 1e-4  # a vector that belongs to a component less than this is left out of its covariance, to save time
_TEMPERATURES = (1, 2, 3, 4, 6, 8)  # noisy vectors of 32 antennas are best served by 4, and exact ones of few by 1
_TRIAL_ROUNDS = 3  # at each, going on from the one before
_HELD_OUT = 6  # one vector in so many


class Samples(NamedTuple):
    """S vectors at B radio units.

    Attributes:
        vectors: [S, B, P], in units of their gains.
        signal: [S, B], their mean power without the noise.
        noise: [S, B], the variance of the white noise in them.
        heard: [S, B], whether the radio unit has a gain at all.
    """

    vectors: Tensor
    signal: Tensor
    noise: Tensor
    heard: Tensor

    @staticmethod
    def of(vectors: Tensor, noise: Tensor, gains: Tensor) -> "Samples":
        """From vectors and their noise in any units, and their `gains` [S, B] in the same."""
        inverse = torch.where(gains > 0, 1 / gains, 0)
        vectors, noise = vectors * inverse.sqrt().unsqueeze(-1), noise * inverse
        return Samples(vectors, power(vectors).mean(-1) - noise, noise, gains > 0)

    def at(self, index: Tensor) -> "Samples":
        return Samples(*(each[index] for each in self))


class Fitted(NamedTuple):
    """K components. The covariance of a column is directions · diag(values) · directionsᴴ + floor · I.

    Attributes:
        directions: [K, B, P, ρ], orthonormal.
        values: [K, B, ρ].
        floors: [K, B].
        weights: [K + 1], the last for the given covariance.
        power: [B], the mean power of the vectors, by which the given covariance is scaled.
    """

    directions: Tensor
    values: Tensor
    floors: Tensor
    weights: Tensor
    power: Tensor


def fit_components(
    samples: Samples, covariance: Tensor, components: int, rank: int, rounds: int, rng: np.random.Generator
) -> Fitted:
    """From `components` of the vectors, by their likeness to the rest. The given `covariance` is [B, P, P]."""
    shares = _first_shares(samples, components, rng)
    order = torch.from_numpy(rng.permutation(len(shares)))
    held_out, kept = order[: len(order) // _HELD_OUT], order[len(order) // _HELD_OUT :]
    temperature = _best_temperature(samples.at(kept), samples.at(held_out), shares[kept], covariance, rank)
    return _iterate(samples, shares, covariance, rank, rounds, temperature)[0]


def _best_temperature(samples: Samples, held_out: Samples, shares: Tensor, covariance: Tensor, rank: int) -> int:
    """It rises for as long as the held-out vectors become likelier."""
    best, best_likelihood = _TEMPERATURES[0], -math.inf
    for temperature in _TEMPERATURES:
        fitted, shares = _iterate(samples, shares, covariance, rank, _TRIAL_ROUNDS, temperature)
        likelihood = float(_scores(held_out, fitted, covariance).logsumexp(1).sum())
        if likelihood <= best_likelihood:
            break
        best, best_likelihood = temperature, likelihood
    return best


def _iterate(
    samples: Samples, shares: Tensor, covariance: Tensor, rank: int, rounds: int, temperature: int
) -> tuple[Fitted, Tensor]:
    """The fit, and each vector's `shares` [S, K + 1] in its components."""
    reliability = samples.heard / (1 + samples.noise).square()
    gain = _weighted_mean(samples.signal, reliability).clamp_min(0)
    for _ in range(rounds):
        parts = [_component(samples, share[:, None] * reliability, rank) for share in shares[:, :-1].unbind(1)]
        directions, values, floors = map(torch.stack, zip(*parts, strict=True))
        weights = (shares.sum(0) + 1) / (len(shares) + shares.shape[1])  # so that none dies out
        fitted = Fitted(directions, values, floors, weights, gain)
        log_likelihoods = _scores(samples, fitted, covariance) - weights.log()
        shares = (log_likelihoods / temperature + weights.log()).softmax(1)
    return fitted, shares


def _scores(samples: Samples, fitted: Fitted, covariance: Tensor) -> Tensor:
    """[S, K + 1], the log of each component's weight times its likelihood."""
    # Components of very unequal power are each sorted at their own scale.
    noise = samples.noise + _LEAST_NOISE * samples.signal.clamp_min(0) + 1e-7 * fitted.power + 1e-30
    values, directions = torch.linalg.eigh(covariance)
    given = (directions, values.clamp_min(0) * fitted.power[:, None], torch.zeros_like(fitted.power))
    parts = [*zip(fitted.directions, fitted.values, fitted.floors, strict=True), given]
    return torch.stack([_log_likelihood(samples, noise, *each) for each in parts], dim=1) + fitted.weights.log()


def _first_shares(samples: Samples, components: int, rng: np.random.Generator) -> Tensor:
    """[S, K + 1]. Each vector goes to the seed that it is most like, in its direction and in its power."""
    scores, noise = [], samples.noise + 1e-7 * samples.signal.mean(0).abs() + 1e-30
    for index in rng.choice(len(samples.vectors), components, replace=False):
        seed = samples.vectors[index]
        energy = power(seed).sum(-1, keepdim=True)
        direction = seed / energy.sqrt().clamp_min(1e-150)
        # Half of its power lies in its direction, and half is white.
        scores.append(_log_likelihood(samples, noise, direction[..., None], energy / 2, power(seed).mean(-1) / 2))
    return torch.nn.functional.one_hot(torch.stack(scores, dim=1).argmax(1), components + 1).double()


def _component(samples: Samples, weights: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """The directions, the values and the floor that fit the vectors with these `weights` [S, B]."""
    is_member = (weights > _LEAST_SHARE * weights.amax(0)).any(1)
    vectors, noise, weights = samples.vectors[is_member], samples.noise[is_member], weights[is_member]
    weights = weights / weights.sum(0).clamp_min(1e-300)
    size = vectors.shape[-1]
    columns = vectors.permute(1, 2, 0)
    values, directions = torch.linalg.eigh((columns * weights.mT[:, None]) @ columns.mH)

    # Noise alone gives eigenvalues up to the edge of the Marchenko-Pastur law. Those below it count as floor.
    level = (weights * noise).sum(0)
    edge = level * (1 + (size * weights.square().sum(0)).sqrt()).square()
    is_kept = (values > edge[:, None]) & (torch.arange(size) >= size - rank)
    rest = (values * ~is_kept).sum(-1) / (~is_kept).sum(-1).clamp_min(1)
    floor = (rest - level).clamp_min(0)
    above = (values - (level + floor)[:, None]).clamp_min(0) * is_kept
    return directions[..., -rank:], above[:, -rank:], floor


def _log_likelihood(samples: Samples, noise: Tensor, directions: Tensor, values: Tensor, floor: Tensor) -> Tensor:
    """[S], up to a constant."""
    vectors = samples.vectors
    white = (floor + noise).unsqueeze(-1)
    along = power(torch.einsum("sbp,bpr->sbr", vectors, directions.conj()))
    energy = vectors.shape[-1] * (samples.signal + samples.noise).unsqueeze(-1)
    misfit = (energy - (along * values / (values + white)).sum(-1, keepdim=True)) / white
    log_determinant = vectors.shape[-1] * white.log() + (values / white).log1p().sum(-1, keepdim=True)
    return -half(vectors) * ((misfit + log_determinant).squeeze(-1) * samples.heard).sum(1)


def _weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(0) / weights.sum(0).clamp_min(1e-300)
