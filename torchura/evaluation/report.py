"""Measurement beside prediction, and its file format."""

import json
import math
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchura._core.errors import TorchuraError, first_line
from torchura._core.files import PathLike, check_header, existing, header, plain, write_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VERSION = 1
REPORT_FILE = "report.json"


@dataclass(frozen=True)
class Metric:
    """One figure. Whatever does not exist is None.

    Attributes:
        empirical: As measured.
        low: The lower end of its 95% interval over slots.
        high: The upper end; after zero errors, an upper bound.
        predicted: By state evolution of this detector.
        predicted_error: The standard error of a Monte Carlo prediction.
        baseline: Bayes AMP's prediction, where state evolution does not hold for this detector.
    """

    empirical: float | None = None
    low: float | None = None
    high: float | None = None
    predicted: float | None = None
    predicted_error: float | None = None
    baseline: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, float(value) if value is not None and math.isfinite(value) else None)


@dataclass(repr=False)
class Report:
    """The result of `evaluate`. `print(report)` shows it as a table.

    Attributes:
        metrics: A `Metric` for each of md, fa, mse, nmse, mse_detected, power_false_alarm and equal_error (at
            the common threshold where MD = FA), and for the mean downlink rate if that was asked for.
        curves: A list of `Metric` for each of mse_by_iteration [T], md_by_location and fa_by_location [U],
            md_by_threshold and fa_by_threshold [P], and rate_by_location [U].
        curve_thresholds: [P], the common thresholds of the MD-FA curve.
        counts: Of slots, diverged slots, active and idle codewords, missed ones and false alarms.
        partial: Whether the run was interrupted.
        theory: Its method and explanation, the effective noise [T, B], and the genie's figures.
        decision: Its rule, the thresholds [U], and their source.
        network: The scenario's sizes, gains and positions.
        seeds: Of the slots and of the codebook.
        versions: Of the software.
        config: The resolved config, if the run came from one.
        untrained: After training, the report of the classical detector on the same slots.
    """

    metrics: dict[str, Metric]
    curves: dict[str, list[Metric]]
    curve_thresholds: list[float]
    counts: dict[str, int]
    partial: bool
    theory: dict[str, Any]
    decision: dict[str, Any]
    network: dict[str, Any]
    seeds: dict[str, Any]
    versions: dict[str, str]
    config: dict[str, Any] | None = None
    untrained: "Report | None" = None

    def to_dict(self) -> dict[str, Any]:
        """The content of report.json."""
        return header("report", _VERSION) | plain(asdict(self))

    def figures(self) -> "dict[str, Figure]":
        """Matplotlib figures by name: mse, tradeoff, network, and rates if there are any."""
        from torchura.evaluation.plots import report_figures

        return report_figures(self)

    def save(self, directory: PathLike, *, overwrite: bool = False) -> None:
        """Write report.json and one PNG for each figure. A finished report is replaced only if `overwrite`."""
        from torchura.evaluation.panels import save_figure

        path = Path(directory) / REPORT_FILE
        if not overwrite and is_finished(path):
            raise TorchuraError(f"{path} exists; pass overwrite=True to replace it")
        write_json(path, self.to_dict())
        for name, figure in self.figures().items():
            save_figure(figure, path.with_name(f"{name}.png"))

    @classmethod
    def load(cls, path: PathLike) -> "Report":
        """Read a report.json, or the one in a directory."""
        path = existing(Path(path) / REPORT_FILE if Path(path).is_dir() else path)
        try:
            content = json.loads(path.read_bytes())
        except (ValueError, RecursionError) as error:
            raise TorchuraError(f"{path} is truncated or not JSON: {first_line(error)}") from None
        check_header(content, "report", _VERSION, path)
        try:
            return cls._from_dict(content)
        except (AttributeError, KeyError, TypeError) as error:
            raise TorchuraError(f"{path} is a damaged report: {type(error).__name__} {first_line(error)}") from None

    @classmethod
    def _from_dict(cls, content: dict[str, Any]) -> "Report":
        values = {each.name: content[each.name] for each in fields(cls)}
        values["metrics"] = {name: Metric(**metric) for name, metric in content["metrics"].items()}
        values["curves"] = {name: [Metric(**each) for each in curve] for name, curve in content["curves"].items()}
        values["untrained"] = content["untrained"] and cls._from_dict(content["untrained"])
        return cls(**values)

    def __repr__(self) -> str:
        from torchura.evaluation.table import as_text

        return as_text(self)


def is_finished(path: Path) -> bool:
    """Whether there is a result at `path` that must not be replaced unasked. A partial report is none."""
    if path.name == REPORT_FILE and path.is_file():
        try:
            return not Report.load(path).partial
        except TorchuraError:
            return True
    return path.exists()
