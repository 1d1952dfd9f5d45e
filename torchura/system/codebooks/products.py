"""The two products with a codebook, on real planes. Each equals the plain complex one."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchura._core.planes import from_planes, to_planes
from torchura._core.tensors import dense
from torchura.system.codebooks.kernels import product

_SMALL_MATRIX = 2**16  # entries; laying out a larger one anew for each decoding costs more than it saves
_SMALL_EXPORTED_MATRIX = 2**18  # onnxruntime lays it out only once; a larger one would no longer stay in the cache


class Products(ABC):
    """S X and Sᴴ Z for as long as the entries do not change: that is, for one decoding."""

    @abstractmethod
    def multiply(self, x: Tensor) -> Tensor:
        """S X, from [..., C, parts, N] to [..., C, parts, L]."""

    @abstractmethod
    def adjoint(self, z: Tensor) -> Tensor:
        """Sᴴ Z, from [..., C, parts, L] to [..., C, parts, N]."""


def stored_products(entries: Tensor, precision: torch.dtype, scale: Tensor | None = None) -> Products:
    """For the matrix with `entries` [N, L, parts], times a `scale`: one value, or one for each codeword [N]."""
    size, length, parts = entries.shape
    largest = _SMALL_EXPORTED_MATRIX if torch.compiler.is_exporting() else _SMALL_MATRIX
    if parts == 2 and size * length <= largest:
        return RealForm(entries.to(precision), scale)
    return scaled_products(SideBySide(entries.to(precision)), scale)


def scaled_products(products: Products, scale: Tensor | None) -> Products:
    return products if scale is None else Scaled(products, scale)


class SideBySide(Products):
    """One real product with the entries as they are stored, [N, L, parts]. Entries in bfloat16 round their factor."""

    def __init__(self, entries: Tensor) -> None:
        self._matrix = entries.flatten(1)
        self._is_real = entries.shape[2] == 1

    def multiply(self, x: Tensor) -> Tensor:
        both = _product_at_precision(x, self._matrix)
        if self._is_real:
            return both
        # Each part of X has met each part of S.
        of_real, of_imag = both.unflatten(-1, (-1, 2)).unbind(-3)
        return torch.stack([of_real[..., 0] - of_imag[..., 1], of_real[..., 1] + of_imag[..., 0]], dim=-2)

    def adjoint(self, z: Tensor) -> Tensor:
        if self._is_real:
            return _product_at_precision(z, self._matrix.mT)
        # The real part of sᴴz is the dot product of their parts, and the imaginary part is that of s and −i·z.
        real, imag = z.unbind(-2)
        turned = torch.stack([imag, -real], dim=-2)
        return _product_at_precision(torch.stack([z, turned], dim=-1).flatten(-2), self._matrix.mT)


class RealForm(Products):
    """S = A + iB as the real matrix [[A, B], [−B, A]]. It takes twice the memory, and each product is one operation."""

    def __init__(self, entries: Tensor, scale: Tensor | None) -> None:
        planes = (dense(entries) if entries.requires_grad else entries).mT
        if scale is not None:
            planes = planes * scale.view(-1, 1, 1)
        real, imag = planes.unbind(1)
        self._matrix = torch.cat([planes.flatten(1), torch.cat([-imag, real], dim=1)])
        self._transposed = self._matrix.mT
        self._size, self._length = real.shape

    def multiply(self, x: Tensor) -> Tensor:
        return product(x.flatten(-2), self._matrix).view(*x.shape[:-1], self._length)

    def adjoint(self, z: Tensor) -> Tensor:
        return product(z.flatten(-2), self._transposed).view(*z.shape[:-1], self._size)


class Scaled(Products):
    """S times one value, which is applied on the side of the symbols, or times one for each codeword."""

    def __init__(self, products: Products, scale: Tensor) -> None:
        self._products, self._scale = products, scale

    def multiply(self, x: Tensor) -> Tensor:
        if self._scale.ndim:
            return self._products.multiply(x * self._scale)
        return self._products.multiply(x) * self._scale

    def adjoint(self, z: Tensor) -> Tensor:
        if self._scale.ndim:
            return self._products.adjoint(z) * self._scale
        return self._products.adjoint(z * self._scale)


class ThroughComplex(Products):
    """For a codebook that offers only its two functions of complex arrays [..., rows, C]."""

    def __init__(self, multiply: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor]) -> None:
        self._multiply, self._adjoint = multiply, adjoint

    def multiply(self, x: Tensor) -> Tensor:
        return to_planes(self._multiply(from_planes(x))).contiguous()

    def adjoint(self, z: Tensor) -> Tensor:
        return to_planes(self._adjoint(from_planes(z))).contiguous()


def _product_at_precision(planes: Tensor, matrix: Tensor) -> Tensor:
    if planes.dtype == matrix.dtype:
        return product(planes, matrix)
    return product(planes.to(matrix.dtype), matrix).to(planes.dtype)
