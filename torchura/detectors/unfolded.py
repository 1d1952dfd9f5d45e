"""A detector that is a plain stack of modules."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchura._core.checks import Array
from torchura._core.errors import TorchuraError, warn
from torchura._core.planes import to_planes, total_energy
from torchura._core.signatures import accepts
from torchura._core.tensors import full_precision, has_values, readable, real_dtype, without_tracking
from torchura.denoisers.contract import uncompiled
from torchura.detectors.detector import Detector
from torchura.detectors.estimate import Estimate, log_odds_of
from torchura.detectors.evolution import StateEvolution
from torchura.detectors.layered import Layered, probe_denoisers, tracked_estimate
from torchura.detectors.layers.amp import AMPLayer
from torchura.detectors.layers.base import Call, IterationLayer, Stamp, classical_denoiser, observe_slots, prior_for
from torchura.detectors.layers.covariance import covariance_block_of
from torchura.detectors.layers.ep import row_noise_bytes
from torchura.detectors.layers.observation import Observation, Powers
from torchura.detectors.layers.state import Iterate, LayerState, fitted, state_of
from torchura.detectors.layers.theory import LayerFacts, state_evolution_of, with_spectrum
from torchura.detectors.layers.vamp import VAMPLayer
from torchura.detectors.safeguards.stepping import checkpointed
from torchura.detectors.safeguards.trouble import misfit_of
from torchura.system.channels.moments import mean_gains
from torchura.system.codebooks.codebook import Codebook
from torchura.system.codebooks.comparison import same_codebook
from torchura.system.codebooks.tapped import tapped
from torchura.system.scenario import Scenario, require_same_shape


class Unfolded(Layered):
    """A detector made of any sequence of modules, each of which maps y and a `LayerState` to the next state.

    It runs each module once, and its answer is the last state. No slot is decoded again: one whose answer does not
    fit y is only flagged in `Estimate.diverged`. A stack of `AMPLayer`s, or of `VAMPLayer`s, has the state evolution
    of `AMP` or `VAMP`.

    Args:
        scenario: The network that is assumed.
        codebook: S.
        layers: `AMPLayer`s, `VAMPLayer`s, `EPLayer`s and modules of your own, in any order. A module that is listed
            twice shares its weights. The first gets a state whose x is zero.
        checkpoint: Recompute each module in the backward pass, to save memory.

    Example:
        >>> scenario = ura.scenarios.wyner(length=64, codewords=32)
        >>> codebook = ura.GaussianCodebook(scenario)
        >>> layers = [ura.AMPLayer(scenario, codebook, learn_scalars=True) for _ in range(3)]
        >>> network = ura.Unfolded(scenario, codebook, [*layers, ura.EPLayer(scenario, codebook)])
        >>> y, x, active = ura.SlotDataset(scenario, codebook)[0]
        >>> network(y).active(scenario).equal(active)
        True
    """

    def __init__(
        self, scenario: Scenario, codebook: Codebook, layers: Iterable[nn.Module], *, checkpoint: bool = False
    ) -> None:
        super().__init__(scenario, codebook)
        self.layers = nn.ModuleList(_checked_modules(layers))
        self.checkpoint = bool(checkpoint)
        self._tapped = None if scenario.delays is None else tapped(scenario, codebook)
        for layer in self._our_layers():
            require_same_shape(scenario, layer.scenario, "the scenarios of the detector and its layer")
        for other in {layer.codebook for layer in self._our_layers()}:
            if not other.is_learned and not same_codebook(other, codebook):
                warn("a layer has other codewords than the detector, whose slots are sent with its own codebook")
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
            iterations: Run only the first so many modules.
            history: Also keep the `Estimate` after each module.
            truth: The true X [..., N, F], to get the `squared_error` after each module.
            prior: [..., N], each codeword's chance of being sent. The state carries it to every layer that is given
                no other.
        """
        y, depth = self.received(y), self._checked_depth(iterations)
        if truth is not None:
            truth = to_planes(self._checked_truth(truth, y)).contiguous()
        if prior is not None:
            prior = prior_for(self._distinct_denoisers(), prior, (*y.shape[:-2], self.codebook.size)).to(y.device)
        if has_values(y):
            self._follow_learned_codebook()
            self._probe_once(y)
        log_odds = None if prior is None else log_odds_of(prior).to(real_dtype(y))
        inference = not self.needs_graph(y) and (prior is None or not prior.requires_grad)
        is_private = inference and self._runs_only_our_code(y)
        with without_tracking(is_private):
            iterates, errors, diverged = self._run(y, depth, log_odds, truth, history)

        numbers = range(depth + 1 - len(iterates), depth + 1)
        estimates = [_estimate(each, number) for each, number in zip(iterates, numbers, strict=True)]
        estimate = Estimate(*estimates[-1][:5], diverged, tuple(estimates) if history else None, errors)
        if is_private:
            estimate = tracked_estimate(estimate)
        if not torch.compiler.is_compiling():
            estimate.rescued, estimate.steps = torch.zeros_like(diverged), estimates[-1].iterations
            for each in (estimate, *(estimate.history or ())):
                each.prior = prior
        if readable(y) and self._checks_answers:
            self.check_answer(estimate)
        return estimate

    @property
    def depth(self) -> int:  # type: ignore[override]
        """The number of modules."""
        return len(self.layers)

    @property
    def denoisers(self) -> list[nn.Module]:
        """The denoiser of each of our layers, also of those inside your modules."""
        return [layer.denoiser for layer in self._our_layers()]

    @property
    def noise_for_each_row(self) -> bool:  # type: ignore[override]
        """Whether some layer gives each row a noise of its own, as EP's do."""
        return any(layer._noise_by_row for layer in self._our_layers())

    def assume(self, scenario: Scenario) -> None:
        """Tell the layers as well."""
        old = vars(self).get("scenario")
        super().assume(scenario)
        self._leakage = Powers.of(self.scenario).leakage
        if old is None:  # the constructor has no layers yet
            return
        for layer in self._our_layers():
            if layer.scenario.noise_var == old.noise_var:  # one with another noise level assumes that on purpose
                layer._assume(self.scenario)

    def state_evolution(self, truth: Scenario) -> StateEvolution | str:
        """That of `AMP` or `VAMP`, if all modules are layers of that one kind."""
        layers: list[Any] = [uncompiled(each) for each in self.layers]
        kinds = {_equations_of(each) for each in layers}
        if kinds not in ({AMPLayer}, {VAMPLayer}):
            return "only a stack of AMP layers, or one of VAMP layers, has a recursion"
        if not all(same_codebook(each.codebook, self.codebook) for each in layers):
            return "its layers have codebooks of their own"
        facts = [
            LayerFacts(
                each,
                each.denoiser,
                each.damping,
                covariance_block_of(each.denoiser, truth) or each._onsager_block,
                each._traffic_model,
            )
            for each in layers
        ]
        return _amp_evolution(layers, facts, truth) if kinds == {AMPLayer} else _vamp_evolution(layers, facts, truth)

    def untrained(self, scenario: Scenario | None = None) -> "Unfolded | None":
        """Our layers alone, with Bayes denoisers and nothing learned. None if it has none of them."""
        scenario = self.scenario if scenario is None else scenario.detach()
        assumed, codebook = scenario.replace(gains=mean_gains(scenario)), self.codebook.frozen()
        denoisers = {each: classical_denoiser(each, scenario) for each in self._distinct_denoisers()}
        layers = [each._untrained(assumed, codebook, denoisers[each.denoiser]) for each in self._our_layers()]
        return Unfolded(assumed, codebook, layers) if layers else None

    def check_answer(self, estimate: Estimate) -> None:
        """Raise if the answer holds NaN, and warn once if a slot diverged or was mismatched."""
        if estimate.diverged is None or not (estimate.diverged.any() | estimate.llr.isnan().any()):
            return self._warn_of_mismatch(estimate)
        remedy = "Give the layers a damping, such as 0.5; or use AMP, VAMP or EP, which decode such slots again."
        if not estimate.x.isfinite().all() or estimate.llr.isnan().any():
            raise TorchuraError(
                f"{type(self).__name__} returned NaN or infinity: a layer diverged, or a weight is not finite. "
                + remedy
            )
        self._warn_once(
            "diverged",
            f"{type(self).__name__} diverged on a slot, which is flagged in estimate.diverged. {remedy} This detector "
            "will not warn again.",
        )
        return self._warn_of_mismatch(estimate)

    def slot_bytes(self) -> int:
        """Bytes needed to decode one slot, including the denoisers."""
        return self._bytes

    def _derive(self) -> None:
        by_row = [layer.denoiser for layer in self._our_layers() if layer._noise_by_row]
        more = max((row_noise_bytes(self.scenario, self.codebook, each) for each in by_row), default=0)
        self._bytes = super().slot_bytes() + more  # kept, as every call asks

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._derive()
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "codebook" and "layers" in self._modules and "_is_replica" not in vars(self):
            raise TorchuraError("the layers would keep their codebook; use transfer(detector, scenario, codebook)")
        super().__setattr__(name, value)

    def _run(
        self, y: Tensor, depth: int, log_odds: Tensor | None, truth: Tensor | None, history: bool
    ) -> tuple[list[Iterate], Tensor | None, Tensor]:
        """The last iterate or the whole `history`, the squared errors, and which slots diverged."""
        observation = self._observed(y, log_odds)
        state = state_of(None, None, Call(observation, Stamp(self.codebook, y)))
        iterates, errors = [], []
        for t, module in enumerate(list(self.layers)[:depth], 1):
            state = self._next_state(module, y, state, observation)
            if history or t == depth:
                iterates.append(_iterate_in(state))
            if truth is not None:
                errors.append(total_energy(_iterate_in(state).x - truth).double())
        if iterates[-1].llr is None and depth == self.iterations:
            raise TorchuraError(
                "no module of this detector gives an llr; end with a layer, or use state.replace(llr=...)"
            )
        with full_precision(y):
            diverged = ~misfit_of(observation, iterates[-1].x, self.assumed_signal_power).plausible
        return iterates, torch.stack(errors) if errors else None, diverged

    def _our_layers(self) -> list[IterationLayer]:
        """In the order in which they are listed, with repeats."""
        return [layer for module in self.layers for layer in _layers_in(module)]

    def _applied_denoiser(self, t: int) -> nn.Module:
        """That of the last layer that has run when module t is done."""
        modules = list(self.layers)[: t + 1 if t >= 0 else None]
        return [self.denoisers[0], *(layer.denoiser for each in modules for layer in _layers_in(each))][-1]

    def _observed(self, y: Tensor, log_odds: Tensor | None) -> Observation:
        operator = self.codebook if self._tapped is None else self._tapped
        powers = Powers(self.assumed_noise_var, self.assumed_signal_power, self._leakage)
        with full_precision(y):
            return observe_slots(y, operator, self.scenario, powers, log_odds)

    def _probe_once(self, y: Tensor) -> None:
        if self._probed:
            return
        first = self._observed(y.detach().reshape(-1, *y.shape[-2:])[:1], None)
        for by_row in (False, True):
            denoisers = [layer.denoiser for layer in self._our_layers() if layer._noise_by_row == by_row]
            probe_denoisers(denoisers, first, by_row=by_row)
        self._probed = True

    def _next_state(self, module: nn.Module, y: Tensor, state: LayerState, observation: Observation) -> LayerState:
        if module.__dict__.get("_borrowed"):
            raise TorchuraError("a layer of another detector was added later; give it to the constructor of Unfolded")
        result = checkpointed(lambda: module(y, state)) if self.checkpoint else module(y, state)
        if not isinstance(result, LayerState):
            raise TorchuraError(
                f"{type(module).__name__} must return a LayerState, such as state.replace(x=...); "
                f"got {type(result).__name__}"
            )
        if result._call is not None and result._call.observation.signal is y:
            return result
        # A module has made a state of its own, which knows nothing of this call's prior.
        result = fitted(result, observation.y, (self.codebook.size, self._columns))
        return state_of(result._iterate, result._memory, state._call)


