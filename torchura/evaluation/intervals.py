"""Ratios of sums over slots, with 95% intervals. Errors within a slot are correlated; slots are independent.

Where slots come in sequences, those are independent, and each counts as one slot here.

At high SNR most errors fall in a few bad slots. A run that has met too few of those sees both a low mean and a
small scatter. So the interval's far end allows for one more bad slot, as Fay and Feuer's does for weighted counts.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, ndtri, stdtrit

TAIL = 0.025
# That slot is so many times as bad as the bursts that were seen. With less, 32 slots at high SNR cover under 92%.
_UNSEEN_BURST = 4.0

Floats = NDArray[np.float64]
POWERS = ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3))


@dataclass(frozen=True)
class Ratio:
    """Σa / Σb over slots, from running sums. Along its first axis, `sums` holds Σ a^p·b^q for each (p, q) of POWERS."""

    slots: int
    sums: Floats

    @classmethod
    def of(cls, a: Floats, b: Floats | float, weight: Floats | None = None, *, sequence: int = 1) -> "Ratio":
        """From one value, or one array, for each slot along the first axis. So many in a row are a `sequence`."""
        a = np.asarray(a, dtype=np.float64)
        b = np.zeros_like(a) + b
        if weight is not None:
            a, b = (a.T * weight).T, (b.T * weight).T
        if sequence > 1:
            a, b = (each.reshape(-1, sequence, *each.shape[1:]).sum(1) for each in (a, b))
        aa, bb = a * a, b * b
        return cls(len(a), np.array([a, b, aa, a * b, bb, aa * a, aa * b, a * bb, bb * b]).sum(1))

    def __add__(self, other: "Ratio") -> "Ratio":
        return Ratio(self.slots + other.slots, self.sums + other.sums)

    def at(self, index: slice | NDArray[np.intp]) -> "Ratio":
        """Some entries of an array of ratios."""
        return replace(self, sums=self.sums[:, index])

    @property
    def value(self) -> Floats:
        """NaN where nothing was counted."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.sums[0] / self.sums[1]

    @property
    def is_reliable(self) -> NDArray[np.bool_]:
        """Whether enough was seen for the value to be drawn on a curve."""
        return self.sums[0] > 0

    def mean_interval(self, *, signed: bool = False) -> tuple[Floats, Floats]:
        """Student's interval, stretched on the side of the bursts. NaN where the slots show no scatter to go by.

        Unless `signed`, the quantity cannot be negative.
        """
        value, (variance, burst) = self.value, self._scatter()
        variance = np.where(self.sums[4] < self.sums[1] ** 2, variance, np.nan)  # all of Σb came from one slot
        plain, below, above = (
            shift + student(self.slots) * np.sqrt(variance + shift**2)
            for shift in (0, np.maximum(-burst, 0), np.maximum(burst, 0))
        )
        if signed:
            return value - below, value + above
        # A slot of great weight can only dilute a positive value, so that stretch is a factor.
        dilution = 1 + (below - plain) / np.where(value > 0, value, 1)
        return np.maximum(value - plain, 0) / dilution, value + above

    def rate_interval(self) -> tuple[Floats, Floats]:
        """Clopper-Pearson, on as many independent trials as the scatter between slots supports.

        This is the method of Korn and Graubard. With no error at all, or a single slot, there is no scatter to
        measure, and the trials are taken as independent.
        """
        rate, (variance, burst) = self.value, self._scatter()
        trials = self._supported_trials(rate, variance)
        errors, rest = rate * trials, (1 - rate) * trials
        low = np.where(errors == 0, 0, betaincinv(errors, rest + 1, TAIL))
        high = np.where(rest == 0, 1, betaincinv(errors + 1, rest, 1 - TAIL))
        burst = np.clip(burst, 0, (1 - rate) / self.slots)  # no slot has more errors than trials
        trials = self._supported_trials(rate + burst, variance + burst**2)
        return low, np.fmax(high, betaincinv((rate + burst) * trials, (1 - rate - burst) * trials, 1 - TAIL))

    def _supported_trials(self, rate: Floats, variance: Floats) -> Floats:
        with np.errstate(invalid="ignore", divide="ignore"):
            supported = rate * (1 - rate) / variance * (ndtri(1 - TAIL) / student(self.slots)) ** 2
        return np.fmin(self.sums[1], supported)

    def _scatter(self) -> tuple[Floats, Floats]:
        """The variance of the value, and what one more bad slot would add to the value.

        With d = a − value·b, the size of the bursts is Σd³/Σd². It is zero if the scatter is symmetric.
        """
        _, b, aa, ab, bb, aaa, aab, abb, bbb = self.sums
        v = self.value
        with np.errstate(invalid="ignore", divide="ignore"):
            second = np.maximum(aa - 2 * v * ab + v**2 * bb, 0)
            third = aaa - 3 * v * aab + 3 * v**2 * abb - v**3 * bbb
            # No |d| exceeds √Σd², whatever rounding has left of the sums.
            size = np.where(second > 0, np.clip(third / second, -np.sqrt(second), np.sqrt(second)), 0)
            return second * self.slots / (self.slots - 1) / b**2, _UNSEEN_BURST * size / b


def student(samples: int) -> float:
    """How many standard errors a 95% interval reaches, if they are estimated from so many samples."""
    return stdtrit(samples - 1, 1 - TAIL) if samples > 1 else np.nan
