"""Train a config's detector, and set it beside the untrained one."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchura import training
from torchura._core.errors import TorchuraError, warn
from torchura._core.files import plain
from torchura._core.processes import is_first_process
from torchura._core.signals import deferred_stop, requeue_on_notice
from torchura.detectors.detector import Detector
from torchura.detectors.switches import at_stated_depth
from torchura.evaluation.measure import evaluate
from torchura.evaluation.reports.report import REPORT_FILE, Report
from torchura.io.models import require_savable, save
from torchura.studies.folders import claimed
from torchura.studies.setup import Setup
from torchura.system.scenario import Scenario
from torchura.theory.decision import parse_decision
from torchura.training.data.unlabelled import UnlabelledSlots, open_slots
from torchura.training.estimated_error import SlotsForEstimate, about_the_estimate
from torchura.training.objectives.stein import estimated_error
from torchura.training.options import TrainingOptions

MODEL_FILE = "model.pt"


def train_detector(experiment: Setup, out: Path, *, overwrite: bool, progress: bool, **parts: Any) -> None:
    """Train the config's detector in place and write model.pt, resuming from a checkpoint unless `overwrite`.

    `parts` are the user's own, for `train`: `loss`, `optimizer`, `callbacks`, `loggers`, `data`, `validation_data`.
    """
    options, parts = _checked_options(experiment, out), _completed(experiment, parts)
    detector, fixed = experiment.detector, experiment.config["evaluation"]["fixed_depth"]
    with at_stated_depth(nn.ModuleList([detector, parts["baseline"]])) if fixed else nullcontext():
        training.train(
            detector, out, options, scenario=_sources(experiment), resume=not overwrite, progress=progress, **parts
        )
    if is_first_process():
        save(detector, out / MODEL_FILE)


@requeue_on_notice()
def train_and_compare(
    experiment: Setup,
    out: Path,
    *,
    overwrite: bool,
    progress: bool,
    formats: Sequence[str] = ("png",),
    **parts: Any,
) -> Report:
    """`train_detector`, and then the report that sets the detector beside the untrained one."""
    from torchura.training.resuming.checkpoints import CHECKPOINT_FILE
    from torchura.training.trainer.placement import place

    options, parts = _checked_options(experiment, out), _completed(experiment, parts)
    comparison = _Comparison(experiment, options, parts["data"], parts["validation_data"], progress)
    detector, baseline = experiment.detector, parts["baseline"]

    place(options, detector.codebook.device)  # join the other processes now, so that a refusal reaches them all
    # A model beside its checkpoint, with no report yet, is a run that was interrupted near its end.
    unfinished = (out / CHECKPOINT_FILE).exists()
    with claimed(out, [REPORT_FILE] if unfinished else [REPORT_FILE, MODEL_FILE], overwrite):
        if overwrite and is_first_process():
            (out / REPORT_FILE).unlink(missing_ok=True)
        train_detector(experiment, out, overwrite=overwrite, progress=progress, **parts)
        report = comparison.report(detector)
        if baseline is not None:
            report.untrained = comparison.report(baseline, slots=report.counts["slots"], target_errors=None)
            report.untrained.config = None
        report.config, report.seeds["training"] = plain(experiment.config), options.seed
        if is_first_process():
            with deferred_stop():  # a report without its figures would pass for a finished run
                report.save(out, overwrite=True, formats=formats)
    return report


class _Comparison:
    """Reports on the trained and on the untrained detector, on the same slots and by the same rules."""

    def __init__(self, experiment: Setup, options: TrainingOptions, data: Any, validation: Any, progress: bool) -> None:
        from torchura.training.module import needs_fixed_depth

        self._experiment, detector, settings = experiment, experiment.detector, experiment.config["evaluation"]
        fixed = settings["fixed_depth"] or needs_fixed_depth(detector)
        self._options: dict[str, Any] = {"progress": progress, "fixed_depth": fixed}
        self._estimated: SlotsForEstimate | None = None
        own = training.SlotDataModule(
            experiment.scenario, detector.codebook, replace(options, vary=None), data=data, validation_data=validation
        )
        self._without_labels, test = isinstance(own.data, UnlabelledSlots), experiment.recorded("test")
        if test is not None and isinstance(slots := open_slots(test, experiment.scenario), UnlabelledSlots):
            self._estimated = SlotsForEstimate(detector, slots, range(len(slots))[: settings["slots"]])
            with torch.no_grad():
                self._estimated._score(detector, 0)  # a detector whose error cannot be estimated is refused now
        elif test is None and self._without_labels:
            self._estimated = SlotsForEstimate(detector, *own._held_out())
        elif test is None and data is not None:
            warn("the detector is trained on recorded slots, but the report is on simulated ones; give recorded.test")

    def report(self, detector: Detector, **changes: Any) -> Report:
        experiment = self._experiment
        device = experiment.config["evaluation"]["device"] or str(experiment.detector.codebook.device)
        if self._estimated is not None:
            return evaluate(detector, self._estimated, device=device, **self._options)
        if self._without_labels:  # the test slots have labels, so the estimate can stand beside the truth
            changes["metrics"] = {"estimated_nmse": lambda answer, slot: estimated_error(detector, slot.y, answer)}
        report = experiment.evaluate(detector=detector, device=device, **self._options, **changes)
        report.notes += [about_the_estimate(detector)] if self._without_labels else []
        return report


def _checked_options(experiment: Setup, out: Path) -> TrainingOptions:
    """What would fail after the training must fail before it."""
    from torchura.training.module import require_trainable

    config = experiment.config
    require_savable(require_trainable(experiment.detector))
    parse_decision(config["evaluation"]["decision"], experiment.scenario)
    if config["model"] == str((out / MODEL_FILE).resolve()):
        raise TorchuraError("the run would replace the model that it starts from; choose another --out")
    if len(experiment.scenarios) > 1 and any(value is not None for value in (config["assumed"] or {}).values()):
        raise TorchuraError("with a list of scenarios the detector assumes each one as it is; remove `assumed`")
    options = TrainingOptions(**config["training"] or {})
    if config["model"] is not None:
        options = replace(options, fit_samples=None)  # a fit would discard what the model has learned
    config["training"] = plain(vars(options))
    return options


def _completed(experiment: Setup, parts: dict[str, Any]) -> dict[str, Any]:
    """The user's arguments for `train`, and the config's recordings and untrained detector where they give none."""
    defaults = {
        "data": lambda: experiment.recorded("train"),
        "validation_data": lambda: experiment.recorded("validation"),
        "baseline": lambda: experiment.detector.untrained(experiment.assumed_scenario),
    }
    return {name: make() for name, make in defaults.items() if name not in parts} | parts


def _sources(experiment: Setup) -> list[partial[Scenario]]:
    """For each scenario of the config, the function that builds it with some of its keys changed."""

    def build(index: int, **keys: float) -> Scenario:
        changed = experiment.variant({f"scenario.{key}": value for key, value in keys.items()}) if keys else experiment
        return changed.scenarios[index]

    return [partial(build, index) for index in range(len(experiment.scenarios))]
