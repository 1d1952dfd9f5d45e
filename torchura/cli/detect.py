from pathlib import Path
from typing import Annotated

import typer

from torchura._core.errors import TorchuraError
from torchura.cli.options import (
    Allow,
    Config,
    Device,
    Model,
    Out,
    Overrides,
    Overwrite,
    open_experiment,
    say,
    with_flags,
)


def detect(
    config: Config,
    overrides: Overrides = None,
    *,
    file: Annotated[
        Path,
        typer.Option(
            "--input",
            metavar="FILE",
            help="Received slots in .npy, .npz, .pt, .mat or .h5. For a cell, IQ samples: also SigMF, .cf32 or .ci16.",
        ),
    ],
    out: Out,
    variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="The signal's name in the file, if not Y or y.")
    ] = None,
    slot_axis: Annotated[
        str | None, typer.Option(metavar="first|last", help="Where the slot axis is, if the sizes leave that open.")
    ] = None,
    transpose: Annotated[bool, typer.Option("--transpose", help="Each slot is stored as antennas × symbols.")] = False,
    estimate_statistics: Annotated[
        bool, typer.Option("--estimate-statistics", help="Estimate the scale of the gains, the activity and the noise.")
    ] = False,
    mat: Annotated[bool, typer.Option("--mat", help="Also write detections.mat.")] = False,
    offset: Annotated[
        int | None, typer.Option(metavar="SAMPLES", help="For a cell: where the first occasion's prefix starts.")
    ] = None,
    period: Annotated[
        float | None,
        typer.Option(metavar="SAMPLES", help="For a cell: from one occasion to the next, if there are several."),
    ] = None,
    datatype: Annotated[
        str | None, typer.Option(metavar="cf32|ci16", help="For a cell: the samples of a raw file, whatever its name.")
    ] = None,
    model: Model = None,
    allow: Allow = None,
    device: Device = None,
    overwrite: Overwrite = False,
) -> None:
    """Decode received slots from a file, or find PRACH preambles in IQ samples.

    Writes detections.npz with x, llr and active, and detections.csv with one row for each message.

    If the config describes a PRACH cell, it writes preambles.csv and correlation.png instead. It does not search for
    the frame's timing: give that with --offset and --period.
    """
    from torchura.io.slots.detections import DETECTION_FILES
    from torchura.studies.cell import CELL_FILES, detect_preambles, read_cell
    from torchura.studies.detect import detect_file

    flags = {
        "detection.variable": variable,
        "detection.slot_axis": slot_axis,
        "detection.transpose": transpose,
        "detection.estimate_statistics": estimate_statistics,
        "detection.mat": mat,
        "detection.device": device,
    }
    # Unlike the other flags, these mean something when they are zero.
    timing = {"offset": offset, "period": period, "datatype": datatype}
    overrides = [
        *(overrides or []),
        *(f"detection.{key}={value}" for key, value in timing.items() if value is not None),
    ]
    if cell := read_cell(config, with_flags(overrides, {"model": model, **flags})):
        found = detect_preambles(*cell, file, out, overwrite=overwrite, progress=True)
        say(f"Occasions: {found.occasions:,}. Preambles: {found.preambles:,}.")
        if found.unread:
            say(f"The file goes on for {found.unread:,} samples; give --period if they hold more occasions.")
        say(f"Wrote {', '.join(CELL_FILES)} in {out}.")
        return

    if any(value is not None for value in timing.values()):
        raise TorchuraError(
            "--offset, --period and --datatype are for the config of a PRACH cell; see configs/cell.yaml"
        )
    experiment = open_experiment(config, overrides, model, allow, flags)
    slots, messages, diverged, mismatched, scenario = detect_file(
        experiment, file, out, overwrite=overwrite, progress=True
    )
    options = experiment.config["detection"] or {}
    if options.get("estimate_statistics"):
        users = scenario.codewords.double() @ scenario.activity
        scale = 10 * (scenario.gains.sum() / experiment.detector.scenario.gains.sum()).log10()
        say(
            f"Estimated: gains {scale:+z.1f} dB from the config's, noise_var {scenario.noise_var:.4g}, and "
            f"{users:.4g} active users a slot."
        )
    misfits = f" and {mismatched:,} did not fit the model" if mismatched else ""
    say(f"Slots: {slots:,}, of which {diverged:,} diverged{misfits}. Messages: {messages:,}.")
    written = DETECTION_FILES if options.get("mat") else DETECTION_FILES[:-1]
    say(f"Wrote {', '.join(written)} in {out}.")
