"""Running a sweep, from Python or into a folder in which it can be resumed."""

import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchura._core.checks import choice, number
from torchura._core.errors import TorchuraError, warn
from torchura._core.files import write_json
from torchura._core.processes import gathered, is_first_process
from torchura.evaluation.own_metrics import Extra
from torchura.evaluation.reports.report import Report
from torchura.io.models.files import Allowed
from torchura.studies.config import Source
from torchura.studies.experiment import Experiment
from torchura.studies.folders import claimed
from torchura.studies.sections import Sweep
from torchura.studies.sweeps.kept import report_file, training_folder
from torchura.studies.sweeps.plan import Planned, plan
from torchura.studies.sweeps.points import Point, cell
from torchura.studies.sweeps.rows import SWEEP_FILE, Rows
from torchura.studies.sweeps.together import codebook_numbers, share_baseline
from torchura.studies.trained import MODEL_FILE, train_detector

_HEADLINE = {"md": "MD", "fa": "FA", "mse": "MSE", "pupe": "PUPE", "false_messages": "false messages"}


def sweep(
    source: Source | Experiment,
    key: str | Mapping[str, Iterable[Any]] | None = None,
    values: Iterable[Any] | None = None,
    *,
    detectors: Mapping[str, Any] | Sequence[Any] | None = None,
    overrides: Sequence[str] = (),
    theory_only: bool = False,
    metrics: Mapping[str, Extra] | None = None,
    allow: Allowed = (),
    progress: bool = False,
    train: bool | Sequence[str] | None = None,
    floor: float | Mapping[str, float] | None = None,
) -> Rows:
    """Evaluate detectors on the same slots at each value of a config key, or on a grid of several keys.

    An argument that is not given is taken from the config's `sweep` section.

    Args:
        source: An `Experiment`, or what one is made from: a config, a preset, a saved model, a scenario or a detector.
        key: A dotted key such as "scenario.snr_db"; or for a grid, the values of several keys. The first key is
            the x axis of the figures.
        values: The values of a single key.
        detectors: In a list or by name, each a kind such as "amp", a whole `detector` section, a saved model, a
            detector object, or a class or function that builds one from (scenario, codebook). A section may also
            hold `codebook` and `training` keys of its own. An object is used like a saved model: it is told each
            point's noise level, and is itself left unchanged. By default the config's own detector.
        overrides: Strings such as "evaluation.slots=256".
        theory_only: Predict, and decode no slot.
        metrics: Your own, as for `evaluate`. Each gets its columns.
        allow: As for `load`.
        progress: Show a progress bar for each point, and its result once it is done.
        train: The names of the detectors to train anew at each point, as the `training` section says; or True for
            all that have weights. Only the command line keeps the trained models.
        floor: End a curve at its first point with an MD below this, or for long messages a PUPE. {"fa": 1e-6} names
            another metric, and of several all must be below. List the first key's values from hard to easy.

    Returns:
        A dictionary for each point and detector, in a list that `pandas.DataFrame` accepts and that can plot itself.

    Example:
        >>> scenario = ura.scenarios.wyner(length=32, codewords=16)
        >>> rows = ura.sweep(scenario, "scenario.snr_db", [-10, 0], overrides=["evaluation={slots: 4, theory: false}"])
        >>> [(row["detector"], row["scenario.snr_db"], row["slots"]) for row in rows]
        [('amp', -10, 4), ('amp', 0, 4)]
    """
    if isinstance(source, Experiment) and (overrides or allow):
        raise TorchuraError("an Experiment has its overrides and permissions already; give them to its constructor")
    experiment = source if isinstance(source, Experiment) else for_sweep(source, overrides, allow, bool(train))
    given: dict[str, Any] = {"detectors": detectors, "train": train, "floor": floor, "theory_only": theory_only or None}
    given = {name: value for name, value in given.items() if value is not None}
    if key is not None or values is not None:
        given |= {"key": None, "grid": key} if isinstance(key, Mapping) else {"key": key, "grid": None}
        given["values"] = values
    options = Sweep(**(experiment.config["sweep"] or {}) | given)

    def run(point: Planned) -> tuple[Point, bool]:
        if point.trains:
            with tempfile.TemporaryDirectory() as folder:
                train_detector(point.experiment, Path(folder), overwrite=False, progress=progress)
        return Point(point.detector, point.setting, 0, _measured(point, options, progress, metrics=metrics)), False

    def say(line: str) -> None:
        if progress and is_first_process():
            print(line, file=sys.stderr)

    return Rows(_points(plan(experiment, options), options, run, say))


def for_sweep(source: Source, overrides: Sequence[str], allow: Allowed, trains: bool = False) -> Experiment:
    """In a sweep that trains, a preset stands for its trainable form."""
    experiment = Experiment(source, overrides, allow=allow)
    trains = trains or bool((experiment.config["sweep"] or {}).get("train"))
    return Experiment(source, overrides, allow=allow, training=True) if trains else experiment


