"""What the layers share: their parts, and the way from y and a state to their equations."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchura._core.checks import Array, as_tensor, number
from torchura._core.errors import TorchuraError, warn
from torchura._core.parts import Part, is_only_forward
from torchura._core.tensors import full_precision, real_dtype
from torchura.denoisers import BernoulliGaussian, Denoiser, MatchedDenoiser
from torchura.denoisers.contract import traits_of, unable_to_take_prior
from torchura.detectors.detector import checked_signal, on_device
from torchura.detectors.estimate import checked_prior, log_odds_of
from torchura.detectors.layers.covariance import ChannelModes, channel_modes, covariance_block_of, onsager_block_for
from torchura.detectors.layers.denoising import Denoising
from torchura.detectors.layers.observation import Observation, Powers, observe, without_dead_antennas
from torchura.detectors.layers.operator import Operator
from torchura.detectors.layers.scalars import SCALARS, Layer, scalar_names
from torchura.detectors.layers.spectrum import Spectrum
from torchura.detectors.layers.state import Iterate, LayerState, fitted, state_of
from torchura.detectors.layers.traffic import TrafficOfSlots, traffic_model
from torchura.system.channels.moments import mean_gains
from torchura.system.codebooks.codebook import Codebook, require_fit
from torchura.system.codebooks.tapped import TappedCodebook, tapped
from torchura.system.scenario import Scenario
from torchura.system.traffic import Traffic


class Setting(NamedTuple):
    """What a layer's equations take beside the observation and the layer's scalars.

    Attributes:
        denoise: η.
        damping: The share of the old iterate that is kept.
        modes: What a noise covariance is shrunk to, if anything.
        fixed_noise: For AMP, [B], a c in place of the measured one.
        prior_variance: For EP, λg as [N·D, B].
        relax_damping: For EP, whether to damp less while a slot converges fast.
    """

    denoise: Denoising
    damping: float
    modes: ChannelModes | None = None
    fixed_noise: Tensor | None = None
    prior_variance: Tensor | None = None
    relax_damping: bool = False

    @property
    def follows_errors(self) -> bool:
        """Whether the directions of the noise come from the denoiser's errors; see `covariance.py`."""
        return self.denoise.follows_errors and self.modes is not None and self.fixed_noise is None


class Stamp:
    """Tells whether a tensor of a module, or a further one, has been replaced or edited since; or autograd switched."""

    def __init__(self, module: nn.Module, *further: Tensor) -> None:
        self._module = module
        self._tensors, self._marks = _marks(module, further)  # the tensors are held, so that no id is used again

    def holds_for(self, module: nn.Module, *further: Tensor) -> bool:
        return module is self._module and _marks(module, further)[1] == self._marks


def _marks(module: nn.Module, further: tuple[Tensor, ...]) -> tuple[list[Tensor], list[Any]]:
    if torch.compiler.is_compiling():
        return [], [torch.is_grad_enabled()]
    tensors = [each for each in (*further, *module._parameters.values(), *module._buffers.values()) if each is not None]
    marks = [(id(each), each.is_inference() or each._version, each.requires_grad) for each in tensors]
    return tensors, [torch.is_grad_enabled(), is_only_forward(module), *marks]


class Call(NamedTuple):
    """What has been prepared for the slots y. A state carries it on, so that the next layer need not do it again.

    Attributes:
        observation: Its `log_odds` are those of a whole `Unfolded`, and hold for every layer in it.
        stamp: Of the codebook and y, when that was made.
        denoise: The last layer's denoiser.
        denoiser_stamp: Of its weights, at that time.
        setting: From a detector, which has then prepared all that this one layer needs.
    """

    observation: Observation
    stamp: Stamp | None = None
    denoise: Denoising | None = None
    denoiser_stamp: Stamp | None = None
    setting: Setting | None = None

    def only_the_prior(self) -> "Call":
        """A call from which the next layer takes nothing but the `log_odds`."""
        return Call(self.observation)

    def holds_for(self, y: Tensor, scenario: Scenario, codebook: Codebook) -> bool:
        if self.stamp is None or self.observation.signal is not y or self.observation.scenario is not scenario:
            return False
        return self.stamp.holds_for(codebook, y)


