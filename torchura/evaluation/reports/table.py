"""A report as a table: in plain ASCII, which any code page can print, and in HTML for notebooks."""

import html
import math
import textwrap

from torchura.evaluation.reports.findings import Findings, Metric

LABELS = {
    "md": "Missed detection",
    "fa": "False alarm",
    "fa_per_occasion": "False alarms an occasion",
    "equal_error": "Common equal error",
    "mse": "MSE",
    "nmse": "NMSE (dB)",
    "mse_detected": "MSE of detected",
    "power_false_alarm": "False-alarm power",
    "timing_error": "Timing error (samples rms)",
    "position_error": "Position error (rms)",
    "count_error": "Wrong user count",
    "rate": "Downlink rate (bit)",
    "pupe": "Lost messages (PUPE)",
    "false_messages": "False messages",
    "estimated_mse": "MSE, estimated",
    "estimated_nmse": "NMSE (dB), estimated",
}
SCORED = {"pupe", "false_messages", "estimated_mse", "estimated_nmse"}  # no report on labelled slots has these
_NOTE_WIDTH = 100
_ZERO_ERRORS_BOUND = 3.7  # the mean count at the upper end of a 95% interval, if none was seen


def as_text(report: Findings) -> str:
    rows = _rows(report)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    head, *body = (
        "   ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip() for label, *cells in rows
    )
    notes = [textwrap.fill(note, _NOTE_WIDTH, break_on_hyphens=False) for note in _notes(report)]
    text = "\n".join([report.network["description"], "", head, "-" * len(head), *body, "", *notes])
    return text.encode("ascii", "backslashreplace").decode()  # the name of a user's metric may hold anything


def as_html(report: Findings) -> str:
    def tagged(tag: str, texts: list[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    head, *rows = _rows(report)
    body = "".join(f"<tr>{tagged('th', row[:1])}{tagged('td', row[1:])}</tr>" for row in rows)
    table = f"<table><thead><tr>{tagged('th', head)}</tr></thead><tbody>{body}</tbody></table>"
    return tagged("p", [report.network["description"]]) + table + tagged("p", _notes(report))


def _rows(report: Findings) -> list[list[str]]:
    """The titles, and the cells of each metric that has anything to show."""
    metrics, method = report.metrics.items(), report.theory["method"]
    columns = {"": [LABELS.get(name, name) for name in report.metrics]}
    if report.counts["slots"]:
        columns["Measured"] = [_number(name, metric.empirical) for name, metric in metrics]
        columns["95% interval"] = [_interval(name, metric) for name, metric in metrics]
    if method == "baseline":
        columns["Bayes baseline"] = [_limit(report, name, metric.baseline, None) for name, metric in metrics]
    elif method != "none":
        columns["Predicted"] = [_limit(report, name, each.predicted, each.predicted_error) for name, each in metrics]
    if any(metric.finite_differs for _, metric in metrics):
        columns["Finite length"] = [_with_error(name, each.finite, each.finite_error) for name, each in metrics]
    if report.untrained is not None:
        untrained = report.untrained.metrics
        columns["Untrained"] = [_number(name, untrained.get(name, Metric()).empirical) for name in report.metrics]
    return [list(columns), *(list(row) for row in zip(*columns.values(), strict=True) if set(row[1:]) != {"-"})]


def _notes(report: Findings) -> list[str]:
    counts, rule = report.counts, report.decision["rule"]
    notes = []
    if rule is not None:
        name = rule if isinstance(rule, str) else ", ".join(f"{key} {value!s:.30}" for key, value in rule.items())
        notes += [report.theory["explanation"], f"Decision: {name} (thresholds: {report.decision['source']})."]
    if counts["slots"]:
        rescued = f" and {counts['rescued']:,} needed damping" if counts["rescued"] else ""
        errors = " Missed: {missed:,} of {active:,}. False alarms: {false_alarms:,} of {idle:,}.".format(**counts)
        errors = errors.replace("Missed:", "Before weighing, missed:") if report.rare else errors
        slots = f"Slots: {counts['slots']:,}, of which {counts['diverged']:,} diverged{rescued}."
        slots += f" Mismatched: {counts['mismatched']:,}." * bool(counts["mismatched"])
        notes.append(slots + errors * (rule is not None))
    for title, each in (("Effort", report), ("Effort, untrained", report.untrained)):
        if each is not None and each.seconds_per_slot is not None:
            steps = "" if each.mean_steps is None else f"{each.mean_steps:.1f} steps and "
            again = "held to its stated depth" if each.fixed_depth else f"{each.counts['rescued']:,} decoded again"
            notes.append(f"{title}: {steps}{1e3 * each.seconds_per_slot:,.3f} ms for each slot; {again}.")
    return [*notes, *report.notes, *["Partial: the run was interrupted."] * report.partial]


def _number(name: str, value: float | None) -> str:
    if value is None:
        return "-"
    if name in ("nmse", "estimated_nmse"):
        return f"{10 * math.log10(value):.2f}" if value > 0 else "-inf"
    return f"{value:.3e}" if value else "0"


def _limit(report: Findings, name: str, value: float | None, error: float | None) -> str:
    """A sampled error rate of zero is shown as the bound that it stands for."""
    samples = report.theory.get("samples", {}).get("limit")
    if value == 0 and samples and name in ("md", "fa", "equal_error"):
        return f"< {_ZERO_ERRORS_BOUND / samples:.0e}"
    return "-" if value == 0 and samples else _with_error(name, value, error)


def _with_error(name: str, value: float | None, error: float | None) -> str:
    """A sampled prediction, with its standard error in percent, or in dB for the NMSE."""
    if not value or error is None:
        return _number(name, value)
    spread = f"{10 * math.log10(1 + error / value):.2f}" if name == "nmse" else f"{100 * error / value:.1f}%"
    return f"{_number(name, value)} +-{spread}"


def _interval(name: str, metric: Metric) -> str:
    if metric.high is None:
        return "-"
    if metric.empirical == 0 and not metric.low:
        return f"< {_number(name, metric.high)}"
    return f"{_number(name, metric.low)} to {_number(name, metric.high)}"
