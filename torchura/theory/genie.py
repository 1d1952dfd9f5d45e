"""The error of a receiver that is told which codewords were sent."""

import torch
from torch import Tensor

from torchura._core.blocks import from_diagonal
from torchura._core.checks import Array
from torchura._core.errors import TorchuraError
from torchura._core.random import generator
from torchura.detectors.baselines.known_rows import KnownRows, antenna_roots
from torchura.detectors.baselines.linear_mmse import active_mask
from torchura.detectors.baselines.user_taps import has_offsets, tap_factors
from torchura.system.codebooks.codebook import Codebook, require_fit
from torchura.system.scenario import Scenario
from torchura.theory.exact.state_evolution import noise_floor

_NEWTON_STEPS, _MATRIX_STEPS = 200, 2000
_OFFSET_DRAWS = 16  # of all users' timing offsets


def genie_mmse(scenario: Scenario, codebook: Codebook | None = None, active: Array | None = None) -> Tensor:
    """The MMSE of a message's channel, summed over its antennas and taps, if the active codewords are known.

    It holds for Gaussian channels, with the covariance of their taps and antennas, and `linear_mmse` attains it.
    If users have timing offsets, the genie tells those too, so it is a lower bound.

    Args:
        scenario: Alone, it gives the limit of long slots: Proposition 1 of Çakmak, Gkiouzepi, Opper and Caire,
            "Joint Message Detection and Channel Estimation for Unsourced Random Access in Cell-Free User-Centric
            Wireless Networks", 2023.
        codebook: With `active`, for the error of one slot, averaged over channels and noise.
        active: That slot's mask, [N].

    Example:
        >>> scenario = ura.Scenario([[1.0]], activity=0.5, codewords=100, length=100, antennas=1, noise_var=0.75)
        >>> round(ura.theory.genie_mmse(scenario).item(), 6)
        0.5
    """
    if codebook is None and active is None:
        return _asymptotic(scenario)
    if codebook is None or active is None:
        raise TorchuraError("the genie-aided MMSE of a given slot needs both codebook and active")
    require_fit(scenario, codebook)
    mask = active_mask(active, (codebook.size,)).to(codebook.device)
    if not mask.any():
        return torch.zeros((), dtype=torch.float64, device=codebook.device)
    known = KnownRows(scenario, codebook, mask)
    if scenario.delays is None or not has_offsets(scenario):
        return known.error() / len(known.rows)
    offsets = generator(0, "monte_carlo").uniform(
        *scenario.delays.offset_range(scenario), (_OFFSET_DRAWS, len(known.rows))
    )
    return torch.stack([known.error(each) for each in torch.from_numpy(offsets)]).mean() / len(known.rows)


def _asymptotic(scenario: Scenario) -> Tensor:
    users, floor = scenario.load * scenario.activity, noise_floor(scenario)
    # [U, R, B], the power in each eigenmode of the taps.
    gains = (
        torch.linalg.svdvals(tap_factors(scenario, torch.arange(scenario.locations))).square().mT
        * scenario.gains[:, None]
    )

    def newton(c: Tensor) -> Tensor:
        """Toward c = σ² + Σ_u λ_u α_u g c / (g + c), written as a ratio of positive terms."""
        w = gains / (gains + c)
        missed, slope = users @ (gains * (1 - w).square()).sum(1), users @ w.square().sum(1)
        return ((scenario.noise_var + missed) / (1 - slope)).clamp_min(floor)

    # The equation is concave, so Newton's method falls straight to its root from above.
    with torch.no_grad():
        c = scenario.received_power.clamp_min(floor)
        for _ in range(_NEWTON_STEPS):
            c, previous = newton(c), c
            if (c / previous - 1).abs().max() < 1e-13:
                break
    c = newton(c)  # carries the implicit derivative
    if (roots := antenna_roots(scenario)) is None:
        return scenario.antennas * (users @ (gains * c / (gains + c)).sum(1)).sum() / users.sum()

    # With correlated antennas the equation is one of matrices. Independent antennas are a start from above.
    width = roots.shape[-1]
    amplitude = (
        gains.clamp_min(1e-300).sqrt().repeat_interleave(scenario.antennas, dim=-1).unflatten(-1, (-1, 1, width))
    )
    covariance = (roots[:, None] * amplitude).mH @ (roots[:, None] * amplitude)
    c = from_diagonal(c.repeat_interleave(scenario.antennas), width).to(roots.dtype)
    noise, total = floor.clamp_min(scenario.noise_var) * torch.eye(width), torch.zeros(())
    for _ in range(_MATRIX_STEPS):
        error = (users[:, None, None, None] * (c @ torch.linalg.solve(covariance + c, covariance)).sum(1)).sum(0)
        c, total, previous = noise + error, error.diagonal(dim1=1, dim2=2).real.sum(), total
        if (total - previous).abs() <= 1e-12 * total:
            break
    return total / users.sum()
