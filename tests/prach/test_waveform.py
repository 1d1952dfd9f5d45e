import pytest
import torch

import torchura as ura
from tests.helpers import assert_close, randn

WAVE = ura.PRACHWaveform(length=7, fft_size=16, prefix=20, first_bin=-3, repetitions=3)


def test_the_signal_is_the_sum_of_its_subcarriers():
    y, time, bins = randn(2, 7, 3), torch.arange(-20.0, 48).double(), torch.arange(-3, 4)
    assert_close(WAVE.modulate(y), torch.exp(2j * torch.pi * torch.outer(time, bins) / 16) @ y / 4, rtol=0, atol=1e-12)


@pytest.mark.parametrize("samples", [48, 63, 68, 100])
def test_demodulation_undoes_modulation_however_the_recording_ends(samples):
    y = randn(2, 7, 3, dtype=torch.complex64)
    back = WAVE.demodulate(torch.cat([WAVE.modulate(y), randn(2, 32, 3, dtype=y.dtype)], dim=1)[:, :samples].numpy())
    assert back.dtype == y.dtype
    assert_close(back, y, rtol=0, atol=1e-5)


def test_repetitions_average_the_noise():
    assert WAVE.demodulate(randn(500, 68, 2)).abs().square().mean() == pytest.approx(1 / 3, rel=0.05)


def test_gradients_pass_both_ways():
    assert torch.autograd.gradcheck(lambda y: WAVE.demodulate(WAVE.modulate(y)[:60] ** 2), randn(7, 1).requires_grad_())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: WAVE.demodulate(randn(47, 1)), "at least 48"),
        (lambda: WAVE.demodulate(torch.zeros(68, 2)), "must be complex"),
        (lambda: WAVE.modulate(randn(1, 7)), r"\[..., 7, antennas\]"),
        (lambda: ura.PRACHWaveform(839, 512, 0, 0), "fft_size must be a whole number of at least 839"),
    ],
)
def test_wrong_shapes_are_refused(call, message):
    with pytest.raises(ura.TorchuraError, match=message):
        call()
