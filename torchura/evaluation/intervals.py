"""Ratios of sums over slots, with 95% intervals. Errors within a slot are correlated; slots are independent."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, ndtri, stdtrit

_TAIL = 0.025

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Ratio:
    """Σa / Σb over slots, from running sums. `sums` holds Σa, Σb, Σa², Σab and Σb² along its first axis."""

    slots: int
    sums: Floats

    @classmethod
    def of(cls, a: Floats, b: Floats | float) -> "Ratio":
        """From one value, or one array, for each slot along the first axis."""
        a, b = np.broadcast_arrays(np.asarray(a, dtype=np.float64), np.asarray(b, dtype=np.float64))
        return cls(len(a), np.stack([a, b, a * a, a * b, b * b]).sum(1))

    def __add__(self, other: "Ratio") -> "Ratio":
        return Ratio(self.slots + other.slots, self.sums + other.sums)

    @property
    def value(self) -> Floats:
        """NaN where nothing was counted."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.sums[0] / self.sums[1]

    def mean_interval(self) -> tuple[Floats, Floats]:
        """Student's interval for a quantity that is not negative. NaN where the slots show no scatter to go by."""
        reach = self._student() * np.sqrt(self._variance())
        reach = np.where(self.sums[4] < self.sums[1] ** 2, reach, np.nan)  # all of Σb came from one slot
        return np.maximum(self.value - reach, 0), self.value + reach

    def rate_interval(self) -> tuple[Floats, Floats]:
        """Clopper-Pearson, on as many independent trials as the scatter between slots supports.

        This is the method of Korn and Graubard. With no error at all, or a single slot, there is no scatter to
        measure, and the trials are taken as independent.
        """
        rate, trials = self.value, self.sums[1]
        with np.errstate(invalid="ignore", divide="ignore"):
            supported = rate * (1 - rate) / self._variance() * (ndtri(1 - _TAIL) / self._student()) ** 2
        trials = np.fmin(trials, supported)
        errors, rest = rate * trials, (1 - rate) * trials
        low = np.where(errors == 0, 0, betaincinv(errors, rest + 1, _TAIL))
        return low, np.where(rest == 0, 1, betaincinv(errors + 1, rest, 1 - _TAIL))

    def _variance(self) -> Floats:
        _, b, aa, ab, bb = self.sums
        with np.errstate(invalid="ignore", divide="ignore"):
            residual = np.maximum(aa - 2 * self.value * ab + self.value**2 * bb, 0)
            return residual * self.slots / (self.slots - 1) / b**2

    def _student(self) -> float:
        return stdtrit(self.slots - 1, 1 - _TAIL) if self.slots > 1 else np.nan
