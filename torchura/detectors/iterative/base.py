"""The base of every detector that repeats one step."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import chain
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchura._core.blocks import diagonal_of, from_diagonal
from torchura._core.checks import Array, as_tensor, number, whole
from torchura._core.errors import TorchuraError, warn
from torchura._core.tensors import full_precision, has_values, pool_antennas, readable, real_dtype
from torchura.denoisers.bernoulli_gaussian import BernoulliGaussian, suits_full_matrices
from torchura.denoisers.calling import apply, apply_to_taps
from torchura.denoisers.contract import Denoised, Denoiser, Form, traits_of, uncompiled
from torchura.denoisers.matched.denoiser import MatchedDenoiser
from torchura.denoisers.probe import probe
from torchura.detectors.detector import Detector, working_bytes
from torchura.detectors.estimate import Estimate
from torchura.detectors.iterative import decoding, precision
from torchura.detectors.iterative import effective_noise as noise
from torchura.detectors.iterative.decoding import Algorithm, Receiver
from torchura.detectors.iterative.guard import Signs
from torchura.detectors.iterative.iterate import shaped
from torchura.detectors.iterative.layer import Layer, scalar_names, stack_denoisers
from torchura.detectors.iterative.products import Problem
from torchura.detectors.iterative.spectrum import Spectrum
from torchura.system.channels.moments import is_correlated, mean_gains
from torchura.system.codebooks.codebook import Codebook
from torchura.system.codebooks.tapped import tapped
from torchura.system.scenario import Scenario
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
    low_precision = False
    _probed = False
    _warnings: tuple[str, ...] = ()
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
        """[slots, F], a power that falls while a slot is healthy, from what `step` returned.

        By default it is the effective noise, or its geometric mean over the rows, and None if there is none.
        """
        c = estimate.effective_noise
        return c if c is None or c.ndim == 2 else c.detach().log().mean(-2).exp()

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
            estimate = self._decode(slots, truth, depth, history)
        estimate = shaped(estimate, leading, self._taps)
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
        self._warn_once(
            f"{type(self).__name__} diverged on a slot, which keeps the best answer that was found and is flagged in "
            f"estimate.diverged. {self.remedy()} This detector will not warn again."
        )
        return None

    def _decode(self, y: Tensor, truth: Tensor | None, depth: int, history: bool) -> Estimate:
        if not self.codebook.knows_energy and self.codebook.is_learned and has_values(y):
            self.operator().measure_energy()
        powers = self.assumed_noise_var, self.assumed_signal_power, self._leakage
        receiver = Receiver(self.operator(), self.spectrum, self.scenario.antennas, *powers)
        if not self._probed and has_values(y):
            self._probe_denoisers(receiver, y[:1])
        inference, classical, takes_rows = not self.needs_graph(y), len(self.layer(0).offsets) == 0, self._takes_rows()
        # Screening needs iterations that are all alike, and a denoiser that can take some rows alone.
        alike = classical and not isinstance(self.denoiser, nn.ModuleList)
        screens = alike and takes_rows and self._taps == 1 and self.onsager_block(0) == self.covariance_block(0)
        algorithm = Algorithm(
            type(self).__name__,
            self.start,
            self.step,
            self.noise_level,
            depth,
            self.dampings[: None if self.rescue else 1] if self.damping is None else (self.damping,),
            self.tolerance,
            self.checkpoint,
            sparse=self.shortcuts and inference and readable(y),
            sparse_field=self.sparse_field if screens else None,
            takes_energy=takes_rows and self.spectrum is None,
            signs=Signs(growth=classical, misfit=classical and self.level_bounds_misfit),
        )
        if self.low_precision and inference and has_values(y):
            fast = receiver.operator.in_low_precision() if real_dtype(y) == torch.float32 else None
            if fast is not None:
                return precision.decode(fast, algorithm, receiver, y, truth, history)
            self._warn_once(
                "low_precision needs a stored codebook, signals in single precision and a device that multiplies "
                f"bfloat16. With {type(self.codebook).__name__} and {y.dtype} on this {y.device.type}, "
                "full precision is used."
            )
        return decoding.decode(algorithm, receiver, y, truth, history)

    @torch.no_grad()
    def _probe_denoisers(self, receiver: Receiver, y: Tensor) -> None:
        # The library's own are held to the contract by its tests.
        plain = map(uncompiled, self.denoisers)
        for denoiser in {
            type(each): each for each in plain if not type(each).__module__.startswith("torchura.")
        }.values():
            problem = receiver.pose(y)
            r = problem.s.adjoint(problem.y).reshape(self.codebook.size, -1)
            c = noise.unit_power(problem.y, receiver.antennas) + problem.floor
            probe(denoiser, r, c[0].tile(self._taps), per_row=self.noise_for_each_row)
        self._probed = True

    def _warn_once(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings = (*self._warnings, message)
            warn(message)

    def _denoiser_of(self, t: int) -> nn.Module:
        denoiser = self.denoiser
        return denoiser[t] if isinstance(denoiser, nn.ModuleList) else denoiser

    def _takes_rows(self) -> bool:
        return all(traits_of(each).some_rows for each in set(self.denoisers))


def _default_denoiser(scenario: Scenario) -> Denoiser:
    return BernoulliGaussian(scenario) if scenario.on_grid else MatchedDenoiser(scenario)


def _onsager_block(scenario: Scenario, full: bool | None) -> int | None:
    if full is None and is_correlated(scenario):
        whole_matrix = suits_full_matrices(scenario) and scenario.delays is None
        return scenario.total_antennas if whole_matrix else scenario.antennas
    return scenario.total_antennas if full else None
