"""The Bayes denoiser on one row in Gaussian noise, reduced to independent modes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchura.system.scenario import Scenario
from torchura.theory.exact.quadratic_form import Factors, in_chunks

# The integrands fall like exp(−πω), and the midpoint rule errs by exp(−π / step).
_STEP, _NODES = 0.03, 400
# With many strong modes they fall much faster. Their size is checked at every so many nodes, and they end where
# it has fallen by exp(−_DECAY), which is below double precision.
_CHECK_EVERY, _DECAY = 16, 37.0


class Modes(NamedTuple):
    """A row at each location as J independent modes: each tap's radio units, or eigenvectors of a covariance.

    Attributes:
        snr: [U, J], the channel's power over the noise's in each mode: a.
        noise: [U, J], the noise power in each mode, all its antennas together.
        multiplicity: The complex dimensions of a mode: M, or M/2 if real.
        activity: [U].
    """

    snr: Tensor
    noise: Tensor
    multiplicity: float
    activity: Tensor

    @classmethod
    def of(cls, scenario: Scenario, effective_noise: Tensor) -> "Modes":
        """For uncorrelated antennas in effective noise [B]. Mode d·B + b is tap d at radio unit b."""
        snr = scenario.tap_gains / effective_noise
        noise = (scenario.antennas * effective_noise).expand_as(snr)
        return cls(snr.flatten(1), noise.flatten(1), scenario.antennas * half(scenario), scenario.activity)

    @property
    def shrinkage(self) -> Tensor:
        """[U, J], w = a / (1 + a). It is also the weight of an idle row's q."""
        return self.snr / (1 + self.snr)

    @property
    def offset(self) -> Tensor:
        """[U], K in llr = q − K."""
        return self.multiplicity * self.snr.log1p().sum(-1)

    @property
    def balance(self) -> Tensor:
        """[U], θ: the q at which the posterior is one half."""
        return self.offset - self.activity.logit()

    def relative_mmse(self) -> Tensor:
        """[U, J], the MMSE of each mode over its noise: λ w (1 + a·E[1 − π])."""

        def miss(a: Tensor, theta: Tensor) -> tuple[Tensor, ...]:
            _, terms, factors = _logistic_terms(a, self.multiplicity, theta, nodes)
            return (factors.divided_sum(terms),)

        nodes = self._nodes()
        (missed,) = in_chunks(miss, nodes * self.snr.shape[1], self.snr, self.balance)
        return self.activity[:, None] * self.shrinkage * (1 + self.snr * missed)

    def information(self) -> Tensor:
        """[U], the mutual information between a row and its observation, in nats."""

        def equivocation(a: Tensor, theta: Tensor) -> tuple[Tensor]:
            s, terms, _ = _logistic_terms(a, self.multiplicity, theta, nodes)
            return ((terms / (s * (1 - s))).real.sum(-1),)

        nodes = self._nodes()
        (doubt,) = in_chunks(equivocation, nodes * self.snr.shape[1], self.snr, self.balance)
        activity = self.activity
        entropy = -activity * activity.log() - (1 - activity) * torch.log1p(-activity)
        return activity * (self.offset - doubt) + entropy

    @torch.no_grad()
    def _nodes(self) -> int:
        """How many nodes the slowest location's integrand needs."""
        omega = _STEP * torch.arange(0, _NODES, _CHECK_EVERY, dtype=torch.float64)
        tilted = (self.snr / (1 + self.snr / 2))[..., None]
        fall = math.pi * omega + self.multiplicity / 2 * (tilted * omega).square().log1p().sum(-2)
        return _CHECK_EVERY * max(1, int((fall.amin(0) < _DECAY).sum()))


def half(scenario: Scenario) -> float:
    """A real antenna is half a complex one."""
    return 0.5 if scenario.real else 1.0


def _logistic_terms(a: Tensor, m: float, theta: Tensor, nodes: int) -> tuple[Tensor, Tensor, Factors]:
    """Nodes s = ½ + iω and terms Lap(s) exp(sθ) dω / sin πs, whose real parts sum to E[sigmoid(θ − q)]."""
    omega = (torch.arange(nodes, dtype=torch.float64) + 0.5) * _STEP
    s = torch.complex(torch.full_like(omega, 0.5), omega)
    factors = Factors(a, s)
    return (s, (factors.log_laplace(m) + s * theta[:, None]).exp() * (_STEP / (math.pi * omega).cosh()), factors)
