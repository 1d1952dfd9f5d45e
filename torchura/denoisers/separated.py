"""The Bayes denoiser of radio units that do not cooperate."""

from torch import Tensor

from torchura._core.tensors import full_precision
from torchura.denoisers import gaussian_rows
from torchura.denoisers.bernoulli_gaussian import BernoulliGaussian
from torchura.denoisers.contract import Denoised, Denoiser
from torchura.denoisers.location import grouped_prior, ungroup
from torchura.system.scenario import Scenario


def by_radio_unit(
    joint: BernoulliGaussian,
    r: Tensor,
    noise_var: Tensor,
    energy: Tensor | None = None,
    block: int | None = None,
    log_odds: Tensor | None = None,
) -> Denoised:
    """A diagonal `BernoulliGaussian` in which each radio unit has a posterior of its own. Their LLRs are added."""
    grouped, c, location, assumed = joint.group(r, noise_var, "antenna", None, energy)
    log_odds = assumed if log_odds is None else grouped_prior(log_odds, grouped)
    with full_precision(r):
        gains = joint.column_gains(location, c.dtype)
        result = gaussian_rows.in_clusters(grouped, c, gains, log_odds, joint.scenario.antennas, block)
    return ungroup(result, "antenna", block)


class ByRadioUnit(Denoiser):
    """`by_radio_unit` as a denoiser, for state evolution to call."""

    def __init__(self, joint: BernoulliGaussian) -> None:
        super().__init__()
        self.joint = joint

    def forward(self, r: Tensor, noise_var: Tensor) -> Denoised:
        return by_radio_unit(self.joint, r, noise_var)

    def is_bayes(self, scenario: Scenario) -> bool:
        return self.joint.is_bayes(scenario)
