"""Codebooks that store their matrix."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchura._core.checks import Array, as_tensor, require, require_finite, whole
from torchura._core.errors import TorchuraError
from torchura._core.planes import from_planes, to_planes
from torchura._core.random import generator
from torchura._core.tensors import at_precision, from_parts, real_dtype, signal_dtype, to_parts
from torchura.system.codebooks import kernels, three_products
from torchura.system.codebooks.codebook import Codebook, require_matrix_memory
from torchura.system.codebooks.energy import nominal_energy
from torchura.system.codebooks.products import Products, SideBySide, scaled_products, stored_products
from torchura.system.scenario import Scenario


class DenseCodebook(Codebook):
    """Your own codebook, used as given: its codewords need not have unit energy.

    Args:
        matrix: [L, N], real or complex. Double precision stays double. If it requires gradients, they reach it.
        trainable: Make the entries parameters, and hold every codeword at unit energy.

    Example:
        >>> codebook = ura.DenseCodebook([[1.0, 0.0, 0.6], [0.0, 1.0, 0.8]])
        >>> codebook(torch.ones(3, 1))
        tensor([[1.6000],
                [1.8000]])
    """

    entries: Tensor
    knows_energy = True
    is_stored = True

    def __init__(self, matrix: Array, *, trainable: bool = False) -> None:
        matrix = as_tensor("matrix", matrix)
        if matrix.ndim != 2 or not matrix.numel():
            raise TorchuraError(f"matrix must have shape [length, codewords], got {list(matrix.shape)}")
        matrix = matrix.to(torch.promote_types(matrix.dtype, torch.float32))
        require_finite("matrix", matrix)
        entries = to_parts(matrix.mT)
        if trainable or not matrix.requires_grad:
            entries = entries.detach().clone(memory_format=torch.contiguous_format)
        energies = _norms(entries.detach()).square()
        require("the energy of each codeword", energies[:, 0], energies[:, 0] > 0, "be positive")
        self._hold(entries, trainable)
        if not trainable:
            self.energy = nominal_energy(energies, self.length, self.real)

    def _hold(self, entries: Tensor, trainable: bool) -> None:
        """Adopt `entries`, [N, L, parts]. With a codeword to a row, gathering a few reads whole lines."""
        super().__init__(entries.shape[1], entries.shape[0], real=entries.shape[2] == 1)
        self.energy = entries.new_ones(())
        self.trainable = bool(trainable)
        if trainable:
            self.entries = nn.Parameter(entries / _norms(entries)[..., None])
        else:
            self.register_buffer("entries", entries)

    def multiply(self, x: Tensor) -> Tensor:
        return _multiply(self._side_by_side(real_dtype(x)), x, self.real)

    def multiply_adjoint(self, z: Tensor) -> Tensor:
        return _multiply_adjoint(self._side_by_side(real_dtype(z)), z, self.real)

    def columns(self, index: Tensor) -> Tensor:
        entries = self.entries.index_select(0, index)
        return self._normalised(from_parts(entries), entries).mT

    @property
    def matrix(self) -> Tensor:
        """S, [L, N]."""
        return self._normalised(from_parts(self.entries), self.entries).mT

    def in_low_precision(self) -> Codebook | None:
        """The entries as they are now, whose products are taken in bfloat16, on a device that has it."""
        usable = self.knows_energy and self.entries.dtype == torch.float32 and kernels.has_bfloat16(self.device)
        return _LowPrecision(self) if usable else None

    def frozen(self) -> Codebook:
        """The codebook as it is now, at the unit energy that training holds it to."""
        return DenseCodebook(self.matrix.detach()) if self.is_learned else self

    def _products(self, precision: torch.dtype, scale: Tensor | None) -> Products:
        return stored_products(self.entries, precision, self._column_scale(precision, scale))

    def _tuned_products(self, precision: torch.dtype, scale: Tensor | None) -> Products:
        if self.trainable or not three_products.are_faster(self.entries, precision):
            return self._products(precision, scale)
        return scaled_products(three_products.ThreeProducts(self, self.entries), scale)

    def _side_by_side(self, precision: torch.dtype) -> Products:
        return scaled_products(SideBySide(self.entries.to(precision)), self._column_scale(precision))

    def _column_scale(self, precision: torch.dtype, scale: Tensor | None = None) -> Tensor | None:
        """`scale`, times the factors [N] that hold trainable codewords at unit energy."""
        if not self.trainable:
            return scale
        factors = _norms(self.entries).flatten().to(precision).reciprocal()
        return factors if scale is None else factors * scale

    def _normalised(self, rows: Tensor, entries: Tensor) -> Tensor:
        return rows / _norms(entries) if self.trainable else rows


class _LowPrecision(Codebook):
    knows_energy = True

    def __init__(self, codebook: DenseCodebook) -> None:
        super().__init__(codebook.length, codebook.size, codebook.real)
        self.codebook, self.energy, self._loads = codebook, codebook.energy, codebook._loads
        self._entries = codebook.entries.detach().bfloat16()

    def multiply(self, x: Tensor) -> Tensor:
        return _multiply(self._products(real_dtype(x), None), x, self.real)

    def multiply_adjoint(self, z: Tensor) -> Tensor:
        return _multiply_adjoint(self._products(real_dtype(z), None), z, self.real)

    def _products(self, precision: torch.dtype, scale: Tensor | None) -> Products:
        return scaled_products(SideBySide(self._entries), self.codebook._column_scale(precision, scale))

    def columns(self, index: Tensor) -> Tensor:
        return self.codebook.columns(index)


class GaussianCodebook(DenseCodebook):
    """Independent Gaussian entries of variance 1/L, [L, N]: the paper's codebook.

    Args:
        scenario: Gives L, N and whether the entries are real.
        seed: The same seed gives the same codebook.
        unit_norm: Scale each codeword to energy exactly 1, which brings short codes closer to the theory.
        trainable: Make the entries parameters, and hold every codeword at unit energy.

    Example:
        >>> ura.GaussianCodebook(ura.scenarios.wyner(length=13, codewords=10)).matrix.shape
        torch.Size([13, 20])
    """

    def __init__(self, scenario: Scenario, seed: int = 0, *, unit_norm: bool = False, trainable: bool = False) -> None:
        shape = _entry_shape(scenario)
        entries = torch.from_numpy(generator(seed, "codebook").standard_normal(shape, dtype=np.float32))
        entries /= _norms(entries)[..., None] if unit_norm else math.sqrt(shape[1] * shape[2])
        self._hold(entries.to(torch.get_default_dtype()), trainable)
        self.seed, self.unit_norm = int(seed), bool(unit_norm)

    def has_independent_entries(self) -> bool:
        """They are drawn so."""
        return True


class QPSKCodebook(DenseCodebook):
    """Independent entries (±1 ± i)/√(2L), [L, N]; ±1/√L in a real scenario.

    Args:
        scenario: Gives L, N and whether the entries are real.
        seed: The same seed gives the same codebook.

    Example:
        >>> ura.QPSKCodebook(ura.scenarios.wyner(length=13, codewords=10)).matrix.shape
        torch.Size([13, 20])
    """

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        shape = _entry_shape(scenario)
        bits = torch.from_numpy(generator(seed, "codebook").integers(2, size=shape, dtype=np.int8))
        entries = bits.to(torch.get_default_dtype()).mul_(2).sub_(1).div_(math.sqrt(shape[1] * shape[2]))
        self._hold(entries, trainable=False)
        self.seed = int(seed)

    def has_independent_entries(self) -> bool:
        """They are drawn so."""
        return True


class ZadoffChuCodebook(DenseCodebook):
    """Zadoff-Chu sequences in the time domain, [L, N]: all cyclic shifts of one root, then of the next.

    Root u is exp(−iπ u n(n + L mod 2)/L)/√L. The roots are those coprime with L, counted up from 1, so a
    prime length such as 139 or 839 has the most. Decode it with `VAMP`. These are not the preambles of
    LTE or 5G, which take their roots in another order; `PRACHCodebook` has those of 5G. The sequences are
    from Chu, "Polyphase codes with good periodic correlation properties" (1972).

    Args:
        scenario: Gives L and N.
        shift: The spacing of the cyclic shifts. A root gives ⌊L / shift⌋ codewords.

    Example:
        >>> ura.ZadoffChuCodebook(ura.scenarios.wyner(length=13, codewords=10)).matrix.shape
        torch.Size([13, 20])
    """

    def __init__(self, scenario: Scenario, *, shift: int = 1) -> None:
        if scenario.real:
            raise TorchuraError("a Zadoff-Chu codebook is complex, but the scenario is real")
        size, length, _ = _entry_shape(scenario)
        shift = whole("shift", shift)
        n = torch.arange(length)
        roots, shifts = n[torch.gcd(n, torch.tensor(length)) == 1], length // shift
        if size > len(roots) * shifts:
            raise TorchuraError(
                f"length {length} with shift {shift} has {len(roots) * shifts} Zadoff-Chu codewords, and the "
                f"scenario needs {size}; use a longer prime length or a smaller shift"
            )
        # Whole numbers modulo 2L keep the phase exact at any length.
        turns = roots[: math.ceil(size / shifts), None] * (n * (n + length % 2) % (2 * length)) % (2 * length)
        sequences = torch.exp(-1j * math.pi / length * turns.double()) / math.sqrt(length)
        windows = at_precision(sequences, torch.get_default_dtype()).repeat(1, 2).unfold(1, length, shift)
        codeword = torch.arange(size)
        self._hold(to_parts(windows[codeword // shifts, codeword % shifts].contiguous()), trainable=False)
        self.shift = shift


def _multiply(products: Products, x: Tensor, real: bool) -> Tensor:
    return from_planes(products.multiply(_factor(x, real)))


def _multiply_adjoint(products: Products, z: Tensor, real: bool) -> Tensor:
    return from_planes(products.adjoint(_factor(z, real)))


def _factor(values: Tensor, real: bool) -> Tensor:
    """As planes, with an imaginary part unless the codebook is real too."""
    return to_planes(values.to(signal_dtype(values.dtype, real)))


def _entry_shape(scenario: Scenario) -> tuple[int, int, int]:
    dtype = signal_dtype(torch.get_default_dtype(), scenario.real)
    require_matrix_memory(scenario.length, scenario.total_codewords, dtype)
    return scenario.total_codewords, scenario.length, 1 if scenario.real else 2


def _norms(entries: Tensor) -> Tensor:
    return torch.linalg.vector_norm(entries, dim=(1, 2))[:, None]
