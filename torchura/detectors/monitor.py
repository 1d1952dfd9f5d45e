"""Each slot's progress through the iterations: its error, when it has settled, and whether it diverged."""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchura._core.tensors import antenna_energy, readable, row_energy
from torchura.detectors.estimate import Estimate

# A healthy slot's residual falls, give or take finite-size noise. This much above its best, it has diverged.
_DIVERGED_GROWTH = 2.0
_ROUNDING_MARGIN = 1e4

_Tensors = TypeVar("_Tensors", bound=tuple)


class Iterate(NamedTuple):
    """One iteration's result. `residual` [..., F] is the measured noise that it started from."""

    x: Tensor
    llr: Tensor
    r: Tensor
    effective_noise: Tensor
    residual: Tensor
    number: Tensor

    def restricted(self, rows: Tensor) -> "Iterate":
        return self._replace(x=self.x[..., rows, :], llr=self.llr[..., rows], r=self.r[..., rows, :])


class Monitor:
    """Follows a batch slot by slot, so that no slot's answer depends on the others.

    Args:
        first: The first iterate.
        tolerance: See `AMP`.
        floor: [..., F], the power of rounding error.
        length: L.
    """

    def __init__(self, first: Iterate, tolerance: float | None, floor: Tensor, length: int) -> None:
        self._tolerance, self._floor, self._length = tolerance, _ROUNDING_MARGIN * floor, length
        self.latest = self._best = first
        self.diverged = ~_finite(first)
        self.settled = torch.zeros_like(self.diverged)
        if tolerance is not None:
            self._settle(first.x)

    def update(self, iterate: Iterate) -> None:
        previous = self.latest
        self.latest = iterate if self._tolerance is None else select(self.settled, previous, iterate)
        growth = (self.latest.residual.detach() + self._floor) / (self._best.residual.detach() + self._floor)
        finite = _finite(self.latest)
        self._best = select(finite & (growth.log().mean(-1) <= 0), self.latest, self._best)
        self.diverged = ~(finite & (growth.mean(-1) <= _DIVERGED_GROWTH))
        if self._tolerance is not None:
            self._settle(self.latest.x - previous.x)

    def finished(self) -> bool:
        """Whether every slot has settled. Only a tolerance makes this wait for the device."""
        if self._tolerance is None or not (readable(self.settled) or self.settled.is_cuda):
            return False
        return not torch.compiler.is_compiling() and bool(self.settled.all())

    def estimate(self) -> Estimate:
        """The answer so far: each slot's latest iterate, or its best one if it has diverged."""
        x, llr, r, effective_noise, _, number = select(self.diverged, self._best, self.latest)
        return Estimate(x, llr, r, effective_noise, number, self.diverged)

    def restrict(self, rows: Tensor) -> None:
        self.latest, self._best = self.latest.restricted(rows), self._best.restricted(rows)

    def _settle(self, change: Tensor) -> None:
        # By state evolution, ‖ΔX‖²/L is what the next iteration would take off the effective noise.
        gain = antenna_energy(change.detach()) / self._length / self.latest.residual.detach()
        self.settled = self.settled | (gain.mean(-1) <= (self._tolerance or 0))


class ErrorMeter:
    """‖X̂ − X‖² of each slot against the true X, for an X̂ that may hold only some rows."""

    def __init__(self, truth: Tensor) -> None:
        self._truth, self._energy = truth, row_energy(truth)

    def __call__(self, x: Tensor, rows: Tensor | None) -> Tensor:
        if rows is None:
            return row_energy(x - self._truth).sum(-1, dtype=torch.float64)
        errors = row_energy(x - self._truth[..., rows, :])
        return self._energy.to(errors.dtype).index_copy(-1, rows, errors).sum(-1, dtype=torch.float64)


def select(mask: Tensor, chosen: _Tensors, other: _Tensors) -> _Tensors:
    """For each slot of `mask` [...], all fields of one named tuple or of the other."""
    if readable(mask):
        if mask.all():
            return chosen
        if not mask.any():
            return other
    fields = [
        torch.where(mask.reshape(mask.shape + (1,) * (a.ndim - mask.ndim)), a, b)
        for a, b in zip(chosen, other, strict=True)
    ]
    return type(chosen)(*fields)


def _finite(iterate: Iterate) -> Tensor:
    return iterate.x.detach().sum((-2, -1)).isfinite() & ~iterate.llr.detach().amax(-1).isnan()
