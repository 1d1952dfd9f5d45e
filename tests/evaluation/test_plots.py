"""What the figures of a report show, on a stored report whose figures are set by hand."""

from dataclasses import replace

import numpy as np
import pytest

import torchura as ura
from tests.helpers import DATA


@pytest.fixture
def report():
    return ura.Report.load(DATA / "v1" / "report.json")


def curves(figure):
    return {line.get_label(): line.get_xydata().tolist() for line in figure.axes[0].lines if line.get_label()[0] != "_"}


@pytest.mark.parametrize(("finite", "drawn"), [(1.001, False), (1.5, True)])
def test_the_finite_prediction_is_drawn_where_it_differs(report, finite, drawn):
    report.curves["mse_by_iteration"] = [ura.Metric(2 * mse, mse, 3 * mse, mse, finite=finite * mse) for mse in (2, 1)]
    expected = {"measured": [[1, 4], [2, 2]], "state evolution": [[1, 2], [2, 1]]}
    if drawn:
        expected["finite-length prediction"] = [[1, 3], [2, 1.5]]
    figure = report.figures()["mse"]
    assert curves(figure) == expected
    (bars,) = figure.axes[0].containers[0].lines[2]
    assert np.array(bars.get_segments())[..., 1].tolist() == [[2, 6], [1, 3]]


def test_the_baseline_bears_neither_detectors_name(report):
    report.curves["mse_by_iteration"] = [ura.Metric(mse, baseline=mse / 2) for mse in (2, 1)]
    report.untrained = replace(report)
    labels = ["trained, measured", "baseline: Bayes AMP, predicted", "untrained, measured"]
    assert list(curves(report.figures()["mse"])) == labels


def test_many_locations_are_pooled_by_their_gain():
    level = np.arange(60) % 3
    scenario = ura.Scenario(10.0 ** -level[:, None], np.linspace(0.05, 0.2, 60), 2, 64, 2, 0.02)
    detector = ura.AMP(scenario, ura.GaussianCodebook(scenario))
    slots = ura.SlotDataset(scenario, detector.codebook, 16)
    report = ura.evaluate(detector, slots, decision={"threshold": 0})
    y, _, active = slots.batch(range(16))
    wrong = (detector(y).llr > 0) != active
    for kind, rows, share in (("md", active, scenario.activity), ("fa", ~active, 1 - scenario.activity)):
        predicted = np.array([each.predicted for each in report.curves[f"{kind}_by_location"]])
        for point, group in zip(report.curves[f"{kind}_by_gain"], (level == 2, level == 1, level == 0), strict=True):
            own = group.repeat(2)
            assert point.empirical == pytest.approx(float((wrong & rows)[:, own].sum() / rows[:, own].sum()))
            assert point.predicted == pytest.approx(np.average(predicted[group], weights=share[group]))
    assert report.figures()["network"].axes[1].lines[0].get_xdata().tolist() == pytest.approx([-20, -10, 0])


def test_the_map_joins_each_user_to_its_estimate(report):
    report.positions = {"true": [[1, 2], [50, 9]], "estimated": [[3, 4], [55, 8]]}
    figure = report.figures()["positions"]
    assert curves(figure)["estimated position"] == [[3, 4], [55, 8]]
    assert np.array(figure.axes[0].collections[0].get_segments()).tolist() == [[[1, 2], [3, 4]], [[50, 9], [55, 8]]]
    assert figure._repr_png_().startswith(b"\x89PNG")
