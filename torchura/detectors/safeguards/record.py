"""What is kept of the iterations of one attempt."""

import math

import torch
from torch import Tensor

from torchura._core.planes import energy_by_row, total_energy
from torchura.detectors.safeguards.answer import Answer, combine, select

# In an exported file, choosing after every iteration would take a quarter of the time of a small slot. Choosing among
# so many at once takes less than a tenth; more would only cost memory.
_EXPORTED_CANDIDATES = 8


class Record:
    """The noise level of every iteration, and whatever else is asked for.

    Args:
        depth: The number of iterations that were asked for.
        steps: How many steps each but the first takes.
        history: Keep every answer.
        truth: The true X as planes, to keep every answer's squared error.
        best: Keep each slot's finite answer of least noise level.

    Attributes:
        levels: One [slots, F, 1, 1] for each iteration, if the algorithm measures its noise.
    """

    def __init__(self, depth: int, steps: int, *, history: bool, truth: Tensor | None, best: bool) -> None:
        self.depth, self.steps = depth, steps
        self._keeps_history, self._keeps_best = history, best
        self._meter = None if truth is None else ErrorMeter(truth)
        self._history: list[Answer] = []
        self._errors: list[Tensor] = []
        self.levels: list[Tensor] = []
        self._candidates: list[Answer] = []

    def add(self, answer: Answer, rows: Tensor | None) -> None:
        """`rows` are those that the answer holds, or None for all."""
        if answer.level is not None:
            self.levels.append(answer.level)
        if self._keeps_history:
            self._history.append(answer.numbered())
        if self._meter is not None:
            self._errors.append(self._meter(answer.iterate.x, rows))
        if self._keeps_best:
            self._candidates.append(answer.numbered())
            if len(self._candidates) == (_EXPORTED_CANDIDATES if torch.compiler.is_exporting() else 2):
                self._candidates = [_best_of(self._candidates)]

    def best(self) -> Answer | None:
        """Each slot's best answer so far, if that was asked for."""
        return _best_of(self._candidates) if self._candidates else None

    def history_and_errors(self, final: Answer) -> tuple[tuple[Answer, ...], Tensor | None]:
        """The answer of each iteration, and its squared error as [slots, T].

        A slot that stopped early keeps its `final` answer in the later records, and so does one that diverged later.
        """
        if not (self._history or self._errors):
            return (), None
        assert final.diverged is not None
        never = torch.zeros_like(final.diverged)
        history = [each._replace(diverged=never) for each in _padded(self._history, self.depth)]
        errors = _padded(self._errors, self.depth)
        if self._keeps_best:
            past = [final.diverged & (final.number <= t + 1) for t in range(self.depth)]
            history = [select(mask, final, each) for mask, each in zip(past, history, strict=False)]
            if self._meter is not None:
                error = self._meter(final.iterate.x, None)
                errors = [torch.where(mask, error, each) for mask, each in zip(past, errors, strict=True)]
        return tuple(history), torch.stack(errors, dim=1) if errors else None


class ErrorMeter:
    """‖X̂ − X‖² of each slot against the true X, for an X̂ that may hold only some rows."""

    def __init__(self, truth: Tensor) -> None:
        self._truth = truth.contiguous()
        self._energy: Tensor | None = None

    def __call__(self, x: Tensor, rows: Tensor | None) -> Tensor:
        if rows is None:
            return total_energy(x - self._truth).double()
        if self._energy is None:
            self._energy = energy_by_row(self._truth)
        errors = energy_by_row(x - self._truth.index_select(-1, rows))
        return self._energy.to(errors.dtype).index_copy(-1, rows, errors).sum(-1, dtype=torch.float64)


def _padded(items: list, length: int) -> list:
    return items + items[-1:] * (length - len(items))


def _best_of(answers: list[Answer]) -> Answer:
    """Of equally good ones, the latest."""
    if len(answers) == 1:
        return answers[0]
    if len(answers) == 2:  # `select` can often spare the copy, and the gradient of the other
        old, new = answers
        return select(_cost(new) <= _cost(old), new, old)
    stacked = combine(lambda *each: torch.stack(each, dim=1), *reversed(answers))
    chosen = _cost(stacked).argmin(-1)
    slots = torch.arange(chosen.shape[0], device=chosen.device)
    return combine(lambda each: each[slots, chosen], stacked)


def _cost(answer: Answer) -> Tensor:
    """The logarithm of the noise level, or infinity for what is no answer. An infinite LLR is one, and NaN is not."""
    x, llr = answer.iterate.x.detach(), answer.iterate.llr
    assert llr is not None
    total = x.sum((-3, -2, -1))
    cost = torch.zeros_like(total) if answer.level is None else answer.level.detach().log().mean((-3, -2, -1))
    is_answer = total.isfinite() & ~llr.detach().abs().sum(-1).isnan() & ~cost.isnan()
    return cost.masked_fill(~is_answer, math.inf)
