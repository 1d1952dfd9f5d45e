"""Taps as more columns of a row: the operator that detectors see, and the way back to subcarriers."""

import torch
from torch import Tensor

from torchura._core.checks import Array, as_tensor
from torchura._core.errors import TorchuraError
from torchura._core.memory import require_memory
from torchura._core.tensors import at_precision, from_parts, power, real_dtype, row_energy, signal_dtype, to_parts
from torchura.system.codebooks.codebook import Codebook
from torchura.system.codebooks.products import Products
from torchura.system.scenario import Scenario


def frequency_response(scenario: Scenario, channel: Array) -> Tensor:
    """From taps [..., D·F], such as `Message.channel` or `Estimate.x`, to the channel on each subcarrier [..., L, F].

    Args:
        scenario: Gives the taps' basis.
        channel: The taps.

    Example:
        >>> scenario = ura.Scenario([[1]], 0.1, 8, 4, 1, 0.1, delays=ura.Delays(paths=[0, 2]))
        >>> ura.frequency_response(scenario, torch.tensor([1.0, 0.5])).real.T
        tensor([[1.5000, 0.5000, 1.5000, 0.5000]])
    """
    taps = as_tensor("channel", channel)
    if taps.shape[-1:] != (scenario.columns,):
        raise TorchuraError(f"channel must have shape [..., {scenario.columns}], got {list(taps.shape)}")
    taps = taps.to(torch.promote_types(taps.dtype, signal_dtype(torch.float32, scenario.real)))
    size = taps.numel() // scenario.taps * scenario.length * taps.element_size()
    require_memory(size, "these frequency responses", "pass only the detected rows", taps.device)
    return scenario.tap_basis.to(taps.device, taps.dtype) @ taps.unflatten(-1, (scenario.taps, -1))


def in_taps_of(target: Scenario, source: Scenario, x: Tensor) -> tuple[Tensor, Tensor]:
    """Rows x [..., D·F] of `source` in the taps of `target`, and the energy [...] that those cannot hold.

    The squared error of an estimate in the target's taps is its distance from the first, plus the second.
    """
    change = (target.tap_basis + 0j).mH @ (source.tap_basis + 0j) / source.length
    held = (change.to(x.device, x.dtype) @ x.unflatten(-1, (source.taps, -1))).flatten(-2)
    return held, (row_energy(x) - row_energy(held)).clamp_min(0)


def tapped(scenario: Scenario, codebook: Codebook) -> Codebook:
    """The operator from X, viewed as [N·D, F], to Y. Without delays it is the codebook itself."""
    return codebook if scenario.delays is None else TappedCodebook(codebook, scenario.tap_basis)


class TappedCodebook(Codebook):
    """Σ_d diag(Φ_d) S X_d as one codebook [L, N·D], whose column n·D + d is codeword n through tap d.

    Args:
        codebook: S, which is shared and not copied.
        basis: Φ, [L, D].
    """

    basis: Tensor
    knows_energy = True

    def __init__(self, codebook: Codebook, basis: Tensor) -> None:
        self.taps = basis.shape[1]
        super().__init__(codebook.length, codebook.size * self.taps, real=False)
        self.codebook = codebook
        del self._buffers["energy"]
        self.register_buffer("basis", to_parts(basis).to(codebook.device, copy=True).contiguous(), persistent=False)

    @property
    def energy(self) -> Tensor:  # type: ignore[override]
        energy = self.codebook.energy
        return energy.repeat_interleave(self.taps, dim=0) if energy.ndim else energy

    @property
    def _loads(self) -> int:  # type: ignore[override]
        return self.codebook._loads

    def _derive(self) -> None:
        pass

    def multiply(self, x: Tensor) -> Tensor:
        # All taps go through S as one wide product.
        by_tap = self.codebook.multiply(x.reshape(self.codebook.size, -1)).unflatten(1, (self.taps, -1))
        return (self._basis(real_dtype(x))[:, None, :] @ by_tap)[:, 0]

    def multiply_adjoint(self, z: Tensor) -> Tensor:
        by_tap = self._basis(real_dtype(z)).conj()[:, :, None] * z[:, None, :]
        return self.codebook.multiply_adjoint(by_tap.flatten(1)).reshape(self.size, -1)

    def columns(self, index: Tensor) -> Tensor:
        codewords = self.codebook.columns(index // self.taps)
        return codewords * self._basis(real_dtype(codewords)).index_select(1, index % self.taps)

    def gram(self) -> Tensor:
        """S Sᴴ times Φ Φᴴ, entry by entry, which costs no more than the first."""
        basis = self._basis(torch.float64)
        return self.codebook.gram() * (basis @ basis.mH)

    def spectrum(self) -> tuple[Tensor, Tensor | None]:
        """The orthogonal rows of a `FourierCodebook` stay orthogonal, so they need no decomposition."""
        if not self.codebook._has_orthogonal_rows:
            return super().spectrum()
        values = self.codebook.spectrum()[0] * power(self._basis(torch.float64)).sum(1)
        if torch.allclose(values, values.mean()):
            return values, None
        values, order = values.sort()
        return values, torch.eye(self.length, dtype=torch.complex128, device=self.device)[:, order]

    def in_low_precision(self) -> Codebook | None:
        """The same taps on the codebook's own fast form, if it has one."""
        fast = self.codebook.in_low_precision()
        return None if fast is None else TappedCodebook(fast, from_parts(self.basis))

    def _products(self, precision: torch.dtype, scale: Tensor | None) -> Products:
        return _Taps(self.codebook._products(precision, scale), self.basis.to(precision))

    def _tuned_products(self, precision: torch.dtype, scale: Tensor | None) -> Products:
        return _Taps(self.codebook._tuned_products(precision, scale), self.basis.to(precision))

    def _products_of(self, index: Tensor, precision: torch.dtype, scale: Tensor | None) -> Products:
        """With all taps of the codewords at `index`."""
        return _Taps(self.codebook._products_of(index, precision, scale), self.basis.to(precision))

    def energies(self) -> Tensor:
        """Every tap passes a codeword's energy on, exactly on the grid and on average off it."""
        return self.codebook.energies().repeat_interleave(self.taps, dim=0)

    @property
    def gather_limit(self) -> int:
        """A gathered column serves one tap, where the wide product serves all from one pass over S."""
        return self.codebook.gather_limit * self.taps // 2

    def _basis(self, precision: torch.dtype) -> Tensor:
        return at_precision(from_parts(self.basis), precision)


class _Taps(Products):
    """On planes the taps are columns: X is [..., D·F, 2, N], and Y is [..., F, 2, L]."""

    def __init__(self, products: Products, basis: Tensor) -> None:
        self._products = products
        self._real, self._imag = basis.permute(2, 1, 0)[:, :, None].contiguous().unbind()  # Φ, [D, 1, L] each

    def multiply(self, x: Tensor) -> Tensor:
        by_tap = self._products.multiply(x).unflatten(-3, (len(self._real), -1))
        return _times(by_tap, self._real, self._imag).sum(-4)

    def adjoint(self, z: Tensor) -> Tensor:
        by_tap = _times(z.unsqueeze(-4), self._real, -self._imag)
        return self._products.adjoint(by_tap.flatten(-4, -3))


def _times(planes: Tensor, real: Tensor, imag: Tensor) -> Tensor:
    """The planes times real + i·imag, entry by entry."""
    a, b = planes.unbind(-2)
    return torch.stack([torch.addcmul(a * real, b, imag, value=-1), torch.addcmul(a * imag, b, real)], dim=-2)
