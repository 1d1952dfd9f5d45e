"""The rate of the acknowledgement that clusters of radio units beamform to detected users."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.checks import whole
from torchura._core.errors import TorchuraError
from torchura.system.scenario import Scenario, require_same_shape
from torchura.theory.exact.error_rates import location_weights
from torchura.theory.exact.exact_prediction import require_diagonal_amp
from torchura.theory.exact.modes import half
from torchura.theory.prediction import Prediction


class DownlinkRates(NamedTuple):
    """Use-and-then-forget rates under maximum-ratio precoding, in bits per symbol.

    Attributes:
        rate: [U], with the detector's decisions and channel estimates.
        rate_genie: [U], with the true active set and the true channels. It is no upper bound when many users are
            missed, since their power then goes to the others.
        share: [U], each location's share of the users.
        power_scale: ρ, which makes the downlink's mean power equal the uplink's.
    """

    rate: Tensor
    rate_genie: Tensor
    share: Tensor
    power_scale: Tensor

    def cdf(self, *, genie: bool = False) -> tuple[Tensor, Tensor]:
        """The rates in increasing order [U], and the share of users at or below each [U]; with `genie`, the genie's."""
        rates, order = (self.rate_genie if genie else self.rate).sort()
        return rates, self.share[order].cumsum(0)


def clusters(strength: Tensor, cluster_size: int) -> Tensor:
    """The mask [..., B] of the `cluster_size` strongest radio units; ties go to the first.

    As `strength` [..., B], the scenario's gains give static clusters, and estimated channel powers give dynamic ones.

    Example:
        >>> ura.theory.clusters(torch.tensor([0.2, 1.0, 0.5]), 2)
        tensor([False,  True,  True])
    """
    if whole("cluster_size", cluster_size) > strength.shape[-1]:
        raise TorchuraError(f"cluster_size is {cluster_size}, but there are {strength.shape[-1]} radio units")
    # Single precision makes gains that are equal by symmetry tie exactly.
    relative = (strength / strength.amax(-1, keepdim=True).clamp_min(torch.finfo(strength.dtype).tiny)).float()
    strongest = relative.argsort(dim=-1, descending=True, stable=True)[..., :cluster_size]
    return torch.zeros_like(strength, dtype=torch.bool).scatter(-1, strongest, True)


def downlink_rates(scenario: Scenario, prediction: Prediction, cluster_size: int = 3) -> DownlinkRates:
    """The paper's rates for each location [U], served by the `cluster_size` radio units of largest gain.

    False alarms are served too: they take power and interfere. `evaluate` measures the same rate.

    Source: Çakmak, Gkiouzepi, Opper and Caire, "Joint Message Detection and Channel Estimation for Unsourced
    Random Access in Cell-Free User-Centric Wireless Networks", 2023.

    Args:
        scenario: The network.
        prediction: From `predict(scenario, ...)`; it fixes the iterations and the thresholds.
        cluster_size: Q.

    Example:
        >>> scenario = ura.scenarios.wyner(snr_db=-10)
        >>> ura.theory.downlink_rates(scenario, ura.predict(scenario), cluster_size=1).rate.shape
        torch.Size([2])
    """
    exact = require_diagonal_amp(prediction, "downlink_rates", ("amp", "vamp"))
    require_same_shape(scenario, exact.scenario, "the scenario and that of the prediction")
    require_flat(scenario)
    served, beams, activity = clusters(scenario.gains, cluster_size), exact.beams, scenario.activity
    sent = exact.rates.log_detected.exp()[:, None] * beams.power
    wasted = ((1 / activity - 1) * exact.fa_by_location)[:, None] * exact.errors.false_power
    rate, scale = _rate(scenario, served, beams.gain, beams.gain_variance, sent + wasted)

    # The paper prints the genie's variance as M·g. It is M·g².
    strength = scenario.antennas * scenario.gains
    genie, _ = _rate(scenario, served, strength, strength * scenario.gains / half(scenario), strength)
    return DownlinkRates(rate, genie, location_weights(scenario)[0], scale)


def require_flat(scenario: Scenario) -> None:
    if scenario.delays is not None:
        raise TorchuraError("the downlink rate is for flat channels, and this scenario has delays")


def rate_in_bits(scenario: Scenario, signal: Tensor, disturbance: Tensor) -> Tensor:
    return half(scenario) * (signal / disturbance.clamp_min(1e-300)).log1p() / math.log(2)


def _rate(scenario: Scenario, served: Tensor, gain: Tensor, variance: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
    """From the mean and variance of the useful gain, and the power spent for each user, all [U, B]."""
    users = scenario.codewords * scenario.activity
    radiated = users @ (served * power)
    scale = users.sum() / scenario.length / radiated.sum()
    disturbance = scenario.noise_var / scale + (served * variance).sum(-1) + scenario.gains @ radiated
    return rate_in_bits(scenario, (served * gain).sum(-1).square(), disturbance), scale
