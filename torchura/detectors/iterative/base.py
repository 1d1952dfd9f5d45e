"""The base of every detector that repeats one step."""

from collections.abc import Sequence
from itertools import chain
from typing import Any, ClassVar, cast

import torch
from torch import Tensor, nn

from torchura._core.checks import Array, as_tensor, number, whole
from torchura._core.errors import TorchuraError, warn
from torchura._core.signatures import takes
from torchura._core.tensors import full_precision, has_values, readable, real_dtype
from torchura.denoisers import BernoulliGaussian, Denoiser, MatchedDenoiser
from torchura.denoisers.bernoulli_gaussian import suits_full_matrices
from torchura.denoisers.contract import traits_of, uncompiled
from torchura.denoisers.probe import probe
from torchura.detectors import mismatch
from torchura.detectors.detector import working_bytes
from torchura.detectors.estimate import Estimate, checked_prior, log_odds_of
from torchura.detectors.iterative.decoding import Decoding
from torchura.detectors.iterative.effective_noise import SYMBOLS_FOR_EACH_ANTENNA, ChannelModes, unit_power
from torchura.detectors.iterative.guard import Outcome
from torchura.detectors.iterative.iterate import shaped
from torchura.detectors.iterative.layer import Layer, scalar_names, stack_denoisers
from torchura.detectors.iterative.learned_noise import dead_antennas
from torchura.detectors.iterative.unfolded import Unfolded
from torchura.system.channels.moments import is_correlated, mean_gains
from torchura.system.codebooks.codebook import Codebook
from torchura.system.codebooks.tapped import tapped
from torchura.system.scenario import Scenario


