"""Exact state evolution: the effective noise from one iteration to the next."""

from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchura.detectors.vamp import linear_stage
from torchura.system.channels import channel_covariance
from torchura.system.scenario import Scenario
from torchura.theory.modes import Modes, half

Algorithm: TypeAlias = Literal["amp", "vamp", "separated"]

# Without noise the recursion falls to zero. It is held this far below where it started.
_FLOOR = 1e-30


class Evolution(NamedTuple):
    """The trajectory of T iterations.

    Attributes:
        effective_noise: [T, B], at the denoiser's input.
        row_mse: [T, U, B], the error of a row at one antenna, after the denoiser.
        modes: What the denoiser sees in the last iteration.
    """

    effective_noise: Tensor
    row_mse: Tensor
    modes: Modes


def noise_floor(scenario: Scenario) -> Tensor:
    return _FLOOR * scenario.received_power.detach().max()


def row_mmse(scenario: Scenario, c: Tensor) -> Tensor:
    """[U, B], the Bayes denoiser's error at one antenna, in effective noise c [B]."""
    return c * Modes.of(scenario, c).relative_mmse()


def amp_update(scenario: Scenario, row_mse: Tensor) -> Tensor:
    """c = σ² + Σ_u α_u mse_u."""
    return (scenario.noise_var + scenario.load @ row_mse).clamp_min(noise_floor(scenario))


def vamp_load(scenario: Scenario) -> float:
    """The codewords for each eigenvalue of S Sᴴ."""
    return max(1.0, scenario.total_codewords / scenario.length)


def vamp_noise(scenario: Scenario, spectrum: Tensor | None, error: Tensor) -> Tensor:
    """VAMP's c for the error variance v of its linear stage's prior, both [B] or [F]."""
    load = vamp_load(scenario)
    e = torch.tensor([load], dtype=torch.float64) if spectrum is None else spectrum
    floor = noise_floor(scenario)
    noise = (scenario.noise_var + floor).expand(1, len(error))
    return linear_stage(e[:, None], error.clamp_min(floor)[None], noise, load)[1]


def evolve(scenario: Scenario, iterations: int, algorithm: Algorithm, spectrum: Tensor | None = None) -> Evolution:
    """For uncorrelated antennas. `spectrum` holds the eigenvalues of S Sᴴ for VAMP; None is a flat one."""
    share = scenario.load / scenario.load.sum()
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
    """AMP with full covariances: C ← σ²I + Σ_u α_u mmse_u(C), in the basis that diagonalises Σ_u and C."""
    covariance = channel_covariance(scenario)
    identity = torch.eye(scenario.total_antennas, dtype=covariance.dtype)
    mse = scenario.activity[:, None, None] * covariance
    noises, errors = [], []
    for _ in range(iterations):
        interference = (scenario.load[:, None, None] * mse).sum(0)
        noise = (
            interference
            + (scenario.noise_var + 1e-14 * interference.diagonal().real + noise_floor(scenario)) * identity
        )
        root = torch.linalg.cholesky(noise)
        whitened = torch.linalg.solve_triangular(root, covariance, upper=False)
        snr, directions = _eigenmodes(torch.linalg.solve_triangular(root, whitened.mH, upper=False))
        basis = root @ directions
        modes = Modes(snr, basis.abs().square().sum(-2), half(scenario), scenario.activity)
        mse = (basis * modes.relative_mmse()[:, None, :]) @ basis.mH
        noises.append(_per_unit(scenario, noise))
        errors.append(_per_unit(scenario, mse))
    return Evolution(torch.stack(noises), torch.stack(errors), modes)


def _eigenmodes(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if matrix.requires_grad:
        # Eigenvectors have no derivative at equal eigenvalues. A spread of 1e-8 parts them.
        spread = 1 + 1e-8 * torch.arange(matrix.shape[-1], dtype=torch.float64)
        matrix = spread[:, None] * matrix * spread + (1e-12 * (spread - 1) * 1e8).diag_embed()
    values, vectors = torch.linalg.eigh(matrix)
    return values.clamp_min(0), vectors


def _per_unit(scenario: Scenario, covariance: Tensor) -> Tensor:
    return covariance.diagonal(dim1=-2, dim2=-1).real.unflatten(-1, (-1, scenario.antennas)).mean(-1)


def _separated_mmse(scenario: Scenario, c: Tensor) -> Tensor:
    """Each pair of a location and a radio unit is a location of its own, with one mode."""
    joint = Modes.of(scenario, c)
    activity = scenario.activity.repeat_interleave(scenario.radio_units)
    alone = Modes(joint.snr.reshape(-1, 1), joint.noise.reshape(-1, 1), joint.multiplicity, activity)
    return c * alone.relative_mmse().view_as(scenario.gains)
