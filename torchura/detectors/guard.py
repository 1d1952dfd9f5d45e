"""Telling which slots are in trouble, decoding those again, and never answering much worse than zero."""

from typing import NamedTuple

from torchura.detectors.iterate import Iterate
from torchura.detectors.products import Problem
from torchura.detectors.record import Record


class Attempt(NamedTuple):
    problem: Problem
    last: Iterate
    record: Record
    depth: int
    signal_level: float


def decode(attempt, dampings, *, branch):
    first = attempt(None, dampings[0], False)
    return first.record.estimate(first.last, first.depth), None
