"""MD, FA and NMSE as torchmetrics metrics, for your own loops."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torchmetrics import Metric

from torchura._core.checks import Array
from torchura._core.errors import TorchuraError
from torchura._core.tensors import row_energy
from torchura.detectors.estimate import Estimate, row_thresholds
from torchura.system.scenario import Scenario
from torchura.training.objectives.losses import as_labels


class _Ratio(Metric):
    """Two sums. They stay in double precision, where a float32 counter would stall at 2²⁴."""

    is_differentiable, higher_is_better, full_state_update = False, False, False
    part: Tensor
    whole: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for name in ("part", "whole"):
            self.add_state(name, torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Any = "") -> Self:
        super()._apply(lambda tensor: tensor.to(fn(tensor).device), exclude_state)
        return self

    def _add(self, part: Tensor, whole: Tensor) -> None:
        self.part = self.part + part.detach().sum(dtype=torch.float64)
        self.whole = self.whole + whole.detach().sum(dtype=torch.float64)

    def compute(self) -> Tensor:
        """The ratio so far; 0 before anything was counted."""
        return torch.where(self.part == 0, 0, self.part / self.whole)


class _ErrorRate(_Ratio):
    threshold: Tensor
    _of_active: bool

    def __init__(self, scenario: Scenario, threshold: Array | None = None, **options: Any) -> None:
        super().__init__(**options)
        self.register_buffer("threshold", row_thresholds(scenario, threshold), persistent=False)

    def update(self, estimate: Estimate | Tensor, active: Tensor) -> None:
        """Count the `estimate`, or its LLRs [..., N], against the true `active` [..., N]."""
        llr = estimate.llr if isinstance(estimate, Estimate) else estimate
        _require_alike(llr, active)
        if llr.shape[-1] != len(self.threshold) or llr.isnan().any():
            raise TorchuraError(
                f"the LLRs must have shape [..., {len(self.threshold)}] and no NaN, got {list(llr.shape)}"
            )
        counted = as_labels(active) == self._of_active
        self._add(counted & ((llr > self.threshold) != self._of_active), counted)


class MissedDetectionRate(_ErrorRate):
    """The share of active codewords with llr ≤ threshold.

    Args:
        scenario: Gives the locations of the codewords, and the MAP threshold.
        threshold: One value or [U]; MAP by default.
        options: Those of `torchmetrics.Metric`.

    Example:
        >>> from torchura.training import MissedDetectionRate
        >>> rate = MissedDetectionRate(ura.scenarios.wyner(codewords=2), threshold=0)
        >>> rate(torch.tensor([3.0, -1.0, -2.0, -4.0]), torch.tensor([1, 1, 0, 0])).item()
        0.5
    """

    _of_active = True


class FalseAlarmRate(_ErrorRate):
    """The share of idle codewords with llr > threshold.

    Args:
        scenario, threshold, options: As for `MissedDetectionRate`.

    Example:
        >>> from torchura.training import FalseAlarmRate
        >>> rate = FalseAlarmRate(ura.scenarios.wyner(codewords=2), threshold=0)
        >>> rate(torch.tensor([3.0, -1.0, -2.0, -4.0]), torch.tensor([1, 1, 0, 0])).item()
        0.0
    """

    _of_active = False


class NMSE(_Ratio):
    """Σ‖X̂ − X‖² / Σ‖X‖² over all slots [..., N, F], as a linear ratio.

    Args:
        options: Those of `torchmetrics.Metric`.

    Example:
        >>> from torchura.training import NMSE
        >>> NMSE()(torch.full((3, 2), 0.5), torch.ones(3, 2)).item()
        0.25
    """

    def update(self, estimate: Estimate | Tensor, x: Tensor) -> None:
        """Count the `estimate`, or its channels [..., N, F], against the true `x` [..., N, F]."""
        guess = estimate.x if isinstance(estimate, Estimate) else estimate
        _require_alike(guess, x)
        self._add(row_energy(guess - x), row_energy(x))


def _require_alike(estimate: Tensor, truth: Tensor) -> None:
    if estimate.shape != truth.shape:
        raise TorchuraError(f"the estimate has shape {list(estimate.shape)}, and the truth {list(truth.shape)}")
