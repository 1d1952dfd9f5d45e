from pathlib import Path
from typing import Annotated

import typer

from torchura.cli.options import Allow, Config, Device, Model, Out, Overrides, Overwrite, open_experiment, say


def detect(
    config: Config,
    overrides: Overrides = None,
    *,
    file: Annotated[Path, typer.Option("--input", metavar="FILE", help="Received slots: .npy, .npz, .pt or .mat.")],
    out: Out,
    variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="The signal's name in the file, if not Y or y.")
    ] = None,
    slot_axis: Annotated[
        str | None, typer.Option(metavar="first|last", help="Where the slot axis is, if the sizes leave that open.")
    ] = None,
    transpose: Annotated[bool, typer.Option("--transpose", help="Each slot is stored as antennas × symbols.")] = False,
    estimate_statistics: Annotated[
        bool, typer.Option("--estimate-statistics", help="Estimate the activity and the noise from the slots.")
    ] = False,
    mat: Annotated[bool, typer.Option("--mat", help="Also write detections.mat.")] = False,
    model: Model = None,
    allow: Allow = None,
    device: Device = None,
    overwrite: Overwrite = False,
) -> None:
    """Decode received slots from a file.

    Writes detections.npz with x, llr and active, and detections.csv with one row for each message.
    """
    from torchura.io.slots.detections import DETECTION_FILES
    from torchura.studies.detect import detect_file

    flags = {
        "detection.variable": variable,
        "detection.slot_axis": slot_axis,
        "detection.transpose": transpose,
        "detection.estimate_statistics": estimate_statistics,
        "detection.mat": mat,
        "detection.device": device,
    }
    experiment = open_experiment(config, overrides, model, allow, flags)
    slots, messages, diverged, scenario = detect_file(experiment, file, out, overwrite=overwrite, progress=True)
    options = experiment.config["detection"] or {}
    if options.get("estimate_statistics"):
        users = scenario.codewords.double() @ scenario.activity
        say(f"Estimated: noise_var {scenario.noise_var:.4g}, and {users:.4g} active users a slot.")
    say(f"Slots: {slots:,}, of which {diverged:,} diverged. Messages: {messages:,}.")
    written = DETECTION_FILES if options.get("mat") else DETECTION_FILES[:-1]
    say(f"Wrote {', '.join(written)} in {out}.")
