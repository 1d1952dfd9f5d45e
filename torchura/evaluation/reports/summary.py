"""From a tally and the predictions to a report."""

import platform
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import torch

from torchura._core.files import plain
from torchura._core.version import __version__
from torchura.evaluation.downlink_rate import Downlink
from torchura.evaluation.expected import Expected, Figures, is_error_rate
from torchura.evaluation.gain_groups import MANY_LOCATIONS
from torchura.evaluation.own_metrics import Extras
from torchura.evaluation.rare.rates import describe, with_weighted_rates
from torchura.evaluation.rare.sampler import Sampler
from torchura.evaluation.reports.findings import Metric
from torchura.evaluation.reports.report import Report
from torchura.evaluation.reports.verdicts import missed_target, refutation, unequal_errors
from torchura.evaluation.tally import CURVE_THRESHOLDS, FLAGS, Tally
from torchura.evaluation.thresholds import OperatingPoint
from torchura.evaluation.user_errors import ROOT_MEAN_SQUARES, USER_METRICS
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario
from torchura.theory.codewords import at_unit_energy
from torchura.theory.decision import Decision, idle_codewords

_METRICS = ("md", "fa", "equal_error", "mse", "nmse", "mse_detected", "power_false_alarm")
_CURVES = ("mse_by_iteration", "md_by_location", "fa_by_location", "md_by_threshold", "fa_by_threshold")
_GAIN_CURVES = ("md_by_gain", "fa_by_gain")
_CURVE_POINTS = 48
_FLAGGED_BY_CHANCE = 0.01  # up to this share of the slots that do follow the model may be flagged as mismatched
_MANY_LINKS = 4096  # beyond this, the predicted curve is the dearest part of a report, and gets half the points
_THEORY_THRESHOLDS = 0.05 * np.sinh(np.linspace(-8.5, 8.5, 61))  # an LLR's scale may be 0.1 or 100
_NO_THEORY = {"method": "none", "explanation": "No prediction was asked for.", "effective_noise": None}
_RECORDED = "Recorded slots need not follow the model that the detector assumes, and all theory here is for that model."


