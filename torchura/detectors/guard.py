"""Telling which slots are in trouble, decoding those again, and never answering much worse than zero.

An algorithm's own measure of its noise can be fooled, so a slot is also judged by two things that cannot: how well
S X̂ fits Y, and the energy of X̂.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.tensors import to_parts
from torchura.detectors.estimate import Estimate
from torchura.detectors.iterate import Iterate, combine, select
from torchura.detectors.products import Problem
from torchura.detectors.record import Record

# A healthy slot's noise level falls, and then stays within a few percent of its least. An oscillating one ends
# anywhere above it.
_TROUBLED_GROWTH, _DIVERGED_GROWTH = 1.25, 2.0
_ROUNDING_MARGIN = 1e4  # within this factor of the rounding error, a noise level is itself noise
_WORST_FIT = 1.25  # ‖Y − S X̂‖² over ‖Y‖², which is 1 for the answer zero
_MOST_ENERGY = 4.0  # ‖X̂‖² over the larger of ‖Y‖² and the mean ‖X‖², which a true X hardly ever reaches


class Attempt(NamedTuple):
    """One decoding of some slots. `signal_energy` is the mean ‖X‖² that the scenario implies."""

    problem: Problem
    last: Iterate
    record: Record
    signal_energy: float


class _Outcome(NamedTuple):
    estimate: Estimate
    troubled: Tensor
    cost: Tensor


def decode(
    attempt: Callable[[Tensor | None, float], Attempt], dampings: Sequence[float], *, branch: bool
) -> tuple[Estimate, Tensor | None]:
    """The answer for a batch, and which slots were decoded again with stronger damping.

    Args:
        attempt: Decodes the slots at an index, or all, with a damping. Only a decoding of all slots that can be
            followed by another may leave out `Record.best`.
        dampings: What to try in turn.
        branch: Whether Python can see which slots are in trouble. It cannot while the detector is traced.
    """
    outcome = _judge(attempt(None, dampings[0]))
    if not branch:
        return outcome.estimate, None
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
        outcome = _merged(outcome, _judge(attempt(slots, damping)), slots)
    return outcome.estimate, rescued


def _merged(old: _Outcome, new: _Outcome, slots: Tensor) -> _Outcome:
    """Take each of these slots from the new outcome, unless the old one is better."""
    kept = combine(lambda tensor: tensor[slots], old)
    both = new.estimate.diverged == kept.estimate.diverged
    chosen = select(torch.where(both, ~(new.cost > kept.cost), kept.estimate.diverged), new, kept)
    # A slot on which stronger damping changes nothing for the better has not been oscillating.
    chosen = chosen._replace(troubled=chosen.troubled & new.troubled)
    return combine(lambda whole, part: whole.index_copy(0, slots, part), old, chosen)


@torch.no_grad()
def _fit(problem: Problem, x: Tensor, signal_energy: float) -> tuple[Tensor, Tensor, Tensor]:
    """Whether each slot's x is plausible, its misfit over that of zero, and the factor that makes it plausible."""
    scale = problem.s.floor.sum(-1).rsqrt()[:, None, None] * torch.finfo(problem.s.floor.dtype).eps  # against overflow
    y, sent = problem.y * scale, problem.s(x.detach()) * scale
    received, explained = _energy(y), _energy(sent)
    overlap = (to_parts(y) * to_parts(sent)).sum((1, 2, 3))
    misfit = (received - 2 * overlap + explained) / (received + 1)
    norm = torch.linalg.vector_norm(
        to_parts(x if problem.s.energy is None else x * problem.s.energy.sqrt()), dim=(1, 2, 3)
    )
    excess = (norm * scale[:, 0, 0]).square() / received.maximum(signal_energy * scale[:, 0, 0].square())
    factor = (overlap / explained).minimum(excess.rsqrt()).nan_to_num(0).clamp(0, 1)
    return (misfit <= _WORST_FIT) & (excess <= _MOST_ENERGY), misfit, factor


def _energy(values: Tensor) -> Tensor:
    return to_parts(values).square().sum((1, 2, 3))


def _judge(attempt: Attempt) -> _Outcome:
    problem, last, record, signal_energy = attempt
    plausible, misfit, _ = _fit(problem, last.x, signal_energy)
    diverged = troubled = ~plausible | last.llr.detach().amax(-1).isnan()
    if record.levels:
        levels = torch.stack(record.levels) + _ROUNDING_MARGIN * problem.s.floor
        growth = (levels[-1] / levels.nan_to_num(torch.inf).amin(0)).mean(-1)
        troubled, diverged = (diverged | ~(growth <= limit) for limit in (_TROUBLED_GROWTH, _DIVERGED_GROWTH))
    if record.best is None:
        cost = torch.where(diverged, torch.inf, _cost(last, misfit))
        return _Outcome(record.estimate(last, diverged), troubled, cost)
    answer = select(diverged, record.best, last.numbered())
    plausible, misfit, factor = _fit(problem, answer.x, signal_energy)
    cost = torch.where(plausible, _cost(answer, misfit), torch.inf)
    safe = answer._replace(x=answer.x * torch.where(plausible, 1, factor)[:, None, None])
    return _Outcome(record.estimate(safe, diverged), troubled, cost)


def _cost(iterate: Iterate, misfit: Tensor) -> Tensor:
    """What tells the better of two plausible answers."""
    return misfit if iterate.level is None else iterate.level.detach().log().mean(-1)
