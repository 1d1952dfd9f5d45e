"""Data that scores the answers itself, such as frames of long messages, or slots without labels."""

import time
from collections.abc import Generator, Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch
from torch import nn

from torchura._core.tensors import in_eval_mode
from torchura.detectors.estimate import Estimate
from torchura.evaluation.intervals import Ratio
from torchura.evaluation.reports.findings import Metric
from torchura.evaluation.reports.report import Report
from torchura.evaluation.reports.summary import bare_report
from torchura.evaluation.tally import Tally, count_effort, observe_effort, to_host
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario


class Score(NamedTuple):
    """The outcome of one item.

    Attributes:
        estimate: Of the item's slots, [slots, ...]. The report counts their flags and steps.
        rates: By name, the errors and the trials: two numbers, or two arrays of independent cases.
        means: The same for ratios that are no share of trials.
    """

    estimate: Estimate
    rates: Mapping[str, tuple[Any, Any]] = {}
    means: Mapping[str, tuple[Any, Any]] = {}


@runtime_checkable
class Scored(Protocol):
    """What `evaluate` asks of such data. Its `_notes` go under the report's table."""

    scenario: Scenario
    codebook: Codebook
    seed: int | None
    _notes: tuple[str, ...]

    def __len__(self) -> int: ...

    def _score(self, module: nn.Module, index: int) -> Score: ...


class Scorer:
    """Turns each item into a tally, and their sum into a report."""

    def __init__(self, module: nn.Module, data: Scored) -> None:
        self._module, self._data = module, data

    def __len__(self) -> int:
        return len(self._data)

    def batches(self, size: int, first: int, stride: int) -> Generator[int, None, None]:
        yield from range(first, len(self), stride)

    @torch.no_grad()
    def __call__(self, index: int, first: int, step: int) -> list[Tally]:
        start = time.perf_counter()
        with in_eval_mode(self._module):
            score = self._data._score(self._module, index)
        seen = to_host(observe_effort(score.estimate))
        seen["seconds"] = np.array([time.perf_counter() - start])
        ratios = {
            f"{kind} {name}": Ratio.of(*map(np.atleast_1d, pair))
            for kind, pairs in (("rate", score.rates), ("mean", score.means))
            for name, pair in pairs.items()
        }
        return [count_effort(seen) | Tally(ratios, {"items": np.ones(())})]

    def status(self, tally: Tally) -> tuple[int, dict[str, int]]:
        errors = [tally.count(name) for name in tally.ratios if name.startswith("rate ")]
        return tally.count("items"), {"errors": sum(errors)} if errors else {}

    def report(self, tally: Tally | None, *, partial: bool = False) -> Report:
        data = self._data
        report = bare_report(data.scenario, data.codebook, data.seed, tally, partial)
        report.notes[:0] = data._notes
        for key, ratio in tally.ratios.items() if tally else ():
            kind, _, name = key.partition(" ")
            ends = ratio.rate_interval() if kind == "rate" else ratio.mean_interval(signed=True)
            report.metrics[name] = Metric(*map(float, (ratio.value, *ends)))
        return report
