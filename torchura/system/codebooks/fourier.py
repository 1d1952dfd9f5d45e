"""A codebook that is never stored."""

import math

import torch
from torch import Tensor

from torchura._core.errors import TorchuraError
from torchura._core.random import generator
from torchura.system.codebooks.codebook import Codebook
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
        return torch.fft.fft(x.mT).index_select(1, self.frequencies).mT / math.sqrt(self.length)

    def multiply_adjoint(self, z: Tensor) -> Tensor:
        padded = z.new_zeros(z.shape[1], self.size)
        padded[:, self.frequencies] = z.mT / math.sqrt(self.length)
        # With a third axis, torch transposes on all threads.
        return torch.fft.ifft(padded, norm="forward").mT[None].contiguous()[0]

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

    def _entries(self, turns: Tensor) -> Tensor:
        angle = turns.double() * (-2 * math.pi / self.size)
        return (torch.complex(angle.cos(), angle.sin()) * self.length**-0.5).to(self.dtype)

    @property
    def gather_limit(self) -> int:
        """An FFT costs about as much as working out a few columns."""
        return min(super().gather_limit, _FFT_COST * self.size // self.length)
