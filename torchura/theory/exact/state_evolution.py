"""Exact state evolution: the effective noise from one iteration to the next."""

import math
from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchura._core.blocks import diagonal_of
from torchura.detectors.layers.vamp import linear_filter
from torchura.system.channels.moments import channel_blocks, channel_covariance
from torchura.system.scenario import Scenario
from torchura.theory.exact.modes import Modes, half

Algorithm: TypeAlias = Literal["amp", "vamp", "separated"]

# Without noise the recursion falls to zero. It is held this far below where it started.
_FLOOR = 1e-30
_LOADING = 1e-14  # of the interference, which keeps a covariance of low rank positive definite through rounding
_SPECTRUM_POINTS = 2048  # they stand for the eigenvalues of a longer codebook


class Evolution(NamedTuple):
    """The trajectory of T iterations.

    Attributes:
        effective_noise: [T, B], at the denoiser's input.
        row_mse: [T, U, B], the error of a row at one antenna, over all taps, after the denoiser.
        modes: What the denoiser sees in the last iteration.
    """

    effective_noise: Tensor
    row_mse: Tensor
    modes: Modes


def noise_floor(scenario: Scenario) -> Tensor:
    return _FLOOR * scenario.received_power.detach().max()


def row_mmse(scenario: Scenario, c: Tensor) -> Tensor:
    """[U, B], the Bayes denoiser's error at one antenna, in effective noise c [B]."""
    return c * Modes.of(scenario, c).relative_mmse().unflatten(1, (scenario.taps, -1)).sum(1)


def amp_update(scenario: Scenario, row_mse: Tensor) -> Tensor:
    """c = σ² + Σ_u α_u mse_u."""
    return (scenario.noise_var + scenario.load @ row_mse).clamp_min(noise_floor(scenario))


def vamp_load(scenario: Scenario) -> float:
    """The columns of S, one for each codeword and tap, for each eigenvalue of S Sᴴ."""
    return max(1.0, scenario.total_codewords * scenario.taps / scenario.length)


def vamp_spectrum(scenario: Scenario, spectrum: Tensor | None) -> Tensor:
    """The eigenvalues of S Sᴴ, with None for a flat spectrum."""
    return torch.tensor([vamp_load(scenario)], dtype=torch.float64) if spectrum is None else spectrum.cpu().double()


def gaussian_spectrum(scenario: Scenario) -> Tensor:
    """Evenly spaced quantiles of the Marchenko-Pastur law: the eigenvalues of S Sᴴ for independent entries."""
    load = scenario.total_codewords * scenario.taps / scenario.length
    cells = 16 * _SPECTRUM_POINTS
    angle = (torch.arange(cells, dtype=torch.float64) + 0.5) * math.pi / cells
    values = 1 + load - 2 * math.sqrt(load) * angle.cos()
    mass = (angle.sin().square() / values).cumsum(0)
    levels = (torch.arange(_SPECTRUM_POINTS, dtype=torch.float64) + 0.5) / _SPECTRUM_POINTS
    return values[torch.searchsorted(mass / mass[-1], levels)]


def vamp_noise(scenario: Scenario, spectrum: Tensor | None, error: Tensor) -> Tensor:
    """VAMP's c for the error variance v of its linear stage's prior, both [B] or [F]."""
    load, e, floor = vamp_load(scenario), vamp_spectrum(scenario, spectrum), noise_floor(scenario)
    noise = (scenario.noise_var + floor).expand(len(error))
    return linear_filter(e, error.clamp_min(floor)[:, None], noise[:, None], load)[1][:, 0]


def evolve(scenario: Scenario, iterations: int, algorithm: Algorithm, spectrum: Tensor | None = None) -> Evolution:
    """For uncorrelated antennas. `spectrum` holds the eigenvalues of S Sᴴ for VAMP; None is a flat one."""
    share = scenario.load / scenario.load.sum() / scenario.taps
    mse = scenario.activity[:, None] * scenario.gains
    error = share @ mse
    noises, errors = [], []
    for _ in range(iterations):
        c = vamp_noise(scenario, spectrum, error) if algorithm == "vamp" else amp_update(scenario, mse)
        mse = _separated_mmse(scenario, c) if algorithm == "separated" else row_mmse(scenario, c)
        if algorithm == "vamp":
            error = share @ mse / (1 - share @ mse / c)
        noises.append(c)
        errors.append(mse)
    return Evolution(torch.stack(noises), torch.stack(errors), Modes.of(scenario, c))


def evolve_correlated(scenario: Scenario, iterations: int) -> Evolution:
    """AMP with full covariances: C ← σ²I + Σ_u α_u mmse_u(C), in the basis that diagonalises Σ_u and C.

    It works on one block for each radio unit, [U, B, M, M], unless the channel couples them.
    """
    blocks = channel_blocks(scenario)
    blocks = channel_covariance(scenario)[:, None] if blocks is None else blocks
    identity = torch.eye(blocks.shape[-1], dtype=blocks.dtype)
    shares = _tap_shares(scenario)
    mse = scenario.activity[:, None, None, None] * blocks
    noises, errors = [], []
    for _ in range(iterations):
        interference = (scenario.load[:, None, None, None] * mse).sum(0)
        level = scenario.noise_var + _LOADING * interference.diagonal(dim1=-2, dim2=-1).real + noise_floor(scenario)
        noise = interference + level[..., None] * identity
        root = torch.linalg.cholesky(noise)
        whitener = torch.linalg.solve_triangular(root, identity, upper=False)
        snr, directions = _eigenmodes(whitener @ blocks @ whitener.mH)
        basis = root @ directions
        by_tap = shares[:, None] * snr.flatten(1)[:, None]
        power = basis.abs().square().sum(-2).flatten(1).repeat(1, scenario.taps)
        modes = Modes(by_tap.flatten(1), power, half(scenario), scenario.activity)
        relative = modes.relative_mmse().view_as(by_tap).sum(1).view_as(snr)
        mse = (basis * relative[..., None, :]) @ basis.mH
        noises.append(_per_unit(scenario, noise))
        errors.append(_per_unit(scenario, mse))
    return Evolution(torch.stack(noises), torch.stack(errors), modes)


def _tap_shares(scenario: Scenario) -> Tensor:
    """[D]. On the grid, every link shares its gain among the taps alike."""
    totals = scenario.tap_gains.detach().sum((0, 2))
    return totals / totals.sum().clamp_min(1e-300)


def _eigenmodes(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if matrix.requires_grad:
        # Eigenvectors have no derivative at equal eigenvalues. A spread of 1e-8 parts them.
        spread = 1 + 1e-8 * torch.arange(matrix.shape[-1], dtype=torch.float64)
        matrix = spread[:, None] * matrix * spread + (1e-12 * (spread - 1) * 1e8).diag_embed()
    values, vectors = torch.linalg.eigh(matrix)
    return values.clamp_min(0), vectors


def _per_unit(scenario: Scenario, blocks: Tensor) -> Tensor:
    return diagonal_of(blocks).unflatten(-1, (-1, scenario.antennas)).mean(-1)


def _separated_mmse(scenario: Scenario, c: Tensor) -> Tensor:
    """Each pair of a location and a radio unit is a location of its own, with a mode for each tap."""
    snr = (scenario.tap_gains / c).mT.flatten(0, 1)
    activity = scenario.activity.repeat_interleave(scenario.radio_units)
    alone = Modes(snr, torch.ones_like(snr), scenario.antennas * half(scenario), activity)
    return c * alone.relative_mmse().sum(-1).view_as(scenario.gains)
