"""Signals that break a scenario's assumptions. Each takes the scenario and y, and gives what to assume and decode."""

import torch

from tests.helpers import randn


def _noise(y, variance):
    return randn(*y.shape, dtype=y.dtype, seed=7) * variance**0.5


def _power(y):
    return y.abs().square().mean((1, 2), keepdim=True)


def wrong_noise(db):
    return lambda scenario, y: (scenario.replace(noise_var=scenario.noise_var * 10 ** (db / 10)), y)


def scaled(factor):
    return lambda scenario, y: (scenario, factor * y)


def noisy_antenna(scenario, y):
    return scenario, y + _noise(y, 100 * scenario.noise_var) * (torch.arange(y.shape[-1]) == 1)


def jammed(scenario, y):
    """Two symbols get the energy of the whole slot."""
    hit = torch.isin(torch.arange(y.shape[1]), torch.tensor([5, 11]))[:, None]
    return scenario, y + _noise(y, _power(y) * y.shape[1] / 2) * hit


def dead_unit(scenario, y):
    return scenario, y * (torch.arange(y.shape[-1]) < y.shape[-1] - scenario.antennas)


def dead_antennas(scenario, y):
    """Another antenna in each slot, and none in every third."""
    slot = torch.arange(len(y))[:, None, None]
    return scenario, y * ((torch.arange(y.shape[-1]) != slot % y.shape[-1]) | (slot % 3 == 2))


def one_bit(scenario, y):
    return scenario, torch.complex(y.real.sign(), y.imag.sign()) * (_power(y) / 2).sqrt()


def tone(scenario, y):
    wave = torch.exp(0.9j * torch.arange(y.shape[1]))[:, None]
    return scenario, y + wave * _noise(y[:, :1], _power(y))


def stranger(scenario, y):
    """As strong as all users together, and with a codeword that is not in the codebook."""
    return scenario, y + randn(len(y), y.shape[1], 1, dtype=y.dtype, seed=8) * _noise(y[:, :1], _power(y))
