"""Locations in groups of similar gain. Where each user is a location, one alone has too few errors to show."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchura.evaluation.intervals import Floats

MANY_LOCATIONS = 40  # more than these cannot be told apart in a figure
_GROUPS = 10


@dataclass(frozen=True)
class GainGroups:
    """Up to ten groups of about equally many locations, ranked by the gain to their strongest radio unit.

    Attributes:
        members: [U, G], 1 where a location is in a group.
        gains: [G], each group's median of that gain.
    """

    members: Floats
    gains: Floats

    @classmethod
    def of(cls, gains: Any) -> "GainGroups | None":
        """For gains [U, B]. None if the locations are few."""
        if len(gains) <= MANY_LOCATIONS:
            return None
        strongest = np.asarray(gains, dtype=np.float64).max(1)
        # Equal gains have the same rank, and so the same group.
        group = np.searchsorted(np.sort(strongest), strongest) * _GROUPS // len(strongest)
        members = group[:, None] == np.unique(group)
        return cls(members.astype(np.float64), np.array([np.median(strongest[each]) for each in members.T]))

    def total(self, values: Any) -> Floats:
        """From [..., U] to [..., G]."""
        # Not `@`: NumPy's threads would go on spinning, against PyTorch's.
        return np.einsum("...u,ug->...g", np.asarray(values), self.members)

    def mean(self, values: Any, weights: Any) -> Floats:
        return self.total(np.asarray(values) * np.asarray(weights)) / self.total(weights)
