from torchura.cli.options import Allow, Config, Model, OptionalOut, Overrides, Overwrite, open_experiment, say
from torchura.evaluation.report import REPORT_FILE
from torchura.studies.folders import claim


def predict(
    config: Config,
    overrides: Overrides = None,
    out: OptionalOut = None,
    model: Model = None,
    allow: Allow = None,
    overwrite: Overwrite = False,
) -> None:
    """Show what state evolution predicts, without decoding a slot.

    Writes report.json and plots, as evaluate does.
    """
    experiment = open_experiment(config, overrides, model, allow)
    if out is not None:
        claim(out, [REPORT_FILE], overwrite)
    report = experiment.predict()
    if out is not None:
        report.save(out, overwrite=overwrite)
    say(report if out is None else f"{report}\nWrote {out / REPORT_FILE} and its plots.")
