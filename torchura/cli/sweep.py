from typing import Annotated

import typer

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
) -> None:
    """Vary one config key, for one or several detectors on the same slots.

    Writes sweep.csv and sweep.png. Repeat the command to resume an interrupted sweep. For example:

    torchura sweep wyner sweep.key=scenario.snr_db 'sweep.values=[-18,-15,-12]' --out runs/snr
    """
    from torchura._core.processes import process_group
    from torchura.studies.sweep import SWEEP_FILE, Point, run_sweep

    flags = {"evaluation.device": device, "sweep.theory_only": theory_only}
    experiment = open_experiment(config, overrides, model, allow, flags)

    def announce(point: Point, kept: bool) -> None:
        column = "empirical" if point.report.counts["slots"] else "predicted"
        values = {name: getattr(point.report.metrics[name], column) for name in ("md", "fa", "mse")}
        figures = ", ".join(f"{name.upper()} {value:.3g}" for name, value in values.items() if value is not None)
        say(f"{point.detector} at {point.value}: {figures or 'no theory'}{' (kept from before)' * kept}")

    with process_group(experiment.config["evaluation"]["device"]), resumable():
        run_sweep(experiment, out, overwrite=overwrite, announce=announce)
        say(f"Wrote {out / SWEEP_FILE} and its plot.")
