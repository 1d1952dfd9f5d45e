"""Stopping each slot once it has settled, so that no slot's answer depends on the others."""

from typing import Any

from torch import Tensor

from torchura._core.tensors import antenna_energy, has_values
from torchura.detectors.iterative.iterate import Iterate, combine, select
from torchura.detectors.iterative.problem import Problem


class Stopping:
    """With a `tolerance` of None, it does nothing. `AMP` says what the tolerance means."""

    def __init__(self, tolerance: float | None, problem: Problem) -> None:
        self._tolerance, self._problem = tolerance, problem
        self._latest: Iterate | None = None
        self._settled: Tensor | None = None

    def hold(self, iterate: Iterate) -> Iterate:
        """The new iterate, or for a slot that has settled its last one."""
        if self._tolerance is None:
            return iterate
        iterate, previous = iterate.numbered(), self._latest
        if previous is not None and self._settled is not None:
            iterate = select(self._settled, previous, iterate)
        change = iterate.x if previous is None else iterate.x - previous.x
        problem = self._problem
        level = problem.noise_var + problem.floor if iterate.level is None else iterate.level.detach()
        # By state evolution, ‖ΔX‖²/L is what the next iteration would take off the effective noise.
        gain = antenna_energy(change.detach()) / (problem.y.shape[-2] * (1 - problem.damping) ** 2) / level
        settled = gain.mean(-1) <= self._tolerance
        self._latest, self._settled = iterate, settled if self._settled is None else settled | self._settled
        return iterate

    def finished(self) -> bool:
        """Whether every slot has settled. This waits for a GPU."""
        return self._settled is not None and has_values(self._settled) and bool(self._settled.all())

    def freeze(self, state: Any, following: Any) -> Any:
        """The state to go on from: a slot that has settled keeps its own."""
        return following if self._settled is None else select(self._settled, state, following)

    def restrict(self, rows: Tensor) -> None:
        """Follow a decoding that goes on with only these rows."""
        if self._latest is not None:
            x, llr, r = combine(lambda part: part[:, rows], self._latest[:3])
            self._latest = self._latest._replace(x=x, llr=llr, r=r)
