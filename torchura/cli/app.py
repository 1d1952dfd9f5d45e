"""The commands, and the one place where errors and warnings reach the terminal."""

import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import torch
import typer

from torchura._core.errors import TorchuraError, first_line
from torchura._core.memory import hold_freed_memory
from torchura._core.version import __version__
from torchura.cli import detect, evaluate, plan, predict, reproduce, sweep, train

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    evaluate.evaluate,
    predict.predict,
    train.train,
    detect.detect,
    sweep.sweep,
    plan.plan,
    reproduce.reproduce,
):
    app.command(short_help=(command.__doc__ or "").partition("\n")[0])(command)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"torchura {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """AMP for unsourced random access in cell-free networks, beside its theory.

    Try: torchura evaluate wyner scenario.snr_db=-15 --out runs/first
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit: with 0 if it succeeded, 1 or 2 after a message, and 130 after Ctrl-C."""

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        typer.echo(f"warning: {message}", file=sys.stderr)

    hold_freed_memory()
    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            app(arguments, prog_name="torchura")
        except (TorchuraError, OSError) as error:
            sys.exit(f"error: {error}")
        except (MemoryError, torch.OutOfMemoryError) as error:
            sys.exit(f"error: out of memory ({first_line(error)}); use a smaller batch_size, or checkpoint in training")
