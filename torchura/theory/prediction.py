"""What state evolution predicts for a scenario."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchura._core.checks import Array, array
from torchura._core.errors import TorchuraError
from torchura.system.scenario import Scenario
from torchura.theory.exact.error_rates import location_weights

_TINY, _LARGEST_LLR = 1e-300, 1e30
_BALANCED = 1e-4  # MD and FA within this share of each other count as equal


class Prediction(ABC):
    """A detector's performance, in the limit of long slots or at its code length, as float64 tensors.

    Attributes:
        scenario: The network that it is for.
        effective_noise: [T, B], the noise at the denoiser's input in each iteration.
        mse: [T], ‖X − X̂‖²/L after each iteration.
        standard_error: For a sampled prediction, that of `effective_noise`, `mse`, `nmse`, `md`, `fa`,
            `mse_detected` and `power_false_alarm`, by name. Empty for exact state evolution.
        samples: How many active rows were sampled, and as many idle ones. None for exact state evolution.

    Example:
        >>> prediction = ura.predict(ura.scenarios.wyner(snr_db=-15))
        >>> md, fa = prediction.tradeoff([-1, 0, 1])
        >>> bool(md[0] < md[2] and fa[0] > fa[2])
        True
    """

    def __init__(self, scenario: Scenario, effective_noise: Tensor, mse: Tensor) -> None:
        self.scenario, self.effective_noise, self.mse = scenario, effective_noise, mse
        self.standard_error: dict[str, Tensor] = {}
        self.samples: int | None = None

    @property
    @abstractmethod
    def threshold(self) -> Tensor:
        """[U], the LLR above which a codeword is declared active."""

    @property
    @abstractmethod
    def md_by_location(self) -> Tensor:
        """[U], the probability that an active codeword is missed."""

    @property
    @abstractmethod
    def fa_by_location(self) -> Tensor:
        """[U], the probability that an idle codeword is declared active."""

    @property
    @abstractmethod
    def mse_detected(self) -> Tensor | None:
        """E‖h − ĥ‖² of a correctly detected message, over all antennas. None where there is no such figure."""

    @property
    @abstractmethod
    def power_false_alarm(self) -> Tensor | None:
        """E‖ĥ‖² of a false alarm, over all antennas. None where there is no such figure."""

    @property
    @abstractmethod
    def nmse(self) -> Tensor:
        """[T], `mse` over the power of X."""

    @property
    def md(self) -> Tensor:
        """The share of all active codewords that is missed."""
        return location_weights(self.scenario)[0] @ self.md_by_location

    @property
    def fa(self) -> Tensor:
        """The share of all idle codewords that is declared active."""
        return location_weights(self.scenario)[1] @ self.fa_by_location

    def tradeoff(self, thresholds: Array) -> tuple[Tensor, Tensor]:
        """Total MD and FA, [P] each, at LLR `thresholds`: [P] that all locations share, or [U, P]."""
        levels = torch.atleast_1d(array("thresholds", thresholds))
        if levels.ndim > 2 or (levels.ndim == 2 and len(levels) != self.scenario.locations):
            raise TorchuraError(f"thresholds must be [P] or [{self.scenario.locations}, P], got {list(levels.shape)}")
        md, fa = self._rates_at(levels.expand(self.scenario.locations, -1))
        active, idle = location_weights(self.scenario)
        return active @ md, idle @ fa

    @abstractmethod
    def _rates_at(self, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        """MD and FA, both [U, P] like the thresholds."""

    def __repr__(self) -> str:
        return f"Prediction(md={self.md:.3g}, fa={self.fa:.3g}, mse={self.mse[-1]:.4g}, iterations={len(self.mse)})"


def common_equal_error(prediction: Prediction) -> float:
    """The rate at the one threshold for all locations where MD = FA."""

    def at(threshold: float) -> tuple[float, float, float]:
        """The threshold, log(MD / FA), which rises with it, and the mean of the two."""
        md, fa = (float(rate) for rate in prediction.tradeoff(threshold))
        return threshold, math.log(md + _TINY) - math.log(fa + _TINY), (md + fa) / 2

    low, high = at(-1.0), at(1.0)
    while low[1] > 0 or high[1] < 0:
        if max(-low[0], high[0]) > _LARGEST_LLR:
            return math.nan
        low, high = (at(8 * low[0]), low) if low[1] > 0 else (high, at(8 * high[0]))
    # False position, kept off the ends so that the bracket always shrinks. Importing SciPy's would take longer.
    while min(-low[1], high[1]) > _BALANCED and high[0] - low[0] > _BALANCED * max(1, abs(low[0])):
        share = min(max(low[1] / (low[1] - high[1]), 0.05), 0.95)
        middle = at(low[0] + share * (high[0] - low[0]))
        low, high = (middle, high) if middle[1] < 0 else (low, middle)
    if min(-low[1], high[1]) > _BALANCED:  # the rates jump here, as sampled ones do
        return (low[2] + high[2]) / 2
    return low[2] if -low[1] < high[1] else high[2]
