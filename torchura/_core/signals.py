"""Stopping on Ctrl-C, and on the SIGTERM that a scheduler sends at its time limit."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class StopRequest:
    """Notes a signal, so that a loop can stop where its state is whole, and all its processes at the same point.

    A second Ctrl-C does not wait.

    Attributes:
        signal: The number of the signal that came, or 0.
    """

    def __init__(self) -> None:
        self.signal = 0

    def __bool__(self) -> bool:
        return bool(self.signal)

    def __call__(self, number: int, frame: Any) -> None:
        if self.signal and number == signal.SIGINT:
            raise KeyboardInterrupt
        self.signal = self.signal or number


@contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    """Within the block, SIGTERM raises KeyboardInterrupt. Later ones are ignored, so that the results get saved."""

    def interrupt(number: int, frame: Any) -> None:
        signal.signal(number, lambda *_: None)
        raise KeyboardInterrupt

    with handling([signal.SIGTERM], interrupt):
        yield


@contextmanager
def deferred_stop() -> Iterator[StopRequest]:
    """Within the block, Ctrl-C and SIGTERM only make the request true. The caller must look at it and stop."""
    request = StopRequest()
    with handling(STOP_SIGNALS, request):
        yield request


@contextmanager
def handling(signals: Iterable[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Give the signals to `handler` for the block. Python allows that only in the main thread."""
    main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handler) for number in signals if main}
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, signal.SIG_DFL if old is None else old)
