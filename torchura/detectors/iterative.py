"""The loop around an iteration, which AMP, VAMP and separated AMP share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as recomputed

from torchura._core.checks import Array, number, whole
from torchura._core.errors import TorchuraError, warn
from torchura._core.tensors import full_precision, readable, real_dtype
from torchura.denoisers.base import LocationDenoiser, takes_rows
from torchura.denoisers.bernoulli_gaussian import BernoulliGaussian
from torchura.denoisers.contract import Denoised, wants_covariance
from torchura.denoisers.onsager import with_jacobian
from torchura.detectors.detector import Detector, working_bytes
from torchura.detectors.estimate import Estimate
from torchura.detectors.layer import Layer, scalar_names, stack_denoisers
from torchura.detectors.monitor import ErrorMeter, Iterate, Monitor, select
from torchura.detectors.products import Products
from torchura.detectors.spectrum import Eigenbasis, Spectrum
from torchura.system.channels import is_correlated
from torchura.system.codebook import Codebook
from torchura.system.scenario import Scenario, require_same_shape


class State(NamedTuple):
    """What one iteration hands to the next: an array like X, one like Y, and for VAMP a variance [..., 1, F]."""

    rows: Tensor
    symbols: Tensor
    variance: Tensor


class Problem(NamedTuple):
    """What stays the same through one decoding, scaled so that the codewords have unit energy."""

    y: Tensor
    noise_var: Tensor
    s: Products
    basis: Eigenbasis | None


class IterativeDetector(Detector, ABC):
    """A stack of layers that each filter the residual and denoise. `AMP` describes the arguments.

    Attributes:
        denoiser: The denoiser of all layers, or an `nn.ModuleList` with one for each.
        layers: The learned scalars of each layer.
    """

    _remedy: str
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
    ) -> None:
        super().__init__(scenario, codebook)
        self.denoiser, depth = stack_denoisers(
            BernoulliGaussian(scenario) if denoiser is None else denoiser, iterations, tied
        )
        self.learn_scalars = scalar_names(learn_scalars)
        self.layers = nn.ModuleList(Layer(self.learn_scalars) for _ in range(depth))
        self.tolerance = None if tolerance is None else number("tolerance", tolerance, 0)
        self.full_onsager = is_correlated(scenario.channel) if full_onsager is None else bool(full_onsager)
        self.checkpoint = bool(checkpoint)
        self.spectrum = None
        self._warned = False
        for each in self.denoisers:
            if isinstance(each, LocationDenoiser):
                require_same_shape(scenario, each.scenario, "the scenarios of the detector and its denoiser")
        if codebook.energy.ndim and not all(map(takes_rows, self.denoisers)):
            warn(
                "the codewords differ widely in energy, and this denoiser takes one noise level for all rows; "
                "for best results scale the codewords to equal energy and move the factors into the gains"
            )
        self._prepare()
        self.to(codebook.device)

    @property
    def iterations(self) -> int:
        """T, the number of layers."""
        return len(self.layers)

    @property
    def denoisers(self) -> list[nn.Module]:
        """The denoiser of each of the T layers."""
        return list(self.denoiser) if isinstance(self.denoiser, nn.ModuleList) else [self.denoiser] * self.iterations

    def _slot_bytes(self) -> int:
        first = self.denoisers[0]
        return working_bytes(self.scenario, self.codebook, getattr(first, "_row_width", 0))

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
        y = self._received(y)
        if truth is not None and truth.shape != (shape := (*y.shape[:-2], self.codebook.size, y.shape[-1])):
            raise TorchuraError(f"truth must have shape {list(shape)}, got {list(truth.shape)}")
        with full_precision(y):
            problem = self._pose(y)
            estimate = None
            if problem.s.sparse and not history and self._can_screen():
                estimate = self._run(problem, depth, history, truth, screen=True)
            if estimate is None:
                estimate = self._run(problem, depth, history, truth, screen=False)
        assert estimate is not None and estimate.diverged is not None
        if readable(y) and estimate.diverged.any():
            self._report_divergence(estimate)
        return estimate

    def _prepare(self) -> None:
        """What a subclass adds to the constructor."""

    @abstractmethod
    def _iterate(self, t: int, problem: Problem, state: State) -> tuple[Iterate, State]:
        """Iteration t, counted from 0."""

    def _layer(self, t: int) -> Layer:
        return cast(Layer, self.layers[t])

    def _denoise(self, t: int, r: Tensor, c: Tensor, rows: Tensor | None = None) -> Denoised:
        denoiser = self.denoisers[t]
        energy = self._relative_energy(rows)
        if takes_rows(denoiser) and (wants_covariance(denoiser) or not self.full_onsager):
            return denoiser(r, c, rows=rows, energy=energy)
        if takes_rows(denoiser) and isinstance(denoiser, BernoulliGaussian):
            return denoiser._in_blocks(r, c, energy, block=r.shape[-1], matrix=True)
        return with_jacobian(denoiser, r, c, full=self.full_onsager)

    def _couples_antennas(self, t: int) -> bool:
        """Whether the Jacobian of layer t is an F×F matrix, and not its diagonal."""
        return self.full_onsager or wants_covariance(self.denoisers[t])

    def _relative_energy(self, rows: Tensor | None = None) -> Tensor | None:
        energy = self.codebook.energy
        return (energy if rows is None else energy[rows]) / energy.mean() if energy.ndim else None

    def _pose(self, y: Tensor) -> Problem:
        energy = self.codebook.energy.mean().to(real_dtype(y))
        tensors = chain([y], self.parameters(), self.buffers())
        needs_graph = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        y, noise_var = y / energy.sqrt(), self._noise_var / energy
        # The second term gives a silent radio unit, or an empty slot, a scale.
        level = self._unit_power(y.detach()) + torch.finfo(energy.dtype).eps * (self._signal_level + noise_var)
        products = Products(self.codebook, level, sparse=readable(y) and not needs_graph)
        basis = None if self.spectrum is None else self.spectrum(self.codebook, energy.dtype)
        return Problem(y, noise_var, products, basis)

    def _can_screen(self) -> bool:
        """Screening needs iterations that are all alike, and a denoiser that can take some rows alone."""
        alike = not any(True for _ in self.layers.parameters())
        return alike and takes_rows(self.denoiser) and not self.full_onsager

    def _run(self, problem: Problem, depth: int, history: bool, truth: Tensor | None, screen: bool) -> Estimate | None:
        """Iterate until `depth`, or until every slot has settled.

        At high SNR one iteration rules out nearly every row. With `screen`, the following ones run on the other
        rows alone, at a small fraction of the cost. The last is then repeated on all rows, which gives every row
        its LLR, and shows whether one that was left out has come to matter. If so, the result is None.
        """
        y, whole_problem = problem.y, problem
        symbols = y.shape[-2] if problem.basis is None else self._carried_symbols(problem.basis)
        zero, leading, antennas = y.new_zeros(()), y.shape[:-2], y.shape[-1]
        sizes = [(*leading, rows, antennas) for rows in (self.codebook.size, symbols, 1)]
        state = State(zero.expand(sizes[0]), zero.expand(sizes[1]), zero.real.expand(sizes[2]))
        estimates, errors = [], []
        meter = None if truth is None else ErrorMeter(truth)

        for t in range(depth):
            if self.checkpoint and torch.is_grad_enabled():
                iterate, following = recomputed(self._iterate, t, problem, state, use_reentrant=False)
            else:
                iterate, following = self._iterate(t, problem, state)
            if t == 0:
                monitor = Monitor(iterate, self.tolerance, problem.s.floor, y.shape[-2])
            else:
                monitor.update(iterate)
            if history:
                estimates.append(monitor.estimate())
            if meter is not None:
                errors.append(meter(monitor.estimate().x, problem.s.rows))
            if t == depth - 1 or monitor.finished():
                break
            state = following if self.tolerance is None else select(monitor.settled, state, following)

            if screen and t < depth - 2 and (kept := problem.s.worth_keeping(state.rows)) is not None:
                problem = problem._replace(s=problem.s.restricted(kept))
                state = state._replace(rows=state.rows[..., kept, :])
                monitor.restrict(kept)

        estimate = monitor.estimate()
        if problem.s.rows is not None:
            last, _ = self._iterate(t, whole_problem, state._replace(rows=problem.s.expand(state.rows)))
            if monitor.diverged.any() or not whole_problem.s.harmless_without(last.x, problem.s.rows):
                return None
            estimate = estimate._replace(x=last.x, llr=last.llr, r=last.r)
        return estimate._replace(
            x=estimate.x.contiguous(),  # the products leave the batch axis in the middle
            history=tuple(_padded(estimates, depth)) if history else None,
            squared_error=torch.stack(_padded(errors, depth)) if errors else None,
        )

    def _carried_symbols(self, basis: Eigenbasis) -> int:
        """The rows of `State.symbols`."""
        return self.codebook.length

    def _report_divergence(self, estimate: Estimate) -> None:
        if not estimate.x.isfinite().all() or estimate.llr.isnan().any():
            raise TorchuraError(
                f"the first iteration is not finite: {type(self.denoisers[0]).__name__} returned NaN or infinity, "
                "or a weight of the detector is not finite"
            )
        if not self._warned:
            self._warned = True
            warn(
                f"{type(self).__name__} diverged on a slot, which keeps its best iterate and is flagged in "
                f"estimate.diverged. {self._remedy} This detector will not warn again."
            )


def numbered(t: int, denoised: Denoised, r: Tensor, effective_noise: Tensor, residual: Tensor) -> Iterate:
    count = torch.full(r.shape[:-2], t + 1, device=r.device)
    return Iterate(denoised.mean, denoised.llr, r, effective_noise, residual, count)


def _padded(items: list, length: int) -> list:
    """Slots that stopped early keep their last answer."""
    return items + items[-1:] * (length - len(items))
