"""What a detector needs of a codebook."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchura._core.checks import require
from torchura._core.errors import TorchuraError
from torchura._core.memory import require_memory
from torchura._core.parts import Part
from torchura._core.random import generator, normal
from torchura._core.tensors import (
    antenna_energy,
    at_precision,
    full_precision,
    has_values,
    power,
    signal_dtype,
    to_parts,
)
from torchura.system.codebooks.energy import nominal_energy
from torchura.system.codebooks.products import Products, ThroughComplex, scaled_products, stored_products
from torchura.system.scenario import Scenario

_BLOCK_ENTRIES = 2**21
_MOST_MEASURED_ENTRIES = 2**26  # a larger codebook is first sampled, in case all its codewords have one energy
_SAME = 1e-3  # two products agree within this share of their size; single precision has errors near 1e-6
_CHECKED_COLUMNS = 8
_PROBES = 64
# The eigenvalues of S Sᴴ may scatter this much more or less than a Gaussian codebook's, beside chance.
_SPECTRUM_SLACK = 0.15


class Codebook(Part, ABC):
    """The linear map S of shape [L, N], whose columns are the codewords.

    `codebook(x)` is S X, from [..., N, F] to [..., L, F], and `codebook.adjoint(z)` is Sᴴ Z. Both work at
    the precision of their argument. A subclass implements `multiply`, `multiply_adjoint` and `columns`.
    On first use, those are checked against each other and the codewords' energy is measured.

    Attributes:
        length: L.
        size: N.
        real: Whether the entries are real.
        energy: The codewords' energy as detectors take it: one value, or [N, 1] if they differ widely.
        knows_energy: Whether the class sets `energy` itself, so that it need not be measured.
        is_stored: Whether `matrix` is at hand, so that a small problem is best multiplied by it directly.
        is_randomly_rotated: Whether VAMP's state evolution holds although the entries are not independent.

    Example:
        >>> class Identity(ura.Codebook):
        ...     multiply = multiply_adjoint = lambda self, x: x
        ...     columns = lambda self, index: torch.eye(self.length)[:, index]
        >>> Identity(2, 2, real=True).matrix.tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """

    energy: Tensor
    knows_energy = False
    is_stored = False
    is_randomly_rotated = False
    _has_orthogonal_rows = False
    _verified = False
    _loads = 0  # how often a state has been loaded, so that what others derived from the entries can follow

    _rests_on: ClassVar = dict.fromkeys(
        ("knows_energy", "is_stored", "is_randomly_rotated", "_has_orthogonal_rows"), ("multiply", "columns")
    ) | dict.fromkeys(("_products", "_tuned_products"), ("multiply", "multiply_adjoint", "forward", "adjoint"))

    def __init__(self, length: int, size: int, real: bool) -> None:
        super().__init__()
        self.length, self.size, self.real = length, size, real
        self.register_buffer("energy", torch.ones(()))

    @abstractmethod
    def multiply(self, x: Tensor) -> Tensor:
        """S X, from [N, C] to [L, C]."""

    @abstractmethod
    def multiply_adjoint(self, z: Tensor) -> Tensor:
        """Sᴴ Z, from [L, C] to [N, C]."""

    @abstractmethod
    def columns(self, index: Tensor) -> Tensor:
        """The K codewords at `index` [K], as [L, K]."""

    def forward(self, x: Tensor) -> Tensor:
        with full_precision(x):
            return unfold_batch(self.multiply(self._fold("x", x, self.size)), x)

    def adjoint(self, z: Tensor) -> Tensor:
        """Sᴴ Z, from [..., L, F] to [..., N, F]."""
        with full_precision(z):
            return unfold_batch(self.multiply_adjoint(self._fold("z", z, self.length)), z)

    @property
    def matrix(self) -> Tensor:
        """S, [L, N]."""
        require_matrix_memory(self.length, self.size, self.dtype)
        return self.columns(torch.arange(self.size, device=self.device))

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the entries."""
        return signal_dtype(self.energy.dtype, self.real)

    @property
    def device(self) -> torch.device:
        """Where the codebook lives."""
        return self.energy.device

    def spectrum(self) -> tuple[Tensor, Tensor | None]:
        """S Sᴴ = V diag(e) Vᴴ for the codewords at unit energy, in double precision.

        Returns the K = min(L, N) largest e, [K], and V, [L, K]; or None for V if all e are equal and K = L.
        """
        require_memory(64 * self.length**2, "the spectrum of this codebook", "use a FourierCodebook", self.device)
        values, vectors = torch.linalg.eigh(self.gram())
        return values[-self.size :].clamp_min(0), vectors[:, -self.size :]

    def gram(self) -> Tensor:
        """S Sᴴ [L, L] for the codewords at unit energy, in double precision."""
        scale = self.energy.double().flatten().expand(self.size).rsqrt()
        blocks = (at_precision(self.columns(index), torch.float64) * scale[index] for index in self._index_blocks())
        return sum((block @ block.mH for block in blocks), scale.new_zeros(()))

    def energies(self) -> Tensor:
        """[N, 1], the energy of each codeword as it is now."""
        energies = torch.cat([antenna_energy(self.columns(index)) for index in self._index_blocks()])
        return energies.to(self.energy.dtype)[:, None]

    @property
    def is_learned(self) -> bool:
        """Whether the entries depend on parameters, or on a tensor that requires gradients."""
        return any(True for _ in self.parameters()) or any(each.requires_grad for each in self.buffers())

    def in_low_precision(self) -> "Codebook | None":
        """The same codebook with faster products in 16 bits, or None if it or its device has none."""
        return None

    def frozen(self) -> "Codebook":
        """A codebook with the present entries, which no training changes."""
        if not self.is_learned:
            return self
        fixed = {id(each): each.detach().clone() for each in self.buffers() if each.requires_grad}
        return copy.deepcopy(self, fixed).requires_grad_(False)

    @property
    def gather_limit(self) -> int:
        """Up to how many columns it is cheaper to gather them than to apply the whole codebook."""
        return self.size // 4

    @torch.no_grad()
    def has_independent_entries(self) -> bool:
        """Whether the entries look independent with zero mean, as AMP's state evolution assumes.

        The eigenvalues of S Sᴴ then have mean and variance N/L. Random probes measure that.
        """
        probes = self._random(self.length, _PROBES)
        load = self.size / self.length
        variance = power(self(self.adjoint(probes) / self.energy) - load * probes).mean()
        return bool(abs(variance / load - 1) < _SPECTRUM_SLACK + 4 / min(self.length, self.size))

    @torch.no_grad()
    def verify(self) -> None:
        """Check the three methods against each other and measure `energy`, unless that was done before."""
        if self._verified or self.knows_energy or not has_values(self.energy):
            return
        name, index = type(self).__name__, self._spread_index(_CHECKED_COLUMNS)
        columns = self.columns(index)
        if columns.shape != (self.length, len(index)) or (self.real and columns.is_complex()):
            raise TorchuraError(
                f"{name}.columns must return {'real ' * self.real}codewords of shape [length, K] = "
                f"{[self.length, len(index)]}, got {columns.dtype} {list(columns.shape)}"
            )
        # A codebook that keeps its matrix outside its buffers still decides the precision and the device.
        self.energy = self.energy.to(columns.device, torch.promote_types(columns.real.dtype, torch.float32))
        index, columns = index.to(self.device), columns.to(self.dtype)
        z, weights = self._random(self.length, 2), self._random(len(index), 2)
        x = weights.new_zeros(self.size, 2).index_copy(0, index, weights)
        sent, received = self.multiply(x), self.multiply_adjoint(z)
        if sent.shape != z.shape or _differ(sent, columns @ weights):
            raise TorchuraError(f"{name}.multiply(x) is not S X for the codewords that {name}.columns gives")
        if received.shape != x.shape or _differ(received[index], columns.mH @ z):
            raise TorchuraError(f"{name}.multiply_adjoint is not the adjoint of multiply: it must be Sᴴ Z, conjugated")
        self.measure_energy()
        self._verified = True

    @torch.no_grad()
    def measure_energy(self) -> None:
        """Set `energy` from the codewords as they are now."""
        energies = None
        if self.length * self.size > _MOST_MEASURED_ENTRIES:
            sample = antenna_energy(self.columns(self._spread_index(_BLOCK_ENTRIES // self.length)))
            energies = None if _differ(sample, sample.mean()) else sample.to(self.energy.dtype)[:, None]
        energies = self.energies() if energies is None else energies
        valid = energies.isfinite() & (energies > 0)
        require("the energy of each codeword", energies[:, 0], valid[:, 0], "be positive and finite")
        self.energy = nominal_energy(energies, self.length, self.real)

    def _products(self, precision: torch.dtype, scale: Tensor | None) -> Products:
        """The products on real planes, for S times the number `scale`."""
        return scaled_products(ThroughComplex(self, self.adjoint), scale)

    def _tuned_products(self, precision: torch.dtype, scale: Tensor | None) -> Products:
        """The same on a CPU and without gradients, where it may pay to keep a copy of the entries."""
        return self._products(precision, scale)

    def _products_of(self, index: Tensor, precision: torch.dtype, scale: Tensor | None) -> Products:
        """The products with the codewords at `index` alone."""
        return stored_products(to_parts(self.columns(index).mT).contiguous(), precision, scale)

    def _derive(self) -> None:
        self._loads += 1

    def _index_blocks(self) -> Iterator[Tensor]:
        return iter(torch.arange(self.size, device=self.device).split(max(1, _BLOCK_ENTRIES // self.length)))

    def _spread_index(self, count: int) -> Tensor:
        """Up to `count` distinct indices from the first codeword to the last."""
        count = max(1, min(count, self.size))
        return torch.arange(count, device=self.device) * (self.size - 1) // max(1, count - 1)

    def _random(self, rows: int, columns: int) -> Tensor:
        return normal(generator(0, "probe"), (rows, columns), self.real).to(self.device, self.dtype)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: Any, **options: Any) -> None:
        # Whether the energy is one value or many belongs to the stored codewords.
        stored = state_dict.get(f"{prefix}energy")
        if stored is not None and stored.shape in ((), (self.size, 1)):
            self.energy = self.energy.new_ones(stored.shape)
        super()._load_from_state_dict(state_dict, prefix, *rest, **options)

    def _fold(self, name: str, x: Tensor, rows: int) -> Tensor:
        if x.ndim < 2 or x.shape[-2] != rows:
            raise TorchuraError(f"{name} must have shape [..., {rows}, antennas], got {list(x.shape)}")
        least = torch.float32 if self.real else torch.complex64
        return fold_batch(x if x.dtype == least else x.to(torch.promote_types(x.dtype, least)))

    def extra_repr(self) -> str:
        return f"length={self.length}, size={self.size}"


def _differ(actual: Tensor, expected: Tensor) -> bool:
    return not (actual - expected).norm() <= _SAME * actual.norm()


def fold_batch(x: Tensor) -> Tensor:
    """[..., rows, F] as [rows, batch·F]: one wide product, where a batched one would copy the matrix."""
    return x.movedim(-2, 0).flatten(1)


def unfold_batch(product: Tensor, like: Tensor) -> Tensor:
    return product.reshape(product.shape[0], *like.shape[:-2], like.shape[-1]).movedim(0, -2)


def apply_matrix(matrix: Tensor, x: Tensor) -> Tensor:
    """matrix @ x for [A, B] and [..., B, F], at the precision of x. Either may be real."""
    if x.dtype == matrix.dtype and x.ndim == 2:
        return matrix @ x
    if x.dtype == matrix.dtype and x.shape[:-2] == (1,):
        return torch.bmm(matrix[None], x)
    columns = fold_batch(x)
    if columns.is_complex() and not matrix.is_complex():
        parts = torch.view_as_real(columns.resolve_conj()).flatten(1)
        product = torch.view_as_complex((matrix.to(parts.dtype) @ parts).unflatten(1, (columns.shape[1], 2)))
    else:
        product = at_precision(matrix, columns.real.dtype) @ columns
    return unfold_batch(product, x)


def require_matrix_memory(length: int, size: int, dtype: torch.dtype) -> None:
    require_memory(
        length * size * dtype.itemsize,
        f"a dense {length:,} × {size:,} codebook",
        "a FourierCodebook with VAMP stores no matrix",
    )


def require_fit(scenario: Scenario, codebook: Codebook) -> None:
    if not isinstance(scenario, Scenario):
        raise TorchuraError(f"scenario must be a Scenario, got {type(scenario).__name__}")
    if not isinstance(codebook, Codebook):
        raise TorchuraError(f"codebook must be a Codebook, got {type(codebook).__name__}; see DenseCodebook")
    needed, given = [scenario.length, scenario.total_codewords], [codebook.length, codebook.size]
    if needed != given:
        hint = "; it looks transposed" if needed == given[::-1] else ""
        raise TorchuraError(f"codebook must have shape [length, codewords] = {needed}, got {given}{hint}")
    if scenario.real and not codebook.real:
        raise TorchuraError("the codebook is complex, but the scenario is real")
    codebook.verify()
