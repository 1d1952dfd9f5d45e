"""The one error and the one warning through which the library speaks."""

import difflib
import sys
import warnings
from collections.abc import Iterable

_LIBRARIES = ("torchura", "torch", "lightning", "lightning_utilities", "contextlib")


class TorchuraError(ValueError):
    """An input that cannot be used, or a run that cannot go on. The message names the cause."""


class TorchuraWarning(UserWarning):
    """A result that was produced but deserves a second look."""


def warn(message: str) -> None:
    """Name the nearest line that is the user's own."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TorchuraWarning, stacklevel=level)


def suggestion(word: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or all of them."""
    options = sorted(known)
    close = difflib.get_close_matches(str(word), options, n=1)
    return f"did you mean '{close[0]}'?" if close else f"choose from: {', '.join(options)}"


def first_line(error: BaseException) -> str:
    """Another library's complaint, cut to fit into one of our messages."""
    lines = str(error).strip().splitlines()
    return lines[0][:160] if lines else type(error).__name__
