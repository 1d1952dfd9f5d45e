"""The folder that a command writes to."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from torchura._core.errors import TorchuraError
from torchura._core.locks import folder_lock
from torchura._core.processes import gathered, is_first_process
from torchura.evaluation.reports.report import is_finished


@contextmanager
def claimed(out: Path | None, results: Sequence[str], overwrite: bool) -> Iterator[None]:
    """Hold `out` for one run, if it can be written, is not in use, and none of `results` would be lost unasked.

    The first process answers for all that have joined, so that none goes on alone.
    """
    with ExitStack() as held:
        refusal = None
        if out is not None and is_first_process():
            try:
                held.enter_context(folder_lock(out))
                _check(out, results, overwrite)
            except TorchuraError as error:
                refusal = str(error)
        if refusal := gathered(refusal)[0]:
            raise TorchuraError(refusal)
        yield


def _check(out: Path, results: Sequence[str], overwrite: bool) -> None:
    try:
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise TorchuraError(f"cannot write to the folder {out}: {error.strerror}") from None
    for name in results:
        if not overwrite and is_finished(out / name):
            raise TorchuraError(
                f"{out} already holds a finished run ({name}); choose another --out, or pass --overwrite"
            )
