"""What every detector returns."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchura._core.checks import Array, as_tensor, per_location, require
from torchura._core.errors import TorchuraError, warn
from torchura._core.tensors import has_values
from torchura.system.scenario import Scenario


class Message(NamedTuple):
    """A detected message: its `location`, its `codeword` within that location (both from 0), its `channel` [F]."""

    location: int
    codeword: int
    channel: Tensor


class _Fields(NamedTuple):
    x: Tensor
    llr: Tensor
    r: Tensor | None = None
    effective_noise: Tensor | None = None
    iterations: Tensor | None = None
    diverged: Tensor | None = None
    history: tuple["Estimate", ...] | None = None
    squared_error: Tensor | None = None


class Estimate(_Fields):
    """A detector's answer for slots y [..., L, F]. A field that does not apply is None.

    It is a tuple of the first eight attributes. The others are set by the detector that returns it.

    Attributes:
        x: [..., N, F], the estimated channels, near zero in idle rows.
        llr: [..., N], log p(active) / p(idle) without the prior. Positive speaks for active.
        r: [..., N, F], the denoiser's input: X in Gaussian noise.
        effective_noise: [..., F], the variance of that noise; [..., N, F] if each row has its own.
        iterations: [...], the iteration that gave this answer, counted from 1.
        diverged: [...], whether the slot diverged. The answer is then the best that was found.
        history: With `history=True`, the `Estimate` after each iteration.
        squared_error: [T, ...], with `truth=X`: ‖x − X‖² after each iteration.
        rescued: [...], whether the slot was in trouble and was decoded again with stronger damping.
        mismatched: [...], whether the slot did not fit the assumed model, so that its answer is in doubt.
        steps: [...], the steps that were taken for the slot, over all attempts.
        prior: [..., N], the `prior` that the detector was given, if any.
        is_llr: False if `llr` holds a score of another kind.
        default_threshold: [U], what `active` uses if it is given no threshold. None stands for MAP.

    Example:
        >>> scenario = ura.scenarios.wyner(codewords=2)
        >>> ura.Estimate(torch.zeros(4, 4), torch.tensor([-9.0, 9, 0, 0])).active(scenario)
        tensor([False,  True, False, False])
    """

    rescued: Tensor | None = None
    mismatched: Tensor | None = None
    steps: Tensor | None = None
    prior: Tensor | None = None
    is_llr: bool = True
    default_threshold: Tensor | None = None
    _evidence: Tensor | None = None

    def __init_subclass__(cls) -> None:
        _register(cls)

    # PyTorch rebuilds what it takes for a plain named tuple from the fields alone, and looks for this method on the
    # class to tell. As a property it still works, and PyTorch follows the rule that is registered below.
    @property
    def _asdict(self) -> Callable[[], dict[str, Any]]:
        return super()._asdict

    def _replace(self, **fields: Any) -> Self:
        values: dict[str, Any] = dict(zip(self._fields, self, strict=True))
        changed = type(self)(**values | fields)
        if not torch.compiler.is_compiling():
            vars(changed).update(vars(self))
        return changed

    def to(self, device: torch.device | str, *, non_blocking: bool = False) -> Self:
        """The same on another `device`, with all its attributes. `non_blocking` is as for a tensor."""
        return pytree.tree_map_only(Tensor, lambda each: each.to(device, non_blocking=non_blocking), self)

    def active(self, scenario: Scenario, threshold: Array | None = None) -> Tensor:
        """[..., N], the decisions llr > threshold.

        `threshold` is one value or [U]; `predict(...).threshold` gives them for a target. The default is the
        detector's own, which for an LLR is MAP on the activity of the `scenario`, or on the `prior` if there was one.
        """
        threshold = self.default_threshold if threshold is None else threshold
        if threshold is None and not self.is_llr:
            raise TorchuraError("this score is not an LLR and has no default threshold; take one from calibrate")
        if threshold is None and self.prior is not None:
            return self.llr > -log_odds_of(self.prior).to(self.llr)
        return self.llr > exact_at(self.llr, row_thresholds(scenario, threshold))

    def posterior(self, scenario: Scenario) -> Tensor:
        """[..., N], the probability that each codeword was sent, on the activity of the `scenario` or the `prior`."""
        if not self.is_llr:
            warn("this detector's score is not an LLR, so its posterior is no probability")
        log_odds = -row_thresholds(scenario, None) if self.prior is None else log_odds_of(self.prior)
        return torch.sigmoid(self.llr + log_odds.to(self.llr))

    def messages(self, scenario: Scenario, threshold: Array | None = None) -> list[Message] | list[list[Message]]:
        """The detected messages of one slot, or a list of such lists for a batch [batch, ...].

        `scenario` and `threshold` are as for `active`.
        """
        if self.llr.ndim > 2:
            raise TorchuraError(f"messages needs one slot or one batch axis, got llr {list(self.llr.shape)}")
        if self.llr.ndim == 2:
            return [_messages(scenario, *slot) for slot in zip(self.x, self.active(scenario, threshold), strict=True)]
        return _messages(scenario, self.x, self.active(scenario, threshold))


def _register(kind: type[Estimate]) -> None:
    """Have PyTorch keep the attributes when it takes an estimate apart and puts it together again."""

    def flattened(estimate: Estimate) -> tuple[list[Any], Any]:
        tensors = {name: value for name, value in vars(estimate).items() if isinstance(value, Tensor)}
        return [*estimate, *tensors.values()], [estimate.is_llr, *tensors]

    def rebuilt(parts: Iterable[Any], context: Any) -> Estimate:
        values, count = list(parts), len(kind._fields)
        estimate = kind(*values[:count])
        vars(estimate).update(zip(context[1:], values[count:], strict=True), is_llr=context[0])
        return estimate

    pytree.register_pytree_node(kind, flattened, rebuilt, serialized_type_name=f"{kind.__module__}.{kind.__name__}")


_register(Estimate)


def as_slots(estimate: Estimate) -> Estimate:
    """An estimate of sequences, with their slots one after another along one axis. Any other is left as it is."""
    if estimate.llr.ndim < 3:
        return estimate

    def joined(value: Any) -> Any:
        return value.flatten(0, 1) if isinstance(value, Tensor) else value

    history = None if estimate.history is None else tuple(map(as_slots, estimate.history))
    errors = None if estimate.squared_error is None else estimate.squared_error.flatten(1, 2)
    flat = Estimate._make([*map(joined, estimate[:6]), history, errors])
    vars(flat).update(
        {name: value if name == "default_threshold" else joined(value) for name, value in vars(estimate).items()}
    )
    return flat


def checked_prior(prior: Array, shape: tuple[int, ...]) -> Tensor:
    """Probabilities as a tensor of this `shape`, [..., N]. Leading axes of the prior may be missing."""
    p = as_tensor("prior", prior)
    fits = p.ndim <= len(shape) and all(a in (1, b) for a, b in zip(p.shape[::-1], shape[::-1], strict=False))
    if p.is_complex() or not fits or (p.ndim and p.shape[-1] != shape[-1]):
        raise TorchuraError(f"prior must be real, of shape [..., codewords] = {list(shape)}, got {list(p.shape)}")
    p = p.to(torch.promote_types(p.dtype, torch.float32))
    if has_values(p):
        require("prior", p, (p >= 0) & (p <= 1), "lie in [0, 1]")
    return p.expand(shape)


def log_odds_of(p: Tensor) -> Tensor:
    """logit p. At 0 and 1 it is infinite, and its gradient is 0 rather than NaN."""
    certain = (p <= 0) | (p >= 1)
    return torch.where(certain, p.detach().logit(), p.masked_fill(certain, 0.5).logit())


def exact_at(llr: Tensor, threshold: Tensor) -> Tensor:
    """The threshold in the dtype and on the device of `llr`, rounded down so that no decision changes."""
    rounded = threshold.to(llr.dtype if llr.is_floating_point() else torch.float32)
    return rounded.where(rounded <= threshold, rounded.nextafter(rounded.new_tensor(-torch.inf))).to(llr.device)


def _messages(scenario: Scenario, x: Tensor, active: Tensor) -> list[Message]:
    rows = active.nonzero()[:, 0]
    location, codeword = locate(scenario, rows.cpu())
    return list(map(Message, location.tolist(), codeword.tolist(), x[rows]))


def row_thresholds(scenario: Scenario, threshold: Array | None) -> Tensor:
    """[N], in double precision. None stands for the MAP threshold −logit λ."""
    given = -scenario.activity.detach().logit() if threshold is None else threshold
    return per_location("threshold", given, scenario.locations).detach().repeat_interleave(scenario.codewords)


def locate(scenario: Scenario, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The location of each row of X, and its codeword within that location."""
    ends = scenario.codewords.cumsum(0)
    location = torch.bucketize(rows.contiguous(), ends, right=True)
    return location, rows - (ends - scenario.codewords)[location]
