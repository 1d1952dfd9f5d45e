"""The base of every detector that repeats one step."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, cast

import torch
from torch import Tensor, nn

from torchura._core.checks import Array, number, whole
from torchura._core.errors import TorchuraError
from torchura._core.planes import column_energy
from torchura._core.tensors import full_precision, has_values, readable, real_dtype, without_tracking
from torchura.denoisers.contract import Denoised, traits_of
from torchura.denoisers.noise import Noise
from torchura.detectors.estimate import Estimate, log_odds_of
from torchura.detectors.iterative.own_steps import OwnSteps
from torchura.detectors.iterative.problem import Problem
from torchura.detectors.layered import Layered, probe_denoisers, tracked_estimate
from torchura.detectors.layers.base import (
    checked_damping,
    classical_denoiser,
    default_denoiser,
    prior_for,
    require_denoisers,
)
from torchura.detectors.layers.covariance import ChannelModes, channel_modes, covariance_block_of, onsager_block_for
from torchura.detectors.layers.denoising import denoise_complex
from torchura.detectors.layers.observation import Observation, Powers, dead_antennas
from torchura.detectors.layers.scalars import ITERATION_SCALARS, MOST_ITERATIONS, Layer, scalar_names
from torchura.detectors.layers.spectrum import Spectrum
from torchura.detectors.layers.traffic import TrafficOfSlots, traffic_model
from torchura.detectors.safeguards import mismatch
from torchura.detectors.safeguards.attempts import Decoding
from torchura.detectors.safeguards.policy import NoiseCheck, Policy, TroubleCriteria
from torchura.detectors.safeguards.stepping import Steps
from torchura.detectors.safeguards.trouble import Outcome
from torchura.system.channels.moments import mean_gains
from torchura.system.codebooks.codebook import Codebook
from torchura.system.codebooks.tapped import tapped
from torchura.system.scenario import Scenario
from torchura.system.traffic import Traffic


class IterativeDetector(Layered, ABC):
    """A detector that repeats one step. An algorithm writes `start` and `step`, over a state of its own.

    This class runs the loop, stops it, guards it against divergence, and keeps its history. It also holds a
    denoiser and a few learnable scalars for each layer, which a step may use through `denoise` and `layer`.

    Args:
        scenario: The network that is assumed.
        codebook: S.
        iterations: T, the number of layers: 10, or the length of a sequence of denoisers.
        denoiser: η, shared by all layers, or a sequence with one for each. By default `BernoulliGaussian`, or
            `MatchedDenoiser` if there are delays between the samples.
        tied: If False, each layer gets its own copy of the denoiser.
        learn_scalars: Give each layer a learned "step", "onsager_scale", "noise_scale" and "damping", or
            those listed, which may include "llr_scale" and "llr_bias". They start at the classical algorithm.
        tolerance: Stop a slot once another iteration would lower its effective noise by less than this
            fraction. 0.01 typically leaves the MSE within 1%.
        full_onsager: Keep the whole F×F Jacobian in the Onsager term, or only its diagonal. By default the
            diagonal is used, unless the scenario's antennas are correlated.
        checkpoint: Recompute each layer in the backward pass, to save memory.
        damping: The share of the old iterate that each step keeps, in [0, 1). By default a slot is decoded with
            the first of `dampings`, and again with the next ones for as long as it is in trouble.
        shrink_covariance: Shrink a noise covariance if there are too few symbols to measure it whole.
        shortcuts: Skip the rows that have been ruled out. That changes results by rounding error alone.
        traffic: A `Traffic` to assume in place of the scenario's; or any module from LLRs [..., N] to prior log odds,
            which leaves each codeword's own LLR out. The LLR that is returned includes what the traffic says.

    Attributes:
        denoiser: The denoiser of all layers, or an `nn.ModuleList` with one for each.
        layers: The learned scalars of each layer. In `AMP`, `VAMP` and `EP` they are the layers themselves, which
            borrow the detector's codebook and denoiser.
        default_iterations: T, if none is given.
        dampings: What to try in turn if no `damping` is given. A step finds its value in `problem.damping`.
        sparse_field: The name of the state's one array with a row for each codeword, if that is near zero in idle
            rows and the step can go on without those. Naming it allows screening. A subclass that replaces the step
            must name it again.
        noise_for_each_row: Whether the step gives `denoise` a noise variance for each row.
        level_bounds_misfit: Whether Y − S X̂ is no stronger than the `noise_level` in a healthy slot.

    Example:
        >>> class Landweber(ura.IterativeDetector):
        ...     def start(self, problem):
        ...         return problem.zeros()
        ...     def step(self, t, problem, x):
        ...         x = x + 0.2 * problem.s.adjoint(problem.y - problem.s(x))
        ...         return ura.Estimate(x, x.abs().square().sum(-1)), x
    """

    _rests_on: ClassVar = {
        "_suited_dampings": ("dampings",),
        "sparse_field": ("start", "step", "denoise", "noise_level"),
        "_takes_antenna_factor": ("start", "step", "denoise", "noise_level"),
    }

    default_iterations = 10
    dampings: tuple[float, ...] = (0.0,)
    sparse_field: str | None = None
    level_bounds_misfit = False
    low_precision = False
    _learns_noise = False  # whether the step heeds `Problem.antenna_noise`, and a dead antenna's `floor`
    _is_built = False

    denoiser: nn.Module
    spectrum: Spectrum | None
    modes: ChannelModes | None

    def __init__(
        self,
        scenario: Scenario,
        codebook: Codebook,
        iterations: int | None = None,
        denoiser: nn.Module | Sequence[nn.Module] | None = None,
        *,
        tied: bool = True,
        learn_scalars: bool | Sequence[str] = False,
        tolerance: float | None = None,
        full_onsager: bool | None = None,
        checkpoint: bool = False,
        damping: float | None = None,
        shrink_covariance: bool = True,
        shortcuts: bool = True,
        traffic: Traffic | nn.Module | None = None,
    ) -> None:
        super().__init__(scenario, codebook)
        given = default_denoiser(scenario) if denoiser is None else denoiser
        self.denoiser, self.depth = _stacked(given, iterations, self.default_iterations, tied)
        self.learn_scalars = scalar_names(learn_scalars, ITERATION_SCALARS)
        self.layers = nn.ModuleList(Layer(self.learn_scalars) for _ in range(self.depth))
        self.tolerance = None if tolerance is None else number("tolerance", tolerance, 0)
        self.full_onsager = None if full_onsager is None else bool(full_onsager)
        self.damping = None if damping is None else checked_damping(damping)
        self.checkpoint = bool(checkpoint)
        self.shrink_covariance = bool(shrink_covariance)
        self.shortcuts = bool(shortcuts)
        self.spectrum = None
        self._taps = scenario.taps
        self._tapped = None if scenario.delays is None else tapped(scenario, codebook)
        self._leakage = Powers.of(self.scenario).leakage
        self._onsager_block = onsager_block_for(self.scenario, self.full_onsager)
        self.modes = self._channel_modes()
        self.dampings = self._suited_dampings()
        require_denoisers(self._distinct_denoisers(), scenario, codebook, by_row=self.noise_for_each_row)
        self.traffic = traffic
        self._traffic_model = traffic_model(self.scenario, traffic, self._distinct_denoisers())
        self.prepare()
        self._is_built = True
        self.to(codebook.device)

    @abstractmethod
    def start(self, problem: Problem) -> Any:
        """The first state: a tensor, or a (named) tuple of tensors, each with the slots along its first axis."""

    @abstractmethod
    def step(self, t: int, problem: Problem, state: Any) -> tuple[Estimate, Any]:
        """Iteration t, counted from 0: the `Estimate` so far, of which x and llr are enough, and the next state."""

    def forward(
        self,
        y: Array,
        *,
        iterations: int | None = None,
        history: bool = False,
        truth: Tensor | None = None,
        prior: Array | None = None,
    ) -> Estimate:
        """Decode y [..., L, F].

        Args:
            y: The received slots.
            iterations: Run only the first so many layers.
            history: Also keep the `Estimate` after each iteration.
            truth: The true X [..., N, F], to get the `squared_error` of each iteration. It does not affect decoding.
            prior: [..., N], each codeword's chance of being sent, in place of the scenario's activity. The answer
                is differentiable in it. The LLR leaves a row's own prior out, and `Estimate.active` puts it in.
        """
        y = self.received(y)
        leading = y.shape[:-2]
        if prior is not None:
            prior = prior_for(self._distinct_denoisers(), prior, (*leading, self.codebook.size)).to(y.device)
        decoding, inference = self._decoding(y, iterations, history, truth, prior)
        is_private = inference and self._runs_only_our_code(y)
        with full_precision(y), without_tracking(is_private):
            fast = self._in_low_precision(y) if inference else None
            outcome = decoding.run() if fast is None else decoding.run_in_low_precision(fast)
            evidence = self._evidence(outcome, decoding.log_odds) if decoding.policy.sees_values else None

        estimate = _estimate_of(outcome, leading)
        if is_private:
            estimate = tracked_estimate(estimate)
        if not torch.compiler.is_compiling():
            estimate.rescued, estimate.steps = (
                outcome.rescued.view(leading).clone(),
                outcome.steps.view(leading).clone(),
            )
            for each in (estimate, *(estimate.history or ())):
                each.prior = prior
        if evidence is not None:
            mismatch.flag(estimate, evidence)
        if readable(y) and self._checks_answers:
            self.check_answer(estimate)
            if outcome.noise is not None and outcome.noise.dead.any():
                self._warn_of_dead_antennas(outcome.y)
        return estimate

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name != "traffic" or not hasattr(self, "_traffic_model"):
            return
        # An older subclass may use the name for something of its own.
        if self._traffic_model is not None or type(self).__module__.startswith("torchura."):
            model = traffic_model(self.scenario, value, self._distinct_denoisers())
            self._traffic_model = None if model is None else model.to(self.codebook.device)

    def noise_level(self, estimate: Estimate, state: Any) -> Tensor | None:
        """[slots, F], a power that falls while a slot is healthy, from the `estimate` and `state` of a step.

        By default it is the effective noise, or its geometric mean over the rows, and None if there is none.
        """
        c = estimate.effective_noise
        return c if c is None or c.ndim == 2 else c.detach().log().mean(-2).exp()

    def denoise(self, t: int, problem: Problem, r: Tensor, c: Tensor, *, block: int | None = None) -> Denoised:
        """Layer t's denoiser on r [slots, N, F], always with its Jacobian, and with the prior of the `problem`.

        The noise c is a variance [slots, F], one for each row [slots, N, F], or a covariance in blocks
        [slots, F/K, K, K]. The Jacobian is summed over the rows unless each has its own noise. It is diagonal,
        or in blocks of size `block`, which must be `onsager_block(t)`.
        """
        # A step has a row for each codeword and tap, and a denoiser one for each codeword.
        by_codeword = (r.shape[0], -1, self._taps * r.shape[-1])
        noise = Noise.of_slots(c)
        if noise.form == "row":
            noise = Noise(c.reshape(by_codeword), "row")
        observation = problem.s._observation._replace(log_odds=problem.log_odds)
        denoiser = partial(denoise_complex, self._applied_denoiser(t), self.covariance_block(t), observation)
        mean, llr, jacobian = denoiser(r.reshape(by_codeword), noise, block, self.layer(t)._recalibration())
        return Denoised(mean.reshape(r.shape), llr, jacobian.reshape(r.shape) if noise.form == "row" else jacobian)

    def layer(self, t: int) -> Layer:
        """Layer t, with its learned scalars."""
        return cast(Layer, self.layers[t])

    def operator(self) -> Codebook:
        """The linear map that the steps invert. With delays it has a column for each codeword and tap."""
        return self.codebook if self._tapped is None else self._tapped

    def covariance_block(self, t: int) -> int | None:
        """The size of the blocks in which layer t's denoiser takes a noise covariance. None if it takes a variance."""
        return covariance_block_of(self._denoiser_of(t), self.scenario)

    def onsager_block(self, t: int) -> int | None:
        """The size of the Jacobian's blocks that layer t should use. None stands for the diagonal."""
        return self.covariance_block(t) or self._onsager_block

    @property
    def denoisers(self) -> list[nn.Module]:
        """The denoiser of each of the T layers."""
        return list(self.denoiser) if isinstance(self.denoiser, nn.ModuleList) else [self.denoiser] * self.iterations

    def prepare(self) -> None:
        """What a subclass adds to the constructor, if it takes no further arguments."""

    def remedy(self) -> str:
        """A sentence for the warning that a slot diverged."""
        return "The likely cause is a short code, or users of very unequal strength; use EP (detector.kind=ep)."

    def classical_options(self, scenario: Scenario | None) -> dict[str, Any]:
        """The arguments of this detector's untrained form, on the true mean gains of `scenario` or of its own."""
        scenario = self.scenario if scenario is None else scenario.detach()
        has_own_law = self._traffic_model is not None and isinstance(self.traffic, Traffic)
        return ({"traffic": self.traffic} if has_own_law else {}) | {
            "scenario": scenario.replace(gains=mean_gains(scenario)),
            "codebook": self.codebook.frozen(),
            "iterations": self.iterations,
            "denoiser": classical_denoiser(self._denoiser_of(0), scenario),
            "full_onsager": self.full_onsager,
            "damping": self.damping,
        }

    def extra_repr(self) -> str:
        damping = f"dampings={self.dampings}" if self.damping is None else f"damping={self.damping:g}"
        defaults = {
            "tolerance": None,
            "full_onsager": None,
            "checkpoint": False,
            "low_precision": False,
            "shortcuts": True,
        }
        changed = [f"{name}={getattr(self, name)}" for name, usual in defaults.items() if getattr(self, name) != usual]
        return ", ".join([f"iterations={self.iterations}", damping, *changed])

    def check_answer(self, estimate: Estimate) -> None:
        """Raise if not even the first iteration was finite, and warn once if a slot diverged or was mismatched."""
        if estimate.diverged is None:
            return super().check_answer(estimate)
        if not estimate.diverged.any():
            return self._warn_of_mismatch(estimate)
        if not estimate.x.isfinite().all() or estimate.llr.isnan().any():
            raise TorchuraError(
                f"the first iteration is not finite: y holds NaN, {type(self._denoiser_of(0)).__name__} "
                f"{'' if self._traffic_model is None else 'or the traffic model '}returned NaN or infinity, or a "
                "weight of the detector is not finite"
            )
        self._warn_once(
            "diverged",
            f"{type(self).__name__} diverged on a slot, which keeps the best answer that was found and is flagged in "
            f"estimate.diverged. {self.remedy()} This detector will not warn again.",
        )
        return self._warn_of_mismatch(estimate)

    def _policy(self, y: Tensor, depth: int, history: bool, inference: bool) -> Policy:
        """The one place where the options, and what the class says of itself, decide which safeguards run."""
        sees_values = has_values(y)
        may_retry = sees_values and self.damping is None and self.rescue
        dampings = self.dampings if self.damping is None else (self.damping,)
        is_classical = not self.layer(0)._learned
        takes_rows = self._all_denoisers("some_rows")
        noise_check = None
        if self._learns_noise and sees_values:
            noise_scale = self.layer(depth - 1).scale("noise_scale")
            noise_check = NoiseCheck(
                self.level_bounds_misfit, self.noise_for_each_row, is_classical, noise_scale, may_retry
            )

        takes_shortcuts = self.shortcuts and inference and sees_values
        # Screening needs iterations that are all alike, and a denoiser that can take some rows alone.
        are_alike = is_classical and not isinstance(self.denoiser, nn.ModuleList)
        is_separable = takes_rows and self._taps == 1 and self.onsager_block(0) == self.covariance_block(0)
        can_screen = self.sparse_field is not None and are_alike and is_separable and not history
        can_screen = can_screen and self._traffic_model is None  # a row that is ruled out still informs the others
        # A hook must see every row and every antenna.
        may_reshape = takes_shortcuts and self._is_unwatched()
        return Policy(
            depth=depth,
            history=history,
            sees_values=sees_values,
            dampings=dampings if may_retry else dampings[:1],
            exact_energy=takes_rows and self.spectrum is None,
            trouble=TroubleCriteria(is_classical, is_classical and self.level_bounds_misfit, self.assumed_signal_power),
            skips_dead_antennas=self._skips_dead_antennas(),
            noise_check=noise_check,
            tolerance=self.tolerance,
            tuned_products=takes_shortcuts and y.is_cpu,
            screens=may_reshape and can_screen,
            factors_antennas=may_reshape and self._takes_antenna_factor(),
        )

    def _decoding(
        self, y: Tensor, iterations: int | None, history: bool, truth: Tensor | None, prior: Tensor | None
    ) -> tuple[Decoding, bool]:
        """The checked arguments of `forward` with one axis of slots, and whether no gradient is wanted."""
        depth = self._checked_depth(iterations)
        if truth is not None:
            truth = self._checked_truth(truth, y).reshape(-1, *truth.shape[-2:])
        log_odds = None if prior is None else log_odds_of(prior).to(real_dtype(y)).reshape(-1, self.codebook.size)
        inference = not self.needs_graph(y) and (log_odds is None or not log_odds.requires_grad)
        policy = self._policy(y, depth, history, inference)
        completed = partial(self._completed, inference=inference)
        common = (self._steps(), policy, self.scenario, self._powers(), self.operator(), self._taps, completed)
        slots = y if y.ndim == 3 else y.reshape(-1, *y.shape[-2:])
        if policy.sees_values:
            self._follow_learned_codebook()
            if not self._probed:
                first = Decoding(*common, slots[:1].detach()).observation()
                probe_denoisers(self.denoisers, first, by_row=self.noise_for_each_row)
                self._probed = True
        model = self._traffic_model
        traffic = None if model is None else TrafficOfSlots.of_flattened(model, y.shape[:-2])
        return Decoding(*common, slots, log_odds, truth, traffic), inference

    def _at_fixed_damping(self, damping: float, iterations: int) -> "IterativeDetector | None":
        if iterations != self.iterations and not self._has_like_layers():
            return None
        twin = copy.deepcopy(self, {id(self.codebook): self.codebook})
        if iterations != self.iterations:
            twin.layers, twin.depth = nn.ModuleList(Layer(()) for _ in range(iterations)), iterations
        twin.damping = damping
        return twin

    def _has_like_layers(self) -> bool:
        """Whether nothing belongs to a single layer, so that there could be more of them."""
        return False

    def _steps(self) -> Steps:
        return OwnSteps(self)

    def _completed(self, observation: Observation, *, inference: bool) -> Observation:
        """With all that the steps need of the codebook."""
        if self.spectrum is None:
            return observation
        return observation._replace(basis=self.spectrum.on_planes(observation.s.codebook, observation.s.precision))

    def _powers(self) -> Powers:
        return Powers(self.assumed_noise_var, self.assumed_signal_power, self._leakage)

    def _in_low_precision(self, y: Tensor) -> Codebook | None:
        if not (self.low_precision and has_values(y)):
            return None
        fast = self.operator().in_low_precision() if real_dtype(y) == torch.float32 else None
        if fast is None:
            self._warn_once(
                "low_precision",
                "low_precision needs a stored codebook, signals in single precision and a device that multiplies "
                f"bfloat16. With {type(self.codebook).__name__} and {y.dtype} on this {y.device.type}, "
                "full precision is used.",
            )
        return fast

    def _evidence(self, outcome: Outcome, log_odds: Tensor | None) -> mismatch.Evidence:
        if outcome.noise is None or not self._all_denoisers("takes_prior"):  # its LLRs may mean anything
            return mismatch.examine(self.scenario, self.codebook.energy, outcome.y)
        trusted = outcome.settled & ~outcome.troubled
        decoded = mismatch.Decoded(outcome.answer.iterate, outcome.residual, trusted, log_odds)
        evidence = mismatch.examine(self.scenario, self.codebook.energy, outcome.y, decoded)
        noise_ratio = outcome.noise.noise_ratio.where(trusted, 1)
        return evidence._replace(interference=outcome.noise.interference_ratio, noise=noise_ratio)

    def _warn_of_dead_antennas(self, y: Tensor) -> None:
        """Losing a whole radio unit, or a few antennas, is routine. A broken array everywhere is worth a word."""
        dead = dead_antennas(column_energy(y)).unflatten(-1, (self.scenario.radio_units, self.scenario.antennas))
        if (2 * dead.sum(-1) >= self.scenario.antennas).all(-1).any():
            self._warn_once(
                "dead",
                "half or more of every radio unit's antennas deliver zeros in a slot. They are left out, so expect "
                "more errors than the scenario's thresholds and theory allow for; check the ports",
            )

    def _derive(self) -> None:
        self._is_built = True
        if not hasattr(self, "_traffic_model"):  # a subclass that was stored before there was traffic
            vars(self)["_traffic_model"] = None
            if not hasattr(self, "traffic"):
                vars(self)["traffic"] = None
        if self.modes is not None:
            self.modes = cast(ChannelModes, self._channel_modes()).to(self.modes.vectors)
        if self.spectrum is not None:
            self.spectrum.follow(self.operator())

    def _suited_dampings(self) -> tuple[float, ...]:
        """Where a built-in algorithm knows better than its `dampings`, for this scenario."""
        return self.dampings

    def _skips_dead_antennas(self) -> bool:
        # Without noise, a silent antenna may only mean that nobody is near it.
        return self._learns_noise and self.assumed_noise_var > 0

    def _runs_only_our_code(self, y: Tensor) -> bool:
        return False  # the steps are a user's

    def _takes_antenna_factor(self) -> bool:
        """Whether the steps can run on an `AntennaFactor`, and gain from it."""
        return False

    def _is_unwatched(self) -> bool:
        """Whether no hook sees the states."""
        return True

    def _channel_modes(self) -> ChannelModes | None:
        if not self.shrink_covariance:
            return None
        return channel_modes(self.scenario, self._denoiser_of(0), self.covariance_block(0))

    def _denoiser_of(self, t: int) -> nn.Module:
        denoiser = self.denoiser
        return denoiser[t] if isinstance(denoiser, nn.ModuleList) else denoiser

    def _applied_denoiser(self, t: int) -> nn.Module:
        return self._denoiser_of(t)

    def _distinct_denoisers(self) -> list[nn.Module]:
        denoiser = self.denoiser
        return list(denoiser.children()) if isinstance(denoiser, nn.ModuleList) else [denoiser]

    def _all_denoisers(self, trait: str) -> bool:
        return all(getattr(traits_of(each), trait) for each in self._distinct_denoisers())


