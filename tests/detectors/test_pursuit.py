import math

import numpy as np
import pytest
import torch

import torchura as ura
from tests.benchmarks.pursuit import missed, unknown_powers
from tests.detectors.impairments import jammed, tone
from tests.helpers import assert_close, nmse_db, randn, small
from tests.prach.signals import FORMAT_0, SAMPLE, crowd, noise, user
from torchura.detectors.pursuit.fit import LEVELS_DB, Choices, Fit


def test_the_fit_weighs_candidates_as_the_dense_likelihood_does():
    columns, y, gains = randn(3, 1, 2, 12), randn(1, 1, 12, seed=1), torch.tensor([3.0, 0.5, 8.0]).double()
    index = torch.arange(3)
    choices = Choices(index, index, gains, 0 * gains, torch.ones(3, 1).double(), columns)

    def likelihood(*gains):
        covariance = torch.eye(12) + sum(gain * v[0].T @ v[0].conj() for gain, v in zip(gains, columns, strict=True))
        return -12 * (y[0].conj() @ torch.linalg.solve(covariance, y[0].T)).real.log().item() - covariance.slogdet()[1]

    fit = Fit(y, 12, False, choices.take(index[:0]))
    fit.add(choices.take(index[:2]))
    fit._measure_noise()
    levels = [10 ** (level / 10) for level in LEVELS_DB[:12]]
    added = fit.weigh(choices.take(index[2:]), fit.residual())[0][0, :12]
    assert_close(added, [likelihood(3, 0.5, gain) - likelihood(3, 0.5, 0) for gain in levels], rtol=0, atol=1e-3)
    again = fit.reweigh()[1, :12]
    assert_close(again, [likelihood(3, gain, 0) - likelihood(3, 0, 0) for gain in levels], rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"real": True},
        {"delays": ura.Delays([0, 2])},
        {"delays": ura.Delays([0, 0.7], latest=3, frequency_spread=0.1)},
    ],
    ids=["flat", "real", "on_grid", "off_grid"],
)
def test_users_and_channels_are_found_at_any_scale_and_with_dead_ports(changes):
    scenario = small(activity=0.03, noise_var=1e-3, **changes)
    slots = ura.SlotDataset(scenario, ura.DenseCodebook(3 * ura.GaussianCodebook(scenario).matrix))
    (y, x, active), detector = slots.batch(range(4)), ura.MatchingPursuit(scenario, slots.codebook).float()
    estimate = detector(y)
    assert estimate.active(scenario, 8).equal(active) and nmse_db(estimate.x, x) < -20
    assert estimate.effective_noise.mean() * slots.codebook.energy == pytest.approx(1e-3, rel=0.2)
    assert_close(detector(1e-6 * y[2]).llr, estimate.llr[2], rtol=1e-3, atol=1e-2)
    dead = detector(y * torch.tensor([1, 0, 1, 1, 0, 0]))
    assert dead.active(scenario, 8).equal(active) and not dead.x[..., 4:6].any()
    if scenario.delays and scenario.delays.latest:
        assert (detector.users(estimate).delay[active] - slots.draw(range(4)).users.delay).abs().max() < 0.35


def test_the_score_is_a_likelihood_ratio():
    """One codeword in noise of unknown level: the mean over the gains of the ratio of two closed forms."""
    scenario = ura.Scenario([[1]], 1e-9, 1, 16, 1, 1)
    codebook = ura.QPSKCodebook(scenario).double()
    y = randn(16, 1) + 20 * codebook.matrix
    share = float((codebook.matrix.mH @ y).abs() ** 2 / y.norm() ** 2)
    ratios = [(1 - share * g / (1 + g)) ** -16 / (1 + g) for g in (10 ** (level / 10) for level in LEVELS_DB)]
    assert ura.MatchingPursuit(scenario, codebook)(y).llr == pytest.approx(math.log(np.mean(ratios)), abs=1e-2)


def test_users_of_unknown_power_rank_first():
    scenario, codebook, y, sent = unknown_powers(16)
    assert missed(ura.MatchingPursuit(scenario, codebook)(y).llr, sent) < 0.03


def test_each_radio_unit_is_searched_at_its_own_delay():
    sizes = {"activity": 0.1, "codewords": 16, "length": 64, "antennas": 2, "snr_rx_db": 20}
    delays = ura.Delays(latest=1e-7, subcarrier_spacing=480e3)
    scenario = ura.Scenario.from_positions([[0, 0], [40, 0]], [[100, 0], [0, 150]], delays=delays, **sizes)
    slots = ura.SlotDataset(scenario, ura.QPSKCodebook(scenario))
    y, x, active = slots.batch(range(4))
    estimate = ura.MatchingPursuit(scenario, slots.codebook)(y)
    assert estimate.active(scenario, 8).equal(active) and nmse_db(estimate.x, x) < -20


@pytest.fixture(scope="module")
def prach():
    cell = ura.PRACHCell(**FORMAT_0)
    delays = ura.Delays(latest=10 * SAMPLE, subcarrier_spacing=1250, frequency_spread=400)
    detector = ura.MatchingPursuit(cell.scenario.replace(delays=delays), cell.codebook)
    return cell, lambda iq: set((detector(cell.waveform.demodulate(iq)).llr > 11).nonzero()[:, 0].tolist())


@pytest.mark.parametrize(("users", "snr_db"), [(1, (20, 20)), (1, (60, 60)), (5, (-10, 30))])
def test_carrier_errors_raise_no_ghosts(prach, users, snr_db):
    (cell, found), rng = prach, np.random.default_rng(0)
    for _ in range(6):
        iq, sent = crowd(cell, rng, users, snr_db, 400)
        assert found(iq) == sent


def test_neighbours_that_look_like_each_others_carrier_error_are_told_apart(prach):
    """With this root, a carrier error moves a preamble exactly onto its neighbours."""
    (cell, found), rng = prach, np.random.default_rng(0)
    for sent in ({30, 31}, {30, 32}, {30, 31, 32}):
        assert found(noise(cell, rng) + sum(user(cell, rng, i, 10, 3 * SAMPLE, 100) for i in sent)) == sent


def test_other_detectors_warn_of_a_spread_and_declare_no_theory():
    scenario = small(delays=ura.Delays(frequency_spread=0.1))
    with pytest.warns(ura.TorchuraWarning, match="MatchingPursuit"):
        detector = ura.AMP(scenario, ura.GaussianCodebook(scenario), damping=0)
    assert "does not model" in detector.state_evolution(scenario)
    with pytest.raises(ura.TorchuraError, match=r"carrier|frequency"):
        ura.predict(scenario)


@pytest.mark.parametrize("impairment", [jammed, tone])
def test_a_jammer_is_flagged(impairment):
    scenario = small(antennas=4)
    slots = ura.SlotDataset(scenario, ura.GaussianCodebook(scenario))
    detector, y = ura.MatchingPursuit(scenario, slots.codebook), slots.batch(range(3)).y
    assert not detector(y).mismatched.any()
    with pytest.warns(ura.TorchuraWarning, match="no detected user explains"):
        assert detector(impairment(scenario, y)[1]).mismatched.all()


def test_a_full_fit_is_flagged(monkeypatch):
    monkeypatch.setattr("torchura.detectors.pursuit.search._MOST_COLUMNS", 2)
    scenario, codebook, y, _ = unknown_powers(1)
    with pytest.warns(ura.TorchuraWarning, match="stopped at 2 users"):
        assert ura.MatchingPursuit(scenario, codebook)(y).diverged.all()
