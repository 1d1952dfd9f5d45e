"""The base of every detector that repeats one step."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as recomputed

from torchura._core.blocks import diagonal_of, from_diagonal
from torchura._core.checks import Array, as_tensor, number, whole
from torchura._core.errors import TorchuraError, warn
from torchura._core.tensors import full_precision, has_values, pool_antennas, readable, real_dtype
from torchura.denoisers.bernoulli_gaussian import BernoulliGaussian, suits_full_matrices
from torchura.denoisers.contract import Denoised, Denoiser, Form, traits_of, uncompiled
from torchura.denoisers.matched import MatchedDenoiser
from torchura.denoisers.onsager import apply, apply_to_taps
from torchura.denoisers.probe import probe
from torchura.detectors import guard, loop, noise
from torchura.detectors.detector import Detector, working_bytes
from torchura.detectors.estimate import Estimate
from torchura.detectors.iterate import Iterate, combine
from torchura.detectors.layer import Layer, scalar_names, stack_denoisers
from torchura.detectors.products import Problem, Products
from torchura.detectors.record import Record
from torchura.detectors.screening import Screening
from torchura.detectors.spectrum import Spectrum
from torchura.detectors.stopping import Stopping
from torchura.system.codebook import Codebook
from torchura.system.moments import is_correlated, mean_gains
from torchura.system.scenario import Scenario
from torchura.system.taps import tapped
from torchura.system.users import Users


class IterativeDetector(Detector, ABC):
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
            rows and the step can go on without those. Naming it allows screening.
        noise_for_each_row: Whether the step gives `denoise` a noise variance for each row.
        level_bounds_misfit: Whether Y − S X̂ is no stronger than the `noise_level` in a healthy slot.
    """

    default_iterations = 10
    dampings: tuple[float, ...] = (0.0,)
    sparse_field: str | None = None
    noise_for_each_row = False
    level_bounds_misfit = False
    spectrum: Spectrum | None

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
        self._warned = self._probed = False
        block = self.onsager_block(0)
        few_symbols = block is not None and scenario.length < noise.SYMBOLS_FOR_EACH_ANTENNA * block
        shrinks = self.shrink_covariance and few_symbols and self.covariance_block(0) is not None
        self.modes = noise.ChannelModes(self.scenario, self._denoiser_of(0)) if shrinks else None
        for each in self.denoisers:
            if isinstance(each, Denoiser):
                each.check(scenario)
        if not self._takes_rows() and codebook.energy.ndim and not self.noise_for_each_row:
            warn(
                "the codewords differ widely in energy, and this denoiser takes one noise level for all rows; "
                "for best results scale the codewords to equal energy and move the factors into the gains"
            )
        self.prepare()
        self.to(codebook.device)

    @abstractmethod
    def start(self, problem: Problem) -> Any:
        """The first state: a tensor, or a (named) tuple of tensors, each with the slots along its first axis."""

    @abstractmethod
    def step(self, t: int, problem: Problem, state: Any) -> tuple[Estimate, Any]:
        """Iteration t, counted from 0: the `Estimate` so far, of which x and llr are enough, and the next state."""

    def prepare(self) -> None:
        """What a subclass adds to the constructor, if it takes no further arguments."""

    def noise_level(self, estimate: Estimate, state: Any) -> Tensor | None:
        """[slots, F], a power that falls while a slot is healthy, from what `step` returned. None if there is none."""
        return (
            estimate.effective_noise
            if estimate.effective_noise is not None and estimate.effective_noise.ndim == 2
            else None
        )

    def remedy(self) -> str:
        """A sentence for the warning that a slot diverged."""
        return "The likely cause is a short code, or users of very unequal strength; use EP (detector.kind=ep)."

    @property
    def iterations(self) -> int:
        """T, the number of layers."""
        return len(self.layers)

    @property
    def denoisers(self) -> list[nn.Module]:
        """The denoiser of each of the T layers."""
        return list(self.denoiser) if isinstance(self.denoiser, nn.ModuleList) else [self.denoiser] * self.iterations

    def layer(self, t: int) -> Layer:
        """The learned scalars of layer t."""
        return cast(Layer, self.layers[t])

    def operator(self) -> Codebook:
        """The linear map that the steps invert. With delays it has a column for each codeword and tap."""
        return self.codebook if self._tapped is None else self._tapped

    def users(self, estimate: Estimate) -> Users | None:
        """As the last layer's denoiser tells them; see `MatchedDenoiser`."""
        denoiser, r, c = self._denoiser_of(-1), estimate.r, estimate.effective_noise
        if not isinstance(denoiser, Denoiser) or r is None or c is None:
            return None
        return denoiser.users(r, c if c.ndim == r.ndim else c.tile(self._taps))

    def denoise(self, t: int, problem: Problem, r: Tensor, c: Tensor, *, block: int | None = None) -> Denoised:
        """Layer t's denoiser on r [slots, N, F], always with its Jacobian.

        The noise c is a variance [slots, F], one for each row [slots, N, F], or a covariance in blocks
        [slots, F/K, K, K]. The Jacobian is summed over the rows unless each has its own noise. It is diagonal,
        or in blocks of size `block`, which must be `onsager_block(t)`.
        """
        denoiser, taps, energy = self._denoiser_of(t), self._taps, problem.s.energy
        c = self._noise_for(t, c, r)
        form: Form = "antenna" if c.ndim == 2 else "row" if c.ndim == 3 else "covariance"
        if form == "covariance" and traits_of(denoiser).noise[0] == "blocks":
            form = "blocks"
        if taps > 1:
            return apply_to_taps(denoiser, r, c, taps, block, None if form == "row" else energy)
        if form == "row":
            return apply(denoiser, r, c, form)
        if form == "antenna":
            return apply(denoiser, r, c, form, block=block, rows=problem.s.rows, energy=energy)
        given = c if form == "blocks" else c[:, 0]
        mean, llr, jacobian = apply(denoiser, r, given, form, rows=problem.s.rows, energy=energy)
        assert jacobian is not None
        jacobian = jacobian.view(c.shape)
        return Denoised(mean, llr, diagonal_of(jacobian) if block is None else jacobian)

    def _noise_for(self, t: int, c: Tensor, r: Tensor) -> Tensor:
        """A covariance for a denoiser that takes one, and a variance for any other."""
        size = self.covariance_block(t)
        if size is None:
            return pool_antennas(diagonal_of(c), self.scenario.antennas) if c.ndim == 4 else c
        return from_diagonal(c, size).to(r.dtype) if c.ndim == 2 else c

    def covariance_block(self, t: int) -> int | None:
        """The size of the blocks in which layer t's denoiser takes a noise covariance. None if it takes a variance."""
        forms = traits_of(self._denoiser_of(t)).noise
        if forms[0] == "blocks":
            return self.scenario.antennas
        return self.scenario.total_antennas if "covariance" in forms else None

    def onsager_block(self, t: int) -> int | None:
        """The size of the Jacobian's blocks that layer t should use. None stands for the diagonal."""
        return self.covariance_block(t) or self._onsager_block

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
        y, known = as_tensor("y", y), inspect.signature(self.forward).parameters
        options = {"iterations": depth, "truth": truth, "history": history}
        if not any(each.kind is each.VAR_KEYWORD for each in known.values()):
            options = {name: value for name, value in options.items() if name in known}  # a subclass's own forward
        return self.require_estimate(self(y, **options), y)

    def forward(
        self,
        y: Array,
        *,
        iterations: int | None = None,
        history: bool = False,
        truth: Tensor | None = None,
    ) -> Estimate:
        """Decode y [..., L, F].

        Args:
            iterations: Run only the first so many layers.
            history: Also keep the `Estimate` after each iteration.
            truth: The true X [..., N, F], to get the `squared_error` of each iteration. It does not affect decoding.
        """
        depth = self.iterations if iterations is None else whole("iterations", iterations)
        if depth > self.iterations:
            raise TorchuraError(f"iterations is {depth}, but the detector has {self.iterations} layers")
        y = self.received(y)
        leading, shape = y.shape[:-2], (self.codebook.size, self._columns)
        if truth is not None:
            if truth.shape != (*leading, *shape):
                raise TorchuraError(f"truth must have shape {[*leading, *shape]}, got {list(truth.shape)}")
            truth = truth.to(y.device).reshape(-1, self.operator().size, y.shape[-1])
        slots = y.reshape(-1, *y.shape[-2:])
        with full_precision(y):
            self._probe_denoisers(slots)
            estimate = self._solve(slots, truth, depth, history, self.operator())
        rescued = estimate.rescued
        estimate = _shaped(estimate if self._taps == 1 else _taps_as_columns(estimate), leading)
        if rescued is not None:
            estimate.rescued = rescued.reshape(leading)
        if readable(y):
            self.check_answer(estimate)
        return estimate

    def check_answer(self, estimate: Estimate) -> None:
        """Raise if not even the first iteration was finite, and warn once if a slot diverged."""
        if estimate.diverged is None:
            return super().check_answer(estimate)
        if not estimate.diverged.any():
            return None
        if not estimate.x.isfinite().all() or estimate.llr.isnan().any():
            raise TorchuraError(
                f"the first iteration is not finite: y holds NaN, {type(self._denoiser_of(0)).__name__} returned "
                "NaN or infinity, or a weight of the detector is not finite"
            )
        if not self._warned:
            self._warned = True
            warn(
                f"{type(self).__name__} diverged on a slot, which keeps the best answer that was found and is "
                f"flagged in estimate.diverged. {self.remedy()} This detector will not warn again."
            )
        return None

    def _solve(self, y: Tensor, truth: Tensor | None, depth: int, history: bool, operator: Codebook) -> Estimate:
        """Decode y [slots, L, F] under guard, with this form of the operator."""
        dampings = self.dampings if self.damping is None else (self.damping,)
        return guard.decode(partial(self._attempt, operator, y, truth, depth, history), dampings, branch=has_values(y))

    def _attempt(
        self,
        operator: Codebook,
        y: Tensor,
        truth: Tensor | None,
        depth: int,
        history: bool,
        slots: Tensor | None,
        damping: float,
    ) -> guard.Attempt:
        """Decode these `slots` of y again, or all of them for the first time."""
        again = slots is not None
        if slots is not None:
            y, truth = y[slots], None if truth is None else truth[slots]
        stronger = again and self.damping is None and damping != self.dampings[0]
        problem = self._pose(operator, y, damping, exact_energy=stronger)
        # Damping shortens each step, so a layer takes as many more of them as it needs to get as far.
        step = partial(self._iterate, round((1 - self.dampings[0]) / (1 - damping)) if stronger else 1)
        best = again or not has_values(y)
        for field in (
            self.sparse_field if problem.s.sparse and not (history or best) and self._can_screen() else None,
            None,
        ):
            record = Record(depth, history=history, truth=truth, best=best)
            pieces = Stopping(self.tolerance, problem), Screening(field, problem), record
            if (last := loop.run(step, problem, self.start(problem), depth, *pieces)) is not None:
                break
        assert last is not None
        signal_energy = self._signal_level * y.shape[-2] * y.shape[-1]
        return guard.Attempt(problem, last, record, signal_energy, self._is_classical(), self.level_bounds_misfit)

    def _is_classical(self) -> bool:
        return not self.layer(0).offsets

    def _can_screen(self) -> bool:
        """Screening needs iterations that are all alike, and a denoiser that can take some rows alone."""
        alike = self._is_classical() and not isinstance(self.denoiser, nn.ModuleList)
        return alike and self._takes_rows() and self._taps == 1 and self.onsager_block(0) == self.covariance_block(0)

    def _pose(self, codebook: Codebook, y: Tensor, damping: float, exact_energy: bool) -> Problem:
        precision = real_dtype(y)
        if not self.codebook.knows_energy and codebook.is_learned and has_values(y):
            codebook.measure_energy()
        energy = codebook.energy
        mean = energy.mean().to(precision)
        y, noise_var, limits = y * mean.rsqrt(), self._noise_var / mean, torch.finfo(precision)
        # The second term gives a silent radio unit, or an empty slot, a scale.
        level = noise.unit_power(y.detach(), self.scenario.antennas) + limits.eps * (self._signal_level + noise_var)
        floor = (limits.eps**2 * level).clamp_min(limits.tiny)
        if exact_energy and self.spectrum is None and self._takes_rows():
            # Even the chance scatter of a short Gaussian codebook's energies is enough to make AMP oscillate.
            energy = codebook.energies().detach()
        products = Products(codebook, energy, floor, self.shortcuts and readable(y) and not self.needs_graph(y))
        basis = None if self.spectrum is None else self.spectrum(codebook, precision)
        return Problem(y, products, noise_var, floor + self._leakage * level, damping, basis)

    def _iterate(self, repeats: int, t: int, problem: Problem, state: Any) -> tuple[Iterate, Any]:
        for _ in range(repeats if t else 1):  # a step may take t = 0 to mean that the state is the first
            estimate, state = self._checked_step(t, problem, state)
        return Iterate(*estimate[:4], self.noise_level(estimate, state), t + 1), state

    def _checked_step(self, t: int, problem: Problem, state: Any) -> tuple[Estimate, Any]:
        if self.checkpoint and torch.is_grad_enabled():
            result = recomputed(self.step, t, problem, state, use_reentrant=False)
        else:
            result = self.step(t, problem, state)
        if not isinstance(result, tuple) or len(result) != 2 or not isinstance(result[0], Estimate):
            raise TorchuraError(f"{type(self).__name__}.step must return an Estimate and the next state")
        estimate, following = result
        if t == 0 and (
            estimate.x.shape != problem.zeros().shape or estimate.llr.shape != (len(problem.y), self.codebook.size)
        ):
            raise TorchuraError(
                f"{type(self).__name__}.step must return an Estimate with x {list(problem.zeros().shape)} and its "
                f"llr, got {list(estimate.x.shape)} and {list(estimate.llr.shape)}"
            )
        return estimate, following

    def _probe_denoisers(self, y: Tensor) -> None:
        if self._probed or not has_values(y):
            return
        # The library's own are held to the contract by its tests.
        plain = map(uncompiled, self.denoisers)
        others = {type(each): each for each in plain if not type(each).__module__.startswith("torchura.")}
        if others:
            with torch.no_grad():
                problem = self._pose(self.operator(), y[:1], 0.0, exact_energy=False)
                c = noise.unit_power(problem.y, self.scenario.antennas) + problem.floor
                r, c = problem.s.adjoint(problem.y).reshape(1, self.codebook.size, -1), c.tile(self._taps)
            for denoiser in others.values():
                probe(denoiser, r[0], c[0], per_row=self.noise_for_each_row)
        self._probed = True

    def _denoiser_of(self, t: int) -> nn.Module:
        denoiser = self.denoiser
        return denoiser[t] if isinstance(denoiser, nn.ModuleList) else denoiser

    def _takes_rows(self) -> bool:
        return all(traits_of(each).some_rows for each in set(self.denoisers))


