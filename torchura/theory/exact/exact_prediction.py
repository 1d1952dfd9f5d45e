"""The prediction of exact state evolution."""

from collections.abc import Callable
from functools import cached_property

from torch import Tensor

from torchura._core.errors import TorchuraError
from torchura.system.scenario import Scenario
from torchura.theory.decision import Rule
from torchura.theory.exact.channel_errors import Beams, Errors, conditional_beams, conditional_errors
from torchura.theory.exact.error_rates import ErrorRates, error_rates, location_weights, solve_level
from torchura.theory.exact.state_evolution import Algorithm, Evolution, evolve, evolve_correlated
from torchura.theory.prediction import Prediction


class ExactPrediction(Prediction):
    """From the Bayes denoiser's closed forms. Each figure is computed when it is first asked for."""

    def __init__(self, scenario: Scenario, evolution: Evolution, rule: Rule, algorithm: Algorithm, full: bool) -> None:
        mse = scenario.antennas * evolution.row_mse.sum(-1) @ scenario.load
        super().__init__(scenario, evolution.effective_noise, mse)
        self.evolution, self._modes, self._rule = evolution, evolution.modes, rule
        self.algorithm, self.full_covariance = algorithm, full

    @cached_property
    def _level(self) -> Tensor:
        return solve_level(self._modes, self._rule)

    @cached_property
    def rates(self) -> ErrorRates:
        return error_rates(self._modes, self._level)

    @cached_property
    def errors(self) -> Errors:
        return conditional_errors(self._modes, self._level, self.rates)

    @cached_property
    def beams(self) -> Beams:
        return conditional_beams(self._modes, self._level, self.rates)

    @property
    def threshold(self) -> Tensor:
        return self._level - self._modes.offset if self._rule.threshold is None else self._rule.threshold

    @property
    def md_by_location(self) -> Tensor:
        return self.rates.log_md.exp()

    @property
    def fa_by_location(self) -> Tensor:
        return self.rates.log_fa.exp()

    @property
    def mse_detected(self) -> Tensor | None:
        return self._conditional(
            lambda errors: errors.error, location_weights(self.scenario)[0].log() + self.rates.log_detected
        )

    @property
    def power_false_alarm(self) -> Tensor | None:
        return self._conditional(
            lambda errors: errors.false_power, location_weights(self.scenario)[1].log() + self.rates.log_fa
        )

    @property
    def nmse(self) -> Tensor:
        scenario = self.scenario
        return self.mse / (scenario.antennas * (scenario.load * scenario.activity) @ scenario.gains.sum(-1))

    def _conditional(self, moment: Callable[[Errors], Tensor], log_share: Tensor) -> Tensor | None:
        # Separated AMP shrinks each radio unit by its own posterior, which the integrals over q do not cover.
        if self.algorithm == "separated" or log_share.isneginf().all():
            return None
        return log_share.softmax(0) @ moment(self.errors).sum(-1)

    def _rates_at(self, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        rates = error_rates(self._modes, thresholds + self._modes.offset[:, None])
        return rates.log_md.exp(), rates.log_fa.exp()


def exact_prediction(
    scenario: Scenario, iterations: int, rule: Rule, algorithm: Algorithm, full: bool, spectrum: Tensor | None = None
) -> ExactPrediction:
    evolution = evolve_correlated(scenario, iterations) if full else evolve(scenario, iterations, algorithm, spectrum)
    return ExactPrediction(scenario, evolution, rule, algorithm, full)


def require_diagonal_amp(prediction: Prediction, what: str, algorithms: tuple[str, ...]) -> ExactPrediction:
    if (
        not isinstance(prediction, ExactPrediction)
        or prediction.full_covariance
        or prediction.algorithm not in algorithms
    ):
        raise TorchuraError(
            f"{what} needs a prediction from predict() with uncorrelated antennas, for {' or '.join(algorithms)}"
        )
    return prediction
