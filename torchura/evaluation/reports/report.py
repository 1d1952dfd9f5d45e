"""Measurement beside prediction, and its file format."""

import json
from collections.abc import Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchura._core.checks import choice
from torchura._core.errors import TorchuraError, first_line
from torchura._core.files import PathLike, check_header, existing, header, plain, write_json
from torchura.evaluation.reports.findings import Findings, Metric
from torchura.evaluation.reports.table import as_html, as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VERSION = 3
REPORT_FILE = "report.json"
FIGURE_FORMATS = ("png", "pdf", "svg")


class Report(Findings):
    """The result of `evaluate`. `print(report)` shows it as a table, and so does a notebook.

    report.json is strict JSON. It has these attributes as its keys, beside "format" and "version", and null stands for
    what does not exist.

    Attributes:
        metrics: A `Metric` for each of md, fa, mse, nmse, mse_detected, power_false_alarm and equal_error (at
            the common threshold where MD = FA). Where they apply, also for fa_per_occasion, timing_error,
            position_error, count_error, the mean downlink rate, and your own metrics.
        curves: A list of `Metric` for each of mse_by_iteration [T], md_by_location and fa_by_location [U],
            md_by_threshold and fa_by_threshold [P], and rate_by_location [U]. With more than 40 locations, md_by_gain
            and fa_by_gain pool them in up to ten groups, from the weakest to the strongest.
        curve_thresholds: [P], the common thresholds of the MD-FA curve.
        counts: Of slots, of diverged, rescued (decoded again) and mismatched slots, of active and idle codewords,
            and of missed ones and false alarms. With importance sampling the last four are as drawn, not weighed.
        partial: Whether the run was interrupted.
        theory: Its method and explanation, the metrics on which it is refuted, the effective noise [T, B], and
            the genie's figures.
        decision: Its rule, the thresholds [U], and their source.
        network: The scenario's sizes, gains and positions.
        seeds: Of the slots and of the codebook.
        versions: Of the software.
        config: The resolved config, if the run came from one.
        untrained: After training, the report of the classical detector on the same slots.
        notes: What a reader should know before quoting the figures, such as a target that was missed.
        positions: The "true" and "estimated" positions of the first detected users, if the detector gives any.
        fixed_depth: Whether the detector was held to its stated depth, so that no slot was decoded again.
        mean_steps: The steps taken for a slot, over all attempts. None if the detector does not count them.
        seconds_per_slot: The wall time of decoding alone. Reports that differ only in this are equal.
        rare: With importance sampling, its "pilot_slots", the "plain_share" of slots that follow the true law, the
            "effective_errors" that would count "md" and "fa" as precisely, and which of the two are "doubtful".

    Example:
        >>> scenario = ura.scenarios.wyner(snr_db=-3, length=32, codewords=32)
        >>> detector = ura.AMP(scenario, ura.GaussianCodebook(scenario))
        >>> report = ura.evaluate(detector, ura.SlotDataset(scenario, detector.codebook, 8), theory=False)
        >>> report.counts["slots"], report.metrics["md"].high > 0
        (8, True)
    """

    def to_dict(self) -> dict[str, Any]:
        """The content of report.json."""
        return header("report", _VERSION) | plain(asdict(self))

    def figures(self) -> "dict[str, Figure]":
        """Matplotlib figures by name: mse, tradeoff and network, and rates and positions if there are any.

        A report without curves, such as one on frames of messages, has no figures.
        """
        from torchura.evaluation.reports.figures import report_figures  # matplotlib is slow to import

        return report_figures(self) if self.curves else {}

    def save(self, directory: PathLike, *, overwrite: bool = False, formats: str | Sequence[str] = "png") -> None:
        """Write report.json into `directory`, with each figure in each of `formats`: "png", "pdf" or "svg".

        A finished report is replaced only if `overwrite`.
        """
        from torchura.evaluation.reports.panels import save_figure

        asked = [formats] if isinstance(formats, str) else formats
        suffixes = [choice("a figure's format", each, FIGURE_FORMATS) for each in asked]
        path = Path(directory) / REPORT_FILE
        if not overwrite and is_finished(path):
            raise TorchuraError(f"{path} exists; pass overwrite=True to replace it")
        write_json(path, self.to_dict())
        for name, figure in self.figures().items() if suffixes else ():
            for suffix in suffixes:
                save_figure(figure, path.with_name(f"{name}.{suffix}"))

    @classmethod
    def load(cls, path: PathLike) -> "Report":
        """Read a report.json of any format version. The `path` may be that of its directory."""
        path = existing(Path(path) / REPORT_FILE if Path(path).is_dir() else path)
        try:
            content = json.loads(path.read_bytes())
        except (ValueError, RecursionError) as error:
            raise TorchuraError(f"{path} is truncated or not JSON: {first_line(error)}") from None
        check_header(content, "report", _VERSION, path)
        try:
            report = cls._from_dict(content, content["version"])
            as_text(report)  # what cannot be shown should fail here, with the file's name
        except (AttributeError, KeyError, TypeError) as error:
            raise TorchuraError(f"{path} is a damaged report: {type(error).__name__} {first_line(error)}") from None
        return report

    @classmethod
    def _from_dict(cls, content: dict[str, Any], version: int) -> "Report":
        if version == 1:
            # No slot was ever decoded again when that format was written.
            content = content | {"counts": content["counts"] | {"rescued": 0}, "notes": [], "positions": None}
        if version <= 2:
            added = {"fixed_depth": False, "mean_steps": None, "seconds_per_slot": None, "rare": None}
            content = content | added | {"counts": content["counts"] | {"mismatched": 0}}
        values = {each.name: content[each.name] for each in fields(cls)}
        values["metrics"] = {name: Metric(**metric) for name, metric in content["metrics"].items()}
        values["curves"] = {name: [Metric(**each) for each in curve] for name, curve in content["curves"].items()}
        values["untrained"] = content["untrained"] and cls._from_dict(content["untrained"], version)
        return cls(**values)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def is_finished(path: Path) -> bool:
    """Whether there is a result at `path` that must not be replaced unasked. A partial report is none."""
    if path.name == REPORT_FILE and path.is_file():
        try:
            return not Report.load(path).partial
        except TorchuraError:
            return True
    return path.exists()
