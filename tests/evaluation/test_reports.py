"""What a report says, and how it is shown and stored."""

import json
from xml.etree import ElementTree

import pytest
import torch

import torchura as ura
from tests.helpers import DATA, SMALL, small
from tests.studies_long.finite_length import amp, wyner
from torchura.evaluation.reports.predicted import predicted_report
from torchura.evaluation.reports.verdicts import refutation
from torchura.theory.of_detector import Theory

SCENARIO = small(noise_var=0.2)
DETECTOR = ura.AMP(SCENARIO, ura.GaussianCodebook(SCENARIO), 5)
SLOTS = ura.SlotDataset(SCENARIO, DETECTOR.codebook, 16)
QUICK = {"theory_samples": 2**12}


def test_a_short_code_refutes_the_limit_and_misses_its_target_until_calibrated():
    detector = amp(wyner(64), 10)
    slots, decision = ura.SlotDataset(detector.scenario, detector.codebook, 256), {"md": 0.01}
    report = ura.evaluate(detector, slots, decision=decision, theory_samples=2**16)
    assert "md" in report.theory["refuted"]
    assert "short code (L = 64)" in report.theory["explanation"]
    assert "MD target of 0.01 was missed" in report.notes[0]
    assert "Finite length" in str(report)
    assert ura.evaluate(detector, slots, decision=decision, always_calibrate=True, theory=False).notes == []


def test_the_finite_length_prediction_is_judged_on_each_metric():
    """Among gains that span 48 dB, detected users hold nearly all of the error."""
    scenario = ura.scenarios.one_cell(users=300, activity=0.05, length=64, antennas=4)
    finite = ura.theory.finite_length(amp(scenario, 10), decision="map", samples=2**12)
    assert float(finite.mse_detected) * 15 / 64 == pytest.approx(float(finite.mse[-1]), rel=0.3)
    report = ura.Report.load(DATA / "v2" / "report.json")
    report.metrics = {name: ura.Metric(1.0, 0.9, 1.1, 0.5, finite=1.0) for name in report.metrics}
    assert "prediction fits MD, FA" in refutation(report, SLOTS.scenario, SLOTS.codebook)[1]
    report.metrics["mse_detected"] = ura.Metric(1.0, 0.9, 1.1, 0.5, finite=5.0)
    verdict = refutation(report, SLOTS.scenario, SLOTS.codebook)[1]
    assert "MSE of detected is 0.2 times" in verdict and "fits" not in verdict


@pytest.mark.filterwarnings("ignore:.*did not fit")
def test_the_calibration_of_equal_errors_grows_with_their_rarity_or_says_that_it_is_too_small():
    def calibrated(snr_db):
        detector = amp(ura.scenarios.wyner(snr_db, length=32, codewords=16), 5)
        slots = ura.SlotDataset(detector.scenario, detector.codebook, 1200)
        return ura.evaluate(detector, slots, always_calibrate=True, theory=False)

    common, rare, unseen = map(calibrated, (-9, -2, 15))
    assert [each.decision["source"].split()[0] for each in (common, rare)] == ["256", "1200"]
    assert 0.5 < rare.metrics["md"].empirical / rare.metrics["fa"].empirical < 2
    assert not common.notes and "too few to set MD = FA" in unseen.notes[0]


def test_reused_pilots_are_named_as_the_cause():
    scenario = ura.scenarios.wyner(0, length=128, codewords=128)
    matrix = ura.GaussianCodebook(scenario).matrix.clone()
    matrix[:, 128:136] = matrix[:, :8]
    slots = ura.SlotDataset(scenario, ura.DenseCodebook(matrix), 32)
    explanation = ura.evaluate(ura.AMP(scenario, slots.codebook), slots, **QUICK).theory["explanation"]
    assert "refutes" in explanation
    assert "16 or more codewords are nearly equal" in explanation


def test_a_prediction_that_holds_gets_no_remark():
    report = ura.evaluate(DETECTOR, SLOTS, decision={"fa": 0.05}, **QUICK)
    assert (report.theory["refuted"], report.notes) == ([], [])


@pytest.mark.parametrize(
    ("options", "needed"),
    [({"always_calibrate": True, "calibration_slots": 8}, "calibration slots"), ({"theory_samples": 1000}, "samples")],
)
def test_an_unresolved_target_warns_with_the_number_needed(options, needed):
    slots = ura.SlotDataset(SCENARIO.replace(channel=ura.Fading(shadowing_db=3)), DETECTOR.codebook, 2)
    with pytest.warns(ura.TorchuraWarning, match=f"at least 1,000,000 .*{needed}"):
        report = ura.evaluate(DETECTOR, slots, decision={"fa": 1e-5}, theory=False, **options)
    assert "cannot resolve" in report.notes[0]


