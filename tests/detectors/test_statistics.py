import pytest
import torch
from torch.testing import assert_close

import torchura as ura
from tests.detectors.impairments import dead_antennas, dead_unit
from tests.helpers import batch
from torchura.detectors.statistics import statistics_for
from torchura.system.channels.moments import mean_gains

KINDS = [ura.AMP, ura.VAMP, ura.EP]
SCENARIO = ura.scenarios.wyner(3, length=32, codewords=32, activity=0.08)
CODEBOOK = ura.GaussianCodebook(SCENARIO)
Y, X, ACTIVE = batch(SCENARIO, CODEBOOK, 8)


def assert_found(found, scenario, active, amplitude=1.0):
    """Within three standard errors: of some 40 users' fading on 4 antennas, and of some 800 samples of noise."""
    assert_close(found.gains / amplitude**2, scenario.gains, rtol=0.25, atol=0)
    assert found.noise_var / amplitude**2 == pytest.approx(scenario.noise_var, rel=0.12)
    assert float(found.activity @ found.codewords.double()) == pytest.approx(int(active.sum()) / len(active), rel=0.1)


@pytest.mark.parametrize(("kind", "amplitude"), [(ura.AMP, 1e-6), (ura.AMP, 1e5), (ura.VAMP, 1e5), (ura.EP, 1e-6)])
def test_the_scale_of_a_recording_is_found(kind, amplitude):
    found = ura.estimate_statistics(SCENARIO, CODEBOOK, amplitude * Y, detector=kind, iterations=10)
    assert_found(found, SCENARIO, ACTIVE, amplitude)


@pytest.mark.parametrize("factor", [1e-10, 1e10])
def test_the_stated_snr_may_be_far_off(factor):
    start = SCENARIO.replace(gains=factor * SCENARIO.gains, activity=0.001)
    assert_found(ura.estimate_statistics(start, CODEBOOK, Y), SCENARIO, ACTIVE)


@pytest.mark.parametrize("kind", KINDS)
def test_the_truth_is_kept_with_codewords_of_unequal_energy(kind):
    codebook = ura.DenseCodebook(CODEBOOK.matrix * torch.logspace(0, 1, 64).view(8, 8).T.flatten())
    y, _, active = batch(SCENARIO, codebook, 8)
    found = ura.estimate_statistics(SCENARIO, codebook, y, detector=kind, iterations=10)
    assert_found(found, SCENARIO, active)
    assert found.gains.equal(SCENARIO.gains)


def test_the_scale_is_found_at_a_high_snr():
    scenario = SCENARIO.replace(noise_var=1e-9)
    y, _, active = batch(scenario, CODEBOOK, 8)
    assert_found(ura.estimate_statistics(scenario, CODEBOOK, 1e3 * y, iterations=40), scenario, active, 1e3)


def test_the_snr_is_kept_where_users_fill_all_symbols():
    scenario = ura.scenarios.wyner(20, length=32, codewords=64, activity=0.3)
    codebook = ura.GaussianCodebook(scenario)
    found = ura.estimate_statistics(scenario, codebook, 100 * batch(scenario, codebook, 4).y)
    assert found.noise_var / found.gains.max() == pytest.approx(scenario.noise_var)
    assert_close(found.gains / 1e4, scenario.gains, rtol=0.25, atol=0)


@pytest.mark.parametrize("sent", [[], [7]])
@pytest.mark.parametrize("kind", [ura.AMP, ura.Correlator])
def test_an_occasion_in_converter_counts_with_one_user_or_none(kind, sent):
    scenario = ura.scenarios.prach(codewords=16, antennas=2, delays=ura.Delays([0], latest=3))
    codebook = ura.PRACHCodebook(scenario, shift=23)
    noise = torch.randn(139, 2, dtype=torch.complex64, generator=torch.Generator().manual_seed(0)) / 139**0.5
    y = 4000 * (codebook.matrix[:, sent].sum(1, keepdim=True) + noise)
    found = statistics_for(kind(scenario, codebook), y)
    assert kind(found, codebook)(y).active(found).nonzero()[:, 0].tolist() == sent
    assert found.noise_var == pytest.approx(4000**2 / 139, rel=0.2)


@pytest.mark.parametrize("channel", ["spread", "bank"])
def test_a_channel_with_gains_of_its_own_follows_the_scale(channel, tmp_path):
    if channel == "spread":
        places = {"tiles": [[(0, 0), (9, 0), (0, 9)]], "locations": [(3, 3)], "radio_units": [(0, 0), (9, 9)]}
        sizes = {"activity": 0.1, "codewords": 64, "length": 32, "antennas": 2}
        scenario = ura.Scenario.from_positions(**places, **sizes, snr_rx_db=5, channel=ura.Fading(spread=True))
    else:
        scenario = ura.Scenario([[0.75, 0.75]], 0.1, 64, 32, 2, 0.01, channel=ura.ChannelBank(X[ACTIVE]))
    found = ura.estimate_statistics(scenario, CODEBOOK, 1e3 * batch(scenario, CODEBOOK, 8).y, iterations=8)
    ura.save(ura.AMP(found, CODEBOOK), tmp_path / "model.pt")
    assert_close(mean_gains(ura.load(tmp_path / "model.pt").scenario) / 1e6, mean_gains(scenario), rtol=0.25, atol=0)


def test_a_signal_of_zeros_is_refused():
    with pytest.raises(ura.TorchuraError, match="all zero"):
        ura.estimate_statistics(SCENARIO, CODEBOOK, 0 * Y)


@pytest.mark.parametrize(("kind", "dead"), [(ura.AMP, dead_unit), (ura.VAMP, dead_antennas), (ura.EP, dead_antennas)])
def test_dead_antennas_are_left_out(kind, dead):
    found = ura.estimate_statistics(SCENARIO, CODEBOOK, 1e3 * dead(SCENARIO, Y)[1], detector=kind, iterations=10)
    assert_found(found, SCENARIO, ACTIVE, 1e3)
