"""Going on with only those rows of X that have not been ruled out.

At high SNR one iteration rules out nearly every row, and the following ones then cost a small fraction. The last
is repeated on all rows. That gives every row its LLR, and shows whether one that was left out has come to matter.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchura.detectors.iterative.iterate import Iterate
from torchura.detectors.iterative.problem import Problem


class Screening:
    """With a `field` of None, it does nothing.

    Args:
        field: The name of the state's one array with a row for each codeword, which is near zero in idle rows.
        whole: The problem on all rows.
    """

    def __init__(self, field: str | None, whole: Problem) -> None:
        self._field, self._whole = field, whole

    def worth_keeping(self, problem: Problem, state: Any) -> Tensor | None:
        """Those of the present rows that still matter, if they are few."""
        return None if self._field is None else problem.s.worth_keeping(state._asdict()[self._field])

    def restrict(self, problem: Problem, state: Any, kept: Tensor) -> tuple[Problem, Any]:
        log_odds = None if problem.log_odds is None else problem.log_odds[:, kept]
        part = replace(problem, s=problem.s.restricted(kept), log_odds=log_odds)
        return part, self._changed(state, lambda x: x[:, kept])

    def complete(
        self, last_step: Callable[[Problem, Any], Iterate], problem: Problem, state: Any, iterate: Iterate
    ) -> Iterate | None:
        """The last iterate on all rows, from the `state` that led to it. None if a row was left out wrongly."""
        if problem.s.rows is None:
            return iterate
        whole = last_step(self._whole, self._changed(state, problem.s.expand))
        if not self._whole.s.harmless_without(whole.x, problem.s.rows):
            return None
        return iterate._replace(x=whole.x, llr=whole.llr, r=whole.r)

    def _changed(self, state: Any, change: Callable[[Tensor], Tensor]) -> Any:
        return state._replace(**{str(self._field): change(state._asdict()[self._field])})
