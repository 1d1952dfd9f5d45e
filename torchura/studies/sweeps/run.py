"""Running a sweep, from Python or into a folder in which it can be resumed."""

import hashlib
import inspect
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchura._core.errors import TorchuraError, warn
from torchura._core.files import plain, write_json
from torchura._core.processes import gathered, is_first_process
from torchura.evaluation.own_metrics import Extra
from torchura.evaluation.reports.report import Report
from torchura.io.classes import split_path
from torchura.io.models.files import Allowed
from torchura.studies.config import Source
from torchura.studies.experiment import Experiment
from torchura.studies.folders import claimed
from torchura.studies.sections import Sweep
from torchura.studies.sweeps.plan import Planned, grid_of, plan
from torchura.studies.sweeps.points import Point
from torchura.studies.sweeps.rows import SWEEP_FILE, Rows
from torchura.system import Codebook
from torchura.system.codebooks.comparison import same_codebook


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
) -> Rows:
    """Evaluate detectors on the same slots at each value of a config key, or on a grid of several keys.

    Args:
        source: An `Experiment`, or what one is made from: a config, a preset, a saved model, a scenario or a detector.
        key: A dotted key such as "scenario.snr_db"; or for a grid, the values of several keys. The first key is
            the x axis of the figures. By default that of the config's `sweep` section.
        values: The values of a single key.
        detectors: By name, each a kind such as "amp", a `detector` section, a saved model, a detector object, or a
            class or function that builds one from (scenario, codebook). An object is used like a saved model: it is
            told each point's noise level, and is itself left unchanged. By default the config's own detector.
        overrides: Strings such as "evaluation.slots=256".
        theory_only: Predict, and decode no slot.
        metrics: Your own, as for `evaluate`. Each gets its columns.
        allow: As for `load`.
        progress: Show a progress bar for each point.

    Returns:
        A dictionary for each point and detector, in a list that `pandas.DataFrame` accepts and that can plot itself.

    Example:
        >>> small = ["scenario.length=64", "scenario.codewords=32", "evaluation.slots=4"]
        >>> rows = sweep("wyner", "scenario.snr_db", [-10, 0], detectors=["amp", "vamp"], overrides=small)
        >>> [(row["detector"], row["scenario.snr_db"]) for row in rows]
        [('amp', -10), ('vamp', -10), ('amp', 0), ('vamp', 0)]
    """
    if isinstance(source, Experiment) and (overrides or allow):
        raise TorchuraError("an Experiment has its overrides and permissions already; give them to its constructor")
    experiment = source if isinstance(source, Experiment) else Experiment(source, overrides, allow=allow)
    options = Sweep(**experiment.config["sweep"] or {})
    if key is None and values is None:
        grid = grid_of(options.key, options.values, options.grid)
    else:
        grid = grid_of(None, values, key) if isinstance(key, Mapping) else grid_of(key, values, None)
    planned = plan(experiment, grid, options.detectors if detectors is None else detectors)
    if theory_only or options.theory_only:
        return Rows(_points(planned, lambda each: each.experiment.predict(progress=progress)))
    return Rows(_points(planned, lambda each: each.experiment.evaluate(progress=progress, metrics=metrics)))


def run_sweep(
    experiment: Experiment,
    out: Path,
    *,
    overwrite: bool,
    formats: Sequence[str],
    announce: Callable[[str, dict[str, Any], Report, bool], None],
) -> None:
    """A config's sweep. Each point is kept in `out`/points as it finishes, under a name that follows from its config.

    `announce` gets each point's detector, setting and report, and whether that was already there.
    """
    options = Sweep(**experiment.config["sweep"] or {})
    planned = plan(experiment, grid_of(options.key, options.values, options.grid), options.detectors)

    def kept_at(point: Planned) -> Path:
        return out / "points" / f"{_fingerprint(point.experiment, options.theory_only)}.json"

    def resumed(point: Planned) -> Report:
        path = kept_at(point)
        # The first process answers for all: the others may not see its disk.
        report = gathered(Report.load(path) if is_first_process() and path.exists() else None)[0]
        kept = report is not None
        if report is None:
            report = point.experiment.predict() if options.theory_only else point.experiment.evaluate(progress=True)
            if is_first_process():
                write_json(path, report.to_dict())
        announce(point.detector, point.setting, report, kept)
        return report

    with claimed(out, [SWEEP_FILE], overwrite):
        if overwrite and is_first_process():
            for path in (out / SWEEP_FILE, *map(kept_at, planned)):
                path.unlink(missing_ok=True)
        rows = Rows(_points(planned, resumed))
        if is_first_process():
            rows.save(out, formats=formats)


def _points(planned: list[Planned], run: Callable[[Planned], Report]) -> Iterator[Point]:
    """Empties `planned`, so that each point's codebook is freed once the point is done."""
    count, warned = len({each.detector for each in planned}), False
    while planned:
        together = [planned.pop(0) for _ in range(count)]
        numbers = _codebook_numbers([each.experiment for each in together])
        if any(numbers) and not warned:
            warned = True
            others = ", ".join(each.detector for each, number in zip(together, numbers, strict=True) if number)
            warn(
                f"the detectors of this sweep do not share a codebook: that of {others} is not that of "
                f"{together[0].detector}. They see the same users and noise, but part of any gap is due to the "
                "codebooks. To give the config's detectors a model's codebook, write codebook: MODEL.pt"
            )
        for number in numbers:
            point = together.pop(0)
            yield Point(point.detector, point.setting, number, run(point))


def _codebook_numbers(experiments: list[Experiment]) -> list[int]:
    """The same number for the same codebook. Only a model can bring another than the config's."""
    if len(experiments) == 1 or all(each.config["model"] is None for each in experiments):
        return [0] * len(experiments)
    distinct: list[Codebook] = []
    numbers = []
    for codebook in (each.detector.codebook for each in experiments):
        numbers.append(next((n for n, seen in enumerate(distinct) if same_codebook(seen, codebook)), len(distinct)))
        distinct += [codebook] * (numbers[-1] == len(distinct))
    return numbers


def _fingerprint(experiment: Experiment, theory_only: bool) -> str:
    """Of all that decides a point's result, with the content of the files and of the users' modules that it names."""

    def settled(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            ignored = ("device", "training", "detection")
            return {
                name: settled(item, name) for name, item in value.items() if item is not None and name not in ignored
            }
        if isinstance(value, list):
            return [settled(item) for item in value]
        if key == "kind" and (module := sys.modules.get(split_path(value)[0])) is not None:
            with suppress(OSError, TypeError):  # a module may have no source
                return [value, inspect.getsource(module)]
        if isinstance(value, str) and Path(value).is_absolute() and Path(value).is_file():
            with Path(value).open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        return value

    content = json.dumps([plain(settled(experiment.config)), theory_only], sort_keys=True)
    return hashlib.sha256(content.encode()).hexdigest()[:16]
