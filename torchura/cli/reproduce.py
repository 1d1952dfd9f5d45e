from typing import Annotated

import typer

from torchura._core.checks import choice
from torchura.cli.options import Out, Overwrite, say
from torchura.studies.folders import claim
from torchura.studies.paper import FIGURES, reproduce_figure


def reproduce(
    *,
    out: Out,
    figure: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help=f"Draw only this figure: {', '.join(FIGURES)}.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw the numerical figures of the paper, with simulation beside theory.

    Writes a PNG of each figure, and a CSV of its points.
    """
    names = [choice("--figure", name, FIGURES) for name in figure or FIGURES]
    claim(out, [f"{name}.png" for name in names], overwrite)
    for index, name in enumerate(names, start=1):
        reproduce_figure(name, out)
        say(f"Wrote {out / name}.png ({index} of {len(names)}).")