@dataclass(frozen=True)
class Summary:
    """All that a report needs beside the tally.

    Attributes:
        scenario: The true network, or for recorded slots the assumed one.
        expected: None if no theory was asked for.
        seed: Of simulated slots.
    """

    scenario: Scenario
    codebook: Codebook
    decision: Decision
    point: OperatingPoint
    expected: Expected | None
    downlink: Downlink | None
    extras: Extras
    seed: int | None = None
    recorded: bool = False
    sampler: Sampler | None = None

    def report(self, tally: Tally | None, *, partial: bool = False) -> Report:
        """Without a tally, the report holds the theory alone."""
        if tally is not None and self.sampler is not None:
            tally = with_weighted_rates(tally, self.sampler)
        stride = 2 if self.scenario.gains.numel() * self.scenario.taps > _MANY_LINKS else 1
        chosen = _curve_points(tally, _CURVE_POINTS // stride)
        thresholds = _THEORY_THRESHOLDS[::stride] if chosen is None else CURVE_THRESHOLDS[chosen]
        measured, own = self._measured(tally, chosen), self.extras.measured(tally)
        columns = {("empirical", "low", "high"): measured} | (
            self.expected.columns(thresholds) if self.expected else {}
        )
        names = [*_METRICS, *(name for name in USER_METRICS if name in measured), *["rate"] * bool(self.downlink)]
        metrics = {name: (_entries(name, columns) or [Metric()])[0] for name in names}
        if not isinstance(self.decision, str) and "fa_per_occasion" in self.decision:
            metrics["fa_per_occasion"] = self._per_occasion(metrics["fa"], tally)
        curves = list(_CURVES)
        if self.scenario.locations > MANY_LOCATIONS:
            curves += _GAIN_CURVES
        if self.downlink:
            curves.append("rate_by_location")
        report = bare_report(self.scenario, self.codebook, self.seed, tally, partial)
        report.metrics = metrics | {name: Metric(*figures) for name, figures in own.items()}
        report.curves, report.curve_thresholds = {name: _entries(name, columns) for name in curves}, thresholds.tolist()
        report.decision = plain({"rule": self.decision, "threshold": self.point.threshold, "source": self.point.source})
        report.notes += self.point.notes
        if self.expected:
            report.theory = plain(self.expected.theory) | {"refuted": []}
            report.notes += self.expected.notes
        if tally is not None and len(tally.examples.get("true", ())):
            report.positions = plain(tally.examples)
        if tally is not None and self.sampler is not None:
            report.rare, notes = describe(tally, self.sampler)
            report.notes[:0] = notes
        self._judge(report)
        return report

    def _judge(self, report: Report) -> None:
        theory = report.theory
        holds = theory["method"] in ("exact", "monte_carlo")
        if self.recorded and holds:
            theory |= {"method": "assumed", "explanation": f"State evolution of the assumed model. {_RECORDED}"}
        elif self.recorded and self.expected:
            theory["explanation"] += f" {_RECORDED}"
        if holds:
            theory["refuted"], verdict = refutation(report, self.scenario, self.codebook)
            theory["explanation"] = f"{theory['explanation']} {verdict}".rstrip()
        if missed := missed_target(report, self.point.rule, self.recorded) or unequal_errors(report):
            report.notes.append(missed)
        has_mse = report.metrics["mse"].high is not None
        if self.expected and has_mse and (doubt := self.expected.too_few_slots(report.counts["slots"])):
            report.notes.append(doubt)

    def _measured(self, tally: Tally | None, chosen: np.ndarray | None) -> Figures:
        if tally is None:
            return {}
        names = (*_METRICS, *_CURVES, *_GAIN_CURVES, *USER_METRICS)
        ratios = {name: tally[name] for name in names if name in tally.ratios}
        if chosen is not None:
            ratios |= {f"{kind}_by_threshold": tally[f"{kind}_curve"].at(chosen) for kind in ("md", "fa")}
        measured: Figures = {"equal_error": tally.equal_error()}
        for name, ratio in ratios.items():
            figures = (ratio.value, *(ratio.rate_interval() if is_error_rate(name) else ratio.mean_interval()))
            measured[name] = tuple(map(np.sqrt, figures)) if name in ROOT_MEAN_SQUARES else figures
        if self.downlink is not None:
            measured |= self.downlink.measured(tally, float(at_unit_energy(self.scenario, self.codebook).noise_var))
        return measured

    def _per_occasion(self, fa: Metric, tally: Tally | None) -> Metric:
        """The FA rate times the idle codewords of a slot: as counted for the measurement, else as expected."""
        expected = idle_codewords(self.scenario)
        counted = expected if tally is None else tally["fa"].sums[1] / tally.slots
        scales = dict.fromkeys(("empirical", "low", "high"), counted)
        return Metric(**{name: value and value * scales.get(name, expected) for name, value in vars(fa).items()})


def _entries(name: str, columns: dict[tuple[str, ...], Figures]) -> list[Metric]:
    """From one value, or one array, for each field of a metric."""
    lists = {
        field: np.ravel(values.tolist() if isinstance(values, torch.Tensor) else values).tolist()
        for fields, figures in columns.items()
        for field, values in zip(fields, figures.get(name, ()), strict=False)
        if values is not None
    }
    # A detector of the user's may record other iterations than its theory has. The measurement then stands alone.
    size = len(next(iter(lists.values()), ()))
    lists = {field: values for field, values in lists.items() if len(values) == size}
    return [Metric(**dict(zip(lists, row, strict=True))) for row in zip(*lists.values(), strict=True)]


def _curve_points(tally: Tally | None, count: int) -> np.ndarray | None:
    """Thresholds at which both kinds of error were seen, evenly spaced along the curve on log axes."""
    if tally is None:
        return None
    md, fa = tally["md_curve"].value, tally["fa_curve"].value
    seen = np.flatnonzero(tally["md_curve"].is_reliable & tally["fa_curve"].is_reliable)
    if not len(seen):
        return None
    along = np.log(md[seen] / fa[seen])
    picks = np.searchsorted(np.maximum.accumulate(along), np.linspace(along[0], along[-1], count))
    return seen[np.unique(picks.clip(max=len(seen) - 1))]


def bare_report(scenario: Scenario, codebook: Codebook, seed: int | None, tally: Tally | None, partial: bool) -> Report:
    """What every report holds, whatever was measured: the network, the counts and the effort."""
    counts = dict.fromkeys(("slots", *FLAGS, "active", "idle", "missed", "false_alarms"), 0)
    report = Report(
        metrics={},
        curves={},
        curve_thresholds=[],
        counts=counts,
        partial=partial,
        theory=_NO_THEORY | {"refuted": []},
        decision=dict.fromkeys(("rule", "threshold", "source")),
        network=plain(describe_network(scenario)),
        seeds={"slots": seed, "codebook": vars(codebook).get("seed")},
        versions=_versions(),
    )
    if tally is None:
        return report
    means = {
        name: float(tally.totals[name] / tally.totals["weight"]) for name in (*FLAGS, "steps") if name in tally.totals
    }
    counts |= {name: tally.count(name) for name in counts if name in tally.totals}
    counts |= {name: round(means[name] * tally.slots) for name in FLAGS}  # of as many unweighted slots
    report.mean_steps, report.seconds_per_slot = means.get("steps"), float(tally.totals["seconds"]) / tally.slots
    if means["mismatched"] > _FLAGGED_BY_CHANCE:
        report.notes.append(
            f"{counts['mismatched']:,} of {tally.slots:,} slots did not fit the model that the detector assumes, so "
            "their answers are in doubt. Check the scale of the signal, the noise power and the gains."
        )
    return report


def describe_network(scenario: Scenario) -> dict[str, Any]:
    sizes = ("gains", "activity", "codewords", "length", "antennas", "noise_var", "real")
    places = ("locations", "radio_units", "tiles")
    return {
        "description": repr(scenario),
        **{name: getattr(scenario, name) for name in sizes},
        **{name: getattr(scenario.geometry, name, None) for name in places},
    }


def _versions() -> dict[str, str]:
    libraries = {module.__name__: str(module.__version__) for module in (torch, np, scipy)}
    return {"torchura": __version__, "python": platform.python_version(), **libraries}
