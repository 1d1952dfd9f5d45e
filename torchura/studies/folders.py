"""The folder that a command writes to."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from torchura._core.errors import TorchuraError
from torchura.evaluation.batches import process_layout
from torchura.evaluation.report import is_finished


def is_first_process() -> bool:
    """Whether this process does the writing and the printing."""
    return process_layout()[0] == 0


def claim(out: Path, results: Sequence[str], overwrite: bool) -> None:
    """Before any work: make sure that `out` can be written, and that none of `results` would be lost unasked."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        cause = "it is a file" if out.is_file() else error.strerror
        raise TorchuraError(f"cannot write to the folder {out}: {cause}") from None
    for name in results:
        if not overwrite and is_finished(out / name):
            raise TorchuraError(
                f"{out} already holds a finished run ({name}); choose another --out, or pass --overwrite"
            )
