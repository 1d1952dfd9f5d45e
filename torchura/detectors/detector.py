"""What all detectors share, and how each describes itself."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from itertools import chain
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchura._core.checks import Array, as_tensor, require_finite
from torchura._core.errors import TorchuraError, warn
from torchura._core.memory import require_memory
from torchura._core.parts import Part
from torchura._core.planes import to_planes
from torchura._core.signatures import takes
from torchura._core.tensors import antenna_energy, has_values, readable, real_dtype
from torchura.detectors.estimate import Estimate
from torchura.detectors.evolution import StateEvolution
from torchura.detectors.safeguards import mismatch
from torchura.detectors.switches import Switch
from torchura.system.codebooks.codebook import Codebook, require_fit
from torchura.system.scenario import Scenario
from torchura.system.users import Users

_BATCH_BYTES = 2**28
_LARGEST_BATCH = 32
_ANOTHER_SCALE_DB = 9  # the batches of one recording differ by less
_SINGLE_PRECISION_POWERS = (1e-28, 1e28)  # the range of float32, less room for residuals and for sums


class Detector(Part):
    """A module from received slots y [..., L, F] to an `Estimate`, computed at the precision of y.

    A detector of your own needs only `forward(y)`. The other methods let it say more about itself, and the rest
    of the library asks nothing else. A subclass that replaces `forward` or `step` is another algorithm, so it
    does not inherit its parent's `state_evolution`.

    Attributes:
        scenario: The network that the detector assumes.
        codebook: The codebook, a submodule.
        score_is_llr: Whether `Estimate.llr` is a log-likelihood ratio, and not just a score.
        assumed_noise_var: The scenario's σ², as a plain number.
        assumed_signal_power: Likewise the mean power of S X at its strongest radio unit.
        prefers_calibration: Whether its default threshold is a rule of thumb, so that commands calibrate one.
        depth: The number of layers at which `decode` can stop, or None for a detector without layers.
        rescue: Whether a slot in trouble may be decoded again, which takes more steps than `depth`.

    Example:
        >>> class MatchedFilter(ura.Detector):
        ...     score_is_llr = False
        ...     def forward(self, y):
        ...         r = self.codebook.adjoint(self.received(y))
        ...         return ura.Estimate(r / 2, r.abs().square().sum(-1))
    """

    score_is_llr = True
    prefers_calibration = False
    depth: int | None = None
    rescue = Switch("rescue")
    _checks_answers = Switch("_checks_answers")
    _needs_scale = True
    _models_frequency_spread = False
    _warnings: tuple[str, ...] = ()

    _rests_on: ClassVar = {"state_evolution": ("forward", "step", "denoise"), "untrained": ("step",)}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if isinstance(default := vars(cls).get("rescue"), bool):
            cls.rescue = Switch("rescue", default)

    def __init__(self, scenario: Scenario, codebook: Codebook) -> None:
        super().__init__()
        require_fit(scenario, codebook)
        self.codebook = codebook
        self.assume(scenario)
        decodes = type(self).forward is not Detector.forward
        if decodes and scenario.delays and scenario.delays.frequency_spread and not self._models_frequency_spread:
            warn(
                f"{type(self).__name__} does not model the users' carrier errors (frequency_spread), so a strong user "
                "may raise false alarms; use MatchingPursuit"
            )

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        refused = "prior" in options and not torch.compiler.is_compiling() and not takes(self.forward, "prior")
        if refused and options.pop("prior") is not None:
            raise TorchuraError(f"{type(self).__name__} takes no prior; AMP, VAMP and EP do")
        try:
            estimate = super().__call__(*arguments, **options)
        except TypeError as error:
            if "MPS" not in str(error) or "float64" not in str(error):
                raise
            raise TorchuraError(f"{type(self).__name__} needs float64, which this device lacks; use the CPU") from None
        if isinstance(estimate, Estimate) and not torch.compiler.is_compiling():
            estimate.is_llr = self.score_is_llr
            if type(self).default_threshold is not Detector.default_threshold:
                with suppress(TorchuraError):  # a wrapper's inner detector may have none
                    threshold = self.default_threshold()
                    if estimate.prior is None or not threshold.cpu().equal(-self.scenario.activity.logit()):
                        estimate.default_threshold = threshold
            self._examine(arguments[0] if arguments else options.get("y"), estimate)
        return estimate

    def default_threshold(self) -> Tensor:
        """[U], the threshold to use when none is given. For an LLR it is MAP, on the activity that is assumed."""
        if not self.score_is_llr:
            raise TorchuraError(f"{type(self).__name__}'s score is not an LLR, and it declares no default_threshold")
        return -self.scenario.activity.logit()

    def state_evolution(self, truth: Scenario) -> StateEvolution | str:
        """The state evolution that holds for this detector on the network `truth`, or else the reason why none does."""
        return f"{type(self).__name__} declares none"

    def untrained(self, scenario: Scenario | None = None) -> "Detector | None":
        """The best classical form of this detector, for `scenario` or its own. None if it has none."""
        return None

    @cached_property  # which, unlike a property, leaves a subclass free to use the name for an attribute
    def denoisers(self) -> list[nn.Module]:
        """The denoiser of each layer, if it has any."""
        return dict(self.named_children()).get("denoisers", [])  # type: ignore[return-value]

    def users(self, estimate: Estimate) -> Users | None:
        """Each codeword's timing offset, position and number of users. None if the detector cannot tell."""
        return None

    def decode(
        self,
        y: Array,
        *,
        threshold: Array | None = None,
        truth: Tensor | None = None,
        depth: int | None = None,
        history: bool = False,
    ) -> Estimate:
        """Call any detector in one way, and check the shapes of its answer. Each uses those options that it can.

        Args:
            y: [..., L, F].
            threshold: The thresholds that the caller will decide by.
            truth: The true X, for `Estimate.squared_error`.
            depth: How many layers to run.
            history: Whether to keep the `Estimate` of each layer.
        """
        y = self.received(y)
        return self.require_estimate(self(y), y)

    def assume(self, scenario: Scenario) -> None:
        """Take `scenario`, of the same sizes, as the network. What was built from the old one stays as it is."""
        self.scenario = scenario.detach()
        # Plain numbers, so that forward reads no tensor of the scenario and can be traced.
        self.assumed_signal_power = float((self.scenario.received_power - self.scenario.noise_var).max())
        self.assumed_noise_var, self._columns = float(self.scenario.noise_var), self.scenario.columns

    def slot_bytes(self) -> int:
        """Roughly the memory that decoding one slot takes, without gradients. Batches are sized by it."""
        return working_bytes(self.scenario, self.codebook)

    def _at_fixed_damping(self, damping: float, iterations: int) -> "Detector | None":
        """The same detector with one attempt of this damping and depth. None if its weights allow no such change."""
        return None

    def _slot_bytes(self) -> int:
        """The first release's name for `slot_bytes`, which scripts that size their own batches call."""
        return self.slot_bytes()

    def received(self, y: Array) -> Tensor:
        """y as a checked tensor [..., L, F] on the detector's device."""
        y = checked_signal(self.scenario, as_tensor("y", y), self.assumed_signal_power + self.assumed_noise_var)
        device = self.codebook.device
        if not torch.compiler.is_compiling():
            slots = math.prod(y.shape[:-2])
            way_out = "use smaller batches" if slots > 1 else "use fewer codewords or antennas"
            require_memory(slots * self.slot_bytes(), f"decoding {slots:,} slots at once", way_out, device)
        if readable(y) and not antenna_energy(y.detach()).sum().isfinite():
            require_finite("y", y)
            require_finite("the power of y", antenna_energy(y))
        return on_device(y, device)

    def require_estimate(self, estimate: object, y: Tensor) -> Estimate:
        """Refuse what is not an `Estimate` of the right shapes for y, where it would otherwise broadcast unnoticed."""
        rows = (*y.shape[:-2], self.codebook.size)
        shape = (*rows, self._columns)
        if not isinstance(estimate, Estimate) or estimate.x.shape != shape or estimate.llr.shape != rows:
            raise TorchuraError(f"{type(self).__name__} must return an Estimate with x {list(shape)} and its llr")
        return estimate

    def check_answer(self, estimate: Estimate) -> None:
        """Raise if an answer of this detector holds NaN, and warn if it is in doubt. This waits for a GPU."""
        if (estimate.llr.isnan().any() | ~estimate.x.isfinite().all()).item():
            raise TorchuraError(f"{type(self).__name__} returned NaN or infinity")
        self._warn_of_mismatch(estimate)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if self.codebook.energy.dtype == torch.float64:
            try:
                fn(self.codebook.energy)
            except TypeError as error:
                raise TorchuraError(f"this detector is in double precision; call .float() first: {error}") from None
        return super()._apply(fn, recurse)

    def _examine(self, y: Any, estimate: Estimate) -> None:
        """Set `mismatched` by the power of y, if the detector was called with slots as ours are."""
        if not isinstance(estimate.llr, Tensor):
            return
        shape = (*estimate.llr.shape[:-1], self.scenario.length, self.scenario.total_antennas)
        if tuple(getattr(y, "shape", ())) != shape or not has_values(y := as_tensor("y", y)):
            return
        if self._checks_answers and not y.requires_grad:
            self._watch_for_lost_gradient(estimate)
        if estimate.mismatched is not None:
            return
        if not self._needs_scale:
            estimate.mismatched = torch.zeros(shape[:-2], dtype=torch.bool, device=estimate.llr.device)
            return
        energy = self.codebook.energy.detach().to(estimate.llr.device)
        slots = y.detach().to(energy.device).reshape(-1, *shape[-2:]) * energy.mean().rsqrt()
        mismatch.flag(estimate, mismatch.examine(self.scenario, energy, to_planes(slots)))
        if readable(slots) and self._checks_answers:
            self._warn_of_mismatch(estimate)

    def _watch_for_lost_gradient(self, estimate: Estimate) -> None:
        def warn_of_it(_: Tensor) -> None:
            self._warn_once(
                "gradient",
                "the codebook is being trained, but y does not depend on it, so its gradient leaves out the "
                "transmitter; draw the slots with SlotDataset.transmit",
            )

        if any(each.requires_grad for each in self.codebook.parameters()):
            for each in estimate[:2]:
                if each is not None and each.requires_grad:
                    each.register_hook(warn_of_it)

    def _warn_of_mismatch(self, estimate: Estimate) -> None:
        """Once, and again only for a signal of quite another scale, which is another recording."""
        if estimate.mismatched is None or not mismatch.is_alarming(estimate):
            return
        cause, db = mismatch.explanation(estimate)
        told = [float(topic.split()[1]) for topic in self._warnings if topic.startswith("mismatched ")]
        if not told or (db and all(abs(db - each) > _ANOTHER_SCALE_DB for each in told)):
            self._warn_once(
                f"mismatched {db}",
                f"{int(estimate.mismatched.sum())} of {estimate.mismatched.numel()} slots did not fit the model that "
                f"{type(self).__name__} assumes; see estimate.mismatched. {cause}. This warning is not repeated.",
            )

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warnings:
            self._warnings = (*self._warnings, topic)
            warn(message)


