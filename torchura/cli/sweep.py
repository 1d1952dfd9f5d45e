from typing import Annotated, Any

import typer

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


def sweep(
    config: Config,
    overrides: Overrides = None,
    *,
    out: Out,
    theory_only: Annotated[bool, typer.Option("--theory-only", help="Predict, and decode no slot.")] = False,
    model: Model = None,
    allow: Allow = None,
    device: Device = None,
    overwrite: Overwrite = False,
    formats: Formats = None,
) -> None:
    """Vary a config key, or a grid of keys, for one or several detectors on the same slots.

    Writes sweep.csv and plots. Repeat the command to resume an interrupted sweep. For example:

    torchura sweep wyner sweep.key=scenario.snr_db 'sweep.values=[-18,-15,-12]' --out runs/snr
    """
    from torchura._core.processes import process_group
    from torchura.evaluation.reports.report import Report
    from torchura.studies.sweeps.rows import SWEEP_FILE
    from torchura.studies.sweeps.run import run_sweep

    flags = {"evaluation.device": device, "sweep.theory_only": theory_only}
    experiment = open_experiment(config, overrides, model, allow, flags)
    suffixes = figure_formats(formats)

    def announce(detector: str, setting: dict[str, Any], report: Report, kept: bool) -> None:
        column = "empirical" if report.counts["slots"] else "predicted"
        values = {name: getattr(report.metrics[name], column) for name in ("md", "fa", "mse")}
        figures = ", ".join(f"{name.upper()} {value:.3g}" for name, value in values.items() if value is not None)
        where = ", ".join(map(str, setting.values()))
        say(f"{detector} at {where}: {figures or 'no theory'}{' (kept from before)' * kept}")

    with process_group(experiment.config["evaluation"]["device"]), resumable():
        run_sweep(experiment, out, overwrite=overwrite, formats=suffixes, announce=announce)
        say(f"Wrote {out / SWEEP_FILE} and its plots.")
