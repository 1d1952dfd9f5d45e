"""The theory's side of a report."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchura._core.errors import TorchuraError
from torchura.evaluation.downlink_rate import Downlink
from torchura.evaluation.gain_groups import GainGroups
from torchura.evaluation.progress import share_bar
from torchura.evaluation.thresholds import OperatingPoint
from torchura.system.channels.moments import is_gaussian
from torchura.theory.codewords import at_unit_energy
from torchura.theory.decision import Rule
from torchura.theory.downlink import downlink_rates
from torchura.theory.exact.error_rates import location_weights
from torchura.theory.genie import genie_mmse
from torchura.theory.of_detector import Theory
from torchura.theory.prediction import Prediction, common_equal_error
from torchura.theory.sampling.sampled_prediction import SampledPrediction

Figures = dict[str, tuple[Any, ...]]
"""By the name of a metric or a curve: its values, and perhaps their standard errors or their intervals."""

_HIDDEN_SHARE = 0.125  # of the MSE; the intervals allow for about this much in slots that a run has not met
_RARE = 16  # a slot that is more common than one in so many shows in the scatter, and so in the interval
_RESOLVING_ERRORS = 10  # a sampled rate that rests on fewer is left out of the finite-length prediction


class Expected:
    """A detector's predictions at its operating point. All but the MD-FA curve is computed at once.

    Attributes:
        theory: The report's entry of that name.
        notes: What the report must say about them.
    """

    def __init__(
        self, theory: Theory, point: OperatingPoint, downlink: Downlink | None, samples: int | None, progress: bool
    ) -> None:
        holds = theory.evolution is not None
        self._covers_channels = theory.evolution is None or theory.evolution.covers_channels
        self._finite: SampledPrediction | None = None
        self._groups = GainGroups.of(theory.truth.gains.tolist())
        self.notes: list[str] = []
        # The baseline is another detector, so it meets the decision by thresholds of its own.
        decided = Rule("threshold", threshold=point.threshold)
        with share_bar("Predicting", progress) as show:
            forecast = point.forecast or theory.limit(
                decided if holds else point.rule, samples, lambda part: show(part / 3)
            )
            self._limit = forecast.prediction
            self._figures = {"limit": _at_operating_point(self._limit)}
            show(1 / 2)
            if holds and (samples is not None or theory.finite_is_affordable()):
                self._finite = theory.finite(decided, samples, progress=lambda part: show((1 + part) / 2))
                self._figures["finite"] = _at_operating_point(self._finite)
            elif holds:
                self.notes.append("At this size the finite-length prediction is slow; set theory_samples to get it.")
        self.theory: dict[str, Any] = {
            "method": forecast.method,
            "explanation": forecast.explanation,
            "effective_noise": self._limit.effective_noise,
            "samples": {"limit": self._limit.samples, "finite": self._finite and self._finite.samples},
        }
        truth = theory.truth
        if is_gaussian(truth):
            self.theory["genie_mmse"] = genie_mmse(at_unit_energy(truth, theory.detector.codebook))
        if downlink is not None and not downlink.dynamic:
            with suppress(TorchuraError):  # only some predictions have a downlink theory
                rates = downlink_rates(self._limit.scenario, self._limit, downlink.cluster_size)
                self._figures["limit"] |= {
                    "rate_by_location": (rates.rate,),
                    "rate": (location_weights(truth)[0] @ rates.rate,),
                }
                self.theory["rate_genie"] = rates.rate_genie

    def columns(self, thresholds: np.ndarray) -> dict[tuple[str, ...], Figures]:
        """The figures, with the curve at these common thresholds, by the fields of `Metric` that they fill."""
        fields = ("baseline",) if self.theory["method"] == "baseline" else ("predicted", "predicted_error")
        columns: dict[tuple[str, ...], Figures] = {fields: self._with_curve("limit", self._limit, thresholds)}
        if self._finite is not None:
            columns["finite", "finite_error"] = _resolved(
                self._finite, self._with_curve("finite", self._finite, thresholds), self._groups
            )
        return columns

    def too_few_slots(self, slots: int) -> str | None:
        """What to say if much of the error is expected in slots so rare that a run of this size may meet none."""
        if self._finite is None or not self._covers_channels or slots < _RARE:
            return None
        if (share := self._finite.share_of_worst(1 / slots)) - 1 / slots < _HIDDEN_SHARE:
            return None
        return (
            f"By the finite-length prediction, the worst slot in {slots:,} holds {share:.0%} of the MSE on average. "
            "The measured MSE and its interval may then be too low; evaluate more slots."
        )

    def _with_curve(self, name: str, prediction: Prediction, thresholds: np.ndarray) -> Figures:
        md, fa = prediction.tradeoff(thresholds)
        figures = self._figures[name] | {"md_by_threshold": (md,), "fa_by_threshold": (fa,)}
        figures |= _by_gain(prediction, self._groups)
        return {name: values for name, values in figures.items() if self._covers_channels or is_error_rate(name)}


def is_error_rate(name: str) -> bool:
    return name.partition("_")[0] in ("md", "fa", "equal", "count")


def _at_operating_point(prediction: Prediction) -> Figures:
    errors = prediction.standard_error

    def last(name: str) -> Tensor | None:
        return errors[name][-1] if name in errors else None

    return {
        "md": (prediction.md, errors.get("md")),
        "fa": (prediction.fa, errors.get("fa")),
        "equal_error": (common_equal_error(prediction),),
        "mse": (prediction.mse[-1], last("mse")),
        "nmse": (prediction.nmse[-1], last("nmse")),
        "mse_detected": (prediction.mse_detected, errors.get("mse_detected")),
        "power_false_alarm": (prediction.power_false_alarm, errors.get("power_false_alarm")),
        "mse_by_iteration": (prediction.mse, errors.get("mse")),
        "md_by_location": (prediction.md_by_location,),
        "fa_by_location": (prediction.fa_by_location,),
    }


def _by_gain(prediction: Prediction, groups: GainGroups | None) -> Figures:
    if groups is None:
        return {}
    active, idle = location_weights(prediction.scenario)
    return {
        "md_by_gain": (groups.mean(prediction.md_by_location.tolist(), active.tolist()),),
        "fa_by_gain": (groups.mean(prediction.fa_by_location.tolist(), idle.tolist()),),
    }


def _resolved(prediction: Prediction, figures: Figures, groups: GainGroups | None) -> Figures:
    """NaN in place of each rate that too few sampled errors stand behind. A zero there would read as a prediction."""
    scenario, samples = prediction.scenario, prediction.samples or 0
    behind = {"location": samples * scenario.codewords / scenario.total_codewords}
    if groups is not None:
        behind["gain"] = torch.from_numpy(groups.total(behind["location"].tolist()))
    resolved = dict(figures)
    for name in filter(is_error_rate, figures):
        rate = torch.as_tensor(figures[name][0], dtype=torch.float64)
        enough = rate * behind.get(name.rpartition("_")[2], samples) >= _RESOLVING_ERRORS
        resolved[name] = tuple(
            None if part is None else torch.as_tensor(part, dtype=torch.float64).where(enough, torch.nan)
            for part in figures[name]
        )
    # That power comes from slots in which decoding goes astray, and the method has none. It can be 3 times too low.
    resolved.pop("power_false_alarm", None)
    return resolved