class _Wrapped(Detector):
    _models_frequency_spread = True  # for all that is known

    def __init__(self, module: nn.Module, scenario: Scenario, codebook: Codebook) -> None:
        super().__init__(scenario, codebook)
        self.module = module

    def forward(self, y: Tensor) -> Estimate:
        return self.module(y.to(next(chain(self.module.buffers(), self.module.parameters()), y).device))

    def state_evolution(self, truth: Scenario) -> str:
        return f"{type(self.module).__name__} is no Detector, and so declares none"

    def slot_bytes(self) -> int:
        return _BATCH_BYTES  # nothing is known of it, so it gets one slot at a time

    def require_estimate(self, estimate: object, y: Tensor) -> Estimate:
        try:
            return super().require_estimate(estimate, y)
        except TorchuraError as error:
            raise TorchuraError(str(error).replace(type(self).__name__, type(self.module).__name__)) from None

    def check_answer(self, estimate: Estimate) -> None:
        try:
            super().check_answer(estimate)
        except TorchuraError:
            raise TorchuraError(f"{type(self.module).__name__} returned NaN or infinity") from None


def as_detector(module: nn.Module, scenario: Scenario, codebook: Codebook) -> Detector:
    """A `Detector` as it is, and any other module from y to an `Estimate` wrapped in one."""
    return module if isinstance(module, Detector) else _Wrapped(module, scenario, codebook)


