"""The Gaussian noise in which a denoiser sees its rows."""

from typing import Literal, NamedTuple

from torch import Tensor

from torchura._core.blocks import diagonal_of, from_diagonal
from torchura._core.planes import is_diagonal
from torchura._core.tensors import pool_antennas


class Noise(NamedTuple):
    """A variance for each "antenna" [..., F] or each "row" [..., N, F], or a covariance in "blocks" [..., F/K, K, K].

    A full covariance is one block. For `directions`, see `Traits.takes_directions`.
    """

    values: Tensor
    form: Literal["antenna", "row", "blocks"]
    directions: Tensor | None = None

    @staticmethod
    def of_blocks(blocks: Tensor) -> "Noise":
        """From blocks [..., F/K, K, K], of which real ones of size 1 are variances."""
        return Noise(blocks.flatten(-3), "antenna") if is_diagonal(blocks) else Noise(blocks, "blocks")

    @staticmethod
    def of_slots(values: Tensor) -> "Noise":
        """With exactly one leading axis, the shape tells the form."""
        return Noise(values, "antenna" if values.ndim == 2 else "row" if values.ndim == 3 else "blocks")

    @property
    def variance(self) -> Tensor:
        """The values, or of a covariance its diagonal [..., F]."""
        return diagonal_of(self.values) if self.form == "blocks" else self.values

    def for_taps(self, taps: int) -> "Noise":
        """From the noise of the F antennas to that of the D·F columns of X. All taps share it."""
        return Noise(self.values.tile(taps, 1, 1) if self.form == "blocks" else self.values.tile(taps), self.form)

    def in_blocks(self, size: int | None, antennas: int, r: Tensor) -> "Noise":
        """As a covariance in blocks of this size. For None, as a variance that a radio unit's `antennas` share."""
        if size is None:
            return Noise(pool_antennas(self.variance, antennas), "antenna") if self.form == "blocks" else self
        return Noise(from_diagonal(self.values, size).to(r.dtype), "blocks") if self.form == "antenna" else self
