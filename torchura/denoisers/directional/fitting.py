"""Expectation-maximisation for a mixture of Gaussians, each of low rank above a white floor.

Each round gives every vector to the components that explain it. A component then keeps the leading eigenvectors of its
members' covariance, and the mean of the other eigenvalues as its floor. See Tipping and Bishop, "Mixtures of
probabilistic principal component analyzers" (1999). One more component is held at a given covariance, but for its power.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchura._core.tensors import power
from torchura.denoisers.powers import half

# Of the mean power. Exact vectors are sorted as if seen in this noise; otherwise the weakest eigenvalues would decide.
_LEAST_NOISE = 0.02
_LEAST_SHARE = 1e-4  # a vector that belongs to a component less than this is left out of its covariance, to save time


class Samples(NamedTuple):
    """S vectors at B radio units.

    Attributes:
        vectors: [S, B, P], in units of their gains.
        noise: [S, B], the variance of the white noise in them.
        heard: [S, B], whether the radio unit has a gain at all.
    """

    vectors: Tensor
    noise: Tensor
    heard: Tensor


class Fitted(NamedTuple):
    """K components. The covariance of a column is directions · diag(values) · directionsᴴ + floor · I.

    Attributes:
        directions: [K, B, P, ρ], orthonormal.
        values: [K, B, ρ].
        floors: [K, B].
        weights: [K + 1], the last for the given covariance.
        power: [B], the mean power of the vectors over that of the given covariance.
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
    vectors, noise, heard = samples
    signal = power(vectors).mean(-1) - noise
    reliability = heard / (1 + noise).square()
    mean_power = _weighted_mean(signal, reliability).clamp_min(0)
    # Components of very unequal power are each sorted at their own scale.
    resolution = noise + _LEAST_NOISE * signal.clamp_min(0) + torch.finfo(torch.float32).eps * mean_power + 1e-30
    values, directions = torch.linalg.eigh(covariance)
    gain = mean_power / values.mean(-1).clamp_min(1e-300)
    of_given = _log_likelihood(samples, resolution, directions, values.clamp_min(0) * gain[:, None], 0 * gain)

    shares = _first_shares(vectors, components, rng)
    for _ in range(rounds):
        members = shares[:, :-1].unbind(1)
        parts = [_component(samples, share[:, None] * reliability, rank) for share in members]
        weights = (shares.sum(0) + 1) / (len(vectors) + components + 1)  # so that none dies out
        scores = [_log_likelihood(samples, resolution, *each) for each in parts]
        shares = (torch.stack([*scores, of_given], dim=1) + weights.log()).softmax(1)
    directions, values, floors = map(torch.stack, zip(*parts, strict=True))
    return Fitted(directions, values, floors, weights, gain)


def _first_shares(vectors: Tensor, components: int, rng: np.random.Generator) -> Tensor:
    """[S, K + 1]. Each vector goes to the seed with which it has the largest squared correlation."""
    unit = torch.nn.functional.normalize(vectors, dim=-1, eps=1e-150)
    seeds = unit[torch.from_numpy(rng.choice(len(unit), components, replace=False))]
    likeness = sum(power(each @ seed.mH) for each, seed in zip(unit.unbind(1), seeds.unbind(1), strict=True))
    return torch.nn.functional.one_hot(torch.as_tensor(likeness).argmax(1), components + 1).double()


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
    misfit = (power(vectors).sum(-1, keepdim=True) - (along * values / (values + white)).sum(-1, keepdim=True)) / white
    log_determinant = vectors.shape[-1] * white.log() + (values / white).log1p().sum(-1, keepdim=True)
    return -half(vectors) * ((misfit + log_determinant).squeeze(-1) * samples.heard).sum(1)


def _weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(0) / weights.sum(0).clamp_min(1e-300)
