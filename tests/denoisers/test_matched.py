import math

import numpy as np
import pytest
import torch

import torchura as ura
from tests.helpers import assert_close, nmse_db, randn, small
from torchura.denoisers.matched.denoiser import MatchedDenoiser
from torchura.system import Delays
from torchura.system.channels.delays import phases
from torchura.system.simulation.slots import draw_channels

LATE = Delays([0, 1.3], [1, 0.4], latest=2)
ROUGH = ura.Fading(shadowing_db=5, collisions=True)


def tiles(**options):
    sizes = {"activity": 0.4, "codewords": 3, "length": 32, "antennas": 1, "snr_rx_db": 0}
    corners = [[[0, 0], [60, 0], [0, 60]], [[60, 60], [60, 0], [0, 60]]]
    return ura.Scenario.from_positions(
        [[20, 20], [40, 40]], [[0, 0], [70, 0], [0, 70]], tiles=corners, **sizes | options
    )


def tiny(**changes):
    return small(**{"codewords": [4, 2], "length": 32, "activity": [0.3, 0.5]} | changes)


SCENARIOS = {
    "rough": tiny(channel=ROUGH),
    "real": tiny(channel=ROUGH, real=True),
    "on_grid": tiny(channel=ROUGH, delays=Delays([0, 2], [1, 0.3])),
    "late": tiny(channel=ura.Fading(shadowing_db=5), delays=LATE),
    "late_collisions": tiny(channel=ROUGH, delays=LATE),
    "scattering": tiny(channel=ura.Fading(angular_spread_deg=10, angles_deg=randn(2, 3).real * 50), delays=LATE),
    "bank": tiny(channel=ura.ChannelBank(randn(2, 400, 6) * randn(2, 400, 1, seed=1).real.exp())),
    "spread": tiles(channel=ura.Fading(spread=True, shadowing_db=2, collisions=True)),
    "propagation": tiles(delays=Delays(latest=2e-7, subcarrier_spacing=240e3)),
    "moving": tiles(channel=ura.Fading(spread=True, collisions=True), delays=Delays(subcarrier_spacing=240e3)),
}
every_scenario = pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)


def noisy_rows(scenario, copies):
    """X, which rows are active, R, and a noise variance near the signal's."""
    rng, location = np.random.default_rng(0), scenario.row_location.repeat(copies)
    active = torch.from_numpy(rng.random(len(location))) < scenario.activity[location]
    x = (draw_channels(scenario, location, rng) * active[:, None]).view(copies, -1, scenario.columns)
    c = (0.2 * scenario.gains.mean(0)).repeat_interleave(scenario.antennas).tile(scenario.taps)
    return x, active.view(copies, -1), x + c.sqrt() * randn(*x.shape, dtype=x.dtype), c


@pytest.mark.parametrize("delays", [None, Delays([0, 2], [1, 0.3])], ids=["flat", "on_grid"])
def test_on_a_gaussian_channel_it_is_the_bernoulli_gaussian_denoiser(delays):
    scenario = tiny(delays=delays)
    r, c = randn(3, 6, scenario.columns), 0.1 + randn(3, scenario.columns).abs()
    for ours, expected in zip(MatchedDenoiser(scenario)(r, c), ura.BernoulliGaussian(scenario)(r, c), strict=True):
        assert_close(ours, expected, rtol=1e-9, atol=1e-12)
    assert MatchedDenoiser(scenario).is_bayes(scenario)
    assert not MatchedDenoiser(scenario.replace(channel=ROUGH)).is_bayes(scenario)


def test_with_correlated_antennas_it_is_the_full_covariance_denoiser():
    scenario = tiny(channel=ura.Fading(angular_spread_deg=10, angles_deg=randn(2, 3).real * 50))
    r, c = randn(3, 6, 6), torch.tensor([0.1, 0.1, 0.3, 0.3, 1, 1], dtype=torch.float64)
    full = ura.BernoulliGaussian(scenario, full_covariance=True)(r, c.diag() + 0j)
    for ours, expected in zip(MatchedDenoiser(scenario)(r, c)[:2], full[:2], strict=True):
        assert_close(ours, expected, rtol=1e-8, atol=1e-12)


