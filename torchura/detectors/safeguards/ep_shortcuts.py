"""Two ways to make EP faster when no gradient is wanted."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchura._core.planes import from_planes, to_planes, total_energy
from torchura._core.tensors import from_parts, to_parts
from torchura.detectors.layers.ep import Columns
from torchura.detectors.layers.observation import Observation
from torchura.detectors.safeguards.answer import Answer
from torchura.detectors.safeguards.trouble import Outcome

_SETTLED = 0.02  # of its last c; in Σ, the rows whose variance is less than this can all have their mean


class SettledColumns(Columns):
    """Builds Σ with the rows that have settled at their mean variance. Only the others need a product."""

    def _weighted_gram(self, v: Tensor, last_c: Tensor) -> Tensor:
        settled = v < _SETTLED * last_c
        mean = ((v * settled) @ self.energy / (settled.to(v.dtype) @ self.energy)).nan_to_num(0)[:, None]
        rows = (~settled).to(v.dtype).topk(int((~settled).sum(-1).max()), sorted=False).indices
        kept = self._codewords[rows]
        excess = (v - mean).masked_fill(settled, 0).gather(-1, rows)
        return from_parts(to_parts(kept) * excess[..., None, None]).mT @ kept.conj() + mean[..., None] * self._gram

    @cached_property
    def _codewords(self) -> Tensor:
        return self.matrix.mT.contiguous()

    @cached_property
    def _gram(self) -> Tensor:
        return self.matrix @ self.matrix.mH


class AntennaFactor:
    """Decoding L columns in place of a radio unit's M antennas, where M is larger.

    Y = Y′ Qᴴ for an L×L matrix Y′ and orthonormal columns Q. If antennas are alike and independent, a denoiser needs
    only each row's energy, which Q leaves as it is, and X̂ = X̂′ Qᴴ. Y′ is scaled to the same power in each column.

    Attributes:
        observation: The smaller one.
        truth: The true X in its columns.
    """

    def __init__(self, observation: Observation, truth: Tensor | None) -> None:
        antennas, length = observation.scenario.antennas, observation.y.shape[-1]
        self._units, self._share = observation.scenario.radio_units, length / antennas
        self._q = torch.linalg.qr(self._by_unit(observation.y)[:, 0].mH).Q[:, None]
        rounding, floor = (
            each[:, ::antennas].repeat_interleave(length, dim=1) for each in (observation.rounding, observation.floor)
        )
        self.observation = observation._replace(y=self._reduced(observation.y), rounding=rounding, floor=floor)
        self.truth = None if truth is None else self._reduced(truth.to(observation.y.dtype))
        if truth is not None and self.truth is not None:
            self._lost = total_energy(truth - self._restored(self.truth)).double()

    def restored(self, outcome: Outcome) -> Outcome:
        """The outcome for the antennas themselves."""
        return outcome._replace(
            answer=self._answer(outcome.answer),
            history=tuple(map(self._answer, outcome.history)),
            errors=None if outcome.errors is None else outcome.errors / self._share + self._lost[:, None],
            y=self._restored(outcome.y),
            residual=self._restored(outcome.residual),
        )

    def _answer(self, answer: Answer) -> Answer:
        iterate = answer.iterate
        assert iterate.r is not None
        return answer._replace(iterate=iterate._replace(x=self._restored(iterate.x), r=self._restored(iterate.r)))

    def _reduced(self, planes: Tensor) -> Tensor:
        return self._times(planes, self._q * math.sqrt(self._share)).contiguous()

    def _restored(self, planes: Tensor) -> Tensor:
        return self._times(planes, self._q.mH / math.sqrt(self._share))

    def _times(self, planes: Tensor, matrix: Tensor) -> Tensor:
        return to_planes(self._by_unit(planes, matrix.shape[-2]) @ matrix).flatten(1, 3)

    def _by_unit(self, planes: Tensor, columns: int = -1) -> Tensor:
        """From planes to [slots, D, B, rows, columns]."""
        taps = 1 if columns == -1 else planes.shape[1] // (self._units * columns)
        return from_planes(planes.unflatten(1, (taps, self._units, -1)))
