"""Gauss's way to multiply by S = A + iB: three real products, with A, A + B and B − A, in place of four."""

from functools import cached_property
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchura._core.memory import host_memory
from torchura.system.codebooks.codebook import Codebook
from torchura.system.codebooks.kernels import product
from torchura.system.codebooks.products import Products, SideBySide

# Three products need more passes over X than four. Those pay from this length on, and for Sᴴ Z from this width.
_LONG_CODE, _WIDE_FACTOR = 128, 64
_MOST_ADJOINT_BYTES = 2**27  # for Sᴴ Z, a larger copy is not worth the fifth that it saves
_MEMORY_SHARE = 1 / 16  # of the machine's memory; a larger codebook is not copied

# For each codebook: a checksum of its entries, and their three matrices for each direction.
_kept: WeakKeyDictionary[Codebook, tuple[Tensor, dict[bool, Tensor]]] = WeakKeyDictionary()


def are_faster(entries: Tensor, precision: torch.dtype) -> bool:
    is_long = entries.shape[2] == 2 and entries.shape[1] >= _LONG_CODE
    is_single = entries.dtype == precision == torch.float32
    return is_long and is_single and entries.nbytes <= _MEMORY_SHARE * host_memory()


class ThreeProducts(Products):
    """For a stored codebook with `entries` [N, L, 2]. The three matrices are kept while the entries stay."""

    def __init__(self, codebook: Codebook, entries: Tensor) -> None:
        self._codebook, self._entries = codebook, entries

    def multiply(self, x: Tensor) -> Tensor:
        a, a_plus_b, b_minus_a = self._matrices(adjoint=False)
        # With the matrices on the left, oneDNN need not repack them.
        real, imag = (part.flatten(0, -2).contiguous().mT for part in x.unbind(-2))
        both = product(a, real + imag)
        parts = torch.stack([(both - product(a_plus_b, imag)).mT, (both + product(b_minus_a, real)).mT], dim=1)
        return parts.view(*x.shape[:-1], -1)

    def adjoint(self, z: Tensor) -> Tensor:
        is_wide = z.shape[:-2].numel() >= _WIDE_FACTOR
        if not is_wide or 1.5 * self._entries.nbytes > _MOST_ADJOINT_BYTES:
            return SideBySide(self._entries).adjoint(z)
        a, a_plus_b, b_minus_a = self._matrices(adjoint=True).mT
        real, imag = z.unbind(-2)
        both = product(real + imag, a)
        parts = both.new_empty(*z.shape[:-1], both.shape[-1])
        torch.add(both, product(imag, b_minus_a), out=parts[..., 0, :])
        torch.sub(both, product(real, a_plus_b), out=parts[..., 1, :])
        return parts

    def _matrices(self, *, adjoint: bool) -> Tensor:
        """A, A + B and B − A: [3, L, N], or for the `adjoint` [3, N, L]."""
        if adjoint not in self._copies:
            a, b = (self._entries if adjoint else self._entries.transpose(0, 1)).unbind(-1)
            matrices = a.new_empty(3, *a.shape)
            matrices[0].copy_(a)
            matrices[2].copy_(b)
            torch.add(matrices[0], matrices[2], out=matrices[1])
            matrices[2].sub_(matrices[0])
            self._copies[adjoint] = matrices
        return self._copies[adjoint]

    @cached_property
    def _copies(self) -> dict[bool, Tensor]:
        """An edit through `.data` or NumPy leaves no trace in a tensor's version, so every entry is read."""
        rows = self._entries.flatten(1)
        checksum = rows @ torch.arange(1, rows.shape[1] + 1, dtype=rows.dtype).sqrt()
        if self._codebook not in _kept or not _kept[self._codebook][0].equal(checksum):
            _kept[self._codebook] = checksum, {}
        return _kept[self._codebook][1]
