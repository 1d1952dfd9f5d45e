import pytest
import torch

import torchura as ura
from tests.helpers import assert_close, batch, nmse_db
from torchura.detectors.baselines import known_rows
from torchura.system.channels.moments import channel_covariance

SCATTERING = ura.Fading(angular_spread_deg=10, angles_deg=[[10, -40], [50, 0]])
OFF_GRID = ura.Delays(paths=[0, 0.4], powers=[1, 0.5], leakage=1e-12)
CHANNELS = {
    "one correlation": {"channel": ura.Fading(correlation=0.9)},
    "real": {"channel": ura.Fading(correlation=0.9), "real": True},
    "one for each link": {"channel": SCATTERING},
    "coupled units": {"channel": ura.Fading(correlation=0.3 * torch.eye(6) + 0.7)},
    "singular": {"channel": ura.Fading(correlation=1)},
    "taps": {"delays": OFF_GRID},
    "taps and antennas": {"channel": SCATTERING, "delays": OFF_GRID},
}


def network(**changes):
    return ura.Scenario([[1, 0.2], [0.5, 2]], 0.2, 8, length=8, antennas=3, noise_var=0.01).replace(**changes)


def posterior(scenario, codebook, y, active):
    """The mean [N, D·F] and the error, from the joint covariance of all entries of X and of y that are not zero."""
    taps, basis = torch.ones(1, 1), scenario.tap_basis + 0j
    if scenario.delays is not None:
        paths = torch.exp(-2j * torch.pi * torch.arange(8.0).double()[:, None] * scenario.delays.paths / 8)
        taps = basis.mH @ paths * scenario.delays.powers.sqrt() / 8
    antennas = (channel_covariance(scenario)[scenario.row_location] + 0j).mT.contiguous()
    prior = torch.block_diag(
        *(torch.kron(taps @ taps.mH, each) * on for each, on in zip(antennas, active, strict=True))
    )
    columns = (codebook.matrix[:, :, None] * basis[:, None]).flatten(1)
    live = y.flatten() != 0
    s = torch.kron(columns.contiguous(), torch.eye(6))[live]
    gain = prior @ s.mH @ (s @ prior @ s.mH + 0.01 * torch.eye(len(s), dtype=torch.float64)).inverse()
    return (gain @ (y.flatten()[live] + 0j)).view(16, -1), (prior - gain @ s @ prior).trace().real


@pytest.mark.parametrize("users", [3, 11])
@pytest.mark.parametrize("name", CHANNELS)
def test_the_genie_is_the_gaussian_posterior_with_or_without_dead_ports(name, users):
    scenario = network(**CHANNELS[name])
    codebook = ura.GaussianCodebook(scenario).double()
    y, active = ura.SlotDataset(scenario, codebook)[0].y, torch.arange(16) * 7 % 16 < users
    error = posterior(scenario, codebook, y, active)[1]
    assert_close(ura.theory.genie_mmse(scenario, codebook, active), error / users, rtol=1e-6)
    slots = y * torch.tensor([[1, 1, 1, 1, 1, 1], [1, 0, 1, 1, 1, 1], [1, 1, 0, 0, 0, 0]])[:, None]
    for slot, x in zip(slots, ura.linear_mmse(scenario, codebook, slots, active.expand(3, -1)), strict=True):
        assert_close(x + 0j, posterior(scenario, codebook, slot, active)[0], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["one correlation", "one for each link", "coupled units", "taps and antennas"])
def test_the_limit_of_long_slots_is_the_error_of_a_long_slot(name):
    scenario = network(length=96, codewords=100, activity=0.3, noise_var=0.05, **CHANNELS[name])
    codebook, active = ura.GaussianCodebook(scenario, unit_norm=True), torch.arange(200) % 10 < 3
    assert_close(ura.theory.genie_mmse(scenario), ura.theory.genie_mmse(scenario, codebook, active), rtol=0.04)


def test_the_genie_is_differentiable_in_the_gains_with_correlated_antennas():
    def errors(gains):
        scenario = network(gains=gains, channel=SCATTERING)
        slot = ura.GaussianCodebook(network()).double(), torch.arange(16) % 5 == 0
        return ura.theory.genie_mmse(scenario) + ura.theory.genie_mmse(scenario, *slot)

    assert torch.autograd.gradcheck(errors, network().gains.requires_grad_())


def test_amp_does_not_beat_the_genie_when_users_have_timing_offsets():
    delays = ura.Delays(paths=[0, 0.6], latest=6)
    scenario = ura.Scenario([[1.0]], 0.2, 24, length=48, antennas=4, noise_var=0.01, delays=delays)
    codebook = ura.GaussianCodebook(scenario, unit_norm=True)
    y, x, active = batch(scenario, codebook, 12)
    genie = ura.linear_mmse(scenario, codebook, y, active)
    assert nmse_db(genie, x) < nmse_db(ura.AMP(scenario, codebook)(y).x, x)
    bound = sum(ura.theory.genie_mmse(scenario, codebook, each) * each.sum() for each in active)
    assert 1 < (genie - x).abs().square().sum() / bound < 1.5


def test_a_system_that_is_too_large_is_approximated_with_a_warning(monkeypatch):
    scenario = network(channel=SCATTERING)
    codebook = ura.GaussianCodebook(scenario)
    y, x, active = batch(scenario, codebook, 16)
    exact, blind = (nmse_db(ura.linear_mmse(each, codebook, y, active), x) for each in (scenario, network()))
    monkeypatch.setattr(known_rows, "_LARGEST_SYSTEM", 0)
    with pytest.warns(ura.TorchuraWarning, match="too large"):
        assert exact < nmse_db(ura.linear_mmse(scenario, codebook, y, active), x) < blind
