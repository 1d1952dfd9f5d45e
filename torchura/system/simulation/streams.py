"""Random numbers for several slots at once."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Streams(NamedTuple):
    """One generator for each slot, and how many of the K items being drawn belong to that slot.

    Each slot gets the numbers that it would get alone, and the arithmetic on them is done once for all slots.
    """

    generators: Sequence[np.random.Generator]
    sizes: Sequence[int]
    fading: Sequence[np.random.Generator] | None = None

    def fast(self) -> "Streams":
        """The streams of the fast fading: the same, unless `fading` names generators of its own."""
        return self if self.fading is None else self._replace(generators=self.fading)

    def normal(self, shape: tuple[int, ...], real: bool) -> Tensor:
        """[K, *shape], Gaussian of variance 1 in all, in double precision."""
        parts = shape if real else (*shape, 2)
        values = np.concatenate([rng.standard_normal((size, *parts)) for rng, size in self._slots()])
        return torch.from_numpy(values if real else (values * math.sqrt(0.5)).view(np.complex128)[..., 0])

    def uniform(self, count: int, *shape: int) -> Tensor:
        """[count, K, *shape], uniform in [0, 1)."""
        return torch.from_numpy(np.concatenate([rng.random((count, size, *shape)) for rng, size in self._slots()], 1))

    def regrouped(self, item: Tensor) -> "Streams":
        """The same generators for J things, each of which belongs to one of the K items: `item` [J], ascending."""
        ends = np.searchsorted(item.numpy(), np.cumsum(self.sizes))
        return self._replace(sizes=np.diff(ends, prepend=0).tolist())

    def _slots(self) -> Iterator[tuple[np.random.Generator, int]]:
        return zip(self.generators, self.sizes, strict=True)
