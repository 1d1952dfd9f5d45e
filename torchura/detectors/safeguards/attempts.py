"""One call of an iterative detector: attempt, judge, and try again."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchura._core.planes import column_energy, to_planes
from torchura._core.tensors import real_dtype
from torchura.detectors.layers.observation import Observation, Powers, observe, without_dead_antennas
from torchura.detectors.layers.operator import Operator
from torchura.detectors.layers.traffic import TrafficOfSlots
from torchura.detectors.safeguards import noise_check, trouble
from torchura.detectors.safeguards.answer import inserted, of_slots, select
from torchura.detectors.safeguards.ep_shortcuts import AntennaFactor
from torchura.detectors.safeguards.learned_noise import ONE_BIT_GAIN, with_learned_noise
from torchura.detectors.safeguards.policy import Policy
from torchura.detectors.safeguards.record import Record
from torchura.detectors.safeguards.screening import LEAST_WORK, RowWasLostError, SparseOperator, screening
from torchura.detectors.safeguards.stepping import (
    Progress,
    Step,
    Steps,
    learning_the_noise,
    plain_step,
    repeated,
    stopping,
)
from torchura.detectors.safeguards.trouble import Outcome
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario

# Rounding S, X and their product to bfloat16 adds about 1e-5 of the received power. That is a hundredth of an
# effective noise of this share of it.
_LEAST_NOISE_IN_BFLOAT16 = 1e-3


@dataclass(frozen=True)
class Decoding:
    """The slots y [slots, L, F], and how they are to be decoded.

    Attributes:
        operator: The detector's, or its form in bfloat16.
        completed: Adds to an observation all that the steps need of the codebook.
        log_odds: [slots, N], the caller's prior.
        truth: The true X [slots, N, D·F], to record the errors by.
        traffic: The model of which codewords are sent, if there is one.
        learns_noise: Whether every attempt learns the noise, in place of assuming it.
    """

    steps: Steps
    policy: Policy
    scenario: Scenario
    powers: Powers
    operator: Codebook
    taps: int
    completed: Callable[[Observation], Observation]
    y: Tensor
    log_odds: Tensor | None = None
    truth: Tensor | None = None
    traffic: TrafficOfSlots | None = None
    learns_noise: bool = False

    def run(self) -> Outcome:
        """Decode every slot. Then decode again those that are in trouble, and those whose noise is not as assumed."""
        outcome = self._attempt(self.policy.dampings[0], again=self.learns_noise)
        if not self.policy.sees_values:
            return outcome
        needs_more = outcome.troubled if outcome.noise is None else outcome.troubled | outcome.noise.in_doubt
        if not needs_more.any():  # for healthy slots, this is the one wait for a GPU
            return outcome

        outcome = outcome.with_every_column()
        if len(self.policy.dampings) > 1:
            outcome = self._with_more_damping(outcome)
        else:
            outcome = self._with_best_iterates(outcome)
        if outcome.noise is None or not outcome.noise.in_doubt.any():
            return outcome
        observation = self.observation()
        outcome = noise_check.confirmed(observation, outcome, noise_too=not self._may_learn_noise)
        return self._with_learned_noise(observation, outcome) if self._may_learn_noise else outcome

    def run_in_low_precision(self, fast: Codebook) -> Outcome:
        """`run` with the `fast` operator. A slot whose noise nears its rounding error is decoded without."""
        powers, scenario = self.powers, self.scenario
        if powers.noise < _LEAST_NOISE_IN_BFLOAT16 * powers.signal:
            return self.run()
        outcome = replace(self, operator=fast).run()
        noise = outcome.answer.iterate.noise
        assert noise is not None
        by_unit = (len(self.y), -1, scenario.antennas)
        received = column_energy(to_planes(self.y)).view(by_unit).mean(-1, keepdim=True) / scenario.length
        too_quiet = noise.view(by_unit) < _LEAST_NOISE_IN_BFLOAT16 * received / fast.energy.mean()
        slots = _where(too_quiet.flatten(1).any(-1))
        return inserted(outcome, slots, self._again(slots, Decoding.run)) if len(slots) else outcome

    def observation(self, *, exact_energy: bool = False) -> Observation:
        """The slots as the steps see them. With `exact_energy`, each codeword's own energy is divided out."""
        operator, y = self.operator, self.y
        is_sparse = self.policy.tuned_products and operator.length * operator.size * y[:, 0].numel() >= LEAST_WORK
        energy = operator.energies().detach() if exact_energy else None
        s = (SparseOperator if is_sparse else Operator)(operator, self.taps, real_dtype(y), energy)
        observation = observe(y, s, self.scenario, self.powers, self.log_odds)._replace(traffic=self.traffic)
        if isinstance(s, SparseOperator):
            s.rounding = observation.rounding.amin(1).flatten(1)
        if not self.policy.skips_dead_antennas or self._has_only_live_antennas():
            return observation
        return without_dead_antennas(observation)

    @property
    def _may_learn_noise(self) -> bool:
        """Whether a slot whose noise is in doubt will be decoded again."""
        return self.policy.noise_check is not None and self.policy.noise_check.learns and not self.learns_noise

    def _has_only_live_antennas(self) -> bool:
        """Whether that can be seen at a glance. It spares the steps some work."""
        return self.policy.sees_values and self.y.is_cpu and bool(self.y[:, 0].all())

    def _with_more_damping(self, outcome: Outcome) -> Outcome:
        for damping in self.policy.dampings[1:]:
            if len(slots := self._worth_another_attempt(outcome, outcome.troubled)):
                again = self._again(slots, partial(Decoding._attempt, damping=damping, again=True))
                outcome = trouble.merged(outcome, again, slots, counted=True)
        return outcome

    def _with_best_iterates(self, outcome: Outcome) -> Outcome:
        """With nothing stronger to try, a slot that diverged is still decoded again, to find its best iterate."""
        if not len(slots := self._worth_another_attempt(outcome, outcome.diverged)):
            return outcome
        again = self._again(slots, partial(Decoding._attempt, damping=self.policy.dampings[0], again=True))
        return trouble.merged(outcome, again, slots, counted=False)

    def _worth_another_attempt(self, outcome: Outcome, mask: Tensor) -> Tensor:
        """The slots of the `mask`, but for those with dead antennas, whose noise will be learned in any case."""
        if outcome.noise is not None and self._may_learn_noise:
            mask = mask & ~outcome.noise.dead
        return _where(mask)

    def _with_learned_noise(self, observation: Observation, outcome: Outcome) -> Outcome:
        """Decode again where the noise is in doubt. A slot keeps its answer unless the assumed noise proves wrong."""
        assert outcome.noise is not None
        needed = outcome.noise.dead | outcome.noise.overfit
        needed = needed | noise_check.refutes(observation, outcome, outcome.noise.in_doubt & ~needed)
        if not len(slots := _where(needed)):
            return outcome
        old, part = of_slots(outcome, slots), self._of(slots)
        one_bit = noise_check.has_one_bit(outcome.y, outcome.residual)
        learning = replace(
            self, y=torch.where(one_bit[:, None, None], self.y / ONE_BIT_GAIN, self.y), learns_noise=True
        )
        new = learning._again(slots, Decoding.run)
        assert new.noise is not None

        was_wrong = noise_check.refutes(part.observation(), new, ~old.noise.dead)
        was_wrong = was_wrong | (old.noise.overfit & ~new.noise.overfit)
        better = old.noise.dead | (was_wrong & new.settled & ~new.diverged)
        chosen = select(better, new, old)._replace(rescued=torch.ones_like(better), steps=old.steps + new.steps)
        return inserted(outcome, slots, chosen)

    def _attempt(self, damping: float, *, again: bool) -> Outcome:
        """Run all layers once with this damping, and judge the result."""
        policy, first_damping = self.policy, self.policy.dampings[0]
        # Even the chance scatter of a short Gaussian codebook's energies is enough to make AMP oscillate.
        given = self.observation(exact_energy=policy.exact_energy and damping > first_damping)
        posed = self.completed(given)
        truth = None if self.truth is None else to_planes(self.truth)
        factor = None
        if policy.factors_antennas and given.dead is None and not self.learns_noise:
            factor = AntennaFactor(posed, truth)
            posed, truth = factor.observation, factor.truth

        # Damping shortens each step, so a layer takes as many more of them as it needs to get as far.
        count = round((1 - first_damping) / (1 - damping)) * (2 if self.learns_noise else 1)
        keeps_best = again or not policy.sees_values
        step = self._step(posed, damping, count)
        result = None
        if policy.screens and not keeps_best and isinstance(posed.s, SparseOperator):
            screened = screening(step, self.steps, damping, posed, policy.depth)
            with suppress(RowWasLostError):
                result = self._iterate(screened, posed, damping, count, truth, keeps_best)
        last, record = result or self._iterate(step, posed, damping, count, truth, keeps_best)

        assert last.answer is not None
        outcome = trouble.judge(last.observation, last.answer, record, policy.trouble, damping)
        if factor is not None:
            outcome = factor.restored(outcome)
        if again:
            outcome = outcome.with_every_column()
        if policy.noise_check is None:
            return outcome
        final = last.observation if self.learns_noise else given
        return outcome._replace(noise=noise_check.diagnose(policy.noise_check, given, final, outcome, policy.depth))

    def _step(self, observation: Observation, damping: float, count: int) -> Step:
        step = plain_step(self.steps, damping)
        if self.learns_noise:
            step = learning_the_noise(step, observation)
        if count > 1:
            step = repeated(step, count)
        if self.policy.tolerance is not None and not self.learns_noise:
            step = stopping(step, self.policy.tolerance, damping)
        return step

    def _iterate(
        self, step: Step, observation: Observation, damping: float, count: int, truth: Tensor | None, keeps_best: bool
    ) -> tuple[Progress, Record]:
        record = Record(self.policy.depth, count, history=self.policy.history, truth=truth, best=keeps_best)
        if self.learns_noise:
            observation = with_learned_noise(observation, None)
        progress = Progress(observation, self.steps.start(observation, damping))
        for t in range(self.policy.depth):
            progress = step(t, progress)
            assert progress.answer is not None
            record.add(progress.answer, progress.observation.s.rows)
            if progress.finished:
                break
        return progress, record

    def _again(self, slots: Tensor, decode: Callable[["Decoding"], Outcome]) -> Outcome:
        """The outcome of these slots. Their whole sequences are decoded, but no other slot's answer changes."""
        length = 1 if self.traffic is None else self.traffic.sequence
        if length == 1:
            return decode(self._of(slots))
        sequences, places = (slots // length).unique(return_inverse=True)
        whole = (length * sequences[:, None] + torch.arange(length, device=slots.device)).flatten()
        return of_slots(decode(self._of(whole)), length * places + slots % length)

    def _of(self, slots: Tensor) -> "Decoding":
        y, log_odds, truth = of_slots((self.y, self.log_odds, self.truth), slots)
        return replace(self, y=y, log_odds=log_odds, truth=truth)


def _where(mask: Tensor) -> Tensor:
    return mask.cpu().nonzero()[:, 0].to(mask.device)
