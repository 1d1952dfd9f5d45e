import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad_vec

import torchura as ura
from tests.helpers import assert_close, randn, small
from torchura.system import local_scattering
from torchura.system.channels.moments import channel_blocks, channel_covariance, is_correlated, is_gaussian

SAMPLES = 200_000
ANGLES = [[0, 20, -50], [75, 130, 10]]
COUPLED = randn(2, 9, 6).mH @ randn(2, 9, 6) / 9


class Smooth(ura.Channel):
    """A user's channel with a quarter of the scenario's gains, and the same coefficient at a unit's antennas."""

    def draw(self, scenario, location, rng):
        h = torch.from_numpy(rng.standard_normal((len(location), scenario.radio_units)))
        return (h * scenario.gains[location].sqrt() / 2).repeat_interleave(scenario.antennas, dim=1)


class Louder(ura.Fading):
    factor = 3

    def draw(self, scenario, location, rng):
        return self.factor * super().draw(scenario, location, rng)


def draw(scenario, location=0):
    return scenario.channel.draw(scenario, torch.full((SAMPLES,), location), np.random.default_rng(0))


@pytest.mark.parametrize(
    "channel",
    [
        ura.Fading(),
        ura.Fading(shadowing_db=3),
        ura.Fading(rician_k=4),
        ura.Fading(collisions=True),
        ura.Fading(correlation=0.7, rician_k=1, shadowing_db=2),
        ura.Fading(correlation=COUPLED[0]),
        ura.Fading(correlation=COUPLED, rician_k=1),
        ura.Fading(correlation=randn(2, 3, 9, 2).mH @ randn(2, 3, 9, 2) / 12),
        ura.Fading(angular_spread_deg=15, angles_deg=ANGLES),
        Smooth(),
        ura.ChannelBank(randn(2, 50, 6)),
    ],
    ids=lambda channel: type(channel).__name__,
)
@pytest.mark.filterwarnings("ignore:the diagonal of correlation")
def test_samples_have_the_stated_covariance(channel):
    scenario = small(channel=channel, activity=0.4, gains=[[1, 0.8, 0], [0.5, 0.7, 1]])
    h = draw(scenario, location=1)
    expected = channel_covariance(scenario.replace(gains=ura.mean_gains(scenario)))[1]
    measured = h.mH @ h / SAMPLES
    if isinstance(channel, ura.ChannelBank):
        expected = channel.vectors[50:].mH @ channel.vectors[50:] / 50
    assert_close(measured, expected, rtol=0, atol=0.025)


@pytest.mark.parametrize(
    ("channel", "kurtosis"),
    [
        (ura.Fading(), 2),
        (ura.Fading(rician_k=4), 2 - (4 / 5) ** 2),
        (ura.Fading(shadowing_db=2), 2 * math.exp((0.2 * math.log(10)) ** 2)),
        # Users given at least one, at rate μ: E[n] = μ/λ and E[n²] = (μ + μ²)/λ.
        (ura.Fading(collisions=True), 2 * 0.6 * (1 - 1 / math.log(0.4))),
    ],
    ids=repr,
)
def test_fourth_moments_match_their_closed_forms(channel, kurtosis):
    power = draw(small(channel=channel, activity=0.6))[:, 0].abs().square()
    assert power.square().mean() / power.mean() ** 2 == pytest.approx(kurtosis, rel=0.03)


def test_spread_assumes_the_true_mean_gains():
    scenario = ura.scenarios.spread()
    measured = draw(scenario, location=3).abs().square().mean(0).view(-1, 2).mean(1)
    assert_close(measured, scenario.gains[3], rtol=0.08)
    assert_close(ura.scenarios.spread(assume="centroid").gains, ura.scenarios.hexagonal().gains, rtol=1e-12)


def test_users_fill_a_polygon_uniformly():
    tile = [[0, 0], [4, 0], [4, 1], [0, 3]]
    sizes = {"activity": 0.1, "codewords": 4, "length": 8, "antennas": 1, "noise_var": 1}
    geometry = ura.Scenario.from_positions([[1, 1]], [[0, 0]], tiles=[tile], **sizes).geometry
    points = geometry.scatter(torch.zeros(SAMPLES, dtype=torch.long), np.random.default_rng(0))
    assert_close(points.mean(0), [5 / 3, 13 / 12], rtol=0.01)


def test_a_bank_serves_each_location_its_own_vectors():
    bank = ura.ChannelBank(torch.tensor([2.0, 1.0, 3.0])[:, None].expand(3, 6), location=[1, 0, 1])
    assert draw(small(channel=bank), 0).real.unique().tolist() == [1]
    assert draw(small(channel=bank), 1).real.unique().tolist() == [2, 3]
    with pytest.raises(ura.TorchuraError, match="each location"):
        small(channel=ura.ChannelBank(torch.ones(2, 6), location=[1, 2]))
    with pytest.raises(ura.TorchuraError, match="complex"):
        small(channel=ura.ChannelBank(randn(4, 6)), real=True)


