"""Plots described as data, and the one place that draws them. It uses no pyplot, and so no global state."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchura._core.files import PathLike, atomic
from torchura.evaluation.report import Metric

Style = Literal["theory", "baseline", "measured", "cross", "bound", "trace", "point", "steps", "dashed_steps"]

_STYLES: dict[Style, dict[str, Any]] = {
    "theory": {"linewidth": 1.5},
    "baseline": {"linewidth": 1.5, "linestyle": "--"},
    "measured": {"linestyle": "", "marker": "o", "markersize": 4, "markerfacecolor": "white", "zorder": 3},
    "cross": {"linestyle": "", "marker": "x", "markersize": 8},
    "bound": {"linestyle": "", "marker": "v", "markersize": 5},
    "trace": {"linewidth": 0.7, "alpha": 0.5, "zorder": 1},
    "point": {"linestyle": "", "marker": "*", "markersize": 12, "zorder": 4},
    "steps": {"linewidth": 1.5, "drawstyle": "steps-post"},
    "dashed_steps": {"linewidth": 1.5, "linestyle": ":", "drawstyle": "steps-post", "color": "black"},
}


@dataclass
class Series:
    """Points with a label, and perhaps an interval around each y. None stands for a missing value."""

    label: str
    x: Sequence[Any]
    y: Sequence[float | None]
    style: Style = "theory"
    colour: int = 0
    low: Sequence[float | None] | None = None
    high: Sequence[float | None] | None = None


@dataclass
class Panel:
    x_label: str
    y_label: str
    series: list[Series] = field(default_factory=list)
    title: str = ""
    log_x: bool = False
    log_y: bool = True


def metric_series(name: str, x: Sequence[Any], metrics: Sequence[Metric], colour: int = 0) -> list[Series]:
    """Measurement with its intervals, upper bounds where no error was seen, and theory."""

    def column(key: str) -> list[float | None]:
        return [getattr(metric, key) for metric in metrics]

    prefix = f"{name}, " if name else ""
    bounds = [metric.high if metric.empirical == 0 else None for metric in metrics]
    return [
        Series(f"{prefix}state evolution", x, column("predicted"), "theory", colour),
        Series(f"{prefix}Bayes baseline", x, column("baseline"), "baseline", colour),
        Series(f"{prefix}measured", x, column("empirical"), "measured", colour, column("low"), column("high")),
        Series(f"{prefix}upper bound", x, bounds, "bound", colour),
    ]


def draw(*panels: Panel | None) -> Figure:
    """The panels side by side. None leaves empty axes for the caller to draw on."""
    figure = Figure(figsize=(5.4 * len(panels), 4), layout="constrained")
    for axes, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        if panel is not None:
            _draw_panel(axes, panel)
    return figure


def save_figure(figure: Figure, path: PathLike) -> None:
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=110)


def _draw_panel(axes: Axes, panel: Panel) -> None:
    labelled: dict[str, Any] = {}
    for series in panel.series:
        x, y = np.array(series.x), np.array(series.y, dtype=float)
        x = x.astype(float) if x.dtype == object else x
        shown = (y > 0 if panel.log_y else np.isfinite(y)) & (x > 0 if panel.log_x else True)
        if not shown.any():
            continue
        style: dict[str, Any] = {"color": f"C{series.colour}"} | _STYLES[series.style]
        if series.style in ("theory", "baseline") and (shown.sum() == 1 or x.dtype.kind == "U"):
            style |= {"marker": "_", "markersize": 14, "linestyle": ""}
        (line,) = axes.plot(x[shown], y[shown], **style)
        labelled.setdefault(_literal(series.label), line)
        if series.low is not None and series.high is not None:
            low, high = (np.array(ends, dtype=float)[shown] for ends in (series.low, series.high))
            # On a log axis, an interval that reaches zero would stretch the whole plot.
            axes.vlines(x[shown], np.maximum(low, y[shown] / 30), high, color=style["color"], linewidth=1)
        if x.dtype.kind == "i" and not panel.log_x:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel=_literal(panel.x_label), ylabel=panel.y_label)
    axes.set_title(panel.title, fontsize=10)
    axes.grid(alpha=0.3)
    if not labelled:
        axes.text(0.5, 0.5, "nothing to show", ha="center", transform=axes.transAxes)
        return
    if panel.log_x:
        axes.set_xscale("log")
    if panel.log_y:
        axes.set_yscale("log")
    axes.legend(labelled.values(), labelled.keys(), fontsize=8)


def _literal(text: str) -> str:
    """Keep a user's label from being read as mathematics, or hidden for a leading underscore."""
    return text.replace("$", r"\$").lstrip("_")
