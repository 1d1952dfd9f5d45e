from typing import Annotated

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
    resumable,
    say,
    with_flags,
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

    Add 'sweep.detectors=[amp,vamp,ep]' to compare detectors, sweep.floor=1e-4 to end each curve below
    that MD, and sweep.train=true to train at each point.
    """
    from torchura._core.processes import process_group
    from torchura._core.signals import requeue_on_notice
    from torchura.studies.sweeps.rows import SWEEP_FILE
    from torchura.studies.sweeps.run import for_sweep, run_sweep

    flags = {"model": model, "evaluation.device": device, "sweep.theory_only": theory_only}
    experiment = for_sweep(config, with_flags(overrides, flags), allow or ())
    if device and (experiment.config["sweep"] or {}).get("train"):
        experiment = experiment.variant({"training.device": device})
    suffixes = figure_formats(formats)

    with requeue_on_notice(), process_group(experiment.config["evaluation"]["device"]), resumable():
        run_sweep(experiment, out, overwrite=overwrite, formats=suffixes, say=say)
        say(f"Wrote {out / SWEEP_FILE} and its plots.")