class IterationLayer(Layer, Part, ABC):
    """One iteration, from y [..., L, F] and a `LayerState` to the next state. It never branches on a value.

    Args:
        scenario: The network that is assumed.
        codebook: S.
        denoiser: η. By default `BernoulliGaussian`, or `MatchedDenoiser` if there are delays between the samples.
            Layers that are given the same one share its weights.
        damping: The share of the old iterate that the layer keeps, in [0, 1).
        learn_scalars: Learn a "step", an "onsager_scale", a "noise_scale", a "damping", an "llr_scale" and an
            "llr_bias", or those listed. They start at the classical algorithm. The last two change the LLR, and with
            it the chance that a row is active; a denoiser that takes no prior keeps its estimate.
        full_onsager: Keep the whole F×F Jacobian in the Onsager term, or only its diagonal. By default the
            diagonal is used, unless the scenario's antennas are correlated.
        shrink_covariance: Shrink a noise covariance if there are too few symbols to measure it whole.
        traffic: A `Traffic` to assume in place of the scenario's; or any module from LLRs [..., N] to prior log odds,
            which leaves each codeword's own LLR out. The LLR that is returned includes what the traffic says.

    Attributes:
        offsets: The learned scalars by name, each 0 in the classical algorithm. A factor is the exponential of its own.
    """

    _noise_by_row: ClassVar[bool] = False
    _borrowed: frozenset[str] = frozenset()  # in a detector's layer, the attributes that are the detector's
    _is_run_by_detector = False  # as opposed to a subclass's own `step`, which may keep what it likes on the layer
    scenario: Scenario
    _powers: Powers
    spectrum: Spectrum | None
    modes: ChannelModes | None

    def __init__(
        self,
        scenario: Scenario,
        codebook: Codebook,
        denoiser: nn.Module | None = None,
        damping: float = 0.0,
        learn_scalars: bool | Sequence[str] = False,
        *,
        full_onsager: bool | None = None,
        shrink_covariance: bool = True,
        traffic: Traffic | nn.Module | None = None,
    ) -> None:
        require_fit(scenario, codebook)
        names = scalar_names(learn_scalars, SCALARS)
        super().__init__(names)
        self.learn_scalars, self.damping = names, checked_damping(damping)
        self.full_onsager = None if full_onsager is None else bool(full_onsager)
        self.shrink_covariance = bool(shrink_covariance)
        self._assume(scenario.detach())
        self.codebook = codebook
        self.denoiser = default_denoiser(scenario) if denoiser is None else denoiser
        require_denoisers([self.denoiser], scenario, codebook, by_row=self._noise_by_row)
        self._tapped = None if scenario.delays is None else tapped(scenario, codebook)
        self._onsager_block = onsager_block_for(self.scenario, self.full_onsager)
        self.modes = self._channel_modes()
        self.spectrum = None
        self.traffic = traffic
        self._traffic_model = traffic_model(self.scenario, traffic, [self.denoiser])
        self._prepare()
        self.to(codebook.device)

    def forward(self, y: Array, state: LayerState | None = None, *, prior: Array | None = None) -> LayerState:
        """The next state for the slots y.

        Args:
            y: [..., L, F].
            state: From a layer of any kind, or a guess. Without one, the layer starts from nothing.
            prior: [..., N], each codeword's chance of being sent, in place of the scenario's activity. It holds for
                this layer alone.
        """
        if state is None:
            state = LayerState()
        elif not isinstance(state, LayerState):
            raise TorchuraError(f"state must be a LayerState, got {type(state).__name__}; a guess is LayerState(x=...)")
        call = state._call
        # A detector has checked y and prepared everything, and may have cut the problem down.
        if call is not None and call.setting is not None and call.observation.signal is y and prior is None:
            iterate, memory = self._advance(call.observation, call.setting, state._iterate, state._memory)
            return state_of(iterate, memory)

        y = as_tensor("y", y)
        with full_precision(y):
            call = self._call_for(y, call)
            observation, s = call.observation, call.observation.s
            state = fitted(state, observation.y, (s.size // s.taps, s.taps * y.shape[-1]))
            if prior is not None:
                prior = prior_for([self.denoiser], prior, (*y.shape[:-2], s.size // s.taps))
                observation = observation._replace(log_odds=log_odds_of(prior).to(observation.y))
            if self._traffic_model is not None:
                observation = observation._replace(traffic=TrafficOfSlots(self._traffic_model))
            assert call.denoise is not None
            iterate, memory = self._advance(observation, self._setting(call.denoise), state._iterate, state._memory)
        return state_of(iterate, memory, call)

    def extra_repr(self) -> str:
        options = [f"damping={self.damping:g}"]
        if self.learn_scalars:
            options.append(f"learn_scalars={self.learn_scalars}")
        return ", ".join(options)

    def __repr__(self) -> str:
        # The codebook would be repeated in every layer, and the scalars are named among the options.
        denoiser = "" if self._borrowed else f"denoiser={self.denoiser!r}, "
        return f"{type(self).__name__}({denoiser}{self.extra_repr()})"

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._borrowed:
            if self._is_run_by_detector:
                warn(f"this layer's detector goes on using its own {name}; set it there, or stack layers with Unfolded")
            self._borrowed = self._borrowed - {name}
        elif name == "traffic" and hasattr(self, "_traffic_model"):
            raise TorchuraError("a layer's traffic is set when it is built; build a new layer")
        elif name in ("codebook", "scenario") and "codebook" in self._modules and "_is_replica" not in vars(self):
            raise TorchuraError(f"a layer has prepared much for its {name}; build a new layer, or use transfer")
        super().__setattr__(name, value)

    @abstractmethod
    def _advance(
        self, observation: Observation, setting: Setting, last: Iterate | None, memory: Any
    ) -> tuple[Iterate, Any]:
        """The equations: from the `last` iterate and the `memory` of any kind of layer, to this layer's."""

    def _prepare(self) -> None:
        """What a kind of layer adds to the constructor."""

    def _completed(self, observation: Observation) -> Observation:
        """With all that this kind of layer needs of the codebook."""
        if self.spectrum is None or observation.basis is not None:
            return observation
        return observation._replace(basis=self.spectrum.on_planes(observation.s.codebook, observation.s.precision))

    def _setting(self, denoise: Denoising) -> Setting:
        return Setting(denoise, self.damping, self.modes)

    def _operator(self) -> Codebook:
        return self.codebook if self._tapped is None else self._tapped

    def _call_for(self, y: Tensor, last: Call | None) -> Call:
        """The `last` call, as far as it still holds."""
        denoiser = self.denoiser
        if last is None or not last.holds_for(y, self.scenario, self.codebook):
            log_odds = None if last is None else last.observation.log_odds
            observation = observe_slots(y, self._operator(), self.scenario, self._powers, log_odds)
            last = Call(observation, Stamp(self.codebook, y))
        observation = self._completed(last.observation)

        covariance_block = covariance_block_of(denoiser, self.scenario)
        form = (covariance_block, covariance_block or self._onsager_block, self._noise_by_row)
        denoise, stamp = last.denoise, last.denoiser_stamp
        if denoise is None or stamp is None or denoise.form != form or not stamp.holds_for(denoiser):
            denoise, stamp = Denoising(denoiser, observation, *form), Stamp(denoiser)
        return Call(observation, last.stamp, denoise, stamp)

    def _assume(self, scenario: Scenario) -> None:
        vars(self).update(scenario=scenario, _powers=Powers.of(scenario))

    def _derive(self) -> None:
        if self._borrowed:
            return
        if self.modes is not None:
            modes = self._channel_modes()
            self.modes = None if modes is None else modes.to(self.modes.vectors)
        if self.spectrum is not None:
            self.spectrum.follow(self._operator())

    def _channel_modes(self) -> ChannelModes | None:
        if not self.shrink_covariance or self._noise_by_row:
            return None
        return channel_modes(self.scenario, self.denoiser, covariance_block_of(self.denoiser, self.scenario))

    def _untrained(self, scenario: Scenario, codebook: Codebook, denoiser: nn.Module | None) -> "IterationLayer":
        """The classical layer of this kind, which is one of ours."""
        kind = next(each for each in type(self).__mro__ if each.__module__.startswith("torchura."))
        return kind(scenario, codebook, denoiser, self.damping, full_onsager=self.full_onsager)

    @classmethod
    def _take_over(cls, scalars: Layer) -> None:
        """Turn a detector's `scalars` into a layer of this kind, in place. The detector must `_lend` it the rest."""
        scalars.__class__ = cls
        vars(scalars)["_borrowed"] = frozenset(["_is_run_by_detector"])

    def _lend(self, parts: dict[str, Any]) -> None:
        """Take these attributes from a detector. They stay its own, so a module among them is no submodule here."""
        parts = parts | {"learn_scalars": tuple(name for name in SCALARS if name in self._learned)}
        own = {*vars(self), *self._parameters, *self._buffers, *self._modules} - self._borrowed  # set by a user
        lent = {name: value for name, value in parts.items() if name not in own}
        vars(self).update(lent, _borrowed=frozenset(lent))

    def _owning(self) -> Self:
        """The same layer with the same weights and hooks, in which what is borrowed counts as its own."""
        if not self._borrowed:
            return self
        twin = copy.copy(self)
        twin._modules, twin._buffers = dict(self._modules), dict(self._buffers)
        parts = {name: vars(twin).pop(name) for name in sorted(self._borrowed)}
        del twin._borrowed, parts["_is_run_by_detector"]
        for name, value in parts.items():
            if isinstance(value, Tensor):
                twin.register_buffer(name, value, persistent=name == "effective_noise")
            elif isinstance(value, nn.Module):
                twin.add_module(name, value)
            else:
                vars(twin)[name] = value
        return twin

    def _as_stored(self) -> Layer:
        """What files hold of it. Of a detector's layer that is the scalars, since the detector lends it the rest."""
        if not self._borrowed:
            return self
        scalars = Layer.__new__(Layer)
        left_out = {*self._borrowed, "_borrowed"}
        vars(scalars).update({name: value for name, value in vars(self).items() if name not in left_out})
        return scalars


def observe_slots(
    y: Tensor, operator: Codebook, scenario: Scenario, powers: Powers, log_odds: Tensor | None = None
) -> Observation:
    """Check y, and observe it without looking at a value."""
    checked = on_device(checked_signal(scenario, y, powers.signal + powers.noise), operator.device)
    s = Operator(operator, operator.taps if isinstance(operator, TappedCodebook) else 1, real_dtype(checked))
    observation = observe(checked, s, scenario, powers, log_odds)._replace(signal=y)
    # Without noise, a silent antenna may only mean that nobody is near it.
    return without_dead_antennas(observation) if powers.noise > 0 else observation


def checked_damping(damping: float) -> float:
    share = number("damping", damping, 0, 1)
    if share == 1:
        raise TorchuraError("damping must lie in [0, 1): at 1 no iterate would ever change")
    return share


def default_denoiser(scenario: Scenario) -> Denoiser:
    return BernoulliGaussian(scenario) if scenario.on_grid else MatchedDenoiser(scenario)


def classical_denoiser(trained: nn.Module, scenario: Scenario) -> nn.Module | None:
    """The untrained form of a denoiser on the true mean gains. None stands for the default on those gains."""
    own = trained.untrained(scenario) if isinstance(trained, Denoiser) else None
    if own is not None:
        return own
    if not scenario.on_grid:
        return MatchedDenoiser(scenario)
    if covariance_block_of(trained, scenario):
        return BernoulliGaussian(scenario.replace(gains=mean_gains(scenario)), full_covariance=True)
    return None


def require_denoisers(denoisers: Sequence[Any], scenario: Scenario, codebook: Codebook, *, by_row: bool) -> None:
    """Refuse those that cannot serve the scenario, and warn if they cannot serve the codebook well."""
    for each in denoisers:
        if not isinstance(each, nn.Module):
            raise TorchuraError(f"a denoiser must be an instance of nn.Module, got {each!r}")
        if isinstance(each, Denoiser):
            each.check(scenario)
    if codebook.energy.ndim and not by_row and not all(traits_of(each).some_rows for each in denoisers):
        warn(
            "the codewords differ widely in energy, and this denoiser takes one noise level for all rows; "
            "for best results scale the codewords to equal energy and move the factors into the gains"
        )


def prior_for(denoisers: Iterable[nn.Module], prior: Array, shape: tuple[int, ...]) -> Tensor:
    """The checked `prior` in this `shape`, [..., N], if all the denoisers take one."""
    if name := unable_to_take_prior(denoisers):
        raise TorchuraError(
            f"{name} cannot take a prior; make it a Denoiser with "
            "traits = Traits(takes_prior=True), and give its forward the argument log_odds"
        )
    return checked_prior(prior, shape)


def require_memory_fits(remembered: Tensor, length: int) -> None:
    """Refuse a state whose memory has another number of symbols."""
    if remembered.shape[-1] != length:
        raise TorchuraError(
            "the state does not fit y: it comes from slots of another length; start from LayerState(x=state.x)"
        )