def _default_denoiser(scenario: Scenario) -> Denoiser:
    return BernoulliGaussian(scenario) if scenario.on_grid else MatchedDenoiser(scenario)


def _onsager_block(scenario: Scenario, full: bool | None) -> int | None:
    if full is None and is_correlated(scenario):
        return (
            scenario.total_antennas if suits_full_matrices(scenario) and scenario.delays is None else scenario.antennas
        )
    return scenario.total_antennas if full else None


def _taps_as_columns(estimate: Estimate) -> Estimate:
    """From a row for each codeword and tap, which the steps work on, to a row for each codeword."""
    rows = (*estimate.llr.shape, -1)
    x, r, c = (
        each if each is None or each.ndim < 3 else each.reshape(rows)
        for each in (estimate.x, estimate.r, estimate.effective_noise)
    )
    history = estimate.history and tuple(map(_taps_as_columns, estimate.history))
    return estimate._replace(x=x, r=r, effective_noise=c, history=history)


def _shaped(estimate: Estimate, leading: torch.Size) -> Estimate:
    """From one axis of slots to the leading axes of y."""
    errors = estimate.squared_error
    # The products leave the batch axis in the middle of x.
    estimate = estimate._replace(x=estimate.x.contiguous(), squared_error=None)
    if len(leading) != 1:
        estimate = combine(lambda tensor: tensor.reshape((*leading, *tensor.shape[1:])), estimate)
    return estimate if errors is None else estimate._replace(squared_error=errors.mT.reshape(-1, *leading))
