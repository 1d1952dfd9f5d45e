"""Running a denoiser's `Formula` on real planes, which spares the way to complex arrays and back."""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor, nn

from torchura._core.parts import is_only_forward
from torchura.denoisers.location import LocationDenoiser
from torchura.denoisers.powers import posterior

Recalibration: TypeAlias = Callable[[Tensor], Tensor]
"""From the denoiser's LLR [..., N] to the one that is used in its place."""


def runs_on_planes(denoiser: nn.Module) -> bool:
    """Whether its formula is all that calling it would run."""
    has_formula = getattr(type(denoiser), "_needs_only_powers", False) and not denoiser.full_covariance
    return has_formula and is_only_forward(denoiser)


class OnPlanes:
    """A denoiser that `runs_on_planes`, with its weights as they are now.

    Args:
        denoiser: See above.
        precision: Of the planes.
        rows: [K], if the planes hold only these rows of X.
        noise_by_row: Whether each row has a noise of its own.
        summed: Whether to sum the slope over the rows.
        pooled: Whether a column stands for all antennas of a radio unit; see `LocationDenoiser._pools_antennas`.
    """

    def __init__(
        self,
        denoiser: LocationDenoiser,
        precision: torch.dtype,
        rows: Tensor | None,
        *,
        noise_by_row: bool,
        summed: bool,
        pooled: bool = False,
    ) -> None:
        location, size = denoiser.group_location, denoiser._group_size
        self._padded_rows = None
        if rows is not None:
            location, size = location[rows // size], 1
        elif not noise_by_row and denoiser._padded_rows is not None:
            self._padded_rows, self._places = denoiser._padded_rows, denoiser._padded_places
            location, size = location[self._padded_rows[:, 0] // size], self._padded_rows.shape[1]
        self._groups = (location.shape[0], size)
        self._noise_by_row, self._summed = noise_by_row, summed
        self._log_odds = denoiser.log_odds.index_select(0, location).to(precision).unsqueeze(-1)
        self._formula = (
            denoiser._pooled_formula(location, precision) if pooled else denoiser._formula(location, precision)
        )

    def __call__(
        self,
        power: Tensor,
        c: Tensor,
        count: Tensor | float,
        log_odds: Tensor | None,
        recalibration: Recalibration | None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The factor on r [..., C, 1, N], the LLR [..., N], and the slope: [..., C, G, n], or summed [..., C, 1, 1].

        Args:
            power: |r|², [..., C, N].
            c: [..., C, 1, 1], or with a noise by row [..., C, 1, N].
            count: The complex antennas that a column counts for.
            log_odds: [..., N], in place of the denoiser's own prior.
            recalibration: See `Recalibration`.
        """
        if self._noise_by_row:
            c = c.reshape(*c.shape[:-2], *self._groups)
        active = self._formula(self._grouped(power), c, count)
        llr = active.llr
        if recalibration is not None:
            llr = self._grouped(recalibration(self._ungrouped(llr).squeeze(-2)).unsqueeze(-2))
        prior = self._log_odds if log_odds is None else self._grouped(log_odds.unsqueeze(-2))
        if self._padded_rows is not None:
            prior = prior.masked_fill(self._padded_rows < 0, -math.inf)
        shrinkage, slope = posterior(active, llr + prior, summed=self._summed)
        if self._padded_rows is None:
            return shrinkage.reshape(*power.shape[:-1], 1, power.shape[-1]), llr.flatten(-3), slope
        return self._ungrouped(shrinkage).unsqueeze(-2), self._ungrouped(llr).squeeze(-2), slope

    def _ungrouped(self, values: Tensor) -> Tensor:
        """From [..., G, n] to [..., N]."""
        flat = values.flatten(-2)
        return flat if self._padded_rows is None else flat.index_select(-1, self._places)

    def _grouped(self, values: Tensor) -> Tensor:
        """From [..., N] to [..., G, n]."""
        if self._padded_rows is None:
            return values.reshape(*values.shape[:-1], *self._groups)
        return values[..., self._padded_rows]
