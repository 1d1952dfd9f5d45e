"""Plots described as data, and the one place that draws them. It uses no pyplot, and so no global state.

A colour and a marker say whose a curve is. Measurements have solid lines and filled markers, and predictions have
broken lines and hollow markers.
"""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.spatial.distance import cdist

from torchura._core.files import PathLike, atomic
from torchura.evaluation.reports.findings import Metric

Style = Literal["measured", "theory", "finite", "baseline", "bound", "trace", "point", "genie"]
Values = Sequence[float | None]

BASELINE = "baseline: Bayes AMP, predicted"

# Safe for colour-blind readers, and neighbours differ in lightness, so that they also part in greyscale.
COLOURS = ("#004488", "#e69f00", "#bb2244", "#56b4e9", "#000000", "#009e73", "#cc79a7")
_MARKERS = ("o", "s", "^", "D", "P", "X", "<", "h")  # one more than the colours, so that pairs repeat only after 56
_NEUTRAL = "0.4"
_STYLES: dict[Style, dict[str, Any]] = {
    "measured": {"linewidth": 1.0, "markersize": 3.5, "zorder": 3},
    "theory": {"linewidth": 1.0, "linestyle": "--"},
    "finite": {"linewidth": 1.0, "linestyle": "-."},
    "baseline": {"linewidth": 1.3, "linestyle": ":", "color": _NEUTRAL},
    "bound": {"linestyle": "", "marker": "v", "markersize": 5, "markerfacecolor": "white", "zorder": 3},
    "trace": {"linewidth": 0.6, "color": "#80a1c3", "zorder": 1},
    "point": {
        "linestyle": "",
        "marker": "*",
        "markersize": 10,
        "markerfacecolor": "none",
        "color": "black",
        "zorder": 4,
    },
    "genie": {"linewidth": 1.3, "linestyle": (0, (1, 2.5))},
}
_LONE_MARKERS = {"theory": "_", "finite": "x", "baseline": "+"}  # of predictions that have no line
_PANEL_INCHES = (3.5, 2.7)  # as wide as one column of a journal
_FONT_POINTS = 8
_TITLE_CHARACTERS, _ENTRY_CHARACTERS = 50, 35  # what fits across a panel, and beside another entry of its legend
_COINCIDING = 0.01  # of the axes; a point this close to a later one is hidden by it
_DEEPEST_THEORY = 1e4  # a log axis ends this factor below the lowest measurement; a prediction can go on to 1e-40
_MOST_MARKERS = 12  # on one predicted curve
_MOST_LEGEND_ROWS = 5
DEEPEST_INTERVAL = 30  # on a log axis an interval ends at this factor below its point, as it may reach zero


@dataclass
class Series:
    """Points of one kind, perhaps with an interval around each y or x. None stands for a missing value.

    Attributes:
        label: What they are, such as "measured".
        name: Whose they are, such as a detector's name.
        colour: The number of the colour and the marker that go with the name.
        steps: Whether each y holds until the next x, as in a distribution.
    """

    label: str
    x: Sequence[Any]
    y: Values
    style: Style = "theory"
    colour: int = 0
    low: Values | None = None
    high: Values | None = None
    x_low: Values | None = None
    x_high: Values | None = None
    name: str = ""
    steps: bool = False

    @property
    def title(self) -> str:
        return ", ".join(filter(None, (self.name, self.label)))


@dataclass
class Panel:
    """One pair of axes. Its points are not `joined` by lines if x only names things, such as locations."""

    x_label: str
    y_label: str
    series: list[Series] = field(default_factory=list)
    title: str = ""
    log_x: bool = False
    log_y: bool = True
    joined: bool = True


