"""The figures of a sweep. The first key is the x axis."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from matplotlib.figure import Figure

from torchura.evaluation.reports.figures import AXIS_LABELS, decision_label
from torchura.evaluation.reports.findings import Metric
from torchura.evaluation.reports.panels import (
    DEEPEST_INTERVAL,
    Panel,
    Series,
    Values,
    baseline_series,
    draw,
    literal,
    metric_series,
)
from torchura.studies.sweeps.points import Point, cell
from torchura.theory.of_detector import BASELINE_ITERATIONS

# By the last part of a config key.
_KEY_LABELS = {
    "snr_db": "Transmit SNR (dB)",
    "snr_rx_db": "Received SNR (dB)",
    "power_dbm": "Transmit power (dBm)",
    "noise_dbm": "Noise power (dBm)",
    "side": "Side of the area (m)",
    "noise_var": "Noise variance σ²",
    "length": "Slot length L (symbols)",
    "antennas": "Antennas per radio unit",
    "codewords": "Codewords per location",
    "activity": "Activity (share of codewords sent)",
    "crosstalk": "Crosstalk (power ratio)",
    "shadowing_db": "Shadowing deviation (dB)",
    "rician_k": "Rician factor K (power ratio)",
    "correlation": "Antenna correlation",
    "exponent": "Path-loss exponent",
    "cluster_size": "Radio units per cluster",
    "shift": "Cyclic shift (samples)",
    "subcarrier_spacing": "Subcarrier spacing (Hz)",
    "latest": "Latest timing offset ({time})",
    "earliest": "Earliest timing offset ({time})",
    "delay_spread": "RMS delay spread ({time})",
    "frequency_offset": "Frequency offset ({frequency})",
    "ebn0_db": "$E_b/N_0$ (dB)",
    "precision": "Precision (bits)",
    "fa": "False-alarm target",
    "md": "Missed-detection target",
    "fa_per_occasion": "Target of false alarms per occasion",
}
_UNITS = {"_db": " (dB)", "_deg": " (degrees)"}
_USUAL = ("md", "fa", "equal_error", "nmse", "mse")  # drawn even if empty, unless the sweep is of messages
_WITHOUT_THRESHOLD = ("equal_error", "nmse", "mse")
_LINEAR = ("nmse", "rate", "timing_error", "position_error")
_LOG_SPAN = 30  # positive values that span this factor get a log axis
_COLUMNS = 3
_BASELINE = f"baseline: Bayes AMP, {BASELINE_ITERATIONS} iterations, predicted"


def sweep_figures(points: list[Point]) -> dict[str, Figure]:
    """With one detector, a grid's further keys give the curves. With several, they give a panel each."""
    found = [name for name in AXIS_LABELS if _has(points, name)]
    metrics = found if "pupe" in found else list(dict.fromkeys([*_USUAL, *found]))
    if len({point.detector for point in points}) == 1 and len(points[0].setting) > 1:
        groups, curve = {"": points}, _other_keys
    else:
        groups, curve = _grouped(points, _other_keys), _detector
    names = list(_grouped(points, curve))
    panels = {
        metric: [_panel(metric, title, _grouped(group, curve), names) for title, group in groups.items()]
        for metric in metrics
    }
    figures = {metric: draw(*own, columns=min(len(own), _COLUMNS)) for metric, own in panels.items()}
    by_group = [panel for row in zip(*panels.values(), strict=True) for panel in row]
    overview = draw(*by_group, columns=min(len(metrics), _COLUMNS) if len(groups) == 1 else len(metrics))
    return {"sweep": overview} | figures


def _panel(metric: str, title: str, curves: dict[str, list[Point]], names: list[str]) -> Panel:
    points = [point for curve in curves.values() for point in curve]
    key, values = next(iter(points[0].setting)), list(map(_position, points))
    numeric = all(type(value) in (int, float) for value in values)
    log_x = numeric and 0 < _LOG_SPAN * min(values) < max(values) and not key.endswith(("_db", "_dbm"))
    rule = "" if metric in _WITHOUT_THRESHOLD else decision_label(*(point.report for point in points))
    title = "\n".join(filter(None, (literal(title), rule)))
    panel = Panel(_key_label(key, points[0]), AXIS_LABELS[metric], [], title, log_x, metric not in _LINEAR, numeric)
    baselines: dict[str, dict[Any, Metric]] = {}  # once for all detectors, whose curves may end at different points
    for name, curve in curves.items():
        ordered = sorted(curve, key=_position) if numeric else curve
        x = [_position(point) if numeric else literal(str(cell(_position(point)))) for point in ordered]
        found = [point.report.metrics.get(metric, Metric()) for point in ordered]
        panel.series += metric_series(name, x, found, names.index(name))
        known = {place: each for place, each in zip(x, found, strict=True) if each.baseline is not None}
        baselines.setdefault(_other_keys(curve[0]), {}).update(known)
    for known in filter(None, baselines.values()):
        x = sorted(known) if numeric else list(known)
        panel.series.append(replace(baseline_series(x, [known[place] for place in x]), label=_BASELINE))
    if metric == "nmse":
        panel.series = list(map(_in_db, panel.series))
    return panel


def _grouped(points: Iterable[Point], name_of: Callable[[Point], str]) -> dict[str, list[Point]]:
    groups: dict[str, list[Point]] = {}
    for point in points:
        groups.setdefault(name_of(point), []).append(point)
    return groups


def _position(point: Point) -> Any:
    return next(iter(point.setting.values()))


def _detector(point: Point) -> str:
    return point.detector


def _other_keys(point: Point) -> str:
    return ", ".join(f"{_key_label(key, point)}: {cell(value)}" for key, value in list(point.setting.items())[1:])


def _has(points: list[Point], metric: str) -> bool:
    return any(point.report.metrics.get(metric, Metric()) != Metric() for point in points)


def _in_db(series: Series) -> Series:
    if series.low is not None:  # an interval may reach zero
        series.low = [y and max(low or 0, y / DEEPEST_INTERVAL) for y, low in zip(series.y, series.low, strict=True)]

    def converted(values: Values) -> Values:
        return [10 * math.log10(value) if value else None for value in values]

    low, high = (ends and converted(ends) for ends in (series.low, series.high))
    return replace(series, y=converted(series.y), low=low, high=high)


def _key_label(key: str, point: Point) -> str:
    *sections, name = key.lower().split(".")
    label = "Active users" if key == "messages.users" else _KEY_LABELS.get(name)
    if label is None:
        suffix = next((suffix for suffix in _UNITS if name.endswith(suffix)), "")
        words = [*sections[-1:], name] if name in ("kind", "seed") else [name.removesuffix(suffix)]
        return literal(" ".join(words).replace("_", " ").capitalize()) + _UNITS.get(suffix, "")
    in_seconds = _has_spacing((point.report.config or {}).get("scenario"))
    label = label.format(time="s" if in_seconds else "samples", frequency="Hz" if in_seconds else "subcarriers")
    return f"Assumed {label[0].lower()}{label[1:]}" if sections == ["assumed"] else label


def _has_spacing(section: Any) -> bool:
    """Whether the delays of a resolved scenario section are in seconds."""
    return isinstance(section, dict) and (section.get("delays") or {}).get("subcarrier_spacing") is not None
