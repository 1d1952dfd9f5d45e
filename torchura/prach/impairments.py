"""What real radios add to a preamble, beside a carrier error."""

import torch
from torch import Tensor

from torchura._core.tensors import power
from torchura.prach.waveform import PRACHWaveform

_SPUR = 20  # times the median power of the subcarriers, which noise exceeds once in a million
_DISTORTION = 10**-2.5  # of a signal's power at most; recordings have it at −33 and −41 dB
_SIDEBANDS = 8  # subcarriers, within which phase noise is strong


def without_spurs(y: Tensor) -> Tensor:
    """Limit each subcarrier of y [L, F]. A preamble has equal power on all, so what stands out is a tone or DC."""
    powers = power(y)
    return y * (_SPUR * powers.median(0).values / powers).nan_to_num().clamp_max(1).sqrt()


def distortions(signals: Tensor, waveform: PRACHWaveform) -> Tensor:
    """[K], which of the detected signals [K, L, combinations, M] are mostly a distorted copy of a far stronger one.

    Phase noise copies a signal to nearby frequencies, and an IQ imbalance mirrors it about DC. Either turns a
    Zadoff-Chu sequence into another valid preamble: of the same root, or of the conjugate one.
    """
    energy, length = power(signals).sum((1, 2, 3)), waveform.length
    found = torch.zeros(len(signals), dtype=torch.bool)
    mirror = (-waveform._bins(None) - waveform.first_bin) % waveform.fft_size
    for weak, strong in (energy[:, None] < _DISTORTION * energy).nonzero().tolist():
        source = signals[strong, :, 0]
        image = source[mirror.clamp_max(length - 1)].conj() * (mirror < length)[:, None]
        copies = [source.roll(step, 0) for step in range(-_SIDEBANDS, _SIDEBANDS + 1)]
        copies += [image.roll(step, 0) for step in (-1, 0, 1)]
        unit = torch.nn.functional.normalize(torch.stack(copies), dim=1)
        found[weak] |= power(torch.einsum("clm,lbm->cbm", unit.conj(), signals[weak])).sum() > energy[weak] / 2
    return found