class NotebookFigure(Figure):
    """A figure that a notebook shows without pyplot, and whose files have no Type 3 fonts, which publishers refuse."""

    def savefig(self, fname: Any, **options: Any) -> None:
        later = isinstance(fname, PdfPages)  # it embeds its fonts when it closes, by the settings that hold then
        with matplotlib.rc_context(None if later else {"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=150)
        return image.getvalue()


def column(metrics: Sequence[Metric], key: str) -> list[float | None]:
    return [getattr(metric, key) for metric in metrics]


def measured_series(name: str, x: Sequence[Any], metrics: Sequence[Metric], colour: int = 0) -> Series:
    empirical, low, high = (column(metrics, key) for key in ("empirical", "low", "high"))
    return Series("measured", x, empirical, "measured", colour, low, high, name=name)


def metric_series(name: str, x: Sequence[Any], metrics: Sequence[Metric], colour: int = 0) -> list[Series]:
    """A detector's own curves: measurement with its intervals, upper bounds where no error was seen, and theory."""
    bounds = [metric.high if metric.empirical == 0 else None for metric in metrics]
    series = [
        measured_series(name, x, metrics, colour),
        Series("upper bound (none seen)", x, bounds, "bound", colour, name=name),
        Series("state evolution", x, column(metrics, "predicted"), "theory", colour, name=name),
    ]
    if any(metric.finite_differs for metric in metrics):
        series.append(Series("finite-length prediction", x, column(metrics, "finite"), "finite", colour, name=name))
    return series


def baseline_series(x: Sequence[Any], metrics: Sequence[Metric]) -> Series:
    """What stands in where a detector has no theory. It is another detector's curve, so it bears no name."""
    return Series(BASELINE, x, column(metrics, "baseline"), "baseline")


def draw(*panels: Panel | None, columns: int | None = None) -> Figure:
    """The panels in rows of `columns`, or side by side, above one legend. None leaves empty axes to draw on."""
    columns = columns or len(panels)
    rows = math.ceil(len(panels) / columns)
    figure = NotebookFigure(figsize=(_PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows), layout="constrained")
    drawn = []
    for index, panel in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, index)
        drawn += [] if panel is None else _draw_panel(axes, panel)
        axes.tick_params(which="both", labelsize=_FONT_POINTS)
        for text in (axes.xaxis.label, axes.yaxis.label, axes.xaxis.offsetText, axes.yaxis.offsetText, axes.title):
            text.set_fontsize(_FONT_POINTS)
    if drawn:
        _add_legend(figure, _legend(drawn))
    return figure


def save_figures(figures: Mapping[str, Figure], folder: PathLike, formats: Sequence[str]) -> None:
    for name, figure in figures.items():
        for suffix in formats:
            save_figure(figure, Path(folder) / f"{name}.{suffix}")


def save_figure(figure: Figure, path: PathLike) -> None:
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=170)


def literal(text: str) -> str:
    """Keep a user's label from being read as mathematics, or hidden for a leading underscore."""
    return text.replace("$", r"\$").lstrip("_")


def _draw_panel(axes: Axes, panel: Panel) -> list[tuple[Series, Line2D]]:
    visible = [(series, shown) for series in panel.series if (shown := _visible(series, panel)).any()]
    several = len({series.name for series, _ in visible if series.name}) > 1
    drawn = [(series, _draw_series(axes, panel, series, shown, marked=several)) for series, shown in visible]
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label, title=_wrapped(panel.title, _TITLE_CHARACTERS), axisbelow=True)
    axes.grid(color="0.9")  # nothing is transparent, as EPS cannot be
    if not drawn:
        axes.text(0.5, 0.5, "nothing to show", ha="center", transform=axes.transAxes)
        return []
    if not panel.joined:
        axes.set_xmargin(0.5 / max(len(series.x) for series, _ in drawn))
    if panel.log_x:
        axes.set_xscale("log")
    elif all(np.array(series.x).dtype.kind == "i" for series, _ in drawn):
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    if panel.log_y:
        axes.set_yscale("log")
        seen = [np.min(line.get_ydata()) for series, line in drawn if series.style in ("measured", "bound")]
        if (floor := min(seen, default=0) / _DEEPEST_THEORY) > axes.get_ylim()[0]:
            axes.set_ylim(floor, 2 * axes.dataLim.ymax)
    _uncover(axes, [line for series, line in drawn if series.style != "trace"])
    return drawn


def _uncover(axes: Axes, lines: list[Line2D]) -> None:
    """Widen each line and marker that would be hidden, so that it shows around those that are drawn over it."""
    axes.autoscale_view()
    to_axes = axes.transScale + axes.transLimits
    above: list[Line2D] = []
    for line in sorted(lines, key=Line2D.get_zorder)[::-1]:
        for other in above:
            close = cdist(*(to_axes.transform(each.get_xydata()) for each in (line, other))) < _COINCIDING
            if close.any() and line.get_marker() == other.get_marker() == "v":
                line.set_markersize(max(line.get_markersize(), other.get_markersize() + 4))
            elif close.any() and line.get_zorder() == other.get_zorder() and other.get_marker():
                line.set_markersize(max(line.get_markersize(), other.get_markersize() + 2))
            if max(close.any(0).mean(), close.any(1).mean()) > 0.5 and other.get_linestyle() != "None":
                line.set_linewidth(max(line.get_linewidth(), other.get_linewidth() + 0.6))
        above.append(line)