def test_a_users_channel_is_measured():
    scenario = small(channel=Smooth())
    assert_close(ura.mean_gains(scenario), scenario.gains / 4, rtol=0.04)
    assert is_correlated(scenario) and not is_gaussian(scenario)
    assert_close(channel_blocks(scenario)[1], scenario.gains[1, :, None, None].expand(3, 2, 2), rtol=1e-9)
    assert_close(ura.mean_gains(small(channel=Louder())), 9 * scenario.gains, rtol=0.03)
    assert ura.SlotDataset(small(channel=Louder()), ura.GaussianCodebook(small()))[0].x.allclose(
        3 * ura.SlotDataset(small(), ura.GaussianCodebook(small()))[0].x
    )


def test_exact_gains_stand_if_the_samples_agree():
    channel = Louder()
    channel.factor = 1
    assert ura.mean_gains(small(channel=channel)).equal(small().gains)


def test_local_scattering_is_the_mean_over_gaussian_angles():
    lag, spread = np.arange(32) - np.arange(32)[:, None], math.radians(12)
    expected, _ = quad_vec(
        lambda z: np.exp(1j * np.pi * lag * np.sin(math.radians(40) + spread * z) - z * z / 2), -9, 9
    )
    assert_close(local_scattering([40], 32, 12)[0], expected / math.sqrt(2 * math.pi), rtol=0, atol=1e-8)


def test_angles_follow_from_positions():
    sizes = {"activity": 0.1, "codewords": 4, "length": 8, "antennas": 3, "noise_var": 1}
    channel = ura.Fading(angular_spread_deg=10)
    scenario = ura.Scenario.from_positions([[10, 10]], [[0, 0], [10, 30]], channel=channel, **sizes)
    assert_close(channel_blocks(scenario) / scenario.gains[..., None, None], local_scattering([[45, -90]], 3, 10), 1e-9)
    with pytest.raises(ura.TorchuraError, match="needs angles_deg"):
        small(channel=channel)


def test_blocks_draw_what_their_whole_matrix_draws():
    blocks = local_scattering(ANGLES, 2, 20)
    whole = torch.stack([torch.block_diag(*each) for each in blocks])
    first, second = (small(channel=ura.Fading(correlation=each)) for each in (blocks, whole))
    assert_close(draw(first, 1), draw(second, 1), rtol=1e-12)
    assert_close(channel_blocks(second), blocks * second.gains[..., None, None], rtol=1e-12)
    assert channel_blocks(small(channel=ura.ChannelBank(randn(9, 6)))) is None


def test_roots_are_computed_once(monkeypatch):
    scenario = small(channel=ura.Fading(angular_spread_deg=15, angles_deg=ANGLES))
    slots, shapes, eigh = ura.SlotDataset(scenario, ura.GaussianCodebook(scenario)), [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrix: shapes.append(matrix.shape) or eigh(matrix))
    slots[0], slots[1]
    assert shapes == [(2, 3, 2, 2)]


def test_the_diagonal_of_a_correlation_scales_the_gains():
    unit = torch.block_diag(*[torch.tensor([[1, 0.5], [0.5, 1]], dtype=torch.float64)] * 3)
    with pytest.warns(ura.TorchuraWarning, match="scales the gains"):
        scaled = small(channel=ura.Fading(correlation=0.01 * unit), noise_var=1e-4)
    plain = scaled.replace(gains=0.01 * small().gains, channel=ura.Fading(correlation=unit))
    for each in (scaled, scaled.replace(activity=scaled.activity), scaled.replace(gains=ura.mean_gains(scaled))):
        assert_close(each.gains, plain.gains, rtol=1e-12)
        assert_close(channel_covariance(each), channel_covariance(plain), rtol=1e-12)
    assert_close(draw(scaled), draw(plain), rtol=1e-9)
    assert_close(ura.predict(scaled).nmse, ura.predict(plain).nmse, rtol=1e-6)


def test_rays_have_their_stated_covariance_and_few_directions_for_each_user():
    channel = ura.Rays(spread_deg=3, sector_deg=50, angles_deg=[[20, -40]])
    scenario = ura.Scenario([[1, 0.25]], 0.5, 400, 8, antennas=8, noise_var=1, channel=channel)
    h = channel.draw(scenario, torch.zeros(20_000, dtype=torch.long), np.random.default_rng(0))
    stated = torch.block_diag(*(channel.antenna_correlation(scenario)[0] * scenario.gains[0, :, None, None]))
    assert_close(h.mH @ h / len(h), stated, rtol=0, atol=0.04)
    assert channel.is_correlated(scenario)

    # The paths of one user share its direction, and those of two users do not.
    wide = scenario.replace(gains=[[1]], antennas=16, channel=ura.Rays(spread_deg=0), delays=ura.Delays([0, 1]))
    _, x, active = ura.SlotDataset(wide, ura.GaussianCodebook(wide))[0]
    first, second = torch.nn.functional.normalize(x[active].view(-1, 2, 16), dim=-1).unbind(1)
    assert_close((first * second.conj()).sum(-1).abs(), torch.ones(len(first)), rtol=1e-4)
    assert (first * second.roll(1, 0).conj()).sum(-1).abs().mean() < 0.3
    with pytest.raises(ura.TorchuraError, match="scenario is real"):
        wide.replace(real=True, delays=None)
