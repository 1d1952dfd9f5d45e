import pytest
import torch

import torchura as ura
from tests.helpers import assert_close, batch, nmse_db, small


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_separated_amp_is_one_amp_for_each_radio_unit(correlation):
    scenario = small(channel=ura.Fading(correlation=correlation))
    codebook = ura.GaussianCodebook(scenario).double()
    y = batch(scenario, codebook).y
    alone = [
        ura.AMP(scenario.replace(gains=scenario.gains[:, [unit]]), codebook, 5)(y[..., 2 * unit : 2 * unit + 2])
        for unit in range(3)
    ]
    estimate = ura.SeparatedAMP(scenario, codebook, 5)(y)
    assert_close(estimate.llr, sum(each.llr for each in alone), rtol=1e-9, atol=1e-9)
    assert_close(estimate.x, torch.cat([each.x for each in alone], dim=-1), rtol=1e-9, atol=1e-12)


def test_cooperation_pays_only_with_crosstalk():
    errors = {}
    for crosstalk in (0, 0.5):
        scenario = ura.scenarios.wyner(-15, crosstalk=crosstalk)
        slots = ura.SlotDataset(scenario, ura.GaussianCodebook(scenario), 16)
        reports = [ura.evaluate(kind(scenario, slots.codebook, 15), slots) for kind in (ura.AMP, ura.SeparatedAMP)]
        errors[crosstalk] = [report.counts["missed"] + report.counts["false_alarms"] for report in reports]
    assert errors[0][0] == pytest.approx(errors[0][1], abs=2)
    assert errors[0.5][0] < errors[0.5][1] / 2


