"""What is kept of the iterations of one decoding."""

import torch
from torch import Tensor

from torchura._core.tensors import row_energy, slot_energy
from torchura.detectors.estimate import Estimate
from torchura.detectors.iterative.iterate import Iterate, select


class Record:
    """The noise level of every iteration, and whatever else is asked for.

    Args:
        depth: The number of iterations that were asked for.
        steps: How many steps each but the first takes.
        history: Keep every iterate.
        truth: The true X, to keep every iterate's squared error.
        best: Keep each slot's finite iterate of least noise level.

    Attributes:
        levels: One [slots, F] for each iteration, if the algorithm measures its noise.
        best: See above.
    """

    def __init__(self, depth: int, steps: int, *, history: bool, truth: Tensor | None, best: bool) -> None:
        self.depth, self.steps, self._keeps_history, self._keeps_best = depth, steps, history, best
        self._meter = None if truth is None else ErrorMeter(truth)
        self._history: list[Estimate] = []
        self._errors: list[Tensor] = []
        self.levels: list[Tensor] = []
        self.best: Iterate | None = None

    def add(self, iterate: Iterate, rows: Tensor | None) -> None:
        """`rows` are those that the iterate holds, or None for all."""
        if iterate.level is not None:
            self.levels.append(iterate.level.detach())
        if self._keeps_history:
            self._history.append(iterate.estimate())
        if self._meter is not None:
            self._errors.append(self._meter(iterate.x, rows))
        if self._keeps_best:
            self.best = iterate.numbered() if self.best is None else _better(iterate.numbered(), self.best)

    def estimate(self, answer: Iterate, diverged: Tensor) -> Estimate:
        """The `answer` with its records, `squared_error` being [slots, T].

        A slot that stopped early keeps its answer in the later records, and so does one that `diverged` later.
        """
        estimate = answer.estimate(diverged)
        history, errors = _padded(self._history, self.depth), _padded(self._errors, self.depth)
        if self.best is not None:
            assert estimate.iterations is not None
            past = [diverged & (estimate.iterations <= t + 1) for t in range(self.depth)]
            history = [select(mask, estimate, each) for mask, each in zip(past, history, strict=False)]
            if self._meter is not None:
                error = self._meter(answer.x, None)
                errors = [torch.where(mask, error, each) for mask, each in zip(past, errors, strict=True)]
        return estimate._replace(
            history=tuple(history) or None, squared_error=torch.stack(errors, dim=1) if errors else None
        )


class ErrorMeter:
    """‖X̂ − X‖² of each slot against the true X, for an X̂ that may hold only some rows."""

    def __init__(self, truth: Tensor) -> None:
        # In the layout that the products leave their results in.
        self._truth = truth.transpose(0, 1).contiguous().transpose(0, 1)
        self._energy: Tensor | None = None

    def __call__(self, x: Tensor, rows: Tensor | None) -> Tensor:
        if rows is None:
            return slot_energy(x - self._truth).double()
        self._energy = row_energy(self._truth) if self._energy is None else self._energy
        errors = row_energy(x - self._truth[:, rows])
        return self._energy.to(errors.dtype).index_copy(-1, rows, errors).sum(-1, dtype=torch.float64)


def _padded(items: list, length: int) -> list:
    return items + items[-1:] * (length - len(items))


def _is_finite(x: Tensor, llr: Tensor) -> Tensor:
    """[slots]. An infinite LLR is an answer, and NaN is not."""
    return x.detach().sum((-2, -1)).isfinite() & ~llr.detach().amax(-1).isnan()


def _better(new: Iterate, old: Iterate) -> Iterate:
    better = _is_finite(new.x, new.llr)
    if new.level is not None and old.level is not None:
        better = better & ((new.level / old.level).detach().log().mean(-1) <= 0)
    return select(better, new, old)
