"""What state evolution predicts for a scenario."""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from torchura._core.checks import Array, array, choice, require, whole
from torchura._core.errors import TorchuraError
from torchura.system.channels import is_correlated
from torchura.system.scenario import Scenario
from torchura.theory.decision import Decision, Rule, parse_decision
from torchura.theory.detection import ErrorRates, error_rates, location_weights, solve_level
from torchura.theory.estimation import Moments, conditional_moments
from torchura.theory.evolution import Algorithm, Evolution, evolve, evolve_correlated


class Prediction(ABC):
    """A detector's performance in the limit of long slots, as float64 tensors.

    Attributes:
        scenario: The network that it is for.
        effective_noise: [T, B], the noise at the denoiser's input in each iteration.
        mse: [T], ‖X − X̂‖²/L after each iteration.
        standard_error: For Monte Carlo state evolution, that of `effective_noise`, `mse`, `md`, `fa`,
            `mse_detected` and `power_false_alarm`, by name. Empty for exact state evolution.
    """

    def __init__(self, scenario: Scenario, effective_noise: Tensor, mse: Tensor) -> None:
        self.scenario, self.effective_noise, self.mse = scenario, effective_noise, mse
        self.standard_error: dict[str, Tensor] = {}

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
        """Total MD and FA, [P] each, at LLR thresholds [P] that all locations share, or at thresholds [U, P]."""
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


class ExactPrediction(Prediction):
    """From the Bayes denoiser's closed forms. Each figure is computed when it is first asked for."""

    def __init__(self, scenario: Scenario, evolution: Evolution, rule: Rule, algorithm: Algorithm, full: bool) -> None:
        mse = scenario.antennas * evolution.row_mse.sum(-1) @ scenario.load
        super().__init__(scenario, evolution.effective_noise, mse)
        self._evolution, self._modes, self._rule = evolution, evolution.modes, rule
        self._algorithm, self._full_covariance = algorithm, full

    @cached_property
    def _level(self) -> Tensor:
        return solve_level(self._modes, self._rule)

    @cached_property
    def _rates(self) -> ErrorRates:
        return error_rates(self._modes, self._level)

    @cached_property
    def _moments(self) -> Moments:
        return conditional_moments(self._modes, self._level, self._rates)

    @property
    def threshold(self) -> Tensor:
        return self._level - self._modes.offset if self._rule.threshold is None else self._rule.threshold

    @property
    def md_by_location(self) -> Tensor:
        return self._rates.log_md.exp()

    @property
    def fa_by_location(self) -> Tensor:
        return self._rates.log_fa.exp()

    @property
    def mse_detected(self) -> Tensor | None:
        return self._conditional("error", location_weights(self.scenario)[0].log() + self._rates.log_detected)

    @property
    def power_false_alarm(self) -> Tensor | None:
        return self._conditional("false_power", location_weights(self.scenario)[1].log() + self._rates.log_fa)

    @property
    def nmse(self) -> Tensor:
        scenario = self.scenario
        return self.mse / (scenario.antennas * (scenario.load * scenario.activity) @ scenario.gains.sum(-1))

    def _conditional(self, moment: str, log_share: Tensor) -> Tensor | None:
        # Separated AMP shrinks each radio unit by its own posterior, which the integrals over q do not cover.
        if self._algorithm == "separated" or log_share.isneginf().all():
            return None
        return log_share.softmax(0) @ getattr(self._moments, moment).sum(-1)

    def _rates_at(self, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        rates = error_rates(self._modes, thresholds + self._modes.offset[:, None])
        return rates.log_md.exp(), rates.log_fa.exp()


def predict(
    scenario: Scenario,
    iterations: int = 10,
    *,
    decision: Decision = "equal_error",
    algorithm: Algorithm = "amp",
    full_covariance: bool | None = None,
    spectrum: Array | None = None,
) -> Prediction:
    """Exact state evolution of the Bayes detector, for Gaussian channels with the scenario's gains.

    It draws no random numbers, and is differentiable in the gains, the activity and the noise. For another
    denoiser, or a true channel that is not Gaussian, see `theory.monte_carlo`.

    Args:
        scenario: The network, with codewords of unit energy.
        iterations: T.
        decision: "equal_error" (MD = FA at each location), "map", {"fa": target}, {"md": target}, or
            {"threshold": one LLR or [U]}.
        algorithm: "amp", "vamp" or "separated".
        full_covariance: Whether AMP knows the antennas' correlation. By default it does if they have any.
        spectrum: For VAMP, the min(L, N) eigenvalues of S Sᴴ. By default all are equal, as in a `FourierCodebook`.

    Example:
        >>> from torchura import scenarios
        >>> predict(scenarios.wyner(snr_db=-15), iterations=15)
        Prediction(md=0.0133, fa=0.0133, mse=0.1709, iterations=15)
    """
    if not isinstance(scenario, Scenario):
        raise TorchuraError(f"scenario must be a Scenario, got {type(scenario).__name__}")
    iterations, rule = whole("iterations", iterations), parse_decision(decision, scenario)
    choice("algorithm", algorithm, ("amp", "vamp", "separated"))
    full = algorithm == "amp" and is_correlated(scenario.channel) if full_covariance is None else full_covariance
    if full and algorithm != "amp":
        raise TorchuraError(f"full_covariance has a theory for algorithm 'amp' only, not '{algorithm}'")
    if spectrum is not None:
        spectrum, count = array("spectrum", spectrum), min(scenario.length, scenario.total_codewords)
        if algorithm != "vamp" or spectrum.shape != (count,):
            raise TorchuraError(f"spectrum is for algorithm 'vamp', and must hold {count} eigenvalues")
        require("spectrum", spectrum, spectrum >= 0, "not be negative")
    evolution = evolve_correlated(scenario, iterations) if full else evolve(scenario, iterations, algorithm, spectrum)
    return ExactPrediction(scenario, evolution, rule, algorithm, full)


def require_diagonal_amp(prediction: Prediction, what: str, algorithms: tuple[str, ...]) -> ExactPrediction:
    if (
        not isinstance(prediction, ExactPrediction)
        or prediction._full_covariance
        or prediction._algorithm not in algorithms
    ):
        raise TorchuraError(
            f"{what} needs a prediction from predict() with uncorrelated antennas, for {' or '.join(algorithms)}"
        )
    return prediction
