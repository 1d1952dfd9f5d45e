"""The loop around an algorithm's step. Stopping, screening and recording are pieces that it is handed."""

from collections.abc import Callable
from typing import Any

from torchura.detectors.iterative.iterate import Iterate
from torchura.detectors.iterative.products import Problem
from torchura.detectors.iterative.record import Record
from torchura.detectors.iterative.screening import Screening
from torchura.detectors.iterative.stopping import Stopping

Step = Callable[[int, Problem, Any], tuple[Iterate, Any]]


def run(
    step: Step, problem: Problem, state: Any, depth: int, stopping: Stopping, screening: Screening, record: Record
) -> Iterate | None:
    """The last iterate, after `depth` steps or once every slot has settled. None if screening lost a row."""
    for t in range(depth):
        iterate, following = step(t, problem, state)
        iterate = stopping.hold(iterate)
        record.add(iterate, problem.s.rows)
        if t == depth - 1 or stopping.finished():
            break
        state = stopping.freeze(state, following)
        if t < depth - 2 and (kept := screening.worth_keeping(problem, state)) is not None:
            problem, state = screening.restrict(problem, state, kept)
            stopping.restrict(kept)
    return screening.complete(lambda *given: step(t, *given)[0], problem, state, iterate)
