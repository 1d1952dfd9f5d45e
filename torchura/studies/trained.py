"""Train a config's detector, and set it beside the untrained one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torchura import training
from torchura._core.errors import TorchuraError, warn
from torchura._core.files import plain
from torchura._core.processes import is_first_process
from torchura.evaluation.reports.report import REPORT_FILE, Report
from torchura.io.models import require_savable, save
from torchura.studies.folders import claimed
from torchura.studies.setup import Setup
from torchura.system.scenario import Scenario
from torchura.theory.decision import parse_decision

MODEL_FILE = "model.pt"


def train_and_compare(
    experiment: Setup,
    out: Path,
    *,
    overwrite: bool,
    progress: bool,
    formats: Sequence[str] = ("png",),
    **parts: Any,
) -> Report:
    """Write model.pt and the report into `out`, resuming from a checkpoint there unless `overwrite`.

    `parts` are the user's own, for `train`: `loss`, `optimizer`, `callbacks`, `loggers`, `data`, `validation_data`.
    """
    from torchura.training.module import require_trainable
    from torchura.training.resuming.checkpoints import CHECKPOINT_FILE
    from torchura.training.trainer.placement import place

    config, detector = experiment.config, require_trainable(experiment.detector)
    # What would fail after the training must fail before it.
    require_savable(detector)
    parse_decision(config["evaluation"]["decision"], experiment.scenario)
    if config["model"] == str((out / MODEL_FILE).resolve()):
        raise TorchuraError("the run would replace the model that it starts from; choose another --out")
    if len(experiment.scenarios) > 1 and any(value is not None for value in (config["assumed"] or {}).values()):
        raise TorchuraError("with a list of scenarios the detector assumes each one as it is; remove `assumed`")
    options = training.TrainingOptions(**config["training"] or {})
    if config["model"] is not None:
        options = replace(options, fit_samples=None)  # a fit would discard what the model has learned
    config["training"] = plain(vars(options))
    parts = {"data": experiment.recorded("train"), "validation_data": experiment.recorded("validation")} | parts
    if parts["data"] is not None and (config["recorded"] or {}).get("test") is None:
        warn("the detector is trained on recorded slots, but the report is on simulated ones; give recorded.test")
    baseline = detector.untrained(experiment.assumed_scenario)

    place(options, detector.codebook.device)  # join the other processes now, so that a refusal reaches them all
    # A model beside its checkpoint, with no report yet, is a run that was interrupted near its end.
    unfinished = (out / CHECKPOINT_FILE).exists()
    with claimed(out, [REPORT_FILE] if unfinished else [REPORT_FILE, MODEL_FILE], overwrite):
        if overwrite and is_first_process():
            (out / REPORT_FILE).unlink(missing_ok=True)
        training.train(
            detector,
            out,
            options,
            scenario=_sources(experiment),
            resume=not overwrite,
            progress=progress,
            baseline=baseline,
            **parts,
        )
        if is_first_process():
            save(detector, out / MODEL_FILE)
        device = config["evaluation"]["device"] or str(detector.codebook.device)
        report = experiment.evaluate(progress=progress, device=device)
        if baseline is not None:
            slots = report.counts["slots"]
            report.untrained = experiment.evaluate(
                detector=baseline, progress=progress, slots=slots, device=device, target_errors=None
            )
            report.untrained.config = None
        report.seeds["training"] = options.seed
        if is_first_process():
            report.save(out, overwrite=True, formats=formats)
    return report


def _sources(experiment: Setup) -> list[partial[Scenario]]:
    """For each scenario of the config, the function that builds it with some of its keys changed."""

    def build(index: int, **keys: float) -> Scenario:
        changed = experiment.variant({f"scenario.{key}": value for key, value in keys.items()}) if keys else experiment
        return changed.scenarios[index]

    return [partial(build, index) for index in range(len(experiment.scenarios))]
