"""A preamble in time: from its subcarriers to IQ samples, and back."""

import torch
from torch import Tensor

from torchura._core.checks import Array, as_tensor, whole
from torchura._core.errors import TorchuraError


class PRACHWaveform:
    """The OFDM signal of 3GPP TS 38.211, section 5.3.2: an inverse FFT, repeated, behind one cyclic prefix.

    Both directions take batches, pass gradients, and keep the device and precision of their input. The FFT is
    unitary, so noise has the same variance on a subcarrier as in a sample, divided by the repetitions.
    `PRACHCell` works these arguments out from the standard's parameters.

    Args:
        length: L, the number of subcarriers.
        fft_size: The sample rate over the subcarrier spacing.
        prefix: The samples of the cyclic prefix.
        first_bin: The bin of the first subcarrier. Bin 0 is DC, and those below it are negative.
        repetitions: How often the symbol is sent.

    Attributes:
        samples: The length of an occasion, `prefix + repetitions * fft_size`.

    Example:
        >>> wave = ura.PRACHWaveform(length=139, fft_size=256, prefix=36, first_bin=-70, repetitions=2)
        >>> y = torch.ones(139, 1, dtype=torch.complex128)
        >>> wave.modulate(y).shape, torch.allclose(wave.demodulate(wave.modulate(y)), y)
        (torch.Size([548, 1]), True)
    """

    def __init__(self, length: int, fft_size: int, prefix: int, first_bin: int, repetitions: int = 1) -> None:
        self.length = whole("length", length)
        self.fft_size = whole("fft_size", fft_size, self.length)
        self.prefix = whole("prefix", prefix, 0)
        self.first_bin = whole("first_bin", first_bin, 1 - self.fft_size, self.fft_size - 1)
        self.repetitions = whole("repetitions", repetitions)
        self.samples = self.prefix + self.repetitions * self.fft_size

    def __repr__(self) -> str:
        names = ("length", "fft_size", "prefix", "first_bin", "repetitions")
        return f"PRACHWaveform({', '.join(f'{name}={getattr(self, name)}' for name in names)})"

    def modulate(self, y: Array) -> Tensor:
        """From subcarriers `y` [..., L, F] to IQ samples [..., samples, F], which start with the prefix."""
        y = as_tensor("y", y)
        if y.ndim < 2 or y.shape[-2] != self.length or not y.numel():
            raise TorchuraError(f"y must have shape [..., {self.length}, antennas], got {list(y.shape)}")
        y = y.to(torch.promote_types(y.dtype, torch.complex64))
        grid = y.new_zeros(*y.shape[:-2], self.fft_size, y.shape[-1]).index_copy(-2, self._bins(y.device), y)
        time = torch.arange(-self.prefix, self.samples - self.prefix, device=y.device) % self.fft_size
        return torch.fft.ifft(grid, dim=-2, norm="ortho").index_select(-2, time)

    def demodulate(self, iq: Array) -> Tensor:
        """From complex samples `iq` [..., samples, F], from the start of the prefix, to subcarriers [..., L, F].

        The repetitions are averaged, which needs a carrier error well below the spacing over their number.
        Samples after the occasion are ignored. If `iq` ends early, by at most the prefix, the FFT starts inside the
        prefix; users then have that much less room to be late.
        """
        symbols, early = self._symbols(as_tensor("iq", iq))
        return symbols.mean(-3) * self._advance(early).to(symbols)[:, None] if early else symbols.mean(-3)

    def _symbols(self, iq: Tensor) -> tuple[Tensor, int]:
        """Each repetition [..., R, L, F], and by how many samples its FFT starts early."""
        if not iq.is_complex():
            raise TorchuraError(f"iq must be complex, got {iq.dtype}; from pairs, make iq[..., 0] + 1j * iq[..., 1]")
        if iq.ndim < 2 or not iq.numel() or iq.shape[-2] < self.samples - self.prefix:
            raise TorchuraError(
                f"iq must have shape [..., samples, antennas] with the {self.samples:,} samples of an occasion, or at "
                f"least {self.samples - self.prefix:,}; got {list(iq.shape)}"
            )
        end = min(iq.shape[-2], self.samples)
        symbols = iq[..., end - self.samples + self.prefix : end, :].unflatten(-2, (self.repetitions, -1))
        return torch.fft.fft(symbols, dim=-2, norm="ortho").index_select(-2, self._bins(iq.device)), self.samples - end

    def _advance(self, samples: int) -> Tensor:
        """[L], what undoes a delay of so many samples."""
        return torch.exp(2j * torch.pi / self.fft_size * (self._bins(None) * samples % self.fft_size).double())

    def _bins(self, device: torch.device | None) -> Tensor:
        return (self.first_bin + torch.arange(self.length, device=device)) % self.fft_size