@pytest.mark.parametrize("activity", [0.1, 0.9])
def test_linear_mmse_is_the_gaussian_posterior(activity):
    scenario = small(activity=activity)
    codebook = ura.GaussianCodebook(scenario).double()
    y, _, active = ura.SlotDataset(scenario, codebook)[0]
    s, error = codebook.matrix, 0
    x = ura.linear_mmse(scenario, codebook, y, active)
    for antenna in range(6):
        prior = scenario.gains[scenario.row_location, antenna // 2] * active
        gain = prior[:, None] * s.mH @ (s * prior @ s.mH + 0.02 * torch.eye(64, dtype=torch.float64)).inverse()
        assert_close(x[:, antenna], gain @ y[:, antenna], rtol=1e-8, atol=1e-10)
        error += (prior * (1 - (gain @ s).diagonal().real)).sum()
    assert_close(ura.theory.genie_mmse(scenario, codebook, active), error / active.sum(), rtol=1e-8)
    assert not ura.linear_mmse(scenario, codebook, y, active & False).any()


def test_reestimation_uses_the_set_that_evaluate_declares():
    scenario = small()
    amp = ura.AMP(scenario, ura.GaussianCodebook(scenario))
    report = ura.evaluate(ura.LinearMMSE(amp), ura.SlotDataset(scenario, amp.codebook, 3), decision={"threshold": -3})
    y, x, _ = batch(scenario, amp.codebook)
    expected = ura.linear_mmse(scenario, amp.codebook, y, amp(y).llr > -3)
    assert report.metrics["mse"].empirical == pytest.approx(
        (expected - x).abs().square().sum().item() / 3 / 64, rel=1e-4
    )
    assert report.metrics["mse"].predicted is None
    assert report.metrics["md"].predicted is not None


@pytest.mark.parametrize(("real", "capped"), [(False, False), (True, False), (False, True)])
def test_the_covariance_detector_reaches_a_minimum_of_the_likelihood(real, capped):
    scenario = small(length=12, codewords=[12, 8], antennas=8, activity=0.2, real=real)
    codebook = ura.GaussianCodebook(scenario).double()
    y = ura.SlotDataset(scenario, codebook)[0].y
    gamma = ura.CovarianceML(scenario, codebook, 60, capped=capped)(y).llr.requires_grad_()
    s, cost = codebook.matrix, 0
    for gains, signal in zip(scenario.gains[scenario.row_location].T, y.split(8, dim=1), strict=True):
        covariance = s * (gamma * gains) @ s.mH + 0.02 * torch.eye(12, dtype=torch.float64)
        cost += covariance.slogdet()[1] + (covariance.inverse() @ signal @ signal.mH).trace().real / 8
    (slope,) = torch.autograd.grad(cost, gamma)
    assert_close((gamma - slope).clamp(0, 1 if capped else None), gamma, rtol=0, atol=1e-4)
    assert (gamma.max() > 1) != capped


def test_the_covariance_detector_is_calibrated_and_finds_more_users_than_symbols():
    scenario = small(length=12, codewords=[30, 30], antennas=32, activity=0.25)
    detector = ura.CovarianceML(scenario, ura.GaussianCodebook(scenario))
    slots = ura.SlotDataset(scenario, detector.codebook, 32)
    report = ura.evaluate(detector, slots)
    assert "calibration" in report.decision["source"]
    assert max(report.metrics["md"].empirical, report.metrics["fa"].empirical) < 0.03
    with pytest.raises(ura.TorchuraError, match="not an LLR"):
        ura.evaluate(detector, slots, decision="map")


@pytest.mark.parametrize(
    ("kind", "activity", "noise"), [(ura.AMP, 4.9, 5), (ura.AMP, 0.2, 0.2), (ura.VAMP, 4.9, 0.2), (ura.VAMP, 0.2, 5)]
)
def test_statistics_are_recovered_from_a_wrong_start(kind, activity, noise):
    scenario = ura.scenarios.wyner(-15)
    codebook = (ura.GaussianCodebook if kind is ura.AMP else ura.FourierCodebook)(scenario)
    y, x, _ = batch(scenario, codebook, 2)
    start = scenario.replace(activity=activity * scenario.activity, noise_var=noise * scenario.noise_var)
    found = ura.estimate_statistics(start, codebook, y, detector=kind)
    assert found.noise_var == pytest.approx(scenario.noise_var, rel=0.1)
    assert_close(found.activity, scenario.activity, rtol=0.15)
    assert nmse_db(kind(found, codebook, 15)(y).x, x) < nmse_db(kind(scenario, codebook, 15)(y).x, x) + 0.3


@pytest.mark.parametrize("antennas", [3, 50])
def test_the_covariance_detector_takes_the_steps_of_the_textbook(antennas):
    scenario = ura.Scenario([[0.1]], 0.1, 70, length=40, antennas=antennas, noise_var=0.02)
    codebook = ura.GaussianCodebook(scenario).double()
    y = ura.SlotDataset(scenario.replace(gains=[[1.0]]), codebook)[0].y
    gamma, s = torch.zeros(70, dtype=torch.float64), codebook.matrix
    for n in [*range(70)] * 2:
        whitened = torch.linalg.solve(s * gamma @ s.mH + 0.02 * torch.eye(40, dtype=torch.float64), s[:, n])
        expected, observed = (s[:, n].conj() @ whitened).real, (y.mH @ whitened).abs().square().mean()
        gamma[n] = max(0, gamma[n] + (observed - expected) / expected**2)
    assert_close(0.1 * ura.CovarianceML(scenario, codebook, 2)(y).llr, gamma, rtol=1e-7, atol=1e-10)


def test_the_covariance_detector_leaves_out_the_ports_that_are_dead_in_each_slot():
    scenario = small(length=12, codewords=[12, 8], antennas=4, activity=0.2)
    codebook = ura.GaussianCodebook(scenario).double()
    y = batch(scenario, codebook).y
    y[0, :, 4:8], y[1, :, ::4], y[2] = 0, 0, 0
    gamma = ura.CovarianceML(scenario, codebook, 3)(y).llr
    for slot, rest in enumerate([scenario.replace(gains=scenario.gains[:, ::2]), scenario.replace(antennas=3)]):
        expected = ura.CovarianceML(rest, codebook, 3)(y[slot][:, y[slot, 0] != 0]).llr
        assert_close(gamma[slot], expected, rtol=1e-6, atol=1e-9)
    assert not gamma[2].any()


def test_the_covariance_detector_follows_the_gains_that_are_loaded():
    scenario = small(length=12, codewords=[12, 8], antennas=4)
    codebook = ura.GaussianCodebook(scenario)
    source = ura.CovarianceML(scenario, codebook, 1)
    target = ura.CovarianceML(scenario.replace(gains=torch.eye(2, 3)), codebook, 1)
    target.load_state_dict(source.state_dict())
    ours, theirs = (each(batch(scenario, codebook).y) for each in (source, target))
    assert ours.x.equal(theirs.x)
    assert ours.default_threshold.equal(theirs.default_threshold)
