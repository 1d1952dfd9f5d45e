from pathlib import Path
from typing import Annotated

import typer

from torchura.cli.options import (
    Allow,
    Config,
    Device,
    Formats,
    Model,
    OptionalOut,
    Overrides,
    Overwrite,
    figure_formats,
    open_experiment,
    say,
)


def evaluate(
    config: Config,
    overrides: Overrides = None,
    out: OptionalOut = None,
    model: Model = None,
    allow: Allow = None,
    device: Device = None,
    overwrite: Overwrite = False,
    file: Annotated[
        Path | None, typer.Option("--input", metavar="FILE", help="Slots with labels: .npz, .pt, .mat or .h5.")
    ] = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Other recorded slots with labels, which set the thresholds.")
    ] = None,
    formats: Formats = None,
) -> None:
    """Decode simulated or recorded slots, and show MD, FA and MSE beside the theory.

    With a `messages` section it decodes frames, and shows PUPE and false messages.

    Writes report.json and plots. Ctrl-C saves the slots done so far. Under torchrun or
    srun the processes share the slots.
    """
    from torchura._core.processes import is_first_process, process_group
    from torchura.evaluation.measure import Interrupted
    from torchura.evaluation.reports.report import REPORT_FILE
    from torchura.studies.folders import claimed

    flags = {"evaluation.device": device, "recorded.test.file": file, "recorded.calibration.file": calibration}
    experiment = open_experiment(config, overrides, model, allow, flags)
    suffixes = figure_formats(formats)
    with process_group(experiment.config["evaluation"]["device"]), claimed(out, [REPORT_FILE], overwrite):
        try:
            report = experiment.evaluate(progress=True)
        except Interrupted as interruption:
            report = interruption.report
        if out is not None and is_first_process():
            report.save(out, overwrite=overwrite, formats=suffixes)
        say(report if out is None else f"{report}\nWrote {out / REPORT_FILE}{' and its plots' * bool(report.curves)}.")
    if report.partial:
        raise KeyboardInterrupt
