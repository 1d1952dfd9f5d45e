from torchura.cli.options import (
    Allow,
    Config,
    Device,
    Model,
    Out,
    Overrides,
    Overwrite,
    open_experiment,
    resumable,
    say,
)
from torchura.studies.trained import MODEL_FILE, train_and_compare


def train(
    config: Config,
    overrides: Overrides = None,
    *,
    out: Out,
    model: Model = None,
    allow: Allow = None,
    device: Device = None,
    overwrite: Overwrite = False,
) -> None:
    """Train an unfolded detector, and compare it with the untrained one.

    Writes model.pt, report.json, plots and TensorBoard logs. Repeat the command to resume an interrupted run.
    """
    experiment = open_experiment(config, overrides, model, allow, {"training.device": device}, training=True)
    with resumable():
        report = train_and_compare(experiment, out, overwrite=overwrite, progress=True)
    say(f"{report}\nWrote {out / MODEL_FILE} and its report. For the curves: tensorboard --logdir {out}")