class IterativeDetector(Unfolded):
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
            those listed. They start at the classical algorithm.
        tolerance: Stop a slot once another iteration would lower its effective noise by less than this
            fraction. 0.01 typically leaves the MSE within 1%.
        full_onsager: Keep the whole F×F Jacobian in the Onsager term, or only its diagonal. By default the
            diagonal is used, unless the scenario's antennas are correlated.
        checkpoint: Recompute each layer in the backward pass, to save memory.
        damping: The share of the old iterate that each step keeps, in [0, 1). By default a slot is decoded with
            the first of `dampings`, and again with the next ones for as long as it is in trouble.
        shrink_covariance: Shrink a noise covariance if there are too few symbols to measure it whole.
        shortcuts: Skip the rows that have been ruled out. That changes results by rounding error alone.

    Attributes:
        denoiser: The denoiser of all layers, or an `nn.ModuleList` with one for each.
        layers: The learned scalars of each layer.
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

    _rests_on: ClassVar = {"_suited_dampings": ("dampings",)}
    default_iterations = 10
    _probed = False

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
    ) -> None:
        super().__init__(scenario, codebook)
        given = _default_denoiser(scenario) if denoiser is None else denoiser
        self.denoiser, self.depth = stack_denoisers(given, iterations, self.default_iterations, tied)
        self.learn_scalars = scalar_names(learn_scalars)
        self.layers = nn.ModuleList(Layer(self.learn_scalars) for _ in range(self.depth))
        self.tolerance = None if tolerance is None else number("tolerance", tolerance, 0)
        self.full_onsager = None if full_onsager is None else bool(full_onsager)
        self.damping = None if damping is None else number("damping", damping, 0, 1)
        if self.damping == 1:
            raise TorchuraError("damping must lie in [0, 1): at 1 no iterate would ever change")
        self.checkpoint, self.shrink_covariance, self.shortcuts = map(bool, (checkpoint, shrink_covariance, shortcuts))
        self.spectrum = None
        self._taps, self._tapped = scenario.taps, None if scenario.delays is None else tapped(scenario, codebook)
        self._leakage = 0.0 if scenario.delays is None or scenario.on_grid else scenario.delays.leakage
        self._onsager_block = _onsager_block(self.scenario, self.full_onsager)
        self.modes = self._channel_modes()
        self.dampings = self._suited_dampings()
        for each in self.denoisers:
            if isinstance(each, Denoiser):
                each.check(scenario)
        if not self._all_denoisers("some_rows") and codebook.energy.ndim and not self.noise_for_each_row:
            warn(
                "the codewords differ widely in energy, and this denoiser takes one noise level for all rows; "
                "for best results scale the codewords to equal energy and move the factors into the gains"
            )
        self.prepare()
        self.to(codebook.device)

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
        leading, prior = y.shape[:-2], None if prior is None else self._checked_prior(prior, y)
        decoding = self._decoding(y, iterations, history, truth, prior)
        with full_precision(y):
            fast = self._in_low_precision(decoding)
            outcome = decoding.run() if fast is None else decoding.run_in_low_precision(fast)
        estimate = shaped(outcome.estimate, leading, self._taps)
        if not torch.compiler.is_compiling():
            estimate.rescued, estimate.steps = outcome.rescued.view(leading), outcome.steps.view(leading)
            for each in (estimate, *(estimate.history or ())):
                each.prior = prior
        if has_values(y):
            mismatch.flag(estimate, self._evidence(outcome, decoding.log_odds))
        if readable(y) and self._checks_answers:
            self.check_answer(estimate)
            if outcome.doubts.dead.any():
                self._warn_of_dead_antennas(decoding.y)
        return estimate

    def prepare(self) -> None:
        """What a subclass adds to the constructor, if it takes no further arguments."""

    def remedy(self) -> str:
        """A sentence for the warning that a slot diverged."""
        return "The likely cause is a short code, or users of very unequal strength; use EP (detector.kind=ep)."

    def classical_options(self, scenario: Scenario | None) -> dict[str, Any]:
        """The arguments of this detector's untrained form, on the true mean gains of `scenario` or of its own."""
        scenario = self.scenario if scenario is None else scenario.detach()
        first = self._denoiser_of(0)
        denoiser = first.untrained(scenario) if isinstance(first, Denoiser) else None
        if denoiser is None and not scenario.on_grid:
            denoiser = MatchedDenoiser(scenario)
        scenario = scenario.replace(gains=mean_gains(scenario))
        if denoiser is None and self.covariance_block(0):
            denoiser = BernoulliGaussian(scenario, full_covariance=True)
        codebook = self.codebook.frozen()
        return {
            "scenario": scenario,
            "codebook": codebook,
            "iterations": self.iterations,
            "denoiser": denoiser,
            "full_onsager": self.full_onsager,
            "damping": self.damping,
        }

    def denoiser_width(self) -> int:
        """See `Traits.width`."""
        return traits_of(self._denoiser_of(0)).width

    def slot_bytes(self) -> int:
        """That of every detector, and the denoiser's intermediates."""
        return working_bytes(self.scenario, self.codebook, self.denoiser_width())

    def needs_graph(self, y: Tensor) -> bool:
        """Whether decoding y must keep a graph for gradients."""
        tensors = chain([y], self.parameters(), self.buffers())
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)

    def decode(
        self,
        y: Array,
        *,
        threshold: Array | None = None,
        truth: Tensor | None = None,
        depth: int | None = None,
        history: bool = False,
    ) -> Estimate:
        """See `Detector.decode`."""
        y, options = as_tensor("y", y), {"iterations": depth, "truth": truth, "history": history}
        known = {name: value for name, value in options.items() if takes(self.forward, name)}  # a subclass's own
        return self.require_estimate(self(y, **known), y)

    def check_answer(self, estimate: Estimate) -> None:
        """Raise if not even the first iteration was finite, and warn once if a slot diverged or was mismatched."""
        if estimate.diverged is None:
            return super().check_answer(estimate)
        if not estimate.diverged.any():
            return self._warn_of_mismatch(estimate)
        if not estimate.x.isfinite().all() or estimate.llr.isnan().any():
            raise TorchuraError(
                f"the first iteration is not finite: y holds NaN, {type(self._denoiser_of(0)).__name__} returned "
                "NaN or infinity, or a weight of the detector is not finite"
            )
        self._warn_once(
            "diverged",
            f"{type(self).__name__} diverged on a slot, which keeps the best answer that was found and is flagged in "
            f"estimate.diverged. {self.remedy()} This detector will not warn again.",
        )
        return self._warn_of_mismatch(estimate)

    def _evidence(self, outcome: Outcome, log_odds: Tensor | None) -> mismatch.Evidence:
        if not (self._learns_noise and self._all_denoisers("takes_prior")):  # its LLRs may mean anything
            return mismatch.examine(self.scenario, self.codebook.energy, outcome.y)
        estimate, trusted = outcome.estimate, outcome.settled & ~outcome.troubled
        evidence = mismatch.examine(
            self.scenario, self.codebook.energy, outcome.y, estimate, outcome.residual, trusted, log_odds
        )
        return evidence._replace(stranger=outcome.doubts.stranger, noise=outcome.doubts.noise.where(trusted, 1))

    def _warn_of_dead_antennas(self, y: Tensor) -> None:
        """Losing a whole radio unit, or a few antennas, is routine. A broken array everywhere is worth a word."""
        dead = dead_antennas(y).unflatten(-1, (self.scenario.radio_units, self.scenario.antennas))
        if (2 * dead.sum(-1) >= self.scenario.antennas).all(-1).any():
            self._warn_once(
                "dead",
                "half or more of every radio unit's antennas deliver zeros in a slot. They are left out, so expect "
                "more errors than the scenario's thresholds and theory allow for; check the ports",
            )

    def _derive(self) -> None:
        if self.modes is not None:
            self.modes = cast(ChannelModes, self._channel_modes()).to(self.modes.vectors)
        if self.spectrum is not None:
            self.spectrum.follow(self.operator())

    def _suited_dampings(self) -> tuple[float, ...]:
        """Where a built-in algorithm knows better than its `dampings`, for this scenario."""
        return self.dampings

    def _channel_modes(self) -> ChannelModes | None:
        block = self.covariance_block(0)
        shrinks = self.shrink_covariance and block and self.scenario.length < SYMBOLS_FOR_EACH_ANTENNA * block
        return ChannelModes(self.scenario, self._denoiser_of(0)) if shrinks else None

    def _checked_prior(self, prior: Array, y: Tensor) -> Tensor:
        if not self._all_denoisers("takes_prior"):
            name = next(type(uncompiled(each)).__name__ for each in self.denoisers if not traits_of(each).takes_prior)
            raise TorchuraError(
                f"{name} cannot take a prior; make it a Denoiser with traits = Traits(takes_prior=True), and give "
                "its forward the argument log_odds"
            )
        return checked_prior(prior, (*y.shape[:-2], self.codebook.size)).to(y.device)

    def _decoding(
        self, y: Tensor, iterations: int | None, history: bool, truth: Tensor | None, prior: Tensor | None
    ) -> Decoding:
        """The checked arguments of `forward`, with one axis of slots."""
        depth = self.iterations if iterations is None else whole("iterations", iterations)
        if depth > self.iterations:
            raise TorchuraError(f"iterations is {depth}, but the detector has {self.iterations} layers")
        if truth is not None:
            if truth.shape != (shape := (*y.shape[:-2], self.codebook.size, self._columns)):
                raise TorchuraError(f"truth must have shape {list(shape)}, got {list(truth.shape)}")
            truth = truth.to(y.device).reshape(-1, self.operator().size, y.shape[-1])
        log_odds = None if prior is None else log_odds_of(prior).to(real_dtype(y)).reshape(-1, self.codebook.size)
        inference = not self.needs_graph(y) and (log_odds is None or not log_odds.requires_grad)
        slots = y.reshape(-1, *y.shape[-2:])
        if has_values(y):
            if not self.codebook.knows_energy and self.codebook.is_learned:
                self.codebook.measure_energy()
            if not self._probed:
                self._probe_denoisers(slots[:1])
        return Decoding(self, self.operator(), slots, log_odds, truth, depth, history, inference)

    def _in_low_precision(self, decoding: Decoding) -> Codebook | None:
        y = decoding.y
        if not (self.low_precision and decoding.inference and has_values(y)):
            return None
        fast = decoding.operator.in_low_precision() if real_dtype(y) == torch.float32 else None
        if fast is None:
            self._warn_once(
                "low_precision",
                "low_precision needs a stored codebook, signals in single precision and a device that multiplies "
                f"bfloat16. With {type(self.codebook).__name__} and {y.dtype} on this {y.device.type}, "
                "full precision is used.",
            )
        return fast

    @torch.no_grad()
    def _probe_denoisers(self, y: Tensor) -> None:
        # The library's own are held to the contract by its tests.
        plain = map(uncompiled, self.denoisers)
        for denoiser in {type(each): each for each in plain if not each.__module__.startswith("torchura.")}.values():
            with full_precision(y):
                problem = Decoding(self, self.operator(), y).problem()
                r = problem.s.adjoint(problem.y).reshape(self.codebook.size, -1)
                c = unit_power(problem.y, self.scenario.antennas) + problem.floor
                probe(denoiser, r, c[0].tile(self._taps), per_row=self.noise_for_each_row)
        self._probed = True


def _default_denoiser(scenario: Scenario) -> Denoiser:
    return BernoulliGaussian(scenario) if scenario.on_grid else MatchedDenoiser(scenario)


def _onsager_block(scenario: Scenario, full: bool | None) -> int | None:
    if full is None and is_correlated(scenario):
        whole_matrix = suits_full_matrices(scenario) and scenario.delays is None
        return scenario.total_antennas if whole_matrix else scenario.antennas
    return scenario.total_antennas if full else None
