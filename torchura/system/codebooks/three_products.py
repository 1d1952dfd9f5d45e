"""Gauss's way to multiply by S = A + iB: three real products, with A, A + B and B − A, in place of four."""

from functools import cached_property
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchura._core.memory import host_memory
from torchura.system.codebooks import kernels
from torchura.system.codebooks.codebook import Codebook

# Three products need more passes over X than four. Those pay from this length on, and for Sᴴ Z from this width.
_LONG_CODE, _WIDE_FACTOR = 256, 64
_MOST_ADJOINT_BYTES = 2**27  # for Sᴴ Z, a larger copy is not worth the fifth that it saves
_MEMORY_SHARE = 1 / 16  # of the machine's memory; a larger codebook is not copied

# For each codebook: a checksum of its entries, and their three planes for each direction.
_kept: WeakKeyDictionary[Codebook, tuple[Tensor, dict[bool, Tensor]]] = WeakKeyDictionary()


def pay(entries: Tensor) -> bool:
    return entries.shape[2] == 2 and entries.shape[1] >= _LONG_CODE and entries.nbytes <= _MEMORY_SHARE * host_memory()


class ThreeProducts(Codebook):
    """A stored codebook with `entries` [N, L, 2], for one decoding. The planes are kept while the entries stay."""

    def __init__(self, codebook: Codebook, entries: Tensor) -> None:
        super().__init__(codebook.length, codebook.size, real=False)
        self.codebook, self.energy, self._entries = codebook, codebook.energy, entries

    def multiply(self, x: Tensor) -> Tensor:
        if not kernels.suit(self._entries, x):
            return self.codebook.multiply(x)
        planes, real, imag, both = self._shared_product(x, adjoint=False)
        return torch.complex(both - kernels.times(planes[1], imag), both.add_(kernels.times(planes[2], real)))

    def multiply_adjoint(self, z: Tensor) -> Tensor:
        small = 1.5 * self._entries.nbytes <= _MOST_ADJOINT_BYTES
        if not (small and z.shape[1] >= _WIDE_FACTOR and kernels.suit(self._entries, z)):
            return self.codebook.multiply_adjoint(z)
        planes, real, imag, both = self._shared_product(z, adjoint=True)
        return torch.complex(kernels.times(planes[2], imag).add_(both), both.sub_(kernels.times(planes[1], real)))

    def columns(self, index: Tensor) -> Tensor:
        return self.codebook.columns(index)

    def _shared_product(self, factor: Tensor, *, adjoint: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        if adjoint not in self._planes:
            a, b = (self._entries if adjoint else self._entries.transpose(0, 1)).unbind(-1)
            planes = self._planes[adjoint] = a.new_empty(3, *a.shape)
            torch.add(planes[0].copy_(a), planes[2].copy_(b), out=planes[1])
            planes[2].sub_(planes[0])
        planes, real, imag = self._planes[adjoint], factor.real.contiguous().mT, factor.imag.contiguous().mT
        return planes, real, imag, kernels.times(planes[0], real + imag)

    @cached_property
    def _planes(self) -> dict[bool, Tensor]:
        """An edit through `.data` or NumPy leaves no trace in a tensor's version, so every entry is read."""
        rows = self._entries.flatten(1)
        checksum = rows @ torch.arange(1, rows.shape[1] + 1, dtype=rows.dtype).sqrt()
        if self.codebook not in _kept or not _kept[self.codebook][0].equal(checksum):
            _kept[self.codebook] = checksum, {}
        return _kept[self.codebook][1]