def test_with_fine_offsets_it_is_the_exact_posterior(monkeypatch):
    monkeypatch.setattr("torchura.denoisers.matched.components._OFFSET_STEP", 0.05)
    scenario = ura.Scenario([[2]], 0.3, 200, 32, 1, 1, delays=LATE)
    _, _, r, c = noisy_rows(scenario, 1)
    offsets = (torch.arange(100) + 0.5) / 50
    taps = (
        phases(offsets[:, None] + LATE.paths, 32) @ scenario.tap_basis.conj() / 32 * (2 * LATE.powers).sqrt()[:, None]
    )
    total = taps.mT @ taps.conj() + c.diag()
    solved = torch.linalg.solve(total, r[0].mT)
    llrs = (r[0].mH * (r[0].mT / c[0] - solved)).sum(1).real - (total / c[0]).logdet().real[:, None]
    llr = llrs.logsumexp(0) - math.log(100)
    mean = (llr + math.log(0.3 / 0.7)).sigmoid() * (llrs.softmax(0)[:, None] * (r[0].mT - c[0] * solved)).sum(0)
    denoiser = MatchedDenoiser(scenario)
    assert (denoiser(r, c).llr[0] - llr).abs().mean() < 0.005
    assert nmse_db(denoiser(r, c).mean[0], mean.mT) < -50
    assert (denoiser.users(r, c).delay[0] - (offsets[:, None] * llrs.softmax(0)).sum(0)).abs().mean() < 0.003


@every_scenario
def test_it_is_calibrated_and_beats_the_mean_gains(scenario):
    x, active, r, c = noisy_rows(scenario, 400)
    mean, llr, jacobian = MatchedDenoiser(scenario, 64)(r, c)
    # Only the posterior mean has an error that equals its own variance, and a posterior that is right on average.
    assert_close((c * jacobian).sum(), (mean - x).abs().square().sum(), rtol=0.08)
    posterior = (llr + scenario.activity.logit()[scenario.row_location]).sigmoid()
    assert_close(posterior.mean(), active.double().mean(), rtol=0.04)
    plain = ura.BernoulliGaussian(scenario.replace(gains=ura.mean_gains(scenario)))(r, c).mean
    assert nmse_db(mean, x) < nmse_db(plain, x)


@every_scenario
def test_the_jacobian_is_that_of_autograd_at_each_radio_unit(scenario):
    _, _, r, c = noisy_rows(scenario, 1)
    denoiser = MatchedDenoiser(scenario, 8)
    derived = ura.with_jacobian(WithoutJacobian(denoiser), r, c).jacobian.real
    shape = (scenario.taps, scenario.radio_units, -1)
    assert_close(denoiser(r, c).jacobian.view(shape).sum((0, 2)), derived.view(shape).sum((0, 2)), rtol=1e-7)


class WithoutJacobian(torch.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, r, noise_var):
        return ura.Denoised(*self.inner(r, noise_var)[:2])


@every_scenario
def test_each_row_can_have_its_own_noise(scenario):
    _, _, r, c = noisy_rows(scenario, 2)
    denoiser, factors = MatchedDenoiser(scenario, 8), torch.linspace(0.5, 3, 6, dtype=torch.float64)
    noise = (factors[:, None] * c).expand(r.shape)
    together, users = denoiser(r, noise, form="row"), denoiser.users(r, noise)
    for row in (0, 5):
        alone = denoiser(r[:, [row]], factors[row] * c, rows=torch.tensor([row]))
        for ours, expected in zip(together, (alone.mean[:, 0], alone.llr[:, 0], alone.jacobian), strict=True):
            assert_close(ours[:, row], expected, rtol=1e-8, atol=1e-14)
        for ours, expected in zip(users, denoiser.users(r, factors[row] * c), strict=True):
            assert ours is expected or torch.allclose(ours[:, row], expected[:, row])


@pytest.mark.parametrize("name", ["rough", "late"])
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_single_precision_holds_in_any_units_at_high_snr(name, scale):
    scenario = SCENARIOS[name]
    x, _, r, c = noisy_rows(scenario, 20)
    r, c = x + 0.01 * (r - x), 1e-4 * c
    exact = MatchedDenoiser(scenario, 8)(r, c)
    scaled = MatchedDenoiser(scenario.replace(gains=scale * scenario.gains), 8)
    single = scaled((scale**0.5 * r).to(torch.complex64), (scale * c).float())
    assert nmse_db(single.mean / scale**0.5, exact.mean) < -60
    assert_close(single.jacobian, exact.jacobian, rtol=0.05, atol=0.02)
