"""The eigenbasis of S Sᴴ, in which linear filters are diagonal."""

from typing import NamedTuple
from weakref import WeakKeyDictionary, ref

import torch
from torch import Tensor

from torchura._core.parts import Part
from torchura._core.tensors import from_parts, has_values, to_parts
from torchura.system.codebooks.codebook import Codebook, apply_matrix
from torchura.system.codebooks.products import stored_products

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


class PlaneBasis:
    """An `Eigenbasis` for real planes, from e [K] or [1], and from V as [L, K, parts] or None."""

    def __init__(self, values: Tensor, vectors: Tensor | None) -> None:
        self.values, self.is_identity = values, vectors is None
        if vectors is not None:
            # Read as the entries of a codebook, conj(V) is the matrix Vᴴ.
            self._products = stored_products(_conjugate(vectors), values.dtype)
        self._vectors = vectors

    def rank(self, length: int) -> int:
        return length if self.is_identity else self.values.shape[0]

    def into(self, z: Tensor) -> Tensor:
        """Vᴴ Z."""
        return z if self.is_identity else self._products.multiply(z)

    def out_of(self, z: Tensor) -> Tensor:
        """V Z."""
        return z if self.is_identity else self._products.adjoint(z)

    def as_complex(self) -> Eigenbasis:
        vectors = None if self._vectors is None else from_parts(self._vectors.to(self.values.dtype))
        return Eigenbasis(self.values[:, None], vectors)


class Spectrum(Part):
    """Keeps a fixed codebook's eigenbasis, and recomputes that of a codebook which is being learned."""

    values: Tensor | None
    vectors: Tensor | None
    _loads = 0

    def __init__(self, codebook: Codebook) -> None:
        super().__init__()
        self._decompose(codebook)

    def forward(self, codebook: Codebook, precision: torch.dtype) -> Eigenbasis:
        return self.on_planes(codebook, precision).as_complex()

    def on_planes(self, codebook: Codebook, precision: torch.dtype) -> PlaneBasis:
        if self._loads != codebook._loads and not torch.compiler.is_compiling():
            self.follow(codebook)
        values, vectors = self.values, self.vectors
        if values is None:
            values, complex_vectors = codebook.spectrum()
            vectors = None if complex_vectors is None else to_parts(complex_vectors)
        values = values[:1] if vectors is None else values
        # What rounding leaves of a null direction must not be inverted.
        values = values * (values > ((10 * torch.finfo(precision).eps) ** 2 + 1e-14) * values.max())
        return PlaneBasis(values.to(precision), None if vectors is None else vectors.to(precision))

    def follow(self, codebook: Codebook) -> None:
        """Decompose the codebook again if other entries have been loaded into it."""
        if self.values is None or not has_values(self.values):
            return
        self._loads = codebook._loads
        if not self._describes(codebook):
            self._decompose(codebook)

    @torch.no_grad()
    def _describes(self, codebook: Codebook) -> bool:
        basis, z = self(codebook, codebook.energy.dtype), codebook._random(codebook.length, 1)
        expected = codebook(codebook.adjoint(z) / codebook.energy)
        return not (basis.out_of(basis.values * basis.into(z)) - expected).norm() > _SAME * expected.norm()

    def _decompose(self, codebook: Codebook) -> None:
        if codebook.is_learned:
            self._hold(None, None, codebook)
        else:
            self.keep(codebook)

    @torch.inference_mode(False)  # the result is kept, and may enter a graph later
    @torch.no_grad()
    def keep(self, codebook: Codebook) -> None:
        """Decompose the codebook as it is now, and use that from here on."""
        self._hold(*codebook.spectrum(), codebook)

    def _hold(self, values: Tensor | None, vectors: Tensor | None, codebook: Codebook) -> None:
        self.register_buffer("values", values)
        self.register_buffer("vectors", None if vectors is None else to_parts(vectors).contiguous())
        self._loads = codebook._loads


# The spectrum that was last made for each codebook, for as long as a layer holds it.
_latest: WeakKeyDictionary[Codebook, ref[Spectrum]] = WeakKeyDictionary()


def shared_spectrum(codebook: Codebook, operator: Codebook) -> Spectrum:
    """The spectrum of the `codebook`'s `operator`. Layers that are built one by one then need one decomposition."""
    known = _latest[codebook]() if codebook in _latest else None
    if known is not None and known.values is not None and not codebook.is_learned:
        is_alike = known.values.device == codebook.device and known.values.dtype == torch.float64
        if is_alike and known._loads == codebook._loads and known._describes(operator):
            return known
    spectrum = Spectrum(operator)
    _latest[codebook] = ref(spectrum)
    return spectrum


def _conjugate(parts: Tensor) -> Tensor:
    if parts.shape[-1] == 1:
        return parts
    return torch.stack([parts[..., 0], -parts[..., 1]], dim=-1)
