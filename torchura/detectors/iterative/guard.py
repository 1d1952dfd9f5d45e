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
from torchura.detectors.iterative.learned_noise import dead_antennas
from torchura.detectors.iterative.problem import Problem
from torchura.detectors.iterative.record import Record

# A healthy slot's noise level falls, and then stays within a few percent of its least. An oscillating one ends
# anywhere above it.
_TROUBLED_GROWTH, _DIVERGED_GROWTH = 1.25, 2.0
_SETTLED_FALL = 0.2  # in nepers a step; until then a few users who are not yet found can dominate the residual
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


class Doubts(NamedTuple):
    """Whether each slot's noise was as assumed.

    Attributes:
        dead: Whether some antennas deliver zeros.
        overfit: Whether noise seems to pass for users: far too many are declared, or r is noisier than was told.
        other_noise: Whether there is any sign of another noise.
        noise: See `mismatch.Evidence`.
        stranger: Likewise.
    """

    dead: Tensor
    overfit: Tensor
    other_noise: Tensor
    noise: Tensor
    stranger: Tensor


class Outcome(NamedTuple):
    """An answer for some slots, with `squared_error` as [slots, T], and what is known of each slot.

    Attributes:
        cost: What tells the better of two answers: the logarithm of the noise that is left.
        steps: How many were taken, over all attempts.
        settled: Whether its noise level has stopped falling.
        y: The signal, at unit energy of the codewords and with any jamming taken out.
        residual: y − S X̂.
    """

    estimate: Estimate
    diverged: Tensor
    troubled: Tensor
    cost: Tensor
    rescued: Tensor
    steps: Tensor
    settled: Tensor
    y: Tensor
    residual: Tensor
    doubts: Doubts


class _Fit(NamedTuple):
    """Whether each slot's X̂ is plausible, the mean power of Y − S X̂, and the factor that makes X̂ plausible."""

    plausible: Tensor
    misfit: Tensor
    factor: Tensor
    residual: Tensor


def judge(problem: Problem, last: Iterate, record: Record, signs: Signs) -> Outcome:
    """The outcome of one attempt. If the record has the best iterate, a slot that diverged gets that."""
    fit = _fit(problem, last.x, signs)
    troubled = diverged = ~fit.plausible | last.llr.detach().amax(-1).isnan()
    settled = torch.zeros_like(diverged)
    if record.levels:
        levels = torch.stack(record.levels) + _ROUNDING_MARGIN * problem.s.floor
        if len(levels) > 1:
            settled = (levels[-2] / levels[-1]).log().mean(-1) < _SETTLED_FALL * (1 - problem.damping) * record.steps
        growth = (levels[-1] / levels.nan_to_num(torch.inf).amin(0)).mean(-1)
        troubled = diverged = diverged | ~(growth <= _DIVERGED_GROWTH)
        if signs.growth:
            troubled = troubled | (growth > _TROUBLED_GROWTH)
        if signs.misfit:
            heard = levels[-1] if problem.antenna_noise is None else levels[-1] * ~dead_antennas(problem.y)
            troubled = troubled | (fit.misfit > _TROUBLED_MISFIT * heard.mean(-1))
    answer = last.numbered()
    settled = settled | (answer.number < record.depth)  # it was stopped by the tolerance
    usable, steps = ~diverged, torch.as_tensor(answer.number - 1) * record.steps + 1
    if record.best is not None:
        answer = select(diverged, record.best, answer)
        fit = _fit(problem, answer.x, signs)
        usable, answer = fit.plausible, answer._replace(x=answer.x * fit.factor[:, None, None])
    cost = torch.where(usable, _cost(signs, answer, fit), torch.inf)
    estimate, never, ones = record.estimate(answer, diverged), torch.zeros_like(diverged), torch.ones_like(cost)
    doubts, y = Doubts(never, never, never, ones, ones), problem.y.detach()
    return Outcome(estimate, diverged, troubled, cost, never, steps, settled, y, fit.residual, doubts)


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
    sent = sent if problem.antenna_noise is None else sent * ~dead_antennas(y)[:, None]
    residual = y - sent
    received, explained, misfit, energy = (slot_energy(each) for each in (y, sent, residual, x))
    silence = _ROUNDING_MARGIN * y.shape[-2] * s.floor.sum(-1)
    excess = energy / received.clamp_min(signs.signal_power * entries)
    plausible = (misfit <= _WORST_FIT * received + silence) & (excess <= _MOST_ENERGY)
    least_squares = (y.conj() * sent).real.sum((1, 2)) / explained
    factor = least_squares.minimum(excess.rsqrt()).nan_to_num(0).clamp(0, 1)
    return _Fit(plausible, misfit / entries, factor.masked_fill(plausible, 1), residual)


def _cost(signs: Signs, iterate: Iterate, fit: _Fit) -> Tensor:
    if iterate.level is None:
        return fit.misfit.log()
    level = iterate.level.detach()
    cost = level.log().mean(-1)
    return cost + (fit.misfit / level.mean(-1)).clamp_min(1).log() if signs.misfit else cost
