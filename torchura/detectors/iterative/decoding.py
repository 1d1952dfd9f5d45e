"""One call of an iterative detector: attempt, judge, and try again."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchura._core.errors import TorchuraError
from torchura._core.tensors import has_values, readable, real_dtype
from torchura.detectors.estimate import Estimate
from torchura.detectors.iterative import diagnosis, guard, learned_noise
from torchura.detectors.iterative.antenna_factor import AntennaFactor
from torchura.detectors.iterative.effective_noise import unit_power
from torchura.detectors.iterative.guard import Outcome, Signs
from torchura.detectors.iterative.iterate import Iterate, combine, inserted, select
from torchura.detectors.iterative.learned_noise import ONE_BIT_GAIN
from torchura.detectors.iterative.problem import Problem
from torchura.detectors.iterative.products import Products
from torchura.detectors.iterative.record import Record
from torchura.detectors.iterative.screening import Screening
from torchura.detectors.iterative.stopping import Stopping
from torchura.detectors.iterative.unfolded import Unfolded
from torchura.system.codebooks.codebook import Codebook

# Rounding S, X and their product to bfloat16 adds about 1e-5 of the received power. That is a hundredth of an
# effective noise of this share of it.
_LEAST_NOISE_IN_BFLOAT16 = 1e-3


@dataclass(frozen=True)
class Decoding:
    """The slots y [slots, L, F], and how they are to be decoded.

    Attributes:
        operator: The detector's, or its form in bfloat16.
        log_odds: [slots, N], the caller's prior.
        truth: The true X, to record the errors by.
        depth: How many layers to run.
        history: Whether to record every iterate.
        inference: Whether no gradient is wanted.
        noise: Whether to take the noise as "assumed", to leave out the "dead" antennas, or to "learn" it.
    """

    detector: Unfolded
    operator: Codebook
    y: Tensor
    log_odds: Tensor | None = None
    truth: Tensor | None = None
    depth: int = 1
    history: bool = False
    inference: bool = True
    noise: Literal["assumed", "dead", "learn"] = "assumed"

    def run(self) -> Outcome:
        """Decode every slot. Then decode again those that are in trouble, and those whose noise is not as assumed."""
        detector = self.detector
        dampings = detector.dampings if detector.damping is None else (detector.damping,)
        dampings = dampings if detector.rescue else dampings[:1]
        outcome = self._attempt(dampings[0], dampings[0], again=self.noise != "assumed")
        # While it is traced, Python cannot see which slots need more. If none does, this is the one wait for a GPU.
        if not has_values(self.y) or not (outcome.troubled | _in_doubt(outcome)).any():
            return outcome
        # With nothing stronger to try, a slot that diverged is still decoded again, to find its best iterate.
        for damping in dampings[1:] or dampings:
            troubled = outcome.troubled if dampings[1:] else outcome.diverged
            if len(slots := _where(troubled & ~outcome.doubts.dead if self.noise == "assumed" else troubled)):
                new = self._of(slots)._attempt(damping, dampings[0], again=True)
                outcome = guard.merged(outcome, new, slots, counted=bool(dampings[1:]))
        if not (detector._learns_noise and _in_doubt(outcome).any()):
            return outcome
        learns = self.noise == "assumed" and detector.rescue and detector.damping is None
        problem = self.problem()
        outcome = diagnosis.confirmed(detector, problem, outcome, noise_too=not learns)
        return self._mended(problem, outcome, learns) if self.noise == "assumed" else outcome

    def _mended(self, problem: Problem, outcome: Outcome, learns: bool) -> Outcome:
        """Learn the noise where it is in doubt. If no more effort is allowed, only leave dead antennas out."""
        needed = outcome.doubts.dead
        if learns:
            needed = needed | outcome.doubts.overfit
            needed = needed | diagnosis.refutes(self.detector, problem, outcome, _in_doubt(outcome) & ~needed)
        if not len(slots := _where(needed)):
            return outcome
        old, part = combine(lambda each: each[slots], outcome), self._of(slots)
        y = torch.where(diagnosis.has_one_bit(old.y, old.residual)[:, None, None], part.y / ONE_BIT_GAIN, part.y)
        new = replace(part, y=y, noise="learn" if learns else "dead").run()
        if learns:
            # A slot keeps its answer unless the assumed noise has now been shown to be wrong.
            wrong = diagnosis.refutes(self.detector, part.problem(), new, ~old.doubts.dead)
            wrong = wrong | (old.doubts.overfit & ~new.doubts.overfit)
            better = old.doubts.dead | (wrong & new.settled & ~new.diverged)
            new = select(better, new, old)._replace(rescued=torch.ones_like(better), steps=old.steps + new.steps)
        return inserted(outcome, slots, new)

    def run_in_low_precision(self, fast: Codebook) -> Outcome:
        """`run` with the `fast` operator. A slot whose noise nears its rounding error is decoded without."""
        detector = self.detector
        if detector.assumed_noise_var < _LEAST_NOISE_IN_BFLOAT16 * detector.assumed_signal_power:
            return self.run()
        outcome = replace(self, operator=fast).run()
        least = _LEAST_NOISE_IN_BFLOAT16 * unit_power(self.y, detector.scenario.antennas) / fast.energy.mean()
        assert outcome.estimate.effective_noise is not None
        slots = _where((outcome.estimate.effective_noise < least).any(-1))
        return inserted(outcome, slots, self._of(slots).run()) if len(slots) else outcome

    def problem(self, damping: float = 0.0, *, exact_energy: bool = False) -> Problem:
        """With `exact_energy`, each codeword's own energy is divided out."""
        detector, operator, precision = self.detector, self.operator, real_dtype(self.y)
        mean, limits = operator.energy.mean().to(precision), torch.finfo(precision)
        y, noise_var = self.y * mean.rsqrt(), detector.assumed_noise_var / mean
        # The second term gives a silent radio unit, or an empty slot, a scale.
        level = unit_power(y.detach(), detector.scenario.antennas)
        level = level + limits.eps * (detector.assumed_signal_power + noise_var)
        rounding = (limits.eps**2 * level).clamp_min(limits.tiny)
        energy = operator.energies().detach() if exact_energy else operator.energy
        products = Products(operator, energy, rounding, sparse=detector.shortcuts and self.inference and readable(y))
        basis = None if detector.spectrum is None else detector.spectrum(operator, precision)
        return Problem(y, products, noise_var, rounding + detector._leakage * level, damping, basis, self.log_odds)

    def _attempt(self, damping: float, first_damping: float, *, again: bool) -> Outcome:
        detector = self.detector
        takes_rows, classical = detector._all_denoisers("some_rows"), detector._is_classical
        # Even the chance scatter of a short Gaussian codebook's energies is enough to make AMP oscillate.
        problem = self.problem(damping, exact_energy=damping > first_damping and takes_rows and not detector.spectrum)
        problem = problem if self.noise == "assumed" else learned_noise.without_dead_antennas(problem)
        # Damping shortens each step, so a layer takes as many more of them as it needs to get as far.
        steps = round((1 - first_damping) / (1 - damping)) * (2 if self.noise == "learn" else 1)
        keeps_best = again or not has_values(self.y)
        # Screening needs iterations that are all alike, and a denoiser that can take some rows alone.
        alike = classical and not isinstance(detector.denoiser, nn.ModuleList)
        separable = takes_rows and detector._taps == 1 and detector.onsager_block(0) == detector.covariance_block(0)
        screens = problem.s.sparse and alike and separable and not self.history and not keeps_best
        factored = self.inference and detector._takes_antenna_factor(problem)
        factor = AntennaFactor(problem, self.truth, detector.scenario.antennas) if factored else None
        posed, truth = (problem, self.truth) if factor is None else (factor.problem, factor.truth)
        for field in (detector.sparse_field if screens else None, None):
            record = Record(self.depth, steps, history=self.history, truth=truth, best=keeps_best)
            last, final = self._iterate(posed, steps, Screening(field, posed), record)
            if last is not None:
                break
        assert last is not None
        signs = Signs(classical, classical and detector.level_bounds_misfit, detector.assumed_signal_power)
        outcome = guard.judge(final, last, record, signs)
        outcome = outcome if factor is None else factor.restored(outcome)
        if detector._learns_noise and has_values(self.y):
            outcome = outcome._replace(doubts=diagnosis.doubts(detector, problem, final, outcome, self.depth))
        return outcome

    def _iterate(
        self, given: Problem, steps: int, screening: Screening, record: Record
    ) -> tuple[Iterate | None, Problem]:
        """The last iterate, or None if screening lost a row; and the problem with the noise that was learned."""
        detector, learns = self.detector, self.noise == "learn"
        problem = learned_noise.learned(given, None, detector.scenario.antennas) if learns else given
        stopping, state = Stopping(None if learns else detector.tolerance, problem), detector.start(problem)
        for t in range(self.depth):
            following = state
            for _ in range(steps if t else 1):  # a step may take t = 0 to mean that the state is the first
                iterate, following = self._step(t, problem, following)
                problem = learned_noise.learned(given, iterate, detector.scenario.antennas) if learns else problem
            iterate = stopping.hold(iterate)
            record.add(iterate, problem.s.rows)
            if t == self.depth - 1 or stopping.finished():
                break
            state = stopping.freeze(state, following)
            if t < self.depth - 2 and (kept := screening.worth_keeping(problem, state)) is not None:
                problem, state = screening.restrict(problem, state, kept)
                stopping.restrict(kept)
        last = screening.complete(lambda *whole: self._step(t, *whole)[0], problem, state, iterate)
        return last, problem if learns else given

    def _step(self, t: int, problem: Problem, state: Any) -> tuple[Iterate, Any]:
        detector = self.detector
        if detector.checkpoint and torch.is_grad_enabled():
            result = checkpoint(detector.step, t, problem, state, use_reentrant=False)
        else:
            result = detector.step(t, problem, state)
        if t == 0:
            _require_step_result(type(detector).__name__, result, problem)
        estimate, state = result
        x, llr, r, c = estimate[:4]
        return Iterate(x, llr, r, c, detector.noise_level(estimate, state), t + 1), state

    def _of(self, slots: Tensor) -> "Decoding":
        y, log_odds, truth = combine(lambda each: each[slots], (self.y, self.log_odds, self.truth))
        return replace(self, y=y, log_odds=log_odds, truth=truth)


def _in_doubt(outcome: Outcome) -> Tensor:
    return outcome.doubts.other_noise | (outcome.doubts.stranger != 1)


def _where(mask: Tensor) -> Tensor:
    return mask.cpu().nonzero()[:, 0].to(mask.device)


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