def _checked_modules(layers: Iterable[nn.Module]) -> list[nn.Module]:
    if not isinstance(layers, Iterable) or isinstance(layers, str):
        raise TorchuraError(f"layers must be a sequence of modules, got {type(layers).__name__}")
    modules = list(layers)
    if not modules:
        raise TorchuraError("layers is empty; a detector needs at least one")
    for index, each in enumerate(modules):
        if not isinstance(each, nn.Module):
            raise TorchuraError(f"layers[{index}] must be an instance of nn.Module, got {each!r:.60}")
        if not accepts(each.forward, 2):
            raise TorchuraError(
                f"layers[{index}] is a {type(each).__name__}, whose forward does not take (y, state); list the layers "
                "inside it one by one"
            )
    twins: dict[nn.Module, nn.Module] = {}
    return [_with_own_parts(each, twins) for each in modules]


def _with_own_parts(module: nn.Module, twins: dict[nn.Module, nn.Module]) -> nn.Module:
    """Another detector's layer only borrows its denoiser, which would be neither trained nor saved here."""
    if isinstance(module, IterationLayer):
        return twins.setdefault(module, module._owning())
    if not isinstance(module, Detector):
        for name, child in module._modules.items():
            module._modules[name] = None if child is None else _with_own_parts(child, twins)
    return module


