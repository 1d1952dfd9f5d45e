from torchura.cli.options import (
    Allow,
    Config,
    Device,
    Formats,
    Model,
    Out,
    Overrides,
    Overwrite,
    figure_formats,
    open_experiment,
    resumable,
    say,
)


def train(
    config: Config,
    overrides: Overrides = None,
    *,
    out: Out,
    model: Model = None,
    allow: Allow = None,
    device: Device = None,
    overwrite: Overwrite = False,
    formats: Formats = None,
) -> None:
    """Train a detector, and compare it with the untrained one.

    Writes model.pt, report.json, plots and TensorBoard logs. Repeat the command to resume an interrupted run.
    """
    from torchura.studies.trained import MODEL_FILE, train_and_compare

    suffixes = figure_formats(formats)
    experiment = open_experiment(config, overrides, model, allow, {"training.device": device}, training=True)
    with resumable():
        report = train_and_compare(experiment, out, overwrite=overwrite, progress=True, formats=suffixes)
    say(f"{report}\nWrote {out / MODEL_FILE} and its report. For the curves: tensorboard --logdir {out}")
