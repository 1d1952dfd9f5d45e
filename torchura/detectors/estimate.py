"""What every detector returns."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.checks import Array, per_location
from torchura._core.errors import TorchuraError
from torchura.system.scenario import Scenario


class Message(NamedTuple):
    """A detected message: its location, its codeword within that location (both from 0), its channel [F]."""

    location: int
    codeword: int
    channel: Tensor


class Estimate(NamedTuple):
    """A detector's answer for slots y [..., L, F]. A field that does not apply is None.

    Attributes:
        x: [..., N, F], the estimated channels, near zero in idle rows.
        llr: [..., N], log p(active) / p(idle) without the prior. Positive speaks for active.
        r: [..., N, F], the denoiser's input: X in Gaussian noise.
        effective_noise: [..., F], the variance of that noise.
        iterations: [...], the iteration that gave this answer, counted from 1.
        diverged: [...], whether the slot diverged. The answer is then its best iterate.
        history: With `history=True`, the `Estimate` after each iteration.
        squared_error: [T, ...], with `truth=X`: ‖x − X‖² after each iteration.
    """

    x: Tensor
    llr: Tensor
    r: Tensor | None = None
    effective_noise: Tensor | None = None
    iterations: Tensor | None = None
    diverged: Tensor | None = None
    history: tuple["Estimate", ...] | None = None
    squared_error: Tensor | None = None

    def active(self, scenario: Scenario, threshold: Array | None = None) -> Tensor:
        """[..., N], the decisions llr > threshold.

        `threshold` is one value or [U]; `predict(...).threshold` gives them for a target. The default is MAP.
        """
        return self.llr > row_thresholds(scenario, threshold).to(self.llr.device)

    def posterior(self, scenario: Scenario) -> Tensor:
        """[..., N], the probability that each codeword was sent."""
        return torch.sigmoid(self.llr - row_thresholds(scenario, None).to(self.llr))

    def messages(self, scenario: Scenario, threshold: Array | None = None) -> list[Message] | list[list[Message]]:
        """The detected messages of one slot, or a list of such lists for a batch [batch, ...]."""
        if self.llr.ndim > 2:
            raise TorchuraError(f"messages needs one slot or one batch axis, got llr {list(self.llr.shape)}")
        if self.llr.ndim == 2:
            return [Estimate(*slot)._messages(scenario, threshold) for slot in zip(self.x, self.llr, strict=True)]
        return self._messages(scenario, threshold)

    def _messages(self, scenario: Scenario, threshold: Array | None) -> list[Message]:
        rows = self.active(scenario, threshold).nonzero()[:, 0]
        location, codeword = locate(scenario, rows.cpu())
        return list(map(Message, location.tolist(), codeword.tolist(), self.x[rows]))


def row_thresholds(scenario: Scenario, threshold: Array | None) -> Tensor:
    """[N], in double precision. None stands for the MAP threshold −logit λ."""
    given = -scenario.activity.detach().logit() if threshold is None else threshold
    return per_location("threshold", given, scenario.locations).detach().repeat_interleave(scenario.codewords)


def locate(scenario: Scenario, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The location of each row of X, and its codeword within that location."""
    ends = scenario.codewords.cumsum(0)
    location = torch.bucketize(rows.contiguous(), ends, right=True)
    return location, rows - (ends - scenario.codewords)[location]
