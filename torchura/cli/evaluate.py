from pathlib import Path
from typing import Annotated

import typer

from torchura.cli.options import (
    Allow,
    Config,
    Device,
    Model,
    OptionalOut,
    Overrides,
    Overwrite,
    open_experiment,
    process_group,
    say,
)
from torchura.evaluation.measure import Interrupted
from torchura.evaluation.report import REPORT_FILE
from torchura.studies.folders import claim, is_first_process


def evaluate(
    config: Config,
    overrides: Overrides = None,
    out: OptionalOut = None,
    model: Model = None,
    allow: Allow = None,
    device: Device = None,
    overwrite: Overwrite = False,
    file: Annotated[
        Path | None, typer.Option("--input", metavar="FILE", help="Recorded slots with labels, in place of simulation.")
    ] = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Other recorded slots with labels, which set the thresholds.")
    ] = None,
) -> None:
    """Simulate slots, decode them, and show MD, FA and MSE beside the theory.

    Writes report.json and plots. Ctrl-C saves the slots done so far. Under torchrun the processes share the slots.
    """
    flags = {"evaluation.device": device, "recorded.test.file": file, "recorded.calibration.file": calibration}
    experiment = open_experiment(config, overrides, model, allow, flags)
    if out is not None:
        claim(out, [REPORT_FILE], overwrite)
    with process_group(experiment):
        try:
            report = experiment.evaluate(progress=True)
        except Interrupted as interruption:
            report = interruption.report
        if out is not None and is_first_process():
            report.save(out, overwrite=overwrite)
        say(report if out is None else f"{report}\nWrote {out / REPORT_FILE} and its plots.")
    if report.partial:
        raise KeyboardInterrupt
