"""One config key over several values, for several detectors on the same slots."""

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

from torchura._core.errors import TorchuraError
from torchura._core.files import plain, write_csv, write_json
from torchura.evaluation.batches import gathered
from torchura.evaluation.panels import Panel, draw, metric_series, save_figure
from torchura.evaluation.report import Metric, Report
from torchura.evaluation.table import LABELS
from torchura.studies.config import MODEL_IS_WHOLE, is_model_file, is_part_of_model
from torchura.studies.experiment import Experiment
from torchura.studies.folders import claim, is_first_process
from torchura.studies.sections import Sweep

SWEEP_FILE = "sweep.csv"


class Point(NamedTuple):
    detector: str
    value: Any
    report: Report


def run_sweep(experiment: Experiment, out: Path, *, overwrite: bool, announce: Callable[[Point, bool], None]) -> None:
    """Each point is kept in `out`/points as it finishes, under a name that follows from its config.

    `announce` gets each point, and whether it was already there.
    """
    if experiment.config["sweep"] is None:
        raise TorchuraError(
            "sweep: missing; give a key and its values, as in sweep.key=scenario.snr_db 'sweep.values=[-15,-10]'"
        )
    options = Sweep(**experiment.config["sweep"])
    if not options.values or options.detectors == {}:
        raise TorchuraError("sweep.values is empty" if options.detectors != {} else "sweep.detectors is empty")
    pending = list(_variants(experiment, options))  # every config is checked before the first is run
    claim(out, [SWEEP_FILE], overwrite)
    paths = [out / "points" / f"{_fingerprint(variant.config, options.theory_only)}.json" for *_, variant in pending]
    if overwrite and is_first_process():
        for path in (out / SWEEP_FILE, *paths):
            path.unlink(missing_ok=True)

    points = []
    for path in paths:
        name, value, variant = pending.pop(0)  # so that its codebook is freed afterwards
        # The first process answers for all: the others may not see its disk.
        report = gathered(Report.load(path) if is_first_process() and path.exists() else None)[0]
        kept = report is not None
        if report is None:
            report = variant.predict() if options.theory_only else variant.evaluate(progress=True)
            if is_first_process():
                write_json(path, report.to_dict())
        points.append(Point(name, value, report))
        announce(points[-1], kept)
    if is_first_process():
        save_figure(draw(*_panels(options.key, points)), out / "sweep.png")
        _write_table(out / SWEEP_FILE, options.key, points)


def _variants(experiment: Experiment, options: Sweep) -> Iterator[tuple[str, Any, Experiment]]:
    detectors: dict[str, dict[str, Any]] = {
        "model" if experiment.config["model"] else experiment.config["detector"]["kind"]: {}
    }
    if options.detectors is not None:
        detectors = {
            name: {"model": each} if is_model_file(each) else {"model": None, "detector": each}
            for name, each in options.detectors.items()
        }
    for value in options.values:
        for name, changes in detectors.items():
            try:
                variant = experiment.variant({"sweep": None} | changes | {options.key: value})
                if variant.config["model"] and is_part_of_model(options.key):
                    raise TorchuraError(MODEL_IS_WHOLE)
            except TorchuraError as error:
                raise TorchuraError(f"sweep, {name} at {options.key}={value}: {error}") from None
            yield name, value, variant


def _fingerprint(config: dict[str, Any], theory_only: bool) -> str:
    """Of all that decides a point's result, the content of the files that it names included."""

    def settled(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            ignored = ("device", "training", "detection")
            return {
                name: settled(item, name) for name, item in value.items() if item is not None and name not in ignored
            }
        if key in ("file", "model"):
            with Path(value).open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        return value

    return hashlib.sha256(json.dumps([plain(settled(config)), theory_only], sort_keys=True).encode()).hexdigest()[:16]


def _write_table(path: Path, key: str, points: list[Point]) -> None:
    metrics = list(dict.fromkeys(name for point in points for name in point.report.metrics))
    parts = [field.name for field in fields(Metric)]
    columns = [
        "detector",
        key,
        "slots",
        "diverged",
        "theory",
        *(f"{name}_{part}" for name in metrics for part in parts),
    ]
    rows = (
        [
            *(detector, value if isinstance(value, int | float | str) else json.dumps(value)),
            *(report.counts["slots"], report.counts["diverged"], report.theory["method"]),
            *(getattr(report.metrics.get(name, Metric()), part) for name in metrics for part in parts),
        ]
        for detector, value, report in points
    )
    write_csv(path, columns, rows)


def _panels(key: str, points: list[Point]) -> list[Panel]:
    values = [point.value for point in points]
    numeric = all(type(value) in (int, float) for value in values)
    if numeric:
        points = sorted(points, key=lambda point: point.value)
    panels = []
    for metric in ("md", "fa", "mse", *(["rate"] if any("rate" in point.report.metrics for point in points) else [])):
        panel = Panel(key, LABELS[metric], log_x=numeric and 0 < 30 * min(values) < max(values), log_y=metric != "rate")
        for colour, name in enumerate(dict.fromkeys(point.detector for point in points)):
            own = [point for point in points if point.detector == name]
            x = [point.value if numeric else str(point.value).replace("$", r"\$") for point in own]
            panel.series += metric_series(
                name, x, [point.report.metrics.get(metric, Metric()) for point in own], colour
            )
        panels.append(panel)
    return panels
