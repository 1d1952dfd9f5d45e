"""What is kept of the iterations of one attempt."""

import torch
from torch import Tensor

from torchura._core.planes import energy_by_row, total_energy
from torchura.detectors.safeguards.answer import Answer, select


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
        best: See above.
    """

    def __init__(self, depth: int, steps: int, *, history: bool, truth: Tensor | None, best: bool) -> None:
        self.depth, self.steps = depth, steps
        self._keeps_history, self._keeps_best = history, best
        self._meter = None if truth is None else ErrorMeter(truth)
        self._history: list[Answer] = []
        self._errors: list[Tensor] = []
        self.levels: list[Tensor] = []
        self.best: Answer | None = None

    def add(self, answer: Answer, rows: Tensor | None) -> None:
        """`rows` are those that the answer holds, or None for all."""
        if answer.level is not None:
            self.levels.append(answer.level)
        if self._keeps_history:
            self._history.append(answer.numbered())
        if self._meter is not None:
            self._errors.append(self._meter(answer.iterate.x, rows))
        if self._keeps_best:
            self.best = answer.numbered() if self.best is None else _better(answer.numbered(), self.best)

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
        if self.best is not None:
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


def _better(new: Answer, old: Answer) -> Answer:
    x, llr = new.iterate.x.detach(), new.iterate.llr
    assert llr is not None
    # An infinite LLR is an answer, and NaN is not.
    better = x.sum((1, 2, 3)).isfinite() & ~llr.detach().isnan().any(-1)
    if new.level is not None and old.level is not None:
        better = better & ((new.level / old.level).detach().log().flatten(1).mean(-1) <= 0)
    return select(better, new, old)
