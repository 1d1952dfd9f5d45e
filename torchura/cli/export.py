from pathlib import Path
from typing import Annotated

import typer

from torchura._core.errors import TorchuraError
from torchura.cli.options import Allow, Config, Model, Overrides, open_experiment, say


def export(
    config: Config,
    overrides: Overrides = None,
    *,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write, ending in .onnx or .pt2.")],
    file: Annotated[
        Path | None,
        typer.Option("--input", metavar="FILE", help="Your own slots to run it on, with or without their truth."),
    ] = None,
    slots: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="How many slots to run it on; by default up to 256 simulated ones."),
    ] = None,
    threshold: Annotated[
        list[float] | None,
        typer.Option(metavar="LLR", help="One for all locations, or repeated for each. By default as for detect."),
    ] = None,
    model: Model = None,
    allow: Allow = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a detector as one file that runs without torchura.

    The file maps y [slots, L, F, 2] to x [slots, N, F, 2], llr and active [slots, N]. It is then run, and set beside
    the detector. detection.decision=equal_error gives it calibrated thresholds.
    """
    from torchura.exporting import export as write

    if out.exists() and not overwrite:
        raise TorchuraError(f"{out} exists; give --overwrite to replace it")
    experiment = open_experiment(config, overrides, model, allow, {"recorded.test": file})
    recorded = experiment.recorded("test")
    chosen = slots if recorded is None else tuple(part[:slots] for part in recorded)
    say(write(experiment, out, threshold=threshold or None, slots=chosen, quiet=True))
