"""The base of `AMP`, `VAMP` and `EP`: layers of one kind, with the safeguards around them."""

from abc import abstractmethod
from typing import Any, ClassVar, Self, cast

from torch import Tensor, nn

from torchura._core.errors import TorchuraError
from torchura._core.parts import is_only_forward
from torchura.denoisers.noise import Noise
from torchura.denoisers.on_planes import Recalibration
from torchura.detectors.estimate import Estimate
from torchura.detectors.iterative.base import IterativeDetector
from torchura.detectors.iterative.problem import Problem, observation_of, planes_to_rows, rows_to_planes
from torchura.detectors.layered import Layered
from torchura.detectors.layers.base import Call, IterationLayer, Setting
from torchura.detectors.layers.denoising import Denoising, OnComplex, Output
from torchura.detectors.layers.observation import Observation
from torchura.detectors.layers.scalars import Layer
from torchura.detectors.layers.state import Iterate, LayerState, state_of
from torchura.detectors.layers.theory import LayerFacts
from torchura.detectors.safeguards.answer import Answer
from torchura.detectors.safeguards.stepping import Steps, checkpointed

# If a subclass replaces one of these, its public `start` and `step` are what runs.
_PUBLIC_STEPS = ("start", "step", "denoise", "noise_level", "layer", "covariance_block", "onsager_block")
# If one of these is set, the layers must be told.
_LENT = frozenset(
    ("scenario", "codebook", "denoiser", "layers", "damping", "dampings", "modes", "noise_schedule", "traffic")
)


class GuardedLayers(IterativeDetector):
    """Its `layers` hold their scalars, and borrow the codebook, the denoiser and all else from the detector."""

    _layer_kind: ClassVar[type[IterationLayer]]
    _level_field: ClassVar[str | None] = None  # of the state, if that holds the `noise_level`
    _learns_noise = True

    def start(self, problem: Problem) -> Any:
        """The state before the first layer, as a named tuple of complex arrays."""
        observation = observation_of(problem)
        return self._public_state(self._first_memory(observation), observation.s.taps)

    def step(self, t: int, problem: Problem, state: Any) -> tuple[Estimate, Any]:
        """Layer t, on such a state."""
        observation, taps = observation_of(problem), self._taps
        memory = self._memory_of(state, observation)
        on_complex = self._own_denoise(t, problem) if self._replaces("denoise") else None
        setting = self._setting(t, self._denoising(t, observation, on_complex), problem.damping)
        result = _run_layer(self._own_layer(t), observation, setting, Iterate(memory[0]), memory)
        x, llr, r, _, row_noise, _ = iterate = cast(Iterate, result._iterate)
        c = iterate.effective_noise()
        if row_noise is not None and c is not None:
            c = c.view(c.shape[0], -1, problem.y.shape[-1])
        estimate = Estimate(
            planes_to_rows(x, taps), cast(Tensor, llr), None if r is None else planes_to_rows(r, taps), c
        )
        return estimate, self._public_state(result._memory, taps)

    def noise_level(self, estimate: Estimate, state: Any) -> Tensor | None:
        """The measured noise, whatever the denoiser was told. For EP, the geometric mean of the effective noise."""
        return super().noise_level(estimate, state) if self._level_field is None else getattr(state, self._level_field)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "layers" and isinstance(value, nn.ModuleList) and any(map(self._is_of_another_kind, value)):
            value = nn.ModuleList(
                cast(IterationLayer, each)._as_stored() for each in value
            )  # so that scalars are shared
        super().__setattr__(name, value)
        if name in _LENT and self._is_built:
            self._lend_to_layers()

    @abstractmethod
    def _first_memory(self, observation: Observation) -> Any:
        """The layers' memory before the first of them."""

    @abstractmethod
    def _public_state(self, memory: Any, taps: int) -> Any:
        """A layer's memory as the state that `step` takes and returns."""

    @abstractmethod
    def _memory_of(self, state: Any, observation: Observation) -> Any:
        """The way back."""

    def _level(self, state: LayerState, observation: Observation) -> Tensor | None:
        """`noise_level` from a layer's state, as [slots, F, 1, 1]."""
        return getattr(state._memory, str(self._level_field), None)

    def _setting(self, t: int, denoise: Denoising, damping: float) -> Setting:
        return Setting(denoise, damping, self.modes)

    def _lent(self, t: int) -> dict[str, Any]:
        """What layer t needs to be called alone. It then does what the first attempt does."""
        return {
            "scenario": self.scenario,
            "codebook": self.codebook,
            "denoiser": self._applied_denoiser(t),
            "damping": self.dampings[0] if self.damping is None else self.damping,
            "full_onsager": self.full_onsager,
            "shrink_covariance": self.shrink_covariance,
            "spectrum": self.spectrum,
            "modes": self.modes,
            "_is_run_by_detector": not self._has_own_steps(),
            "traffic": self.traffic,
            "_traffic_model": self._traffic_model,
            "_tapped": self._tapped,
            "_powers": self._powers(),
            "_onsager_block": self._onsager_block,
        }

    def _layer_facts(self) -> list[LayerFacts]:
        return [
            LayerFacts(
                self.layer(t), self._denoiser_of(t), self.damping or 0.0, self.onsager_block(t), self._traffic_model
            )
            for t in range(self.iterations)
        ]

    def _lend_to_layers(self) -> None:
        # A stored model holds the scalars alone.
        for scalars in self.layers:
            if type(scalars) is Layer:
                self._layer_kind._take_over(scalars)
        for t, (layer, _) in enumerate(zip(self.layers, self.denoisers, strict=False)):
            if isinstance(layer, IterationLayer) and layer._borrowed:
                layer._lend(self._lent(t))

    def _is_of_another_kind(self, layer: nn.Module) -> bool:
        return isinstance(layer, IterationLayer) and bool(layer._borrowed) and type(layer) is not self._layer_kind

    def _lends_to(self) -> list[nn.Module]:
        return list(self.layers)

    def _own_layer(self, t: int) -> IterationLayer:
        return self._checked_layer(self.layer(t))

    def _checked_layer(self, layer: nn.Module) -> IterationLayer:
        if type(layer) is not self._layer_kind or not layer._borrowed:
            raise TorchuraError(
                f"{type(self).__name__} runs only its own layers, and not another {type(layer).__name__}; "
                "make a detector of any modules with Unfolded"
            )
        return layer

    def _derive(self) -> None:
        super()._derive()
        self._lend_to_layers()

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._lend_to_layers()  # buffers have been replaced
        return self

    def _steps(self) -> Steps:
        return super()._steps() if self._has_own_steps() else _LayerSteps(self)

    def _has_like_layers(self) -> bool:
        is_tied = not isinstance(self.denoiser, nn.ModuleList) and self._buffers.get("noise_schedule") is None
        return is_tied and not self.layer(0)._learned and not self._has_own_steps()

    def _has_own_steps(self) -> bool:
        return any(map(self._replaces, _PUBLIC_STEPS))

    def _runs_only_our_code(self, y: Tensor) -> bool:
        return not self._has_own_steps() and Layered._runs_only_our_code(self, y)

    def _replaces(self, method: str) -> bool:
        return method in self.__dict__ or getattr(type(self), method) is not getattr(GuardedLayers, method)

    def _is_unwatched(self) -> bool:
        return all(map(is_only_forward, self.layers))

    def _denoising(self, t: int, observation: Observation, on_complex: OnComplex | None = None) -> Denoising:
        blocks = self.covariance_block(t), self.onsager_block(t)
        return Denoising(self._applied_denoiser(t), observation, *blocks, self.noise_for_each_row, on_complex)

    def _own_denoise(self, t: int, problem: Problem) -> OnComplex:
        """A subclass's `denoise`, as a layer calls it."""

        def on_complex(
            observation: Observation, r: Tensor, noise: Noise, block: int | None, recalibration: Recalibration | None
        ) -> Output:
            rows = (r.shape[0], -1, problem.y.shape[-1])
            c = noise.values.reshape(rows) if noise.form == "row" else noise.values
            mean, llr, jacobian = self.denoise(t, problem, r.reshape(rows), c, block=block)
            assert jacobian is not None
            return mean.reshape(r.shape), llr, jacobian.reshape(r.shape) if noise.form == "row" else jacobian

        return on_complex


