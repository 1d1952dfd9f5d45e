"""The arguments that the commands share.

The modules of this package import PyTorch, and what needs it, only inside functions. That keeps `--help` quick.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from torchura.studies.experiment import Experiment

Config = Annotated[
    str,
    typer.Argument(
        metavar="CONFIG",
        help="A YAML file, a saved model, or a preset: wyner, hexagonal, spread or prach.",
    ),
]
Overrides = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="KEY=VALUE", help="Changes to the config, such as detector.iterations=5.", show_default=False
    ),
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
OptionalOut = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The folder for the results; without it they are only shown.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a run that is already in the folder.")]
Model = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A saved model, in place of the config's detector and codebook.")
]
Allow = Annotated[
    list[str] | None, typer.Option(metavar="MODULE:CLASS", help="A class of your own that a saved model may import.")
]
Device = Annotated[str | None, typer.Option(metavar="NAME", help="cpu or cuda.")]
Formats = Annotated[
    list[str] | None,
    typer.Option(
        "--format", metavar="pdf|svg", help="Write each figure in this format too, beside PNG. May be repeated."
    ),
]


def figure_formats(asked: list[str] | None) -> tuple[str, ...]:
    from torchura._core.checks import choice
    from torchura.evaluation.reports.report import FIGURE_FORMATS

    names = ["png", *(name.strip(" .").lower() for each in asked or [] for name in each.split(","))]
    return tuple(choice("--format", name, FIGURE_FORMATS) for name in dict.fromkeys(names))


def open_experiment(
    config: str,
    overrides: list[str] | None,
    model: Path | None = None,
    allow: list[str] | None = None,
    flags: dict[str, Any] | None = None,
    *,
    training: bool = False,
) -> "Experiment":
    from torchura.studies.experiment import Experiment

    changes = with_flags(overrides, {"model": model, **(flags or {})})
    return Experiment(config, changes, allow=allow or (), training=training)


def with_flags(overrides: list[str] | None, flags: dict[str, Any]) -> list[str]:
    """A flag is a short way to write an override: `flags` maps each config key to its flag's value."""
    flags = {key: str(value.resolve()) if isinstance(value, Path) else value for key, value in flags.items()}
    given = [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in flags.items() if value]
    return [*(overrides or []), *given]


def say(text: object) -> None:
    from torchura._core.processes import is_first_process

    if is_first_process():
        typer.echo(text)


@contextmanager
def resumable() -> Iterator[None]:
    """After Ctrl-C, say how to go on."""
    try:
        yield
    except KeyboardInterrupt:
        say("Interrupted. To go on from what was saved, repeat the command without --overwrite.")
        raise
