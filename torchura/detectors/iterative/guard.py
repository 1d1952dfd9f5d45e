"""Telling which slots are in trouble, and never answering much worse than zero.

An algorithm's own measure of its noise can be fooled, so a slot is also judged by two things that cannot: how well
S X̂ fits Y, and the energy of X̂.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.tensors import slot_energy
from torchura.detectors.estimate import Estimate
from torchura.detectors.iterative.iterate import Iterate, combine, inserted, select
from torchura.detectors.iterative.problem import Problem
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
        signal_power: The mean power of S X that the scenario implies, by which ‖X̂‖² is judged.
    """

    growth: bool
    misfit: bool
    signal_power: float


class Outcome(NamedTuple):
    """An answer for some slots, with `squared_error` as [slots, T], and what is known of each slot.

    Attributes:
        cost: What tells the better of two answers: the logarithm of the noise that is left.
        steps: How many were taken, over all attempts.
    """

    estimate: Estimate
    diverged: Tensor
    troubled: Tensor
    cost: Tensor
    rescued: Tensor
    steps: Tensor


class _Fit(NamedTuple):
    """Whether each slot's X̂ is plausible, the mean power of Y − S X̂, and the factor that makes X̂ plausible."""

    plausible: Tensor
    misfit: Tensor
    factor: Tensor


def judge(problem: Problem, last: Iterate, record: Record, signs: Signs) -> Outcome:
    """The outcome of one attempt. If the record has the best iterate, a slot that diverged gets that."""
    fit = _fit(problem, last.x, signs)
    troubled = diverged = ~fit.plausible | last.llr.detach().amax(-1).isnan()
    if record.levels:
        levels = torch.stack(record.levels) + _ROUNDING_MARGIN * problem.s.floor
        growth = (levels[-1] / levels.nan_to_num(torch.inf).amin(0)).mean(-1)
        troubled = diverged = diverged | ~(growth <= _DIVERGED_GROWTH)
        if signs.growth:
            troubled = troubled | (growth > _TROUBLED_GROWTH)
        if signs.misfit:
            troubled = troubled | (fit.misfit > _TROUBLED_MISFIT * levels[-1].mean(-1))
    answer = last.numbered()
    usable, steps = ~diverged, torch.as_tensor(answer.number - 1) * record.steps + 1
    if record.best is not None:
        answer = select(diverged, record.best, answer)
        fit = _fit(problem, answer.x, signs)
        usable, answer = fit.plausible, answer._replace(x=answer.x * fit.factor[:, None, None])
    cost = torch.where(usable, _cost(signs, answer, fit), torch.inf)
    return Outcome(record.estimate(answer, diverged), diverged, troubled, cost, torch.zeros_like(diverged), steps)


def merged(old: Outcome, new: Outcome, slots: Tensor, *, counted: bool) -> Outcome:
    """Take each of these slots from the new outcome, unless the old one is better.

    An attempt that only repeats the last, to find its best iterate, is not `counted` as more effort.
    """
    kept = combine(lambda tensor: tensor[slots], old)
    chosen = select(torch.where(new.diverged == kept.diverged, ~(new.cost > kept.cost), kept.diverged), new, kept)
    # A slot that was healthy with this damping has no need of a stronger one, whichever answer it keeps.
    troubled, steps = chosen.troubled & new.troubled, kept.steps + counted * new.steps
    return inserted(old, slots, chosen._replace(troubled=troubled, rescued=kept.rescued | counted, steps=steps))


@torch.no_grad()
def _fit(problem: Problem, x: Tensor, signs: Signs) -> _Fit:
    y, s, entries = problem.y, problem.s, problem.y.shape[-2] * problem.y.shape[-1]
    sent, x = s(x.detach()), x if s.energy is None else x * s.energy.sqrt()
    received, explained, misfit, energy = (slot_energy(each) for each in (y, sent, y - sent, x))
    silence = _ROUNDING_MARGIN * y.shape[-2] * s.floor.sum(-1)
    excess = energy / received.clamp_min(signs.signal_power * entries)
    plausible = (misfit <= _WORST_FIT * received + silence) & (excess <= _MOST_ENERGY)
    least_squares = (y.conj() * sent).real.sum((1, 2)) / explained
    factor = least_squares.minimum(excess.rsqrt()).nan_to_num(0).clamp(0, 1)
    return _Fit(plausible, misfit / entries, factor.masked_fill(plausible, 1))


def _cost(signs: Signs, iterate: Iterate, fit: _Fit) -> Tensor:
    if iterate.level is None:
        return fit.misfit.log()
    level = iterate.level.detach()
    cost = level.log().mean(-1)
    return cost + (fit.misfit / level.mean(-1)).clamp_min(1).log() if signs.misfit else cost