class _LayerSteps:
    """The `Steps` of a detector's own layers, for one call. They never leave the real planes."""

    def __init__(self, detector: GuardedLayers) -> None:
        self._detector = detector
        self._layers = [detector._checked_layer(each) for each in detector.layers]
        self._denoisers = detector.denoisers
        self._prepared: tuple[Observation, nn.Module, Denoising] | None = None

    def start(self, observation: Observation, damping: float) -> None:
        return None

    def step(self, t: int, observation: Observation, state: LayerState | None, damping: float) -> tuple[Answer, Any]:
        detector = self._detector
        setting = detector._setting(t, self._denoising(t, observation), damping)
        last, memory = (None, None) if state is None else (state._iterate, state._memory)
        if detector.checkpoint:
            state = checkpointed(lambda: _run_layer(self._layers[t], observation, setting, last, memory))
        else:
            state = _run_layer(self._layers[t], observation, setting, last, memory)
        assert state is not None and state._iterate is not None
        return Answer(state._iterate, detector._level(state, observation), t + 1), state

    def sparse_array(self, state: LayerState) -> Tensor:
        return getattr(state._memory, str(self._detector.sparse_field))

    def with_sparse_array(self, state: LayerState, planes: Tensor) -> LayerState:
        return state_of(Iterate(planes), state._memory._replace(**{str(self._detector.sparse_field): planes}))

    def _denoising(self, t: int, observation: Observation) -> Denoising:
        denoiser = self._denoisers[t]
        if self._prepared is None or self._prepared[0] is not observation or self._prepared[1] is not denoiser:
            self._prepared = observation, denoiser, self._detector._denoising(t, observation)
        return self._prepared[2]


def _run_layer(
    layer: nn.Module, observation: Observation, setting: Setting, last: Iterate | None, memory: Any
) -> LayerState:
    result = layer(observation.signal, state_of(last, memory, Call(observation, setting=setting)))
    if not isinstance(result, LayerState) or result._iterate is None or result._iterate.llr is None:
        raise TorchuraError("a hook on a layer must return None, or a LayerState such as output.replace(x=...)")
    return result


def planes_like(x: Tensor, like: Tensor, taps: int = 1) -> Tensor:
    """An array [slots or 1, rows·D, F] of a public state, as planes for the slots and at the precision of `like`."""
    if like.shape[-2] == 2 and not x.is_complex():
        x = x + 0j
    planes = rows_to_planes(x, taps).to(like.dtype)
    return planes.expand(like.shape[0], *planes.shape[-3:]).contiguous()
