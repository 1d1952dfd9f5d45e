import math

import numpy as np
import pytest
import torch

import torchura as ura
from tests.helpers import assert_close, randn, small
from torchura.system.channels import channel_covariance

SAMPLES = 200_000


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
        ura.Fading(correlation=randn(9, 6).mH @ randn(9, 6) / 9),
        ura.ChannelBank(randn(2, 50, 6)),
    ],
    ids=repr,
)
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
