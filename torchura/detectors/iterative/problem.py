"""The problem that an iteration solves."""

from dataclasses import dataclass

from torch import Tensor

from torchura.detectors.iterative.products import Products
from torchura.detectors.iterative.spectrum import Eigenbasis


@dataclass(frozen=True)
class Problem:
    """Y = S X + noise as a step sees it, scaled so that the codewords have unit energy.

    Attributes:
        y: [slots, L, F].
        s: The codebook: `s(x)` is S X, `s.adjoint(z)` is Sᴴ Z, and `s.matrix()` is S.
        noise_var: σ², as the scenario gives it.
        floor: [slots, F], the power in y that no model explains: rounding error, and what taps leave out of
            paths between the samples. Add it to σ², and to any variance that could be zero.
        damping: The share of the old iterate that each step should keep.
        basis: The eigenbasis of S Sᴴ, for a detector that has a `spectrum`.
        log_odds: [slots, N], the logit of the caller's `prior`, or None for the scenario's activity.
        antenna_noise: [slots, F], the noise of each antenna, in slots for which σ² has proved wrong. Otherwise None.
    """

    y: Tensor
    s: Products
    noise_var: Tensor
    floor: Tensor
    damping: float
    basis: Eigenbasis | None
    log_odds: Tensor | None = None
    antenna_noise: Tensor | None = None

    def zeros(self, rows: int | None = None) -> Tensor:
        """Zeros like X, [slots, N, F], or with so many `rows`. They take no memory."""
        return self.y.new_zeros(()).expand(len(self.y), rows or self.s.codebook.size, self.y.shape[-1])

    @property
    def _thermal(self) -> Tensor:
        """[slots, F], all that is in y beside S X."""
        return (self.noise_var if self.antenna_noise is None else self.antenna_noise) + self.floor

    def _sharing_noise(self, antennas: int) -> int:
        """How many of a radio unit's `antennas` have one noise level."""
        return antennas if self.antenna_noise is None else 1
