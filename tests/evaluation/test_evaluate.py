import json

import pytest
import torch
from torch import nn

import torchura as ura
from tests.helpers import assert_close, batch, small
from torchura.theory.decision import Rule, empirical_thresholds

SCENARIO = small(noise_var=0.2)
DETECTOR = ura.AMP(SCENARIO, ura.GaussianCodebook(SCENARIO), 5)
SLOTS = ura.SlotDataset(SCENARIO, DETECTOR.codebook, 40)


@pytest.mark.parametrize("decision", ["equal_error", "map", {"fa": 0.01}, {"md": 0.05}, {"threshold": [0, 1]}], ids=str)
def test_metrics_equal_a_direct_count(decision):
    report = ura.evaluate(DETECTOR, SLOTS, decision=decision, batch_size=7)
    y, x, active = batch(SCENARIO, SLOTS.codebook, 40)
    estimate = DETECTOR(y)
    declared = estimate.llr > ura.predict(SCENARIO, 5, decision=decision).threshold[SCENARIO.row_location]
    error = (estimate.x - x).abs().square().sum(-1)
    expected = {
        "md": (~declared)[active].float().mean(),
        "fa": declared[~active].float().mean(),
        "mse": error.sum() / 40 / 64,
        "nmse": error.sum() / x.abs().square().sum(),
        "mse_detected": error[active & declared].mean(),
        "power_false_alarm": error[~active & declared].mean(),
    }
    for name, value in expected.items():
        metric = report.metrics[name]
        assert metric.low <= metric.empirical <= metric.high
        assert metric.empirical == pytest.approx(value.item(), rel=1e-4)
    assert report.curves["mse_by_iteration"][-1].empirical == pytest.approx(report.metrics["mse"].empirical)
    assert report.curves["md_by_location"][1].empirical == pytest.approx(
        (~declared)[:, 60:][active[:, 60:]].float().mean().item()
    )
    for threshold, point in zip(report.curve_thresholds, report.curves["fa_by_threshold"], strict=True):
        assert point.empirical == pytest.approx((estimate.llr > threshold)[~active].float().mean().item(), abs=1e-3)
    crossing = min(
        max((estimate.llr <= t)[active].float().mean(), (estimate.llr > t)[~active].float().mean())
        for t in estimate.llr[active]
    )
    assert report.metrics["equal_error"].empirical == pytest.approx(crossing.item(), abs=1 / active.sum().item())


def test_a_target_number_of_errors_ends_the_run():
    counts = ura.evaluate(DETECTOR, SLOTS, target_errors=5, batch_size=1).counts
    before = ura.evaluate(DETECTOR, ura.SlotDataset(SCENARIO, SLOTS.codebook, counts["slots"] - 1)).counts
    assert min(before["missed"], before["false_alarms"]) < 5 <= min(counts["missed"], counts["false_alarms"])


@pytest.mark.parametrize(
    "changes", [{"noise_var": 1e-6}, {"activity": 1e-9}, {"gains": [[1, 1, 1], [0, 0, 0]]}], ids=str
)
def test_reports_are_strict_json_and_open_again(changes, tmp_path):
    scenario = small(**changes)
    detector = ura.AMP(scenario, SLOTS.codebook)
    report = ura.evaluate(detector, ura.SlotDataset(scenario, SLOTS.codebook, 1), cluster_size=2)
    report.save(tmp_path)
    stored = json.loads((tmp_path / "report.json").read_text(), parse_constant=pytest.fail)
    assert stored["metrics"]["fa"]["high"] > 0
    assert ura.Report.load(tmp_path) == report
    assert {path.name for path in tmp_path.iterdir()} == {
        "report.json",
        "mse.png",
        "tradeoff.png",
        "network.png",
        "rates.png",
    }
    with pytest.raises(ura.TorchuraError, match="overwrite"):
        report.save(tmp_path)


def test_any_module_and_any_sequence_of_slots_can_be_evaluated():
    class Own(nn.Module):
        def forward(self, y):
            return ura.Estimate(*DETECTOR(y)[:2])

    decision = {"threshold": 0}
    expected = ura.evaluate(DETECTOR, SLOTS, decision=decision).counts
    assert ura.evaluate(Own(), SLOTS, decision=decision).counts == expected
    assert ura.evaluate(DETECTOR, list(iter(SLOTS)), decision=decision).counts == expected


def test_a_different_codebook_is_noticed():
    with pytest.warns(ura.TorchuraWarning, match="another codebook"):
        ura.evaluate(ura.AMP(SCENARIO, ura.GaussianCodebook(SCENARIO, 9), 1), SLOTS)


def test_calibration_meets_its_target_on_other_slots():
    threshold = ura.calibrate(
        DETECTOR, ura.SlotDataset(SCENARIO, SLOTS.codebook, 300, split="calibration"), {"fa": 0.05}
    )
    report = ura.evaluate(DETECTOR, ura.SlotDataset(SCENARIO, SLOTS.codebook, 300), decision={"threshold": threshold})
    assert [point.empirical for point in report.curves["fa_by_location"]] == pytest.approx([0.05, 0.05], rel=0.15)


def test_thresholds_from_samples_respect_ties_and_sparse_locations():
    score = torch.tensor([0.0] * 90 + [1.0] * 10 + [0.0] * 5 + [2.0] * 45 + [3.0])
    active, location = torch.arange(151) >= 100, (torch.arange(151) == 150).long()
    thresholds = {kind: empirical_thresholds(Rule(kind, 0.05), score, active, location, 2) for kind in ("fa", "md")}
    assert ((thresholds["fa"] > 1) & (thresholds["fa"] < 2)).all()
    assert (thresholds["md"] < 0).all()


@pytest.mark.parametrize("dynamic", [False, True])
def test_the_downlink_rate_equals_a_direct_sum(dynamic):
    report = ura.evaluate(DETECTOR, SLOTS, decision="map", cluster_size=2, dynamic_clusters=dynamic)
    y, x, active = batch(SCENARIO, SLOTS.codebook, 40)
    estimate = DETECTOR(y)
    declared, location = estimate.active(SCENARIO), SCENARIO.row_location
    strength = estimate.x.abs().square().view(40, 100, 3, 2).sum(-1) if dynamic else SCENARIO.gains[location]
    beams = estimate.x * declared[..., None] * (strength > strength.amin(-1, keepdim=True)).repeat_interleave(2, -1)
    gains, scale = x @ beams.mH, active.sum() / 64 / beams.abs().square().sum()
    for place, rate in enumerate(report.curves["rate_by_location"]):
        served = active & declared & (location == place)
        signal = gains.diagonal(dim1=1, dim2=2)[served].mean().abs().square()
        rest = gains.abs().square().sum(-1)[served].mean() - signal + 0.2 / scale
        assert rate.low < rate.empirical < rate.high
        assert_close(rate.empirical, torch.log2(1 + signal / rest), rtol=1e-4)
