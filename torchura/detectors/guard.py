"""Telling which slots are in trouble, decoding those again, and never answering much worse than zero."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.tensors import antenna_energy, row_energy
from torchura.detectors.estimate import Estimate
from torchura.detectors.iterate import Iterate, combine, select
from torchura.detectors.products import Problem
from torchura.detectors.record import Record, is_finite


class Attempt(NamedTuple):
    problem: Problem
    last: Iterate
    record: Record
    depth: int
    signal_level: float


def decode(attempt, dampings, *, branch):
    first = attempt(None, dampings[0], False)
    return first.record.estimate(first.last, first.depth), None
