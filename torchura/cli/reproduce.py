from typing import Annotated

import typer

from torchura.cli.options import Formats, Out, Overwrite, figure_formats, say

FIGURES = ("wyner_mse", "separated", "network", "hexagonal_mse", "tradeoff", "rare_misses", "channel_error", "rates")


def reproduce(
    *,
    out: Out,
    figure: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help=f"Draw only this figure: {', '.join(FIGURES)}.")
    ] = None,
    overwrite: Overwrite = False,
    formats: Formats = None,
) -> None:
    """Draw the numerical figures of the paper, with simulation beside theory.

    Writes a PNG of each figure, and a CSV of its points.
    """
    from torchura._core.checks import choice
    from torchura.studies.folders import claimed
    from torchura.studies.paper import reproduce_figure

    names, suffixes = [choice("--figure", name, FIGURES) for name in figure or FIGURES], figure_formats(formats)
    with claimed(out, [f"{name}.png" for name in names], overwrite):
        for index, name in enumerate(names, start=1):
            reproduce_figure(name, out, suffixes)
            say(f"Wrote {out / name}.png ({index} of {len(names)}).")
