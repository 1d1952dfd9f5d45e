"""Decoding L columns in place of a radio unit's M antennas, where M is larger.

Y = Y′ Qᴴ for an L×L matrix Y′ and orthonormal columns Q. If antennas are alike and independent, a denoiser needs
only each row's energy, which Q leaves as it is, and X̂ = X̂′ Qᴴ. Y′ is scaled to the same power in each column.
"""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor

from torchura._core.tensors import slot_energy
from torchura.detectors.estimate import Estimate
from torchura.detectors.iterative.guard import Outcome
from torchura.detectors.iterative.problem import Problem


class AntennaFactor:
    """The way from a `problem` and its `truth` to the smaller ones, and the way back for the outcome."""

    def __init__(self, problem: Problem, truth: Tensor | None, antennas: int) -> None:
        self._units, length = problem.y.shape[-1] // antennas, problem.y.shape[-2]
        self._q, self._share = torch.linalg.qr(self._by_unit(problem.y).mH).Q, length / antennas
        s = copy.copy(problem.s)
        floor, s.floor = (each[:, ::antennas].repeat_interleave(length, dim=-1) for each in (problem.floor, s.floor))
        self.problem = replace(problem, y=self._reduced(problem.y), s=s, floor=floor)
        self.truth = None if truth is None else self._reduced(truth.to(problem.y.dtype))
        if truth is not None and self.truth is not None:
            self._lost = slot_energy(truth - self._restored(self.truth)).double()

    def restored(self, outcome: Outcome) -> Outcome:
        y, residual = map(self._restored, (outcome.y, outcome.residual))
        return outcome._replace(estimate=self._estimate(outcome.estimate), y=y, residual=residual)

    def _estimate(self, estimate: Estimate) -> Estimate:
        x, _, r, c, _, _, history, errors = estimate
        assert r is not None and c is not None
        return estimate._replace(
            x=self._restored(x),
            r=self._restored(r),
            effective_noise=c[..., :: self._q.shape[-1]].repeat_interleave(self._q.shape[-2], dim=-1),
            history=history and tuple(map(self._estimate, history)),
            squared_error=None if errors is None else errors / self._share + self._lost[:, None],
        )

    def _reduced(self, values: Tensor) -> Tensor:
        return (self._by_unit(values) @ (self._q * math.sqrt(self._share))).transpose(1, 2).flatten(2)

    def _restored(self, values: Tensor) -> Tensor:
        return (self._by_unit(values) @ (self._q.mH / math.sqrt(self._share))).transpose(1, 2).flatten(2)

    def _by_unit(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (self._units, -1)).transpose(1, 2)
