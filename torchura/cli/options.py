"""The arguments that the commands share."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import torch
import torch.distributed as dist
import typer

from torchura.evaluation.batches import find_device
from torchura.studies.experiment import Experiment
from torchura.studies.folders import is_first_process

Config = Annotated[
    str, typer.Argument(metavar="CONFIG", help="A YAML file, a saved model, or a preset: wyner, hexagonal or spread.")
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


def open_experiment(
    config: str,
    overrides: list[str] | None,
    model: Path | None = None,
    allow: list[str] | None = None,
    flags: dict[str, Any] | None = None,
    *,
    training: bool = False,
) -> Experiment:
    """A flag is a short way to write an override: `flags` maps each config key to its flag's value."""
    flags = {"model": model, **(flags or {})}
    flags = {key: str(value.resolve()) if isinstance(value, Path) else value for key, value in flags.items()}
    given = [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in flags.items() if value]
    return Experiment(config, [*(overrides or []), *given], allow=allow or (), training=training)


def say(text: object) -> None:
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


@contextmanager
def process_group(experiment: Experiment) -> Iterator[None]:
    """Join the other processes, if torchrun started this one."""
    if not dist.is_available() or not dist.is_torchelastic_launched():
        yield
        return
    device = find_device(experiment.config["evaluation"]["device"] or "cpu")
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("gloo")  # only small tallies travel, so the CPU backend serves GPUs too
    try:
        yield
    finally:
        dist.destroy_process_group()
