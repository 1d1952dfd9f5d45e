"""The figures of a report."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from torchura.evaluation.gain_groups import MANY_LOCATIONS, GainGroups
from torchura.evaluation.reports.findings import Findings, Metric
from torchura.evaluation.reports.panels import (
    COLOURS,
    Panel,
    Series,
    Style,
    baseline_series,
    column,
    draw,
    measured_series,
    metric_series,
)

AXIS_LABELS = {
    "md": "Missed-detection rate",
    "fa": "False-alarm rate",
    "equal_error": "Equal error rate (MD = FA)",
    "mse": r"MSE, $\|X - \hat{X}\|^2 / L$",
    "nmse": "NMSE (dB)",
    "rate": "Downlink rate (bit per symbol)",
    "fa_per_occasion": "False alarms per occasion",
    "timing_error": "Timing error (samples rms)",
    "position_error": "Position error (m rms)",
    "count_error": "Share of wrong user counts",
    "pupe": "Share of messages lost (PUPE)",
    "false_messages": "Share of false messages",
}
_RULES = {
    "equal_error": "MD = FA",
    "map": "MAP",
    "fa": "FA target",
    "md": "MD target",
    "fa_per_occasion": "false alarms per occasion",
    "threshold": "fixed threshold",
}
_USERS, _ESTIMATES = COLOURS[0], COLOURS[2]
_MAP_INCHES = (4.6, 3.6)
_MOST_USERS = 150  # beyond these a map cannot be read
_DEEPEST_PREDICTION = 1e-6  # of the highest; a strong user's rate can be 1e-60, and would flatten all the others
_LEAST_SPAN = 3
_TRADEOFF_POINTS = 16  # with more, the markers and intervals of a measured curve run together


def report_figures(report: Findings) -> dict[str, Figure]:
    panels = {"mse": mse_panel(report), "tradeoff": tradeoff_panel(report)}
    if report.theory["method"] == "assumed":
        for panel in panels.values():
            panel.title = panel.title or "Recorded slots; predictions are for the assumed model"
    figures = {name: draw(panel) for name, panel in panels.items()} | {"network": network_figure(report)}
    if "rate_by_location" in report.curves:
        figures["rates"] = draw(rate_panel(report))
    if report.positions:
        figures["positions"] = positions_figure(report.network, report.positions)
    return figures


def decision_label(*reports: Findings) -> str:
    """The rule that set the thresholds, with its value if all the reports share one."""
    rules = [report.decision["rule"] for report in reports if report.decision["rule"]]
    if not rules:
        return ""
    kinds = dict.fromkeys(rule if isinstance(rule, str) else next(iter(rule)) for rule in rules)
    label = "Decision: " + " or ".join(_RULES.get(kind, kind) for kind in kinds)
    values = {value for rule in rules if not isinstance(rule, str) for value in np.ravel(*rule.values())}
    return f"{label} {values.pop():g}" if len(values) == len(kinds) == 1 else label


def mse_panel(report: Findings) -> Panel:
    panel = Panel("Iteration", AXIS_LABELS["mse"])
    for colour, (name, each) in enumerate(_compared(report)):
        curve, last = each.curves["mse_by_iteration"] or [each.metrics["mse"]], each.metrics["mse"]
        steps = range(1, len(curve) + 1)
        panel.series += metric_series(name, steps, curve, colour)
        # What exists for the final answer alone stands at the end of the curve.
        if curve[-1].empirical is None:
            panel.series.append(measured_series(name, [len(curve)], [last], colour))
        if column(curve, "finite")[-1] is None:
            panel.series += [one for one in metric_series(name, [len(curve)], [last], colour) if one.style == "finite"]
        if not colour:
            panel.series.append(baseline_series(steps, curve))
    return panel


def tradeoff_panel(report: Findings) -> Panel:
    panel = Panel(AXIS_LABELS["fa"], AXIS_LABELS["md"], log_x=True)
    for colour, (name, each) in enumerate(_compared(report)):
        md, fa = each.curves["md_by_threshold"], each.curves["fa_by_threshold"]
        stride = math.ceil(len(md) / _TRADEOFF_POINTS) or 1
        panel.series.append(_measured_pairs(name, fa[::stride], md[::stride], colour))
        theories = {"predicted": Series("state evolution", [], [], "theory", colour, name=name)}
        if any(point.finite_differs for point in md):
            theories["finite"] = Series("finite-length prediction", [], [], "finite", colour, name=name)
        # The baseline is taken at this detector's thresholds. Those of a score that is no LLR cover little of it.
        reference = [rate for rate in column(fa, "baseline") if rate]
        if not colour and reference and max(reference) > _LEAST_SPAN * min(reference):
            theories["baseline"] = baseline_series([], [])
        # Beyond the operating point's own scale, a predicted curve runs off to hundreds of decades.
        centre = each.metrics["equal_error"]
        least = 1e-4 * (centre.predicted or centre.baseline or 0) ** 1.5
        for key, series in theories.items():
            series.x = column(fa, key)
            series.y = [
                y if min(x or 0, y or 0) > least else None for x, y in zip(series.x, column(md, key), strict=True)
            ]
            panel.series.append(series)
    md_point, fa_point = report.metrics["md"], report.metrics["fa"]
    if md_point.empirical and fa_point.empirical:
        point = _measured_pairs("", [fa_point], [md_point], 0)
        point.label, point.style = "operating point", "point"
    else:
        point = Series("predicted operating point", [fa_point.predicted], [md_point.predicted], "point")
    if report.counts["slots"] and not any(panel.series[0].y):
        panel.title = "Too few errors to measure a curve"
    point.label += f" ({decision_label(report).removeprefix('Decision: ')})"
    panel.series.append(point)
    return panel


def _measured_pairs(name: str, x: list[Metric], y: list[Metric], colour: int) -> Series:
    series = measured_series(name, column(x, "empirical"), y, colour)
    series.x_low, series.x_high = column(x, "low"), column(x, "high")
    return series


def rate_panel(report: Findings, name: str = "", colour: int = 0) -> Panel:
    """The distribution of the downlink rate over the users."""
    users = np.multiply(report.network["activity"], report.network["codewords"])
    rates = report.curves["rate_by_location"]
    panel = Panel(AXIS_LABELS["rate"], "Share of users", title=decision_label(report), log_y=False)
    curves: list[tuple[str, Any, Style]] = [
        ("measured", column(rates, "empirical"), "measured"),
        ("state evolution", column(rates, "predicted"), "theory"),
        ("genie", report.theory.get("rate_genie", []), "genie"),
    ]
    for label, listed, style in curves:
        values = np.array(listed, dtype=float)
        if not np.isfinite(values).any():
            continue
        order = values.argsort()
        x, y = values[order].tolist(), (users[order].cumsum() / users.sum()).tolist()
        if style == "measured":
            low, high = (column([rates[index] for index in order], end) for end in ("low", "high"))
            panel.series.append(Series(label, x, y, style, colour, x_low=low, x_high=high, name=name, steps=True))
        else:
            panel.series.append(Series(label, [x[0], *x], [0.0, *y], style, colour, name=name, steps=True))
    return panel


def network_figure(report: Findings) -> Figure:
    """The map, or the gains where there are no positions; and beside it the errors, by location or by gain."""
    groups = GainGroups.of(report.network["gains"]) if "md_by_gain" in report.curves else None
    if groups is None:
        x: list[Any] = list(range(len(report.network["gains"])))
        label, by = "Location", "location"
    else:
        x = [10 * math.log10(gain) if gain else None for gain in groups.gains]
        label, by = "Gain to the strongest radio unit (dB)", "gain"
    rates = {AXIS_LABELS[kind]: _rate_series(x, report.curves[f"{kind}_by_{by}"]) for kind in ("md", "fa")}
    panels = [Panel(label, name, series, decision_label(report), joined=by == "gain") for name, series in rates.items()]
    return network_map(report.network, *panels)


def _rate_series(x: list[Any], curve: list[Metric]) -> list[Series]:
    series = [*metric_series("", x, curve), baseline_series(x, curve)] if curve else []
    for each in series:
        if each.style in ("theory", "finite", "baseline"):
            least = _DEEPEST_PREDICTION * max(rate or 0 for rate in each.y)
            each.y = [rate if (rate or 0) > least else None for rate in each.y]
    return series


def network_map(network: dict[str, Any], *beside: Panel) -> Figure:
    figure = draw(None, *beside)
    axes = figure.axes[0]
    if network["locations"] is None:
        gains = np.ma.masked_equal(np.array(network["gains"], dtype=float), 0)
        image = axes.imshow(10 * np.ma.log10(gains), aspect="auto", interpolation="nearest")
        figure.colorbar(image, ax=axes).ax.tick_params(labelsize=axes.title.get_fontsize())
        axes.set(xlabel="Radio unit", ylabel="Location")
        axes.title.set_text("Gain (dB)")
        axes.locator_params(integer=True, min_n_ticks=1)
        return figure
    locations = _in_plane(network["locations"])
    few = len(locations) <= MANY_LOCATIONS
    axes.plot(*locations.T, "x", color=_USERS, label="locations", markersize=6 if few else 2)
    for index, place in enumerate(locations if few else []):
        axes.annotate(str(index), place, (0, 5), textcoords="offset points", ha="center", fontsize=7)
    _finish_map(axes, network)
    return figure


def positions_figure(network: dict[str, Any], positions: dict[str, Any]) -> Figure:
    """Where some detected users were, each joined to where the detector put it."""
    figure = draw(None)
    figure.set_size_inches(_MAP_INCHES)
    axes = figure.axes[0]
    true, estimated = (_in_plane(positions[name])[:_MOST_USERS] for name in ("true", "estimated"))
    axes.add_collection(LineCollection(list(np.stack([true, estimated], axis=1)), color="0.45", linewidth=0.7))
    axes.plot(*true.T, "o", color=_USERS, label="true position", markersize=4, markerfacecolor="white")
    axes.plot(*estimated.T, "x", color=_ESTIMATES, label="estimated position", markersize=4)
    _finish_map(axes, network)
    return figure


def _finish_map(axes: Axes, network: dict[str, Any]) -> None:
    if network["tiles"] is not None:
        tiles = [_in_plane(tile) for tile in network["tiles"]]
        axes.add_collection(PolyCollection(tiles, facecolor="0.96", edgecolor="0.75", zorder=0))
    if network["radio_units"] is not None:
        axes.plot(*_in_plane(network["radio_units"]).T, "^", color="black", label="radio units")
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(fontsize=7, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)


def _in_plane(points: Any) -> np.ndarray:
    """Points with one, two or three coordinates as [K, 2]."""
    return np.pad(np.array(points, dtype=float, ndmin=2), ((0, 0), (0, 2)))[:, :2]


def _compared(report: Findings) -> list[tuple[str, Findings]]:
    return [("", report)] if report.untrained is None else [("trained", report), ("untrained", report.untrained)]
