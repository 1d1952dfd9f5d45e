"""The result of a sweep: its table, and its figures."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchura._core.checks import choice
from torchura._core.errors import TorchuraError
from torchura._core.files import PathLike, write_csv
from torchura.evaluation.reports.findings import Metric
from torchura.evaluation.reports.report import FIGURE_FORMATS
from torchura.studies.sweeps.points import Point, cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SWEEP_FILE = "sweep.csv"


class Rows(list[dict[str, Any]]):
    """What `sweep` returns: a dictionary for each point and detector, with the columns of sweep.csv.

    The columns are `detector`, each key that was varied, `slots`, `diverged` and `theory`; every field of every
    `Metric`, as in `md_empirical`, `md_low` and `md_finite`; `codebook`, which numbers the distinct codebooks; the
    slots that were `rescued` (decoded again) or `mismatched`; `mean_steps` and `seconds_per_slot`; and
    `trained_model`, the file within the sweep's folder. A value that does not exist is None.

    Attributes:
        reports: The `Report` of each row.
    """

    def __init__(self, points: Iterable[Point]) -> None:
        self._points = list(points)
        self.reports = [point.report for point in self._points]
        metrics = list(dict.fromkeys(name for report in self.reports for name in report.metrics))
        super().__init__(_row(point, metrics) for point in self._points)

    def figures(self) -> "dict[str, Figure]":
        """Matplotlib figures by name: one for each metric, such as md and nmse, and "sweep" with all of them."""
        from torchura.studies.sweeps.plots import sweep_figures  # matplotlib is slow to import

        return sweep_figures(self._points)

    def save(self, directory: PathLike, *, overwrite: bool = False, formats: str | Sequence[str] = "png") -> None:
        """Write sweep.csv, and each figure in each of `formats`: "png", "pdf" or "svg"."""
        from torchura.evaluation.reports.panels import save_figures

        asked = [formats] if isinstance(formats, str) else formats
        suffixes = [choice("a figure's format", each, FIGURE_FORMATS) for each in asked]
        path = Path(directory) / SWEEP_FILE
        if path.exists() and not overwrite:
            raise TorchuraError(f"{path} exists; pass overwrite=True to replace it")
        figures = self.figures() if suffixes else {}
        named = {name if name == "sweep" else f"sweep_{name}": figure for name, figure in figures.items()}
        save_figures(named, directory, suffixes)
        write_csv(path, list(self[0]), (list(row.values()) for row in self))  # last, as it marks a finished run


def _row(point: Point, metrics: list[str]) -> dict[str, Any]:
    report = point.report
    return {
        "detector": point.detector,
        **{key: cell(value) for key, value in point.setting.items()},
        "slots": report.counts["slots"],
        "diverged": report.counts["diverged"],
        "theory": report.theory["method"],
        **{
            f"{name}_{part}": value
            for name in metrics
            for part, value in asdict(report.metrics.get(name, Metric())).items()
        },
        "codebook": point.codebook,
        **{name: report.counts.get(name) for name in ("rescued", "mismatched")},
        "mean_steps": report.mean_steps,
        "seconds_per_slot": report.seconds_per_slot,
        "trained_model": point.trained_model,
    }
