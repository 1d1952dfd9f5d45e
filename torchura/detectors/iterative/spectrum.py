"""The eigenbasis of S Sᴴ, in which linear filters are diagonal."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.parts import Part
from torchura._core.tensors import at_precision, from_parts, has_values, to_parts
from torchura.system.codebooks.codebook import Codebook, apply_matrix

_SAME = 1e-3  # single precision has errors near 1e-6


class Eigenbasis(NamedTuple):
    """S Sᴴ = V diag(e) Vᴴ, with `values` e as [K, 1] and `vectors` V as [L, K].

    If the rows of S are orthogonal, V is None, and the one value that all K share is given as [1, 1].
    """

    values: Tensor
    vectors: Tensor | None

    def rank(self, length: int) -> int:
        return length if self.vectors is None else len(self.values)

    def into(self, z: Tensor) -> Tensor:
        return z if self.vectors is None else apply_matrix(self.vectors.mH, z)

    def out_of(self, z: Tensor) -> Tensor:
        return z if self.vectors is None else apply_matrix(self.vectors, z)


class Spectrum(Part):
    """Keeps a fixed codebook's eigenbasis, and recomputes that of a codebook which is being learned."""

    values: Tensor | None
    vectors: Tensor | None
    _loads = 0

    def __init__(self, codebook: Codebook) -> None:
        super().__init__()
        self._decompose(codebook)

    @torch.no_grad()
    def follow(self, codebook: Codebook) -> None:
        """Decompose the codebook again if other entries have been loaded into it."""
        if self.values is None or not has_values(self.values):
            return
        self._loads = codebook._loads
        basis, z = self(codebook, codebook.energy.dtype), codebook._random(codebook.length, 1)
        expected = codebook(codebook.adjoint(z) / codebook.energy)
        if (basis.out_of(basis.values * basis.into(z)) - expected).norm() > _SAME * expected.norm():
            self._decompose(codebook)

    def _decompose(self, codebook: Codebook) -> None:
        values, vectors = (None, None) if codebook.is_learned else codebook.spectrum()
        self.register_buffer("values", values)
        self.register_buffer("vectors", None if vectors is None else to_parts(vectors).contiguous())
        self._loads = codebook._loads

    def forward(self, codebook: Codebook, precision: torch.dtype) -> Eigenbasis:
        if self._loads != codebook._loads and not torch.compiler.is_compiling():
            self.follow(codebook)
        if self.values is None:
            values, vectors = codebook.spectrum()
        else:
            values, vectors = self.values, None if self.vectors is None else from_parts(self.vectors)
        values = values[:1] if vectors is None else values
        # What rounding leaves of a null direction must not be inverted.
        values = values * (values > (10 * torch.finfo(precision).eps) ** 2 * values.max() + 1e-14 * values.max())
        return Eigenbasis(values.to(precision)[:, None], None if vectors is None else at_precision(vectors, precision))
