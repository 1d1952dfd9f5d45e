"""Telling which slots are in trouble, and never answering much worse than zero.

An algorithm's own measure of its noise can be fooled, so a slot is also judged by two things that cannot: how well
S X̂ fits Y, and the energy of X̂.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.planes import total_energy
from torchura.detectors.layers.observation import Observation
from torchura.detectors.safeguards.answer import Answer, inserted, of_slots, select
from torchura.detectors.safeguards.policy import TroubleCriteria
from torchura.detectors.safeguards.record import Record

# A healthy slot's noise level falls, and then stays within a few percent of its least. An oscillating one ends
# anywhere above it.
_TROUBLED_GROWTH, _DIVERGED_GROWTH = 1.25, 2.0
_SETTLED_FALL = 0.2  # in nepers a step; until then a few users who are not yet found can dominate the residual
_TROUBLED_MISFIT = 1.5  # times the noise level; an iterate that swings to and fro can keep that level low
_ROUNDING_MARGIN = 1e4  # within this factor of the rounding error, a noise level is itself noise
_WORST_FIT = 1.25  # ‖Y − S X̂‖² over ‖Y‖², which is 1 for the answer zero
_MOST_ENERGY = 4.0  # ‖X̂‖² over the larger of ‖Y‖² and the mean ‖X‖², which a true X hardly ever reaches


class NoiseDiagnosis(NamedTuple):
    """Whether each slot's noise was as assumed, [slots] each.

    Attributes:
        dead: Whether some antennas deliver zeros.
        overfit: Whether noise seems to pass for users: far too many are declared, or r is noisier than was told.
        other_noise: Whether there is any sign of another noise.
        noise_ratio: See `mismatch.Evidence.noise`.
        interference_ratio: See `mismatch.Evidence.interference`.
    """

    dead: Tensor
    overfit: Tensor
    other_noise: Tensor
    noise_ratio: Tensor
    interference_ratio: Tensor

    @property
    def in_doubt(self) -> Tensor:
        return self.other_noise | (self.interference_ratio != 1)


class Outcome(NamedTuple):
    """An answer for some slots, and what is known of each slot.

    Attributes:
        history: The answer of each iteration, if that was asked for.
        errors: [slots, T], likewise.
        troubled: Whether more damping might help.
        cost: What tells the better of two answers: the logarithm of the noise that is left.
        rescued: Whether it was decoded again.
        steps: How many were taken, over all attempts.
        settled: Whether its noise level has stopped falling.
        y: The signal, at unit energy of the codewords and with any jamming taken out.
        residual: y − S X̂.
        noise: None unless that was checked.
    """

    answer: Answer
    history: tuple[Answer, ...]
    errors: Tensor | None
    troubled: Tensor
    cost: Tensor
    rescued: Tensor
    steps: Tensor
    settled: Tensor
    y: Tensor
    residual: Tensor
    noise: NoiseDiagnosis | None = None

    @property
    def diverged(self) -> Tensor:
        assert self.answer.diverged is not None
        return self.answer.diverged

    def with_every_column(self) -> "Outcome":
        """In the one form in which outcomes can be mixed: a noise for each row is spelt out for each column."""
        return self._replace(answer=_spelt_out(self.answer), history=tuple(map(_spelt_out, self.history)))


class Misfit(NamedTuple):
    """How an X̂ fits each slot.

    Attributes:
        plausible: Whether it could be the true X.
        power: The mean power of the residual.
        energy_ratio: See `_MOST_ENERGY`.
        sent: S X̂ at the live antennas.
        residual: Y − S X̂.
    """

    plausible: Tensor
    power: Tensor
    energy_ratio: Tensor
    sent: Tensor
    residual: Tensor


def judge(observation: Observation, last: Answer, record: Record, criteria: TroubleCriteria, damping: float) -> Outcome:
    """The outcome of one attempt. If the record has the best answer, a slot that diverged gets that."""
    assert last.iterate.llr is not None
    misfit = misfit_of(observation, last.iterate.x, criteria.signal_power)
    diverged = ~misfit.plausible | last.iterate.llr.detach().isnan().any(-1)
    troubled = settled = torch.zeros_like(diverged)
    if record.levels:
        levels = torch.add(torch.stack(record.levels).detach(), observation.rounding, alpha=_ROUNDING_MARGIN).flatten(2)
        latest = levels[-1]
        if len(record.levels) > 1:
            settled = (levels[-2] / latest).log().mean(-1) < _SETTLED_FALL * (1 - damping) * record.steps
        growth = (latest / levels.nan_to_num(torch.inf).amin(0)).mean(-1)
        diverged = diverged | ~(growth <= _DIVERGED_GROWTH)
        if criteria.growth:
            troubled = growth > _TROUBLED_GROWTH
        if criteria.misfit:
            heard = latest if observation.dead is None else latest.masked_fill(observation.dead.flatten(1), 0)
            troubled = troubled | (misfit.power > _TROUBLED_MISFIT * heard.mean(-1))

    answer = last.numbered()
    assert isinstance(answer.number, Tensor)
    settled = settled | (answer.number < record.depth)  # it was stopped by the tolerance
    steps = answer.number if record.steps == 1 else (answer.number - 1) * record.steps + 1
    usable = ~diverged
    if (best := record.best()) is not None:
        answer = select(diverged, best, answer)
        misfit = misfit_of(observation, answer.iterate.x, criteria.signal_power)
        usable = misfit.plausible
        scaled = answer.iterate.x * _plausible_scale(observation, misfit)[:, None, None, None]
        answer = answer._replace(iterate=answer.iterate._replace(x=scaled))
    answer = answer._replace(diverged=diverged)
    history, errors = record.history_and_errors(answer)
    cost = _cost(criteria, answer, misfit).where(usable, torch.inf)
    never, y = torch.zeros_like(diverged), observation.y.detach()
    return Outcome(answer, history, errors, troubled | diverged, cost, never, steps, settled, y, misfit.residual)


def merged(old: Outcome, new: Outcome, slots: Tensor, *, counted: bool) -> Outcome:
    """Take each of these slots from the new outcome, unless the old one is better.

    An attempt that only repeats the last, to find its best iterate, is not `counted` as more effort.
    """
    kept = of_slots(old, slots)
    takes_new = torch.where(new.diverged == kept.diverged, ~(new.cost > kept.cost), kept.diverged)
    chosen = select(takes_new, new, kept)
    # A slot that was healthy with this damping has no need of a stronger one, whichever answer it keeps.
    troubled = chosen.troubled & new.troubled
    steps = kept.steps + new.steps if counted else kept.steps
    return inserted(old, slots, chosen._replace(troubled=troubled, rescued=kept.rescued | counted, steps=steps))


def misfit_of(observation: Observation, x: Tensor, signal_power: float) -> Misfit:
    """For an X̂ as planes. `signal_power` is as in `TroubleCriteria`."""
    y, s, x = observation.y.detach(), observation.s, x.detach()
    length, entries = y.shape[-1], y.shape[-1] * y.shape[-3]
    sent = s.multiply(x).detach()
    if observation.dead is not None:
        sent = sent.masked_fill(observation.dead, 0)
    residual = y - sent
    received, unexplained = total_energy(y), total_energy(residual)
    energy = total_energy(x if s.energy is None else x * s.energy.sqrt())
    energy_ratio = energy / received.clamp_min(signal_power * entries)
    silence = observation.rounding.sum((-3, -2, -1)) * (_ROUNDING_MARGIN * length)
    plausible = (unexplained <= torch.add(silence, received, alpha=_WORST_FIT)) & (energy_ratio <= _MOST_ENERGY)
    return Misfit(plausible, unexplained / entries, energy_ratio, sent, residual)


def _spelt_out(answer: Answer) -> Answer:
    x, row_noise = answer.iterate.x, answer.iterate.row_noise
    if row_noise is not None and row_noise.shape[1] != x.shape[1]:
        row_noise = row_noise.repeat_interleave(x.shape[1] // row_noise.shape[1], dim=1)
    return answer._replace(iterate=answer.iterate._replace(row_noise=row_noise), level=None)


def _plausible_scale(observation: Observation, misfit: Misfit) -> Tensor:
    """[slots], the factor that makes X̂ plausible."""
    least_squares = (observation.y.detach() * misfit.sent).sum((-3, -2, -1)) / total_energy(misfit.sent)
    factor = least_squares.minimum(misfit.energy_ratio.rsqrt()).nan_to_num(0).clamp(0, 1)
    return factor.masked_fill(misfit.plausible, 1)


def _cost(criteria: TroubleCriteria, answer: Answer, misfit: Misfit) -> Tensor:
    if answer.level is None:
        return misfit.power.log()
    level = answer.level.detach().flatten(1)
    cost = level.log().mean(-1)
    if criteria.misfit:
        cost = cost + (misfit.power / level.mean(-1)).clamp_min(1).log()
    return cost
