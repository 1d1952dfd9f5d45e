"""The problem as a user's `step` sees it: complex arrays, with a row of X for each codeword and tap.

The layers and the safeguards work on real planes. This file is the way between the two.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchura._core.planes import for_each_column, from_planes, to_planes
from torchura._core.tensors import at_precision, real_dtype, to_parts
from torchura.detectors.layers.ep import Columns
from torchura.detectors.layers.observation import Observation
from torchura.detectors.layers.operator import Operator
from torchura.detectors.layers.spectrum import Eigenbasis, PlaneBasis


class ComplexProducts:
    """The codebook as one decoding sees it: at unit mean energy, and perhaps cut down to some rows of X.

    Attributes:
        codebook: S, or with delays its form with a column for each codeword and tap.
        rows: The K rows that X holds, or None for all N.
        energy: [K, 1], the energy of each of their codewords over the mean. None if all are taken as equal.
        floor: [slots, F], the power of the rounding error of Y.
    """

    def __init__(self, observation: Observation) -> None:
        s = observation.s
        self._observation, self._operators = observation, {s.precision: s}
        self.codebook, self.rows, self.floor = s.codebook, s.rows, observation.rounding.flatten(1)
        self._basis = None if observation.basis is None else observation.basis.as_complex()
        self.energy = None if s.energy is None else s.energy.repeat_interleave(s.taps)[:, None]

    def __call__(self, x: Tensor) -> Tensor:
        """S X, from [slots, N, F] to [slots, L, F]."""
        s = self._operator(x)
        return from_planes(s.multiply(rows_to_planes(self._whole(x), s.taps)))

    def adjoint(self, z: Tensor, *, plus: Tensor | None = None) -> Tensor:
        """Sᴴ Z + `plus`. If the codewords' energies differ, each row of Sᴴ Z is first divided by its own."""
        product = self.correlate(z)
        product = product if self.energy is None else product * self.energy.reciprocal()
        return product if plus is None else product + plus

    def correlate(self, z: Tensor) -> Tensor:
        """Sᴴ Z, whatever the codewords' energies."""
        s = self._operator(z)
        return planes_to_rows(s.correlate(to_planes(self._whole(z))), s.taps)

    def matrix(self) -> Tensor:
        """S itself, [L, N]."""
        return self._observation.s.matrix()

    @cached_property
    def gram(self) -> Tensor:
        """S Sᴴ, [L, L]."""
        return self.matrix() @ self.matrix().mH

    def _whole(self, values: Tensor) -> Tensor:
        """With an imaginary part, unless the codebook is real too."""
        return values if self.codebook.real else values.to(torch.promote_types(values.dtype, torch.complex64))

    def _operator(self, values: Tensor) -> Operator:
        """At the precision of the values, which a step may have raised."""
        s, precision = self._observation.s, real_dtype(values)
        if s.rows is None and precision not in self._operators:
            self._operators[precision] = s.at(precision)
        return self._operators.get(precision, s)


@dataclass(frozen=True)
class Problem:
    """Y = S X + noise as a step sees it, scaled so that the codewords have unit energy.

    Attributes:
        y: [slots, L, F].
        s: The codebook: `s(x)` is S X, `s.adjoint(z)` is Sᴴ Z, and `s.matrix()` is S.
        noise_var: σ², as the scenario gives it.
        floor: [slots, F], the power in y that no model explains: rounding error, and what taps leave out of
            paths between the samples. Add it to σ², and to any variance that could be zero.
        damping: The share of the old iterate that each step should keep.
        basis: The eigenbasis of S Sᴴ, for a detector that has a `spectrum`.
        log_odds: [slots, N], the logit of the caller's `prior`, or None for the scenario's activity.
        antenna_noise: [slots, F], the noise of each antenna, in slots for which σ² has proved wrong. Otherwise None.
    """

    y: Tensor
    s: ComplexProducts
    noise_var: Tensor
    floor: Tensor
    damping: float
    basis: Eigenbasis | None
    log_odds: Tensor | None = None
    antenna_noise: Tensor | None = None

    def zeros(self, rows: int | None = None) -> Tensor:
        """Zeros like X, [slots, N, F], or with so many `rows`. They take no memory."""
        return self.y.new_zeros(()).expand(self.y.shape[0], rows or self.s.codebook.size, self.y.shape[-1])


def problem_of(observation: Observation, damping: float) -> Problem:
    s = ComplexProducts(observation)
    return Problem(
        from_planes(observation.y),
        s,
        observation.noise_var,
        observation.floor.flatten(1),
        damping,
        s._basis,
        observation.log_odds,
        None if observation.antenna_noise is None else observation.antenna_noise.flatten(1),
    )


def observation_of(problem: Problem) -> Observation:
    """The way back, with whatever a step has changed in the problem."""
    posed = problem.s._observation
    observation = posed._replace(
        y=to_planes(problem.y).contiguous(),
        noise_var=problem.noise_var,
        floor=for_each_column(problem.floor.contiguous()),
        log_odds=problem.log_odds,
        antenna_noise=None if problem.antenna_noise is None else for_each_column(problem.antenna_noise),
    )
    if observation.y.shape[0] != posed.y.shape[0]:  # other slots, whose dead antennas only the floor tells
        shares = torch.full_like(observation.floor, 1 / posed.scenario.antennas).view(-1, *posed.shares.shape[1:])
        observation = observation._replace(shares=shares, dead=None)
    if problem.basis is not None and problem.basis is not problem.s._basis:
        values, vectors = problem.basis
        observation = observation._replace(
            basis=PlaneBasis(values[:, 0], None if vectors is None else to_parts(vectors))
        )
    if type(problem.s) is not ComplexProducts:
        s = _OwnOperator(problem.s, posed.s.precision)
        columns = None if posed.columns is None else Columns(s, posed.columns.s.precision)
        observation = observation._replace(s=s, columns=columns)
    return observation


class _OwnOperator(Operator):
    """What a step has put in the place of `Problem.s`, as a layer calls it."""

    _own: ComplexProducts

    def __init__(self, own: ComplexProducts, precision: torch.dtype) -> None:
        vars(self).update(vars(own._observation.s), _own=own, precision=precision)

    def multiply(self, x: Tensor) -> Tensor:
        return to_planes(self._own(planes_to_rows(x, self.taps))).contiguous()

    def correlate(self, z: Tensor) -> Tensor:
        return rows_to_planes(self._own.correlate(from_planes(z)), self.taps).contiguous()

    def adjoint(self, z: Tensor, *, plus: Tensor | None = None) -> Tensor:
        rows = None if plus is None else planes_to_rows(plus, self.taps)
        return rows_to_planes(self._own.adjoint(from_planes(z), plus=rows), self.taps).contiguous()

    def matrix(self) -> Tensor:
        return at_precision(self._own.matrix(), self.precision)

    def at(self, precision: torch.dtype) -> Operator:
        return _OwnOperator(self._own, precision)


def rows_to_planes(x: Tensor, taps: int) -> Tensor:
    """From [..., N·D, F] to planes [..., D·F, parts, N]."""
    return to_planes(x if taps == 1 else x.reshape(*x.shape[:-2], -1, taps * x.shape[-1]))


def planes_to_rows(planes: Tensor, taps: int) -> Tensor:
    """The way back."""
    x = from_planes(planes)
    return x if taps == 1 else x.view(*x.shape[:-2], -1, x.shape[-1] // taps)
