"""Train a config's detector, and set it beside the untrained one."""

from dataclasses import replace
from pathlib import Path

from torchura import training
from torchura._core.errors import TorchuraError
from torchura.evaluation.report import REPORT_FILE, Report
from torchura.io.models import save
from torchura.io.objects import Encoder
from torchura.studies.experiment import Experiment
from torchura.studies.folders import claim, is_first_process
from torchura.theory.decision import parse_decision
from torchura.training.baseline import untrained

MODEL_FILE = "model.pt"


def train_and_compare(experiment: Experiment, out: Path, *, overwrite: bool, progress: bool) -> Report:
    """Write model.pt and the report into `out`, resuming from a checkpoint there unless `overwrite`."""
    from torchura.training.checkpoints import CHECKPOINT_FILE
    from torchura.training.module import require_trainable

    # A model beside its checkpoint, with no report yet, is a run that was interrupted near its end.
    unfinished = (out / CHECKPOINT_FILE).exists()
    claim(out, [REPORT_FILE] if unfinished else [REPORT_FILE, MODEL_FILE], overwrite)
    detector = require_trainable(experiment.detector)
    # What would fail after the training must fail before it.
    Encoder(detector)
    parse_decision(experiment.config["evaluation"]["decision"], experiment.scenario)
    if experiment.config["model"] == str((out / MODEL_FILE).resolve()):
        raise TorchuraError("the run would replace the model that it starts from; choose another --out")
    options = training.TrainingOptions(**experiment.config["training"] or {})
    if experiment.config["model"] is not None:
        options = replace(options, fit_samples=None)  # a fit would discard what the model has learned
    experiment.config["training"] = dict(vars(options))
    if overwrite:
        (out / REPORT_FILE).unlink(missing_ok=True)

    baseline = untrained(detector)
    training.train(detector, out, options, scenario=experiment.scenario, resume=not overwrite, progress=progress)
    if is_first_process():
        save(detector, out / MODEL_FILE)
    device = experiment.config["evaluation"]["device"] or options.device
    report = experiment._evaluate(detector, progress, device=device)
    report.untrained = experiment._evaluate(
        baseline, progress, report.counts["slots"], device=device, target_errors=None
    )
    report.untrained.config = None
    report.seeds["training"] = options.seed
    if is_first_process():
        report.save(out, overwrite=True)
    return report