def _stacked(denoiser: Any, iterations: int | None, default: int, tied: bool) -> tuple[nn.Module, int]:
    """The module that holds the denoisers, and the number of layers."""
    several = isinstance(denoiser, list | tuple | nn.ModuleList)
    denoisers = list(denoiser) if several else [denoiser]
    for each in denoisers:
        if not isinstance(each, nn.Module):
            raise TorchuraError(f"a denoiser must be an instance of nn.Module, got {each!r}")
    if iterations is None:
        iterations = len(denoisers) if several else default
    depth = whole("iterations", iterations, maximum=MOST_ITERATIONS)
    if several and len(denoisers) != depth:
        raise TorchuraError(f"iterations is {depth}, but the sequence has {len(denoisers)} denoisers")
    if several:
        return nn.ModuleList(denoisers), depth
    if tied:
        return denoiser, depth
    return nn.ModuleList(copy.deepcopy(denoiser) for _ in range(depth)), depth


def _estimate_of(outcome: Outcome, leading: torch.Size) -> Estimate:
    """For y with these `leading` axes."""
    history = tuple(each.estimate(leading) for each in outcome.history) or None
    errors = None if outcome.errors is None else outcome.errors.mT.reshape(-1, *leading)
    return Estimate(*outcome.answer.estimate(leading)[:6], history, errors)
