"""The error of a receiver that is told which codewords were sent."""

import torch
from torch import Tensor

from torchura._core.checks import Array, as_tensor
from torchura._core.errors import TorchuraError
from torchura.detectors.baselines.linear_mmse import expected_error
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario
from torchura.theory.exact.state_evolution import noise_floor

_NEWTON_STEPS = 200


def genie_mmse(scenario: Scenario, codebook: Codebook | None = None, active: Array | None = None) -> Tensor:
    """The genie-aided MMSE of a message, summed over its antennas and taps, for uncorrelated Gaussian channels.

    Alone, `scenario` gives the limit of long slots (the paper's Proposition 1). With a `codebook` and a slot's
    mask `active` [N], it is exact for that slot, averaged over channels and noise. `linear_mmse` attains it.
    """
    if codebook is None and active is None:
        return _asymptotic(scenario)
    if codebook is None or active is None:
        raise TorchuraError("the genie-aided MMSE of a given slot needs both codebook and active")
    error = expected_error(scenario, codebook, active)
    return error / max(1, int(as_tensor("active", active).count_nonzero()))


def _asymptotic(scenario: Scenario) -> Tensor:
    users, gains, floor = scenario.load * scenario.activity, scenario.tap_gains, noise_floor(scenario)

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
    return scenario.antennas * (users @ (gains * c / (gains + c)).sum(1)).sum() / users.sum()
