"""Stopping on Ctrl-C, and on the signals that a scheduler sends at its time limit."""

import os
import signal
import subprocess
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torchura._core.errors import warn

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
def requeue_on_notice() -> Iterator[None]:
    """In a SLURM job, SIGUSR1 stops the block as SIGTERM would, and then queues the job again. It can be nested.

    Lightning's handler serves only while its Trainer runs, and saves in the middle of a step, from where no run
    resumes exactly.
    """
    noticed = []

    def stop(number: int, frame: Any) -> None:
        noticed.append(number)
        if not callable(on_sigterm := signal.getsignal(signal.SIGTERM)):
            raise KeyboardInterrupt
        on_sigterm(number, frame)

    ours = "SLURM_JOB_ID" in os.environ and signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL
    with handling([signal.SIGUSR1] if ours else [], stop):
        try:
            yield
        except KeyboardInterrupt:
            if noticed:
                _requeue()
            raise


def _requeue() -> None:
    from torchura._core.processes import is_first_process  # which imports PyTorch, and `--help` must not wait for it

    if not is_first_process():
        return
    # One task of every array has the array's own number, which would name all of its tasks.
    array, task = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    job = f"{array}_{task}" if array and task else os.environ["SLURM_JOB_ID"]
    try:
        subprocess.run(["scontrol", "requeue", job], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        warn(f"SLURM job {job} could not be queued again ({error}); submit it again to resume")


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
