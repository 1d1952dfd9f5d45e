"""A report as a table."""

import io
import math

from rich import box
from rich.console import Console
from rich.table import Table

from torchura.evaluation.report import Metric, Report

LABELS = {
    "md": "Missed detection",
    "fa": "False alarm",
    "equal_error": "Common equal error",
    "mse": "MSE",
    "nmse": "NMSE (dB)",
    "mse_detected": "MSE of detected",
    "power_false_alarm": "False-alarm power",
    "rate": "Downlink rate (bit)",
}


def as_text(report: Report) -> str:
    measured, baseline = report.counts["slots"] > 0, report.theory["method"] == "baseline"
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    table.add_column("")
    titles = ["Measured", "95% interval"] * measured + ["Bayes baseline" if baseline else "Predicted"]
    for title in titles + ["Untrained"] * (report.untrained is not None):
        table.add_column(title, justify="right")
    for name, metric in report.metrics.items():
        cells = [_number(name, metric.empirical), _interval(name, metric)] * measured
        cells.append(_number(name, metric.baseline if baseline else metric.predicted))
        if metric.predicted is not None and metric.predicted_error is not None:
            cells[-1] += f" ± {metric.predicted_error:.0e}"
        if report.untrained is not None:
            cells.append(_number(name, report.untrained.metrics[name].empirical))
        table.add_row(LABELS.get(name, name), *cells)

    text = io.StringIO()
    console = Console(file=text, width=100, markup=False, highlight=False, force_jupyter=False, color_system=None)
    for part in (report.network["description"], "", table, "", *_notes(report)):
        console.print(part)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def _notes(report: Report) -> list[str]:
    counts, rule = report.counts, report.decision["rule"]
    notes = [report.theory["explanation"]]
    name = rule if isinstance(rule, str) else ", ".join(f"{key} {value!s:.30}" for key, value in rule.items())
    notes.append(f"Decision: {name} (thresholds: {report.decision['source']}).")
    if counts["slots"]:
        notes.append(
            f"Slots: {counts['slots']:,}, of which {counts['diverged']:,} diverged. Missed: {counts['missed']:,} of "
            f"{counts['active']:,}. False alarms: {counts['false_alarms']:,} of {counts['idle']:,}."
        )
    if report.partial:
        notes.append("Partial: the run was interrupted.")
    return notes


def _number(name: str, value: float | None) -> str:
    if value is None:
        return "-"
    if name == "nmse":
        return f"{10 * math.log10(value):.2f}" if value > 0 else "-inf"
    return f"{value:.3e}" if value else "0"


def _interval(name: str, metric: Metric) -> str:
    if metric.high is None:
        return "-"
    if metric.empirical == 0:
        return f"< {_number(name, metric.high)}"
    return f"{_number(name, metric.low)} to {_number(name, metric.high)}"
