"""What every detector returns."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchura._core.checks import Array, per_location
from torchura._core.errors import TorchuraError, warn
from torchura.system.scenario import Scenario


class Message(NamedTuple):
    """A detected message: its location, its codeword within that location (both from 0), its channel [F]."""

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
        is_llr: False if `llr` holds a score of another kind.
        default_threshold: [U], what `active` uses if it is given no threshold. None stands for MAP.
    """

    rescued: Tensor | None = None
    mismatched: Tensor | None = None
    steps: Tensor | None = None
    is_llr: bool = True
    default_threshold: Tensor | None = None

    def _replace(self, **fields: Any) -> Self:
        values: dict[str, Any] = dict(zip(self._fields, self, strict=True))
        changed = type(self)(**values | fields)
        if not torch.compiler.is_compiling():
            vars(changed).update(vars(self))
        return changed

    def active(self, scenario: Scenario, threshold: Array | None = None) -> Tensor:
        """[..., N], the decisions llr > threshold.

        `threshold` is one value or [U]; `predict(...).threshold` gives them for a target. The default is the
        detector's own, which for an LLR is MAP.
        """
        threshold = self.default_threshold if threshold is None else threshold
        if threshold is None and not self.is_llr:
            raise TorchuraError("this score is not an LLR and has no default threshold; take one from calibrate")
        return self.llr > row_thresholds(scenario, threshold).to(self.llr.device)

    def posterior(self, scenario: Scenario) -> Tensor:
        """[..., N], the probability that each codeword was sent."""
        if not self.is_llr:
            warn("this detector's score is not an LLR, so its posterior is no probability")
        return torch.sigmoid(self.llr - row_thresholds(scenario, None).to(self.llr))

    def messages(self, scenario: Scenario, threshold: Array | None = None) -> list[Message] | list[list[Message]]:
        """The detected messages of one slot, or a list of such lists for a batch [batch, ...]."""
        if self.llr.ndim > 2:
            raise TorchuraError(f"messages needs one slot or one batch axis, got llr {list(self.llr.shape)}")
        if self.llr.ndim == 2:
            return [_messages(scenario, *slot) for slot in zip(self.x, self.active(scenario, threshold), strict=True)]
        return _messages(scenario, self.x, self.active(scenario, threshold))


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
