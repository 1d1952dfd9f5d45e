"""Correlation between antennas.

A matrix over the F antennas is held as its diagonal blocks, [..., G, K, K] with G·K = F: one block for each radio
unit, or a single one if radio units are coupled. Work on B blocks grows linearly in B.
"""

import math

import numpy as np
import torch
from scipy.special import jv
from torch import Tensor

from torchura._core.blocks import diagonal_blocks, diagonal_of
from torchura._core.checks import Array, array, number, whole
from torchura._core.errors import TorchuraError
from torchura.system.network import Network

_ROUNDING = 1e-6  # relative to the largest entry; it admits a matrix that was computed in single precision
_BESSEL_MARGIN = 40  # J_k(z) is below the rounding error from about this far beyond k = 1.2 z


def local_scattering(angles_deg: Array, antennas: int, angular_spread_deg: float) -> Tensor:
    """The correlation E[hᴴh] of a half-wavelength linear array, [..., M, M], by the local-scattering model.

    Entry (m, n) is the mean of exp(iπ(n − m) sin(θ + δ)) over a Gaussian δ. It is summed exactly, as a Bessel series.

    Source: Björnson, Hoydis and Sanguinetti, "Massive MIMO Networks", 2017.

    Args:
        angles_deg: [...], the direction θ of each user from broadside, such as [U, B].
        antennas: M.
        angular_spread_deg: The standard deviation of δ.

    Example:
        >>> ura.local_scattering(30, antennas=2, angular_spread_deg=10).abs().float()
        tensor([[1.0000, 0.8959],
                [0.8959, 1.0000]])
    """
    angles = array("angles_deg", angles_deg).deg2rad()
    spread = math.radians(number("angular_spread_deg", angular_spread_deg, 0))
    return scattering_in_sector(whole("antennas", antennas), angles, spread, sector=0.0)


def scattering_in_sector(antennas: int, angles: Tensor, spread: float, sector: float) -> Tensor:
    """`local_scattering` in radians, on average over directions that are uniform in a `sector` around the `angles`."""
    antenna = np.arange(antennas)
    highest = math.ceil(1.2 * math.pi * len(antenna)) + _BESSEL_MARGIN
    order = np.arange(-highest, highest + 1)
    smoothing = np.exp(-((order * spread) ** 2) / 2) * np.sinc(order * sector / (2 * math.pi))
    terms = jv(order[:, None], math.pi * antenna) * smoothing[:, None]
    first_row = torch.exp(1j * angles[..., None] * torch.from_numpy(order)) @ torch.from_numpy(terms + 0j)
    lag = torch.from_numpy(antenna - antenna[:, None])
    return torch.where(lag >= 0, first_row[..., lag.abs()], first_row[..., lag.abs()].conj())


def antenna_distance(antennas: int) -> Tensor:
    """[M, M], how many places apart two antennas of a radio unit are."""
    antenna = torch.arange(antennas, dtype=torch.float64)
    return (antenna[:, None] - antenna).abs()


def as_blocks(matrix: Tensor, antennas: int) -> Tensor:
    """From [..., F, F] to the smallest blocks that hold all of it."""
    blocks = diagonal_blocks(matrix, antennas)
    return blocks.contiguous() if blocks.count_nonzero() == matrix.count_nonzero() else matrix[..., None, :, :]


def scale_blocks(blocks: Tensor, amplitude: Tensor) -> Tensor:
    """diag(a) C diag(a), for amplitudes a [..., F]."""
    amplitude = amplitude.unflatten(-1, (-1, blocks.shape[-1]))
    return amplitude[..., :, None] * blocks * amplitude[..., None, :]


def unit_diagonal(blocks: Tensor) -> Tensor:
    """Second moments as correlation coefficients. A silent antenna keeps its zeros."""
    return scale_blocks(blocks, diagonal_of(blocks).clamp_min(torch.finfo(torch.float64).tiny).rsqrt())


def matrix_root(covariance: Tensor) -> Tensor:
    """The Hermitian square root, which exists for singular matrices too."""
    values, vectors = torch.linalg.eigh(covariance)
    return (vectors * values.clamp_min(0).sqrt()[..., None, :]) @ vectors.mH


def require_covariance(name: str, matrix: Tensor) -> None:
    if matrix.ndim not in (2, 3, 4) or matrix.shape[-1] != matrix.shape[-2] or not matrix.numel():
        raise TorchuraError(f"{name} must be [F, F], [U, F, F] or [U, B, M, M], got shape {list(matrix.shape)}")
    slack = _ROUNDING * matrix.abs().amax((-2, -1))
    if ((matrix - matrix.mH).abs().amax((-2, -1)) > slack).any():
        raise TorchuraError(f"{name} must be Hermitian")
    if (torch.linalg.eigvalsh(matrix)[..., 0] < -slack).any():
        raise TorchuraError(f"{name} must be positive semidefinite")


def require_antenna_matrices(name: str, matrix: Tensor, scenario: Network) -> None:
    square = [scenario.total_antennas] * 2
    blocks = [scenario.locations, scenario.radio_units, scenario.antennas, scenario.antennas]
    if list(matrix.shape) not in (square, [scenario.locations, *square], blocks):
        raise TorchuraError(
            f"{name} must have shape {square}, {[scenario.locations, *square]} or {blocks}, got {list(matrix.shape)}"
        )
    if scenario.real and matrix.is_complex():
        raise TorchuraError(f"{name} is complex, but the scenario is real")
