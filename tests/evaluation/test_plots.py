"""What the figures of a report show, on a stored report whose figures are set by hand."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib import rcParams

import torchura as ura
from tests.helpers import DATA
from torchura.evaluation.reports.figures import decision_label
from torchura.evaluation.reports.panels import Panel, baseline_series, draw, metric_series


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


@pytest.fixture
def equal_detectors():
    """Four detectors with the same two measurements, the same upper bound, and a prediction that falls to 1e-40."""
    x, rates = (
        [0, 1, 2],
        [ura.Metric(0.1, 0.05, 0.2, 0.1), ura.Metric(0.01, 0, 0.02, 1e-3), ura.Metric(0, 0, 1e-3, 1e-40)],
    )
    names = ["AMP", "VAMP", "EP", "a learned detector with a name that is far too long for one column of a journal"]
    series = [each for colour, name in enumerate(names) for each in metric_series(name, x, rates, colour)]
    return draw(Panel("SNR", "MD", [*series, baseline_series(x, [ura.Metric(baseline=0.3)] * 3)]))


def test_the_legend_stays_on_the_page_and_off_the_axes_in_one_column(equal_detectors):
    equal_detectors.set_size_inches(3.5, 2.8)
    equal_detectors.draw_without_rendering()
    legend, axes = equal_detectors.legends[0].get_window_extent(), equal_detectors.axes[0].get_tightbbox()
    assert not legend.overlaps(axes)
    assert 0 <= legend.x0 < legend.x1 <= equal_detectors.bbox.width


def test_coinciding_curves_and_bounds_show_around_each_other(equal_detectors):
    (axes,) = equal_detectors.axes
    for label, size in (("measured", "markersize"), ("seen)", "markersize"), ("evolution", "linewidth")):
        sizes = [line.properties()[size] for line in axes.lines if line.get_label().endswith(label)]
        assert len(sizes) == 4
        assert (np.diff(sizes) < 0).all()
    assert axes.get_ylim()[0] == pytest.approx(1e-7)


@pytest.mark.parametrize(("suffix", "true_type"), [("pdf", b"/FontFile2"), ("eps", b"/FontType 42")])
def test_a_users_own_savefig_embeds_no_type_3_font(report, suffix, true_type, tmp_path):
    report.figures()["mse"].savefig(path := tmp_path / f"figure.{suffix}")
    content = path.read_bytes()
    assert (true_type in content, b"/Type3" in content, b"/FontType 3" in content) == (True, False, False)
    assert rcParams["pdf.fonttype"] == rcParams["ps.fonttype"] == 3


def test_locations_are_not_joined_and_the_rule_is_stated(report):
    report.decision["rule"] = {"fa": 1e-3}
    for axes in report.figures()["network"].axes[1:3]:
        assert {line.get_linestyle() for line in axes.lines} == {"None"}
        assert axes.get_title() == "Decision: FA target 0.001"


@pytest.mark.parametrize(
    ("rules", "label"),
    [
        (["equal_error"] * 2, "MD = FA"),
        ([{"fa": 0.1}, {"fa": 0.01}], "FA target"),
        (["map", {"md": 0.1}], "MAP or MD target"),
        ([{"threshold": [0, 1]}], "fixed threshold"),
    ],
)
def test_a_label_states_only_what_all_its_points_share(report, rules, label):
    assert decision_label(*(replace(report, decision={"rule": rule}) for rule in rules)) == f"Decision: {label}"
