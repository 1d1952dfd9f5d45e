"""The taps: a small basis Φ [L, D] that holds nearly all of any user's frequency response."""

import math

import numpy as np
import torch
from scipy.linalg import matmul_toeplitz
from torch import Tensor

from torchura.system.channels.delays import Delays, phases
from torchura.system.geometry import PathLoss
from torchura.system.network import Network, once_per_scenario

SHIFT_STEP = 1 / 16  # in samples; propagation delays are rounded to this, so that few distinct ones remain
_TILE_POINTS = 32  # enough to find the range of propagation delays over a tile
_SPARE_NODES = 16  # beyond two a sample, with which phases at the nodes span those in between to rounding error
# A uniform offset gives many equal eigenvalues, whose eigenvectors rounding would pick. Favouring early delays by
# this much makes the basis the same on every machine.
_TIE_BREAK = 1e-3


@once_per_scenario
def tap_basis(delays: Delays, scenario: Network) -> Tensor:
    """Φ, with ΦᴴΦ = L·I.

    For whole delays it holds their phases, in order of delay. Otherwise it holds the leading eigenvectors of the
    covariance between subcarriers, strongest first, which leave out at most `delays.leakage` of its trace.
    It depends on neither the gains nor the channel, so a detector that assumes others still has the true taps.
    """
    length, (earliest, latest) = scenario.length, delays.offset_range(scenario)
    if delays.are_whole(scenario):
        return phases((delays.path_delays(scenario) + earliest).round().unique(), length).mT

    shifts, index, gains = _propagation(delays, scenario, over_tiles=True)
    # Every link counts, and the strong ones count again by their power.
    weight = 1 / gains.numel() + gains / gains.sum()
    shares = torch.zeros_like(shifts).index_add(0, index.flatten(), weight.flatten())
    parts = [(delays.path_delays(scenario), delays.powers), uniform_nodes(earliest, latest), (shifts, shares)]

    first, last = sum(float(nodes.min()) for nodes, _ in parts), sum(float(nodes.max()) for nodes, _ in parts)
    # The three delays add, so their characteristic functions multiply. The product is the covariance's first column.
    column = torch.ones(length, dtype=torch.complex128)
    for nodes, weights in parts:
        column *= (weights * (-_TIE_BREAK * nodes / (last - first + 1)).exp() + 0j) @ phases(nodes, length)

    # Working in the span of the delays that occur spares an L×L decomposition.
    nodes = torch.linspace(first - 1, last + 1, 2 * math.ceil(last - first) + _SPARE_NODES, dtype=torch.float64)
    span = torch.linalg.qr(phases(nodes, length).mT).Q
    values, vectors = torch.linalg.eigh(span.mH @ torch.from_numpy(matmul_toeplitz(column.numpy(), span.numpy())))
    dropped = int((values.clamp_min(0).cumsum(0) <= delays.leakage * values.sum()).sum())
    basis = span @ vectors[:, dropped:].flip(1)
    return math.sqrt(length) * basis * torch.exp(-1j * basis[0].angle())


def tap_shares(delays: Delays, scenario: Network, spread: bool) -> Tensor:
    """[U or 1, D, B or 1], the mean share of the power in each tap, for users at their location or `spread`."""
    shifts, index, gains = _propagation(delays, scenario, over_tiles=spread)
    weight = gains / gains.sum(1, keepdim=True)
    earliest, latest = delays.offset_range(scenario)
    covariance = tap_covariance(delays, scenario, shifts + (earliest + latest) / 2, latest - earliest)
    return (covariance.diagonal(dim1=-2, dim2=-1).real[index] * weight[..., None]).sum(1).mT


def tap_covariance(delays: Delays, scenario: Network, shifts: Tensor, width: float) -> Tensor:
    """E[x xᴴ] of the taps x of a user of unit gain, [T, D, D].

    Its paths are late by an amount that is uniform over `width` samples around one of `shifts` [T].
    """
    nodes, weights = uniform_nodes(-width / 2, width / 2)
    scale = (weights[:, None, None] * delays.powers).sqrt()
    factors = ((path_taps(delays, scenario, shift + nodes) * scale).transpose(0, 1).flatten(1) for shift in shifts)
    return torch.stack([factor @ factor.mH for factor in factors])


def path_taps(delays: Delays, scenario: Network, shifts: Tensor) -> Tensor:
    """[..., D, P], the taps of each path at unit gain, when all are late by `shifts` [...] samples."""
    projection = _path_projection(delays, scenario)
    return (phases(shifts, scenario.length) @ projection.flatten(1)).unflatten(-1, projection.shape[1:])


@once_per_scenario
def _path_projection(delays: Delays, scenario: Network) -> Tensor:
    """[L, D, P]."""
    paths = phases(delays.path_delays(scenario), scenario.length).mT
    return tap_basis(delays, scenario).conj()[:, :, None] * paths[:, None, :] / scenario.length


def uniform_nodes(low: float, high: float) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre nodes and weights for the mean of phases over a uniform delay or frequency."""
    count = 2 * math.ceil(high - low) + 4 if high > low else 1
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(count))
    return low + (high - low) * (nodes + 1) / 2, weights / 2


def travel_range(delays: Delays, scenario: Network, spread: bool) -> tuple[Tensor, Tensor]:
    """The least and the greatest propagation delay, each [U or 1, B or 1], for users at their location or `spread`."""
    if not spread:
        return (delays.propagation_delays(scenario),) * 2
    shifts, index, _ = _propagation(delays, scenario, over_tiles=True)
    return shifts[index].aminmax(dim=1)


def _propagation(delays: Delays, scenario: Network, over_tiles: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The distinct propagation delays [T]; and for Q points of each location, their index and path gain [U, Q, B]."""
    geometry = scenario.geometry
    late = delays.propagation_delays(scenario)[:, None]
    gains = torch.ones_like(late)
    if geometry is not None and delays.propagates(scenario):
        points = (
            geometry.cover(_TILE_POINTS) if over_tiles and geometry.tiles is not None else geometry.locations[:, None]
        )
        late, gains = (
            delays.propagation_delays(scenario, points),
            geometry.gains(points, geometry.path_loss or PathLoss()),
        )
    steps, index = (late / SHIFT_STEP).round().unique(return_inverse=True)
    return steps * SHIFT_STEP, index, gains.detach().clamp_min(torch.finfo(gains.dtype).tiny)