def checked_signal(scenario: Scenario, y: Tensor, power: float) -> Tensor:
    """y [..., L, F] in single precision at least, if it fits the scenario, whose signals have about this `power`."""
    shape = (scenario.length, scenario.total_antennas)
    if y.shape[-2:] != shape:
        hint = "; its last two axes look swapped" if y.shape[-2:] == shape[::-1] else ""
        raise TorchuraError(
            f"y must have shape [..., length, antennas] = [..., {shape[0]}, {shape[1]}], got {list(y.shape)}{hint}"
        )
    if y.is_complex() and scenario.real:
        raise TorchuraError("y is complex, but the scenario is real")
    if not y.is_complex() and not scenario.real:
        raise TorchuraError(
            f"y is real ({y.dtype}), but the scenario is complex; if no imaginary part was lost on the way, "
            "make y complex or set real=True"
        )
    precision = torch.promote_types(y.dtype, torch.float32)
    y = y if y.dtype == precision else y.to(precision)
    least, most = _SINGLE_PRECISION_POWERS
    if real_dtype(y) == torch.float32 and not least < power < most:
        raise TorchuraError(f"powers near {power:.0e} are beyond single precision; rescale, or use double")
    if not y.numel():
        raise TorchuraError(f"y holds no slot: its shape is {list(y.shape)}")
    return y


def on_device(y: Tensor, device: torch.device) -> Tensor:
    """y on the detector's device, to which it may come from the CPU."""
    if y.device == device:
        return y
    if y.device.type != "cpu":
        raise TorchuraError(f"y is on {y.device}, but the detector is on {device}; move one of them with .to()")
    return y.to(device)


def working_bytes(scenario: Scenario, codebook: Codebook, width: int = 0) -> int:
    """A dozen complex arrays like X and Y, and a few real ones of `width` columns for the denoiser."""
    entries = 24 * (codebook.size + codebook.length) * scenario.columns + 5 * codebook.size * width
    return entries * codebook.energy.element_size()


def fitting_batch_size(slot_bytes: int) -> int:
    """It depends on the problem alone, so that every process and machine forms the same batches."""
    return max(1, min(_LARGEST_BATCH, _BATCH_BYTES // slot_bytes))