def _layers_in(module: nn.Module) -> list[IterationLayer]:
    if isinstance(module, IterationLayer):
        return [module]
    if isinstance(module, Detector):  # a whole detector inside a module keeps its layers to itself
        return []
    return [layer for child in module._modules.values() if child is not None for layer in _layers_in(child)]


def _equations_of(module: nn.Module) -> type | None:
    """The kind of layer whose equations the module runs, unchanged."""
    for kind in (AMPLayer, VAMPLayer):
        methods = ("forward", "damp", "scale", "scaled")
        if isinstance(module, kind) and all(getattr(type(module), each) is getattr(kind, each) for each in methods):
            return kind
    return None


def _amp_evolution(layers: list[AMPLayer], facts: list[LayerFacts], truth: Scenario) -> StateEvolution | str:
    if any(each.learn_filter for each in layers):
        return "the detector has a learned filter"
    fixed = [each.effective_noise for each in layers if each.effective_noise is not None]
    if 0 < len(fixed) < len(layers):
        return "only some of its layers have a fixed effective_noise"
    evolution = state_evolution_of(facts, layers[0].codebook, truth, "amp")
    return (
        evolution if isinstance(evolution, str) or not fixed else replace(evolution, noise_schedule=torch.stack(fixed))
    )


def _vamp_evolution(layers: list[VAMPLayer], facts: list[LayerFacts], truth: Scenario) -> StateEvolution | str:
    first = layers[0]
    if any(each._powers.noise != first._powers.noise for each in layers):
        return "its layers assume different noise levels"
    evolution = state_evolution_of(facts, first.codebook, truth, "vamp")
    if isinstance(evolution, str):
        return evolution
    assert first.spectrum is not None
    return with_spectrum(evolution, first.spectrum, first._operator(), first.scenario)


def _iterate_in(state: LayerState) -> Iterate:
    iterate = state._so_far()
    assert iterate is not None
    return iterate


def _estimate(iterate: Iterate, number: int) -> Estimate:
    numbers = torch.full(iterate.x.shape[:-3], number, device=iterate.x.device)
    return Estimate(*iterate.estimate()[:4], numbers, torch.zeros_like(numbers, dtype=torch.bool))
