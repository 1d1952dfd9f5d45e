"""What a report holds. Its table, its plots and its file are all made from this."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

# The finite-length prediction is worth showing once it is this far from the limit, and beyond its own error.
_VISIBLE_SHARE, _VISIBLE_ERRORS = 0.02, 2.0


@dataclass(frozen=True)
class Metric:
    """One figure. Whatever does not exist is None.

    Attributes:
        empirical: As measured.
        low: The lower end of its 95% interval over slots.
        high: The upper end; after zero errors, an upper bound.
        predicted: By state evolution of this detector, which is the limit of long slots.
        predicted_error: The standard error of a Monte Carlo prediction.
        baseline: Bayes AMP's prediction, where state evolution does not hold for this detector.
        finite: The prediction at this code length, with the same thresholds.
        finite_error: Its standard error.
    """

    empirical: float | None = None
    low: float | None = None
    high: float | None = None
    predicted: float | None = None
    predicted_error: float | None = None
    baseline: float | None = None
    finite: float | None = field(default=None, kw_only=True)
    finite_error: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, float(value) if value is not None and math.isfinite(value) else None)

    @property
    def finite_differs(self) -> bool:
        """Whether the prediction at this code length can be told from the limit."""
        if self.finite is None or self.predicted is None:
            return self.finite is not None
        error = math.hypot(self.finite_error or 0, self.predicted_error or 0)
        return abs(self.finite - self.predicted) > max(_VISIBLE_SHARE * self.predicted, _VISIBLE_ERRORS * error)


@dataclass(repr=False)
class Findings:
    """The fields of a `Report`, which describes them."""

    metrics: dict[str, Metric]
    curves: dict[str, list[Metric]]
    curve_thresholds: list[float]
    counts: dict[str, int]
    partial: bool
    theory: dict[str, Any]
    decision: dict[str, Any]
    network: dict[str, Any]
    seeds: dict[str, Any]
    versions: dict[str, str]
    config: dict[str, Any] | None = None
    untrained: Self | None = None
    notes: list[str] = field(default_factory=list, kw_only=True)
    positions: dict[str, list[list[float]]] | None = field(default=None, kw_only=True)
    fixed_depth: bool = field(default=False, kw_only=True)
    mean_steps: float | None = field(default=None, kw_only=True)
    seconds_per_slot: float | None = field(default=None, kw_only=True, compare=False)
    rare: dict[str, Any] | None = field(default=None, kw_only=True)
