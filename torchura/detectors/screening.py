"""Iterating on the few rows that can still be active.

At high SNR, two iterations leave nearly every row with a posterior below 1e-21. Those rows have no effect on
the iterations that follow, so these run on the other rows alone, at a small fraction of the cost. The last one
runs on all rows. It gives every row its LLR, and shows whether a row that was left out has come to matter; the
slots are then decoded again without screening.
"""

import math

import torch
from torch import Tensor, nn

from torchura.denoisers.base import LocationDenoiser, negligible
from torchura.detectors.products import Products


class Screen:
    """Chooses the rows to go on with, by the prior of `denoiser`, and checks the choice afterwards."""

    def __init__(self, denoiser: nn.Module) -> None:
        assert isinstance(denoiser, LocationDenoiser)
        self._log_odds = denoiser.log_odds[denoiser.group_location, None]

    def candidates(self, llr: Tensor, carried: Tensor, s: Products) -> Tensor | None:
        """The rows that any slot may need, or None if they are too many to gain from."""
        best = llr.reshape(-1, llr.shape[-1]).amax(0).view(len(self._log_odds), -1)
        possible = (best + self._log_odds > math.log(negligible(llr.dtype))).flatten()
        if possible.sum() > s.codebook._few():
            return None
        rows = (possible | s.significant(carried)).nonzero()[:, 0]
        return rows if 0 < len(rows) <= s.codebook._few() else None

    def confirmed(self, x: Tensor, rows: Tensor, s: Products) -> bool:
        """Whether the rows that were left out still do not matter in x."""
        return not torch.any(s.significant(x).index_fill(0, rows, False))
