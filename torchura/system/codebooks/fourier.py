"""A codebook that is never stored."""

import math

import torch
from torch import Tensor

from torchura._core.errors import TorchuraError
from torchura._core.random import generator
from torchura._core.tensors import to_parts
from torchura.system.codebooks.codebook import Codebook
from torchura.system.codebooks.products import Products, scaled_products
from torchura.system.scenario import Scenario

_FFT_COST = 16  # operations for each codeword, relative to one entry of a gathered column


class FourierCodebook(Codebook):
    """L random rows of the N-point DFT, divided by √L. Both products are FFTs. Decode it with `VAMP`.

    Args:
        scenario: Gives L and N ≥ L.
        seed: The same seed gives the same rows.

    Attributes:
        frequencies: [L], the rows of the DFT that were chosen.

    Example:
        >>> ura.FourierCodebook(ura.scenarios.wyner(length=13, codewords=10)).matrix.shape
        torch.Size([13, 20])
    """

    frequencies: Tensor
    knows_energy = True
    is_randomly_rotated = True
    _has_orthogonal_rows = True

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        length, size = scenario.length, scenario.total_codewords
        if scenario.real:
            raise TorchuraError("a Fourier codebook is complex, but the scenario is real")
        if size < length:
            raise TorchuraError(f"a Fourier codebook needs at least length = {length} codewords, got {size}")
        super().__init__(length, size, real=False)
        chosen = generator(seed, "codebook").choice(size, length, replace=False)
        # In increasing order, a delay would turn each codeword into nearly the next one.
        frequencies = torch.from_numpy(chosen)
        self.register_buffer("frequencies", frequencies.sort().values if scenario.delays is None else frequencies)
        self.seed = int(seed)

    def multiply(self, x: Tensor) -> Tensor:
        return torch.view_as_complex(self._transform(x.mT)).mT

    def multiply_adjoint(self, z: Tensor) -> Tensor:
        # With a third axis, torch transposes on all threads.
        return self._transform_back(to_parts(z.mT + 0j)).mT[None].contiguous()[0]

    def columns(self, index: Tensor) -> Tensor:
        # Whole numbers modulo N keep the phase exact at any size.
        turns = self.frequencies[:, None] * index % self.size
        if turns.numel() < self.size:
            return self._entries(turns)
        return self._entries(torch.arange(self.size, device=self.device)).take(turns)

    def spectrum(self) -> tuple[Tensor, None]:
        """The rows are orthogonal, so every eigenvalue is N/L."""
        return torch.full((self.length,), self.size / self.length, dtype=torch.float64, device=self.device), None

    def energies(self) -> Tensor:
        """Every entry has the same modulus, so all are 1."""
        return self.energy.new_ones(self.size, 1)

    def has_independent_entries(self) -> bool:
        """Its rows are orthogonal, so they are not."""
        return False

    def _products(self, precision: torch.dtype, scale: Tensor | None) -> Products:
        return scaled_products(_Transforms(self), scale)

    def _transform(self, x: Tensor) -> Tensor:
        """S x along the last axis, in parts [..., L, 2]. PyTorch's ONNX converter cannot index complex tensors."""
        return torch.view_as_real(torch.fft.fft(x)).index_select(-2, self.frequencies) / math.sqrt(self.length)

    def _transform_back(self, parts: Tensor) -> Tensor:
        """Sᴴ z along the last axis, for a z in such `parts`."""
        padded = parts.new_zeros(*parts.shape[:-2], self.size, 2)
        padded.index_copy_(-2, self.frequencies, parts / math.sqrt(self.length))
        return torch.fft.ifft(torch.view_as_complex(padded), norm="forward")

    def _entries(self, turns: Tensor) -> Tensor:
        angle = turns.double() * (-2 * math.pi / self.size)
        return (torch.complex(angle.cos(), angle.sin()) * self.length**-0.5).to(self.dtype)

    @property
    def gather_limit(self) -> int:
        """An FFT costs about as much as working out a few columns."""
        return min(super().gather_limit, _FFT_COST * self.size // self.length)


class _Transforms(Products):
    """Planes have the codewords innermost, as an FFT wants them."""

    def __init__(self, codebook: FourierCodebook) -> None:
        self._codebook = codebook

    def multiply(self, x: Tensor) -> Tensor:
        return self._codebook._transform(torch.complex(*x.unbind(-2))).mT.contiguous()

    def adjoint(self, z: Tensor) -> Tensor:
        return torch.view_as_real(self._codebook._transform_back(z.mT)).mT.contiguous()
