"""One call of an iterative detector: posing the problem, and putting the loop, its pieces and the guard together."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint as recomputed

from torchura._core.errors import TorchuraError
from torchura._core.tensors import has_values, real_dtype
from torchura.detectors.estimate import Estimate
from torchura.detectors.iterative import effective_noise as noise
from torchura.detectors.iterative import guard, loop
from torchura.detectors.iterative.iterate import Iterate
from torchura.detectors.iterative.products import Problem, Products
from torchura.detectors.iterative.record import Record
from torchura.detectors.iterative.screening import Screening
from torchura.detectors.iterative.spectrum import Spectrum
from torchura.detectors.iterative.stopping import Stopping
from torchura.system.codebooks.codebook import Codebook


@dataclass(frozen=True)
class Receiver:
    """What a detector assumes of the signal, as plain numbers. With delays, `operator` has a column for each tap."""

    operator: Codebook
    spectrum: Spectrum | None
    antennas: int
    noise_var: float
    signal_power: float
    leakage: float

    def pose(self, y: Tensor, damping: float = 0.0, *, sparse: bool = False, exact_energy: bool = False) -> Problem:
        """The problem for y [slots, L, F]. With `exact_energy`, each codeword's own energy is divided out."""
        operator, precision = self.operator, real_dtype(y)
        mean, limits = operator.energy.mean().to(precision), torch.finfo(precision)
        y, noise_var = y * mean.rsqrt(), self.noise_var / mean
        # The second term gives a silent radio unit, or an empty slot, a scale.
        level = noise.unit_power(y.detach(), self.antennas) + limits.eps * (self.signal_power + noise_var)
        rounding = (limits.eps**2 * level).clamp_min(limits.tiny)
        products = Products(
            operator, operator.energies().detach() if exact_energy else operator.energy, rounding, sparse
        )
        basis = None if self.spectrum is None else self.spectrum(operator, precision)
        floor = rounding + self.leakage * level if self.leakage else rounding
        return Problem(y, products, noise_var, floor, damping, basis)


@dataclass(frozen=True)
class Algorithm:
    """An `IterativeDetector`'s methods and settings for one call.

    Attributes:
        sparse: Whether rows that do not matter may be left out of S X.
        sparse_field: The state's field to screen, or None if the detector cannot go on with some rows alone.
        takes_energy: Whether the step can allow for each codeword's own energy.
    """

    name: str
    start: Callable[[Problem], Any]
    step: Callable[[int, Problem, Any], tuple[Estimate, Any]]
    noise_level: Callable[[Estimate, Any], Tensor | None]
    depth: int
    dampings: tuple[float, ...]
    tolerance: float | None
    checkpoint: bool
    sparse: bool
    sparse_field: str | None
    takes_energy: bool
    signs: guard.Signs


def decode(algorithm: Algorithm, receiver: Receiver, y: Tensor, truth: Tensor | None, history: bool) -> Estimate:
    """The guarded answer for y [slots, L, F]. Its `squared_error` is [slots, T]."""
    attempt = partial(_attempt, algorithm, receiver, y, truth, history)
    return guard.decode(attempt, algorithm.dampings, algorithm.signs, branch=has_values(y))


def _attempt(
    algorithm: Algorithm,
    receiver: Receiver,
    y: Tensor,
    truth: Tensor | None,
    history: bool,
    slots: Tensor | None,
    damping: float,
) -> guard.Attempt:
    """Decode these `slots` of y again, or all of them for the first time."""
    if slots is not None:
        y, truth = y[slots], None if truth is None else truth[slots]
    first = algorithm.dampings[0]
    # Even the chance scatter of a short Gaussian codebook's energies is enough to make AMP oscillate.
    problem = receiver.pose(
        y, damping, sparse=algorithm.sparse, exact_energy=algorithm.takes_energy and damping > first
    )
    # Damping shortens each step, so a layer takes as many more of them as it needs to get as far.
    layer = partial(_layer, algorithm, round((1 - first) / (1 - damping)))
    best = slots is not None or not has_values(y)
    screens = problem.s.sparse and not history and not best

    for field in (algorithm.sparse_field if screens else None, None):
        record = Record(algorithm.depth, history=history, truth=truth, best=best)
        pieces = Stopping(algorithm.tolerance, problem), Screening(field, problem), record
        if (last := loop.run(layer, problem, algorithm.start(problem), algorithm.depth, *pieces)) is not None:
            break
    assert last is not None
    return guard.Attempt(problem, last, record, receiver.signal_power * y.shape[-2] * y.shape[-1])


def _layer(algorithm: Algorithm, steps: int, t: int, problem: Problem, state: Any) -> tuple[Iterate, Any]:
    for _ in range(steps if t else 1):  # a step may take t = 0 to mean that the state is the first
        if algorithm.checkpoint and torch.is_grad_enabled():
            result = recomputed(algorithm.step, t, problem, state, use_reentrant=False)
        else:
            result = algorithm.step(t, problem, state)
        if t == 0:
            _require_step_result(algorithm.name, result, problem)
        estimate, state = result
    x, llr, r, c = estimate[:4]
    return Iterate(x, llr, r, c, algorithm.noise_level(estimate, state), t + 1), state


def _require_step_result(name: str, result: Any, problem: Problem) -> None:
    if isinstance(result, Estimate) or not isinstance(result, tuple) or not isinstance(result[0], Estimate):
        raise TorchuraError(f"{name}.step must return a pair: an Estimate, and the next state")
    x, llr, shape = result[0].x, result[0].llr, problem.zeros().shape
    if x.shape != shape or llr.ndim != 2 or llr.shape[0] != shape[0] or shape[1] % llr.shape[1]:
        raise TorchuraError(
            f"{name}.step must return an Estimate with x {list(shape)} and an llr for each slot and codeword, "
            f"got {list(x.shape)} and {list(llr.shape)}"
        )
    if x.is_complex() != problem.y.is_complex():
        raise TorchuraError(f"{name}.step must return an x like y, {problem.y.dtype}; got {x.dtype}")
