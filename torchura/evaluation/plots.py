"""The figures of a report."""

from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from torchura.evaluation.panels import Panel, Series, draw, metric_series
from torchura.evaluation.report import Report

_MOST_LABELS = 40


def report_figures(report: Report) -> dict[str, Figure]:
    network = network_figure(report)
    figures = {"mse": draw(mse_panel(report)), "tradeoff": draw(tradeoff_panel(report)), "network": network}
    if "rate_by_location" in report.curves:
        figures["rates"] = draw(rate_panel(report))
    return figures


def mse_panel(report: Report) -> Panel:
    panel = Panel("iteration", "MSE, ‖X − X̂‖² / L")
    for colour, (name, each) in enumerate(_compared(report)):
        curve = each.curves["mse_by_iteration"] or [each.metrics["mse"]]
        if each.counts["slots"] and curve[-1].empirical is None:
            # A detector without iterations has its one figure at the end of the theory's curve.
            panel.series += metric_series(name, [len(curve)], [each.metrics["mse"]], colour)[2:]
        panel.series += metric_series(name, range(1, len(curve) + 1), curve, colour)
    return panel


def tradeoff_panel(report: Report) -> Panel:
    panel = Panel("false-alarm rate", "missed-detection rate", log_x=True)
    for colour, (name, each) in enumerate(_compared(report)):
        md, fa = each.curves["md_by_threshold"], each.curves["fa_by_threshold"]
        *theories, measured, _ = metric_series(name, [point.empirical for point in fa], md, colour)
        # Beyond the operating point's own scale, a predicted curve runs off to hundreds of decades.
        centre = each.metrics["equal_error"]
        least = 1e-4 * (centre.predicted or centre.baseline or 0) ** 1.5
        for series, key in zip(theories, ("predicted", "baseline"), strict=True):
            series.x = [getattr(point, key) for point in fa]
            series.y = [y if min(x or 0, y or 0) > least else None for x, y in zip(series.x, series.y, strict=True)]
        panel.series += [*theories, measured]
    md_point, fa_point = report.metrics["md"], report.metrics["fa"]
    if md_point.empirical and fa_point.empirical:
        panel.series.append(Series("operating point", [fa_point.empirical], [md_point.empirical], "point", 3))
    else:
        panel.series.append(Series("predicted operating point", [fa_point.predicted], [md_point.predicted], "point", 3))
        panel.title = "too few errors to measure a curve" if report.counts["slots"] else ""
    return panel


def rate_panel(report: Report, name: str = "", colour: int = 0) -> Panel:
    users = np.multiply(report.network["activity"], report.network["codewords"])
    rates, prefix = report.curves["rate_by_location"], f"{name}, " if name else ""
    panel = Panel("downlink rate (bit per symbol)", "share of users", log_y=False)
    curves: list[tuple[str, Any, Any]] = [
        ("state evolution", [rate.predicted for rate in rates], "steps"),
        ("genie", report.theory.get("rate_genie", []), "dashed_steps"),
        ("measured", [rate.empirical for rate in rates], "measured"),
    ]
    for label, values, style in curves:
        values = np.array(values, dtype=float)
        if np.isfinite(values).any():
            order = values.argsort()
            x, y = values[order].tolist(), (users[order].cumsum() / users.sum()).tolist()
            start = style != "measured"
            panel.series.append(Series(prefix + label, x[:1] * start + x, [0.0] * start + y, style, colour))
    return panel


def network_figure(report: Report) -> Figure:
    """The map, or the gains where there are no positions; and each location's errors beside it."""
    locations = range(len(report.network["gains"]))
    errors = Panel("location", "error rate")
    for colour, kind in enumerate(("md", "fa")):
        errors.series += metric_series(kind.upper(), locations, report.curves[f"{kind}_by_location"], colour)
    return network_map(report.network, errors)


def network_map(network: dict[str, Any], *beside: Panel) -> Figure:
    figure = draw(None, *beside)
    axes = figure.axes[0]
    if network["locations"] is None:
        gains = np.ma.masked_equal(np.array(network["gains"], dtype=float), 0)
        image = axes.imshow(10 * np.ma.log10(gains), aspect="auto", interpolation="nearest")
        figure.colorbar(image, ax=axes, label="gain (dB)")
        axes.set(xlabel="radio unit", ylabel="location")
        axes.locator_params(integer=True, min_n_ticks=1)
        return figure
    locations, units = (np.pad(network[name], ((0, 0), (0, 1)))[:, :2] for name in ("locations", "radio_units"))
    if network["tiles"] is not None:
        axes.add_collection(
            PolyCollection(list(np.array(network["tiles"])[..., :2]), facecolor="0.95", edgecolor="0.7")
        )
    axes.plot(*locations.T, "x", color="C0", label="locations", markersize=6 if len(locations) <= _MOST_LABELS else 2)
    axes.plot(*units.T, "o", color="C3", label="radio units")
    for index, place in enumerate(locations if len(locations) <= _MOST_LABELS else []):
        axes.annotate(str(index), place, (0, 5), textcoords="offset points", ha="center", fontsize=7)
    axes.set(xlabel="x", ylabel="y")
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(fontsize=8, ncols=2, loc="upper center")
    return figure


def _compared(report: Report) -> list[tuple[str, Report]]:
    return [("", report)] if report.untrained is None else [("trained", report), ("untrained", report.untrained)]
