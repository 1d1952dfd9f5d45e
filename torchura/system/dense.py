"""Codebooks that store their matrix."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchura._core.checks import Array, as_tensor, require, require_finite, whole
from torchura._core.errors import TorchuraError
from torchura._core.random import generator
from torchura._core.tensors import at_precision, from_parts, readable, signal_dtype, to_parts
from torchura.system.codebook import Codebook, apply_matrix, require_matrix_memory
from torchura.system.scenario import Scenario

_LARGE_CODEBOOK = 2**21
_BLOCKS = 8


class DenseCodebook(Codebook):
    """Your own codebook, used as given: its codewords need not have unit energy.

    Args:
        matrix: [L, N], real or complex. Double precision stays double. If it requires gradients, they reach it.
        trainable: Make the entries parameters, and hold every codeword at unit energy.

    Example:
        >>> codebook = DenseCodebook([[1.0, 0.0, 0.6], [0.0, 1.0, 0.8]])
        >>> codebook(torch.ones(3, 1))
        tensor([[1.6000],
                [1.8000]])
    """

    entries: Tensor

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
            self.energy = _nominal_energy(energies, self.length)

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
        x = self._normalised(x, self.entries)
        if _is_large_inference(self.entries, x):
            return _product_in_blocks(from_parts(self.entries), x)
        return apply_matrix(from_parts(self.entries).mT, x)

    def multiply_adjoint(self, z: Tensor) -> Tensor:
        onednn = torch.backends.mkldnn
        if _is_large_inference(self.entries, z) and onednn.is_available() and onednn.enabled:
            product = _adjoint_by_convolution(self.entries, z)
        else:
            # Conjugating both thin factors spares a conjugated copy of the wide one.
            product = apply_matrix(from_parts(self.entries), z.conj()).conj_physical()
        return self._normalised(product, self.entries)

    def columns(self, index: Tensor) -> Tensor:
        entries = self.entries.index_select(0, index)
        return self._normalised(from_parts(entries), entries).mT

    @property
    def matrix(self) -> Tensor:
        """S, [L, N]."""
        return self._normalised(from_parts(self.entries), self.entries).mT

    def _normalised(self, rows: Tensor, entries: Tensor) -> Tensor:
        return rows / at_precision(_norms(entries), rows.real.dtype) if self.trainable else rows


class GaussianCodebook(DenseCodebook):
    """Independent Gaussian entries of variance 1/L, [L, N]: the paper's codebook.

    Args:
        scenario: Gives L, N and whether the entries are real.
        seed: The same seed gives the same codebook.
        unit_norm: Scale each codeword to energy exactly 1, which brings short codes closer to the theory.
        trainable: Make the entries parameters, and hold every codeword at unit energy.
    """

    def __init__(self, scenario: Scenario, seed: int = 0, *, unit_norm: bool = False, trainable: bool = False) -> None:
        shape = _entry_shape(scenario)
        entries = torch.from_numpy(generator(seed, "codebook").standard_normal(shape, dtype=np.float32))
        entries /= _norms(entries)[..., None] if unit_norm else math.sqrt(shape[1] * shape[2])
        self._hold(entries.to(torch.get_default_dtype()), trainable)
        self.seed, self.unit_norm = int(seed), bool(unit_norm)


class QPSKCodebook(DenseCodebook):
    """Independent entries (±1 ± i)/√(2L), [L, N]; ±1/√L in a real scenario.

    Args:
        scenario: Gives L, N and whether the entries are real.
        seed: The same seed gives the same codebook.
    """

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        shape = _entry_shape(scenario)
        bits = torch.from_numpy(generator(seed, "codebook").integers(2, size=shape, dtype=np.int8))
        entries = bits.to(torch.get_default_dtype()).mul_(2).sub_(1).div_(math.sqrt(shape[1] * shape[2]))
        self._hold(entries, trainable=False)
        self.seed = int(seed)


class ZadoffChuCodebook(DenseCodebook):
    """Zadoff-Chu preambles as in the 3GPP RACH, [L, N]: all cyclic shifts of one root, then of the next.

    Root u is exp(−iπ u n(n + L mod 2)/L)/√L. The roots are those coprime with L, counted up from 1, so a
    prime length such as 139 or 839 has the most. Decode it with `VAMP`.

    Args:
        scenario: Gives L and N.
        shift: The spacing of the cyclic shifts, 3GPP's N_CS. A root gives ⌊L / shift⌋ codewords.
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


def _is_large_inference(entries: Tensor, z: Tensor) -> bool:
    """The case for which the two products below are tuned: a large complex64 codebook on a CPU, and no gradients."""
    if not (readable(z) and readable(entries)):
        return False
    inference = not (torch.is_grad_enabled() and (z.requires_grad or entries.requires_grad))
    single = z.dtype == torch.complex64 and entries.dtype == torch.float32 and entries.shape[2] == 2
    return inference and single and entries.is_contiguous() and entries.numel() >= _LARGE_CODEBOOK


def _product_in_blocks(codewords: Tensor, x: Tensor) -> Tensor:
    """S X as a sum over blocks of the codewords [N, L], so that each thread reads a stretch of memory of its own."""
    whole_blocks = len(x) - len(x) % _BLOCKS
    left, right = (factor[:whole_blocks].unflatten(0, (_BLOCKS, -1)) for factor in (x, codewords))
    return torch.addmm((left.mT @ right).sum(0).mT, codewords[whole_blocks:].mT, x[whole_blocks:]).contiguous()


def _adjoint_by_convolution(entries: Tensor, z: Tensor) -> Tensor:
    """Sᴴ Z as a real 1×1 convolution, with the codewords as pixels.

    On a CPU this reads the codebook where it lies. A matrix product first repacks it, which for a thin Z takes
    a quarter to a half of the time.
    """
    size, columns = len(entries), z.shape[1]
    kernels = torch.stack([to_parts(z.mT), to_parts(-1j * z.mT)], dim=1).reshape(2 * columns, -1, 1, 1)
    image = nn.functional.conv2d(entries.view(1, size, 1, -1).permute(0, 3, 1, 2), kernels)
    return from_parts(image.permute(0, 2, 3, 1).reshape(size, columns, 2).contiguous())


def _entry_shape(scenario: Scenario) -> tuple[int, int, int]:
    dtype = signal_dtype(torch.get_default_dtype(), scenario.real)
    require_matrix_memory(scenario.length, scenario.total_codewords, dtype)
    return scenario.total_codewords, scenario.length, 1 if scenario.real else 2


def _norms(entries: Tensor) -> Tensor:
    return torch.linalg.vector_norm(entries, dim=(1, 2))[:, None]


def _nominal_energy(energies: Tensor, length: int) -> Tensor:
    """What to divide out. Scatter that a Gaussian codebook also has is left alone, as the paper leaves it."""
    mean = energies.mean()
    scatter = math.sqrt(2 / length)
    relative = energies / mean
    outlier = (relative ** (1 / 3) - 1).abs().max() > max(0.2, 2.5 * scatter)  # a χ²'s cube root is near normal
    if outlier or relative.std(correction=0) > max(0.15, 1.5 * scatter):
        return energies
    near_unit = abs(mean - 1) < max(0.02, 4 * scatter / math.sqrt(len(energies)))
    return torch.ones_like(mean) if near_unit else mean
