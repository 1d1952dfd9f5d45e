"""The replica-symmetric prediction of what the best of all detectors achieves."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.errors import TorchuraError, warn
from torchura.system.channels.moments import is_correlated
from torchura.system.scenario import Scenario
from torchura.theory.exact.modes import Modes, half
from torchura.theory.exact.state_evolution import amp_update, row_mmse

_MOST_ITERATIONS = 20_000
_DISTINCT = 1e-4
_INNER_STARTS = 6


class Replica(NamedTuple):
    """The Bayes-optimal fixed point of state evolution, and the one at which AMP stops.

    Attributes:
        mutual_information: I(X; Y)/L, in nats per symbol.
        mmse: ‖X − E[X | Y]‖²/L.
        effective_noise: [B], at the optimal fixed point.
        amp_mse: ‖X − X̂‖²/L of AMP after very many iterations.
        amp_effective_noise: [B], at AMP's fixed point.
        amp_is_optimal: Whether the two are the same.
    """

    mutual_information: Tensor
    mmse: Tensor
    effective_noise: Tensor
    amp_mse: Tensor
    amp_effective_noise: Tensor
    amp_is_optimal: bool


def replica(scenario: Scenario) -> Replica:
    """Find the fixed points of state evolution, and choose the one of least replica potential.

    The `scenario` must have uncorrelated Gaussian channels. Only the mutual information carries gradients.

    Source: Çakmak, Gkiouzepi, Opper and Caire, "Joint Message Detection and Channel Estimation for Unsourced
    Random Access in Cell-Free User-Centric Wireless Networks", 2023.

    Example:
        >>> ura.theory.replica(ura.scenarios.wyner(snr_db=-15)).amp_is_optimal
        True
    """
    if not scenario.noise_var > 0:
        raise TorchuraError("the mutual information is infinite when noise_var is 0")
    if is_correlated(scenario) or not scenario.on_grid:
        raise TorchuraError("the replica prediction is for uncorrelated antennas, and paths on the grid")
    fixed = scenario.detach()
    top = _fixed_point(fixed, fixed.received_power)
    bottom = _fixed_point(fixed, torch.full_like(top, float(fixed.noise_var)))
    points = [top]
    if _differ(top, bottom):
        # Locations can give way one after another, which leaves more fixed points between the ends.
        shares = torch.linspace(0, 1, _INNER_STARTS + 2)[1:-1]
        points += [bottom, *(_fixed_point(fixed, bottom * (top / bottom) ** share) for share in shares)]
    potentials = torch.stack([potential(scenario, c) for c in points])
    best = points[int(potentials.argmin())]
    mmse, amp_mse = (fixed.antennas * fixed.load @ row_mmse(fixed, c).sum(-1) for c in (best, top))
    return Replica(potentials[potentials.argmin()], mmse, best, amp_mse, top, not _differ(best, top))


def mutual_information(scenario: Scenario) -> Tensor:
    """I(X; Y)/L of a `scenario` in nats per symbol, a scalar, by the method of `replica`.

    It warns if AMP stops short of that optimum.

    Source: Çakmak, Gkiouzepi, Opper and Caire, "Joint Message Detection and Channel Estimation for Unsourced
    Random Access in Cell-Free User-Centric Wireless Networks", 2023.

    Example:
        >>> low, high = (ura.theory.mutual_information(ura.scenarios.wyner(snr_db)) for snr_db in (-20, -15))
        >>> bool(low < high)
        True
    """
    result = replica(scenario)
    if not result.amp_is_optimal:
        warn(
            f"state evolution has several fixed points here: AMP stops at MSE {result.amp_mse:.4g}, "
            f"and the optimal detector, which this mutual information describes, reaches {result.mmse:.4g}"
        )
    return result.mutual_information


def potential(scenario: Scenario, c: Tensor) -> Tensor:
    """The replica potential at effective noise c [B]. Its stationary points are the fixed points."""
    ratio = scenario.noise_var / c
    penalty = scenario.antennas * half(scenario) * (ratio - ratio.log() - 1).sum()
    return scenario.load @ Modes.of(scenario, c).information() + penalty


def _fixed_point(scenario: Scenario, c: Tensor) -> Tensor:
    for _ in range(_MOST_ITERATIONS):
        c, previous = amp_update(scenario, row_mmse(scenario, c)), c
        if (c / previous - 1).abs().max() < 1e-11:
            return c
    warn("state evolution did not settle, as happens right at a phase transition; the result is approximate")
    return c


def _differ(c: Tensor, other: Tensor) -> bool:
    return bool((c / other - 1).abs().max() > _DISTINCT)
