"""What a detector needs of a codebook."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchura._core.errors import TorchuraError
from torchura._core.memory import require_memory
from torchura._core.tensors import RealStateModule, at_precision, full_precision, signal_dtype
from torchura.system.scenario import Scenario

_BLOCK_ENTRIES = 2**21


class Codebook(RealStateModule, ABC):
    """The linear map S of shape [L, N], whose columns are the codewords.

    `codebook(x)` is S X, from [..., N, F] to [..., L, F], and `codebook.adjoint(z)` is Sᴴ Z. Both work at
    the precision of their argument. A subclass implements `multiply`, `multiply_adjoint` and `columns`.

    Attributes:
        length: L.
        size: N.
        real: Whether the entries are real.
        energy: The codewords' energy as detectors take it: one value, or [N, 1] if they differ widely.
    """

    energy: Tensor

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
        everyone = torch.arange(self.size, device=self.device)
        scale = self.energy.double().flatten().expand(self.size).rsqrt()
        blocks = (
            at_precision(self.columns(index), torch.float64) * scale[index]
            for index in everyone.split(max(1, _BLOCK_ENTRIES // self.length))
        )
        values, vectors = torch.linalg.eigh(sum(block @ block.mH for block in blocks))
        return values[-self.size :].clamp_min(0), vectors[:, -self.size :]

    def _few(self) -> int:
        """Up to how many columns it is cheaper to gather them than to apply the whole codebook."""
        return self.size // 4

    def _fold(self, name: str, x: Tensor, rows: int) -> Tensor:
        if x.ndim < 2 or x.shape[-2] != rows:
            raise TorchuraError(f"{name} must have shape [..., {rows}, antennas], got {list(x.shape)}")
        return fold_batch(x).to(torch.promote_types(x.dtype, signal_dtype(torch.float32, self.real)))

    def extra_repr(self) -> str:
        return f"length={self.length}, size={self.size}"


def fold_batch(x: Tensor) -> Tensor:
    """[..., rows, F] as [rows, batch·F]: one wide product, where a batched one would copy the matrix."""
    return x.movedim(-2, 0).flatten(1)


def unfold_batch(product: Tensor, like: Tensor) -> Tensor:
    return product.reshape(len(product), *like.shape[:-2], like.shape[-1]).movedim(0, -2)


def apply_matrix(matrix: Tensor, x: Tensor) -> Tensor:
    """matrix @ x for [A, B] and [..., B, F], at the precision of x. Either may be real."""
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
