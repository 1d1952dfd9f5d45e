import pytest
import torch

import torchura as ura
from tests.helpers import assert_close, randn, small
from torchura.detectors.baselines.correlator import Correlator
from torchura.system import Delays, PRACHCodebook
from torchura.system.channels.delays import phases


def test_the_score_is_the_peak_of_the_zero_padded_correlation():
    scenario = ura.scenarios.prach(antennas=2, delays=Delays([0, 2], latest=10, leakage=1e-10))
    codebook, y = PRACHCodebook(scenario, shift=23), randn(139, 2)
    correlation = torch.fft.ifft(codebook.matrix.conj()[:, :, None] * y[:, None], n=4 * 139, dim=0, norm="forward")
    profile = correlation[: 4 * 12 + 1].abs().square().mean(2) / y.abs().square().mean()
    assert_close(Correlator(scenario, codebook)(y).llr, profile.amax(0), rtol=1e-4)


def test_a_late_user_is_found_with_its_offset():
    scenario = ura.scenarios.prach(delays=Delays([0, 1], [0.2, 1], latest=10))
    detector = Correlator(scenario, PRACHCodebook(scenario, shift=23))
    y = (detector.codebook.matrix[:, 20] * phases(torch.tensor(1 + 6.25), 139))[:, None] + 0.03 * randn(139, 4)
    estimate = detector(y)
    assert [message.codeword for message in estimate.messages(scenario)] == [20]
    users = detector.users(estimate)
    assert users.delay[20] == 6.25 and users.count.nonzero().tolist() == [[20]]


@pytest.mark.parametrize(
    "scenario",
    [small(), small(real=True), small(delays=Delays([0, 2])), ura.scenarios.prach(antennas=1, codewords=16)],
    ids=["flat", "real", "on_grid", "off_grid"],
)
def test_noise_of_any_level_raises_the_false_alarms_asked_for(scenario):
    detector = Correlator(scenario, ura.GaussianCodebook(scenario, unit_norm=True), false_alarms=0.5)
    y = 1e3 * randn(1500, scenario.length, scenario.total_antennas, dtype=detector.codebook.dtype)
    assert detector(y).active(scenario).sum() / len(y) == pytest.approx(0.5, rel=0.2)


def test_each_radio_unit_is_searched_at_its_own_delay():
    sizes = {"activity": 0.02, "codewords": 8, "length": 64, "antennas": 2, "snr_rx_db": 0}
    delays = Delays(latest=1e-7, subcarrier_spacing=480e3)
    scenario = ura.Scenario.from_positions([[0, 0]], [[100, 0], [0, 150]], delays=delays, **sizes)
    slots = ura.SlotDataset(scenario, ura.QPSKCodebook(scenario), 200)
    detector, (y, _, active) = Correlator(scenario, slots.codebook), slots.batch(range(200))
    estimate = detector(y)
    assert (estimate.active(scenario) != active).sum() <= 0.1 * active.sum()
    assert (detector.users(estimate).delay[active] - slots.draw(range(200)).users.delay).abs().median() < 0.15


@pytest.mark.parametrize("live", [[1, 0, 0, 0, 0, 0], [1, 0, 1, 1, 0, 0]])
def test_dead_ports_in_some_slots_keep_the_false_alarms(live):
    scenario = small(gains=[[1, 1, 1], [0.2, 1, 1]])
    detector, y = Correlator(scenario, ura.QPSKCodebook(scenario), false_alarms=0.5), randn(2000, 64, 6)
    whole = detector(y[:8]).llr
    y[8:] *= torch.tensor(live)
    estimate = detector(y)
    assert estimate.active(scenario).sum() / len(y) == pytest.approx(0.5, rel=0.2)
    assert_close(estimate.llr[:8], whole, rtol=1e-9)
    assert not detector(0 * y[0]).llr.any()


def test_the_codebooks_scale_changes_no_score_also_after_loading():
    scenario, y = small(delays=Delays([0, 2])), randn(64, 6)
    matrix = ura.QPSKCodebook(scenario).matrix
    louder = scenario.replace(noise_var=64 * scenario.noise_var)
    scaled, loaded = Correlator(louder, ura.DenseCodebook(8 * matrix)), Correlator(louder, ura.DenseCodebook(matrix))
    loaded.load_state_dict(scaled.state_dict())
    for detector in (scaled, loaded):
        assert_close(detector(8 * y).llr, Correlator(scenario, ura.DenseCodebook(matrix))(y).llr, rtol=1e-5)
