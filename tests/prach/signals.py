"""IQ samples of PRACH occasions, built in the time domain and apart from the library's simulator and waveform."""

import numpy as np

import torchura as ura

FORMAT_0 = {"sample_rate": 1.92e6, "carrier_prbs": 6, "offset_prbs": 0, "root_index": 0, "zero_correlation_config": 1}
SAMPLE = 1 / (839 * 1250)
TDLC300 = ura.Delays.tdlc300(1250)


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]


def noise(cell, rng):
    """Of variance 1 in each sample, and so on each subcarrier of a repetition."""
    return gaussian(rng, cell.waveform.samples, cell.scenario.antennas)


def user(cell, rng, index, snr_db, delay=0.0, carrier_error=0.0, *, channel=None, doppler=0.0):
    """One preamble. Without the paths of a `channel` it does not fade; each path has its own Doppler shift."""
    wave, antennas = cell.waveform, cell.scenario.antennas
    if channel is None:
        paths, gains = np.zeros(1), np.exp(2j * np.pi * rng.random((1, antennas)))
    else:
        paths = channel.paths.numpy()
        gains = gaussian(rng, len(paths), antennas) * np.sqrt(channel.powers.numpy())[:, None]
    bins, samples = wave.first_bin + np.arange(wave.length), np.arange(-wave.prefix, wave.samples - wave.prefix)
    grid = np.zeros((len(paths), wave.fft_size), complex)
    grid[:, bins] = np.exp(-2j * np.pi * np.outer(delay + paths, bins) * cell.sample_rate / wave.fft_size)
    grid[:, bins] *= cell.codebook.matrix[:, index].numpy() * (wave.length * 10 ** (snr_db / 10)) ** 0.5
    frequencies = carrier_error + doppler * np.cos(2 * np.pi * rng.random(len(paths)))
    turns = np.exp(2j * np.pi * np.outer(frequencies, samples) / cell.sample_rate)
    return (np.fft.ifft(grid, norm="ortho")[:, samples % wave.fft_size] * turns).T @ gains


def crowd(cell, rng, users, snr_db, carrier_error):
    """An occasion of format 0 with users whose SNR is uniform over a range of dB, and the set of their preambles."""
    sent = rng.choice(64, users, replace=False).tolist()
    draws = [(rng.uniform(*snr_db), rng.uniform(0, 10) * SAMPLE, rng.uniform(-1, 1) * carrier_error) for _ in sent]
    return noise(cell, rng) + sum(user(cell, rng, i, *each) for i, each in zip(sent, draws, strict=True)), set(sent)
