from torchura.cli.options import (
    Allow,
    Config,
    Formats,
    Model,
    OptionalOut,
    Overrides,
    Overwrite,
    figure_formats,
    open_experiment,
    say,
)


def predict(
    config: Config,
    overrides: Overrides = None,
    out: OptionalOut = None,
    model: Model = None,
    allow: Allow = None,
    overwrite: Overwrite = False,
    formats: Formats = None,
) -> None:
    """Show what theory predicts, for long slots and at this length, without decoding a slot.

    Writes report.json and plots, as evaluate does.
    """
    from torchura.evaluation.reports.report import REPORT_FILE
    from torchura.studies.folders import claimed

    experiment, suffixes = open_experiment(config, overrides, model, allow), figure_formats(formats)
    with claimed(out, [REPORT_FILE], overwrite):
        report = experiment.predict(progress=True)
        if out is not None:
            report.save(out, overwrite=overwrite, formats=suffixes)
    say(report if out is None else f"{report}\nWrote {out / REPORT_FILE} and its plots.")
