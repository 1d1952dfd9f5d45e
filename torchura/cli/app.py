"""The commands, and the one place where errors and warnings reach the terminal."""

import functools
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from torchura._core.errors import TorchuraError, first_line, warn
from torchura._core.signals import sigterm_as_interrupt
from torchura._core.version import __version__
from torchura.cli import detect, evaluate, export, plan, predict, reproduce, simulate, sweep, train
from torchura.cli.encoding import accept_any_encoding

_SHARING = (evaluate.evaluate, train.train, sweep.sweep)  # these divide their work among several processes


def _running(command: Callable[..., None]) -> Callable[..., None]:
    """Set up the process for a command. That imports PyTorch, so it waits until the arguments are parsed."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        import torch

        from torchura._core.memory import hold_freed_memory
        from torchura._core.processes import is_first_process

        if command not in _SHARING and not is_first_process():
            warn(f"{command.__name__} runs on one process, and this is not the first, so it has nothing to do")
            return
        hold_freed_memory()
        try:
            command(**arguments)
        except (MemoryError, torch.OutOfMemoryError) as error:
            raise TorchuraError(
                f"out of memory ({first_line(error)}); use a smaller batch_size, or checkpoint in training"
            ) from None

    return run


app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    evaluate.evaluate,
    predict.predict,
    train.train,
    detect.detect,
    export.export,
    simulate.simulate,
    sweep.sweep,
    plan.plan,
    reproduce.reproduce,
):
    app.command(short_help=(command.__doc__ or "").partition("\n")[0])(_running(command))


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
    """Run a command, and exit: with 0 if it succeeded, 1 or 2 after a message, and 130 after Ctrl-C or SIGTERM."""

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        typer.echo(f"warning: {message}", file=sys.stderr)

    accept_any_encoding()
    with warnings.catch_warnings(), sigterm_as_interrupt():
        warnings.showwarning = show_warning
        try:
            app(arguments, prog_name="torchura")
        except (TorchuraError, OSError) as error:
            sys.exit(f"error: {error}")
