import pytest
import torch

import torchura as ura
from tests.helpers import assert_close


def slots(size, **carrier):
    """Two codewords, each a single subcarrier, without noise."""
    scenario = ura.Scenario([[1]], 0.7, 2, 64, 2, 0, delays=ura.Delays(latest=1e-6, subcarrier_spacing=1e3, **carrier))
    return ura.SlotDataset(scenario, ura.DenseCodebook(torch.eye(64, dtype=torch.complex128)[:, [10, 40]]), size)


def test_each_user_turns_at_its_own_frequency():
    spread = slots(300, frequency_offset=100, frequency_spread=200)
    y, _, active = spread.batch(range(300))
    errors = spread.draw(range(300)).arrivals.carrier_errors
    assert torch.dist(errors.sort().values, torch.linspace(-0.1, 0.3, len(errors)), p=torch.inf) < 0.03
    slot, row = active.nonzero().T
    alone = active.sum(1)[slot] == 1
    samples = torch.fft.ifft(y[slot[alone], :, 0])
    measured = (samples[:, 1] / samples[:, 0]).angle() * 64 / (2 * torch.pi) % 64
    assert_close(measured, (10 + 30 * row + errors)[alone], rtol=0, atol=1e-6)


def test_a_spread_changes_nothing_else_in_a_slot():
    plain, spread = slots(8, frequency_offset=100), slots(8, frequency_offset=100, frequency_spread=1e-6)
    for ours, theirs in zip(plain.batch(range(8)), spread.batch(range(8)), strict=True):
        assert_close(ours, theirs, rtol=0, atol=1e-6)
    assert_close(spread[5].y, spread.batch(range(8)).y[5], rtol=0)


def test_a_spread_in_hertz_needs_the_spacing():
    with pytest.raises(ura.TorchuraError, match="in Hz only if a subcarrier_spacing"):
        ura.scenarios.prach(delays=ura.Delays(frequency_spread=200))