def run_sweep(
    experiment: Experiment, out: Path, *, overwrite: bool, formats: Sequence[str], say: Callable[[str], None]
) -> None:
    """A config's sweep. Each point is kept in `out` as it finishes, and so is each training's checkpoint."""
    options = Sweep(**experiment.config["sweep"] or {})
    planned = plan(experiment, options)

    def resumed(point: Planned) -> tuple[Point, bool]:
        path, folder = report_file(out, point, options.theory_only), training_folder(out, point)
        model = (folder / MODEL_FILE).relative_to(out).as_posix() if point.trains else None
        # The first process answers for all: the others may not see its disk.
        report = gathered(Report.load(path) if is_first_process() and path.exists() else None)[0]
        kept = report is not None
        if report is None:
            if point.trains:
                train_detector(point.experiment, folder, overwrite=False, progress=True)
            report = _measured(point, options, progress=True)
            if is_first_process():
                write_json(path, report.to_dict())
        return Point(point.detector, point.setting, 0, report, model), kept

    with claimed(out, [SWEEP_FILE], overwrite):
        if overwrite and is_first_process():
            (out / SWEEP_FILE).unlink(missing_ok=True)
            for point in (point for together in planned for point in together):
                report_file(out, point, options.theory_only).unlink(missing_ok=True)
                if point.trains:
                    shutil.rmtree(training_folder(out, point), ignore_errors=True)
        rows = Rows(_points(planned, options, resumed, say))
        if is_first_process():
            rows.save(out, formats=formats)


def _measured(point: Planned, options: Sweep, progress: bool, **changes: Any) -> Report:
    experiment = point.experiment
    return (
        experiment.predict(progress=progress)
        if options.theory_only
        else experiment.evaluate(progress=progress, **changes)
    )


def _points(
    planned: list[list[Planned]],
    options: Sweep,
    run: Callable[[Planned], tuple[Point, bool]],
    say: Callable[[str], None],
) -> Iterator[Point]:
    """`run` also tells whether a point was kept from before. `planned` is emptied, which frees each codebook."""
    floors, ended, warned = _floors(options.floor), set(), False
    total, count = sum(map(len, planned)), 0
    while planned:
        together, done = planned.pop(0), []
        numbers = codebook_numbers(together) if any(each.curve not in ended for each in together) else []
        if not warned:
            warned = _warn_of_other_codebooks(together, numbers)
        for index, each in enumerate(together):
            count += 1
            if each.curve in ended:
                continue
            point, kept = run(each)
            done.append((each, point._replace(codebook=numbers[index])))
            if _is_below(point.report, floors):
                ended.add(each.curve)
            remarks = " (kept from before)" * kept + "; below the floor, so this curve ends" * (each.curve in ended)
            say(f"{count}/{total} {_headline(point)}{remarks}")
        if unpredicted := [(each, point) for each, point in done if point.report.theory["method"] == "baseline"]:
            first, _ = min(
                unpredicted, key=lambda pair: pair[0].detector
            )  # by name, so that the order is of no account
            share_baseline(first.experiment, [point.report for _, point in unpredicted])
        yield from (point for _, point in done)


def _warn_of_other_codebooks(together: list[Planned], numbers: list[int]) -> bool:
    """Only of those that a model brought unasked."""
    if not any(numbers) or all(each.experiment.config["model"] is None for each in together):
        return False
    others = ", ".join(each.detector for each, number in zip(together, numbers, strict=True) if number)
    warn(
        f"the detectors of this sweep do not share a codebook: that of {others} is not that of "
        f"{together[0].detector}. They see the same users and noise, but part of any gap is due to the "
        "codebooks. To give the config's detectors a model's codebook, write codebook: MODEL.pt"
    )
    return True


def _floors(floor: Any) -> dict[str | None, float]:
    """By metric. None stands for the main error rate."""
    given = {} if floor is None else floor if isinstance(floor, Mapping) else {None: floor}
    return {name: number("sweep.floor", value, 0, strict=True) for name, value in given.items()}


def _is_below(report: Report, floors: dict[str | None, float]) -> bool:
    def is_below(metric: str | None, floor: float) -> bool:
        name = metric or ("pupe" if "pupe" in report.metrics else "md")
        value = _value(report, choice("a metric of sweep.floor", name, tuple(report.metrics)))
        if name in (report.rare or {}).get("doubtful", ()):  # importance sampling may then be far too low
            value = report.metrics[name].high
        return value is not None and value < floor

    return bool(floors) and all(is_below(*each) for each in floors.items())


def _value(report: Report, name: str) -> float | None:
    metric = report.metrics[name]
    return metric.empirical if report.counts["slots"] else metric.predicted


def _headline(point: Point) -> str:
    values = {label: _value(point.report, name) for name, label in _HEADLINE.items() if name in point.report.metrics}
    figures = ", ".join(f"{label} {value:.3g}" for label, value in values.items() if value is not None)
    where = ", ".join(str(cell(value)) for value in point.setting.values())
    return f"{point.detector} at {where}: {figures or 'no theory'}"