def _positions(series: Series) -> np.ndarray:
    x = np.array(series.x)
    return x.astype(float) if x.dtype == object else x


def _visible(series: Series, panel: Panel) -> np.ndarray:
    y = np.array(series.y, dtype=float)
    return (y > 0 if panel.log_y else np.isfinite(y)) & (_positions(series) > 0 if panel.log_x else True)


def _draw_series(axes: Axes, panel: Panel, series: Series, shown: np.ndarray, marked: bool) -> Line2D:
    x, y = _positions(series)[shown], np.array(series.y, dtype=float)[shown]
    style = _identity(series.colour) | _STYLES[series.style]
    if not panel.joined:
        style["linestyle"] = ""
    if series.style in _LONE_MARKERS and (len(x) == 1 or not panel.joined):
        style |= {"marker": _LONE_MARKERS[series.style], "markersize": 7}
    elif series.style in ("theory", "finite") and marked:  # in greyscale, only its marker says whose it is
        style |= {"markerfacecolor": "white", "markersize": 3, "markevery": math.ceil(len(x) / _MOST_MARKERS)}
    elif series.style != "measured" and "marker" not in _STYLES[series.style]:
        style["marker"] = ""
    (line,) = axes.plot(
        x, y, label=literal(series.title), drawstyle="steps-post" if series.steps else "default", **style
    )
    if series.low is not None or series.x_low is not None:
        down_up = _reach(y, series.low, series.high, shown, panel.log_y)
        left_right = _reach(x, series.x_low, series.x_high, shown, panel.log_x)
        axes.errorbar(
            x, y, down_up, left_right, fmt="none", ecolor=style["color"], elinewidth=0.6, capsize=1.5, capthick=0.6
        )
    return line


def _reach(
    centre: np.ndarray, low: Values | None, high: Values | None, shown: np.ndarray, log: bool
) -> np.ndarray | None:
    """[2, points], how far the intervals reach below and above their points."""
    if low is None or high is None:
        return None
    lower, upper = (np.array(ends, dtype=float)[shown] for ends in (low, high))
    lower = np.maximum(lower, centre / DEEPEST_INTERVAL) if log else lower
    return np.stack([centre - lower, upper - centre]).clip(min=0)


def _identity(colour: int) -> dict[str, Any]:
    return {"color": COLOURS[colour % len(COLOURS)], "marker": _MARKERS[colour % len(_MARKERS)]}


def _legend(drawn: list[tuple[Series, Line2D]]) -> dict[str, Line2D]:
    """An entry for each curve; or, if those are many, one for each name and one for each kind of line."""
    entries = {literal(series.title): line for series, line in drawn}
    names = {literal(series.name): series.colour for series, _ in drawn if series.name}
    if len(entries) <= _MOST_LEGEND_ROWS or len(names) < 2:
        return entries
    entries = {
        name: Line2D([], [], linestyle="", markersize=4.5, **_identity(colour)) for name, colour in names.items()
    }
    for series, line in drawn:
        style: dict[str, Any] = _STYLES[series.style] | {"color": _NEUTRAL}
        neutral = Line2D([], [], **style)
        if series.style in _LONE_MARKERS and line.get_marker() == _LONE_MARKERS[series.style]:
            neutral.set(marker=line.get_marker(), linestyle=line.get_linestyle())
        entries.setdefault(series.label, neutral if series.name else line)
    return entries


def _add_legend(figure: Figure, entries: dict[str, Line2D]) -> None:
    """Below the axes, in as many columns as fit. The figure grows by its height."""
    style: dict[str, Any] = {
        "loc": "outside lower center",
        "frameon": False,
        "fontsize": _FONT_POINTS - 1,
        "handlelength": 2.6,
    }
    labels = [_wrapped(label, _ENTRY_CHARACTERS) for label in entries]
    for columns in range(min(len(entries), 3 * len(figure.axes)), 0, -1):
        legend = figure.legend(entries.values(), labels, ncols=columns, columnspacing=1, **style)
        if columns == 1 or legend.get_window_extent().width <= figure.bbox.width:
            break
        legend.remove()
    figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi)


def _wrapped(text: str, width: int) -> str:
    return "\n".join(textwrap.fill(line, width) for line in text.splitlines())
