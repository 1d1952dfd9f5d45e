"""Telling which slots are in trouble, decoding those again, and never answering much worse than zero.

An algorithm's own measure of its noise can be fooled, so a slot is also judged by two things that cannot: how well
S X̂ fits Y, and the energy of X̂.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.tensors import slot_energy
from torchura.detectors.estimate import Estimate
from torchura.detectors.iterative.iterate import Iterate, combine, select
from torchura.detectors.iterative.products import Problem
from torchura.detectors.iterative.record import Record

# A healthy slot's noise level falls, and then stays within a few percent of its least. An oscillating one ends
# anywhere above it.
_TROUBLED_GROWTH, _DIVERGED_GROWTH = 1.25, 2.0
_TROUBLED_MISFIT = 1.5  # times the noise level; an iterate that swings to and fro can keep that level low
_ROUNDING_MARGIN = 1e4  # within this factor of the rounding error, a noise level is itself noise
_WORST_FIT = 1.25  # ‖Y − S X̂‖² over ‖Y‖², which is 1 for the answer zero
_MOST_ENERGY = 4.0  # ‖X̂‖² over the larger of ‖Y‖² and the mean ‖X‖², which a true X hardly ever reaches


class Signs(NamedTuple):
    """What else, beside divergence, shows that one of an algorithm's slots is in trouble.

    Attributes:
        growth: Its noise level has grown. Learned layers need not lower theirs in every step.
        misfit: Y − S X̂ is stronger than its noise level.
    """

    growth: bool
    misfit: bool


class Attempt(NamedTuple):
    """One decoding of some slots. `signal_energy` is the mean ‖X‖² that the scenario implies."""

    problem: Problem
    last: Iterate
    record: Record
    signal_energy: float


class _Fit(NamedTuple):
    """Whether each slot's X̂ is plausible, the mean power of Y − S X̂, and the factor that makes X̂ plausible."""

    plausible: Tensor
    misfit: Tensor
    factor: Tensor


class _Outcome(NamedTuple):
    estimate: Estimate
    troubled: Tensor
    cost: Tensor


def decode(
    attempt: Callable[[Tensor | None, float], Attempt], dampings: Sequence[float], signs: Signs, *, branch: bool
) -> Estimate:
    """The answer for a batch.

    Args:
        attempt: Decodes the slots at an index, or all, with a damping. It keeps `Record.best`, unless it is the
            first and another can follow.
        dampings: What to try in turn.
        signs: See `Signs`.
        branch: Whether Python can see which slots are in trouble. It cannot while the detector is traced.
    """
    outcome = _judge(attempt(None, dampings[0]), signs)
    if not branch:
        return outcome.estimate
    stronger = dampings[1:]
    assert outcome.estimate.diverged is not None
    # With nothing stronger to try, a slot that diverged is still decoded again, to find its best iterate.
    rescued = outcome.troubled if stronger else torch.zeros_like(outcome.troubled)
    for damping in stronger or dampings:
        again = outcome.troubled if stronger else outcome.estimate.diverged
        assert again is not None
        slots = again.cpu().nonzero()[:, 0]  # the one wait for a GPU, if all slots are healthy
        if not len(slots):
            break
        slots = slots.to(again.device)
        outcome = _merged(outcome, _judge(attempt(slots, damping), signs), slots)
    outcome.estimate.rescued = rescued
    return outcome.estimate


def _merged(old: _Outcome, new: _Outcome, slots: Tensor) -> _Outcome:
    """Take each of these slots from the new outcome, unless the old one is better."""
    kept = combine(lambda tensor: tensor[slots], old)
    both = new.estimate.diverged == kept.estimate.diverged
    chosen = select(torch.where(both, ~(new.cost > kept.cost), kept.estimate.diverged), new, kept)
    # A slot that was healthy with this damping has no need of a stronger one, whichever answer it keeps.
    chosen = chosen._replace(troubled=chosen.troubled & new.troubled)
    return combine(lambda whole, part: whole.index_copy(0, slots, part), old, chosen)


def _judge(attempt: Attempt, signs: Signs) -> _Outcome:
    problem, last, record = attempt[:3]
    fit = _fit(attempt, last.x)
    diverged = ~fit.plausible | last.llr.detach().amax(-1).isnan()
    troubled = diverged
    if record.levels:
        levels = torch.stack(record.levels) + _ROUNDING_MARGIN * problem.s.floor
        growth = (levels[-1] / levels.nan_to_num(torch.inf).amin(0)).mean(-1)
        troubled = diverged = diverged | ~(growth <= _DIVERGED_GROWTH)
        if signs.growth:
            troubled = troubled | (growth > _TROUBLED_GROWTH)
        if signs.misfit:
            troubled = troubled | (fit.misfit > _TROUBLED_MISFIT * levels[-1].mean(-1))
    if record.best is None:
        cost = torch.where(diverged, torch.inf, _cost(signs, last, fit))
        return _Outcome(record.estimate(last, diverged), troubled, cost)
    answer = select(diverged, record.best, last.numbered())
    fit = _fit(attempt, answer.x)
    safe = answer._replace(x=answer.x * torch.where(fit.plausible, 1, fit.factor)[:, None, None])
    cost = torch.where(fit.plausible, _cost(signs, answer, fit), torch.inf)
    return _Outcome(record.estimate(safe, diverged), troubled, cost)


@torch.no_grad()
def _fit(attempt: Attempt, x: Tensor) -> _Fit:
    y, s = attempt.problem.y, attempt.problem.s
    sent, x = s(x.detach()), x if s.energy is None else x * s.energy.sqrt()
    received, explained, misfit, energy = (slot_energy(each) for each in (y, sent, y - sent, x))
    silence = _ROUNDING_MARGIN * y.shape[-2] * s.floor.sum(-1)
    excess = energy / received.clamp_min(attempt.signal_energy)
    plausible = (misfit <= _WORST_FIT * received + silence) & (excess <= _MOST_ENERGY)
    least_squares = (y.conj() * sent).real.sum((1, 2)) / explained
    factor = least_squares.minimum(excess.rsqrt()).nan_to_num(0).clamp(0, 1)
    return _Fit(plausible, misfit / (y.shape[-2] * y.shape[-1]), factor)


def _cost(signs: Signs, iterate: Iterate, fit: _Fit) -> Tensor:
    """What tells the better of two plausible answers: the logarithm of the noise that is left."""
    if iterate.level is None:
        return fit.misfit.log()
    level = iterate.level.detach()
    cost = level.log().mean(-1)
    return cost + (fit.misfit / level.mean(-1)).clamp_min(1).log() if signs.misfit else cost