def test_without_theory_nothing_is_predicted(monkeypatch):
    for name in ("limit", "finite"):
        monkeypatch.setattr(Theory, name, pytest.fail)
    report = ura.evaluate(DETECTOR, SLOTS, decision="map", theory=False)
    assert {(metric.predicted, metric.finite, metric.baseline) for metric in report.metrics.values()} == {(None,) * 3}
    assert "Predicted" not in str(report)
    assert "mse" in report.figures()


def test_predict_and_evaluate_decide_by_the_assumed_activity():
    detector = ura.AMP(SCENARIO.replace(activity=0.4), DETECTOR.codebook, 3)
    measured = ura.evaluate(detector, SLOTS, decision="map", **QUICK)
    predicted = predicted_report(detector, SCENARIO, decision="map", **QUICK)
    assert measured.decision["threshold"] == pytest.approx([-torch.tensor(0.4).logit().item()] * 2)
    assert predicted.decision == measured.decision
    for name in ("predicted", "finite"):
        assert getattr(predicted.metrics["md"], name) == getattr(measured.metrics["md"], name) > 0


def test_the_table_prints_in_any_code_page_and_in_a_notebook():
    report = ura.evaluate(DETECTOR, SLOTS, metrics={"σ <b>": lambda estimate, slot: slot.active.sum(-1)}, **QUICK)
    assert str(report).isascii()
    page = ElementTree.fromstring(f"<div>{report._repr_html_()}</div>")
    rows = {row[0].text: [cell.text for cell in row[1:]] for row in page.iter("tr")}
    assert float(rows["σ <b>"][0]) == pytest.approx(report.counts["active"] / 16, rel=1e-3)


def test_figures_are_saved_in_the_formats_asked_for(tmp_path):
    report = ura.evaluate(DETECTOR, SLOTS, theory=False)
    with pytest.raises(ura.TorchuraError, match="format"):
        report.save(tmp_path, formats=["jpg"])
    assert not any(tmp_path.iterdir())
    report.save(tmp_path, formats=["pdf", "svg"])
    assert (tmp_path / "mse.pdf").read_bytes().startswith(b"%PDF")
    assert {path.suffix for path in tmp_path.iterdir()} == {".json", ".pdf", ".svg"}


def holds(stored, loaded):
    """Whether everything that was stored is in what was loaded."""
    if isinstance(stored, dict):
        return all(holds(value, loaded[key]) for key, value in stored.items())
    if isinstance(stored, list):
        return all(holds(*pair) for pair in zip(stored, loaded, strict=True))
    return stored == loaded


@pytest.mark.parametrize("path", sorted(DATA.glob("v?/report.json")), ids=lambda path: path.parent.name)
def test_stored_reports_open_whole(path):
    version = int(path.parent.name[1])
    stored, report = json.loads(path.read_text()), ura.Report.load(path)
    assert stored.pop("version") == version
    assert holds(stored, report.to_dict())
    assert version > 2 or (report.metrics["md"].finite is None) == (version == 1)
    assert (report.seconds_per_slot is None) == (version <= 2)
    assert "Missed detection" in str(report)


def test_the_command_plans_for_a_finite_length(cli):
    arguments = ("plan", "wyner", *SMALL, "detector.iterations=2", "--md", 0.05, "--fa", 0.05, "--vary", "activity")
    limit, finite = (float(cli(*arguments, *flag).out.split("That is ")[1].split()[0]) for flag in ([], ["--finite"]))
    assert 0.5 * limit < finite < limit


def test_a_sampled_rate_of_zero_is_shown_as_a_bound():
    truth = ura.scenarios.wyner(20, length=128, codewords=32, antennas=8, channel=ura.Fading(shadowing_db=1))
    report = predicted_report(
        ura.AMP(truth, ura.GaussianCodebook(truth), 3), truth, decision="map", theory_samples=1024
    )
    assert report.metrics["fa"].predicted == 0
    assert "< 4e-03" in str(report)


def test_a_damaged_report_is_refused_by_name(tmp_path):
    content = json.loads((DATA / "v2" / "report.json").read_text())
    del content["network"]["description"]
    (tmp_path / "report.json").write_text(json.dumps(content))
    with pytest.raises(ura.TorchuraError, match=r"report\.json is a damaged report"):
        ura.Report.load(tmp_path)


def test_a_run_too_short_for_the_rare_strong_users_is_told_so():
    detector = amp(ura.scenarios.spread(), 4)
    report = ura.evaluate(detector, ura.SlotDataset(detector.scenario, detector.codebook, 16), decision="map")
    assert "evaluate more slots" in report.notes[-1]
