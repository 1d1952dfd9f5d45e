from functools import partial
from typing import Annotated, Any

import typer

from torchura.cli.options import Allow, Config, Device, Model, Overrides, open_experiment, say


def plan(
    config: Config,
    overrides: Overrides = None,
    *,
    md: Annotated[float, typer.Option(metavar="RATE", help="The most missed detections.")],
    fa: Annotated[float, typer.Option(metavar="RATE", help="The most false alarms.")],
    vary: Annotated[str, typer.Option(metavar="WHAT", help="snr, length or activity.")] = "snr",
    finite: Annotated[
        bool, typer.Option("--finite", help="Plan for the code's length, and not for the limit of long slots.")
    ] = False,
    model: Model = None,
    allow: Allow = None,
    device: Device = None,
) -> None:
    """Find the least SNR or slot length, or the most activity, that meets MD and FA targets.

    It uses exact state evolution where that holds, and otherwise searches by measurement. The exit
    status is 1 if the targets cannot be met.
    """
    from torchura.studies.targets import answer

    experiment = open_experiment(config, overrides, model, allow, {"evaluation.device": device})
    axis: Any = vary.lower()
    feasible, lines = answer(experiment, axis, md=md, fa=fa, finite=finite, note=partial(typer.echo, err=True))
    say("\n".join(lines))
    if not feasible:
        raise typer.Exit(1)
