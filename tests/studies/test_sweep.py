import copy
import csv
import math
from pathlib import Path

import numpy as np
import pytest

import torchura as ura
from tests.helpers import SMALL, small
from tests.io.own_classes import Matched
from torchura.studies.sweeps.rows import Rows

SNRS = [-12, -8]
QUICK = ["evaluation.slots=4", "evaluation.decision=map", "evaluation.theory_samples=1000"]


def built_by_hand(kind, snr_db, codebook, **changes):
    scenario = small(noise_var=10 ** (-snr_db / 10) / 64, **changes)
    return ura.evaluate(kind(scenario, codebook), ura.SlotDataset(scenario, codebook, 4), decision="map", theory=False)


@pytest.fixture(scope="module")
def rows():
    codebook = ura.GaussianCodebook(small(), seed=3)
    vamp = ura.VAMP(small(), codebook)
    before = copy.deepcopy(vamp.scenario)
    detectors = {"object": vamp, "kind": "amp", "class": Matched, "function": lambda s, c: ura.AMP(s, c)}
    found = ura.sweep(vamp, "scenario.snr_db", np.array(SNRS), detectors=detectors, overrides=QUICK)
    assert vamp.scenario.noise_var == before.noise_var
    return found


def test_every_form_of_detector_gives_what_evaluate_gives(rows):
    kinds = {"object": ura.VAMP, "kind": ura.AMP, "class": Matched, "function": ura.AMP}
    assert [(row["detector"], row["scenario.snr_db"]) for row in rows] == [
        (name, snr) for snr in SNRS for name in kinds
    ]
    for row in rows[-4:]:
        expected = built_by_hand(kinds[row["detector"]], SNRS[-1], ura.GaussianCodebook(small(), seed=3)).metrics
        assert (row["mse_empirical"], row["md_high"]) == pytest.approx((expected["mse"].empirical, expected["md"].high))
        assert row["codebook"] == 0


def test_rows_are_flat_and_are_saved_as_they_are(rows, tmp_path):
    assert {type(value) for row in rows for value in row.values()} <= {str, int, float, type(None)}
    assert {"md_finite", "nmse_low", "equal_error_empirical"} <= rows[0].keys()
    rows.save(tmp_path, formats=[])
    with (tmp_path / "sweep.csv").open() as file:
        assert [float(row["mse_empirical"]) for row in csv.DictReader(file)] == [row["mse_empirical"] for row in rows]
    with pytest.raises(ura.TorchuraError, match="overwrite"):
        rows.save(tmp_path)


def test_figures_are_fit_for_print(rows):
    figures = rows.figures()
    assert {"sweep", "md", "fa", "equal_error", "nmse", "mse"} <= figures.keys()
    looks = {}
    for name in ("md", "nmse"):
        (axes,) = figures[name].axes
        measured = [line for line in axes.lines if line.get_label().endswith(", measured")]
        assert axes.get_xlabel() == "Transmit SNR (dB)"
        assert [line.get_linestyle() for line in measured] == ["-"] * 4
        assert [len(bars.lines[2][0].get_segments()) for bars in axes.containers] == [len(SNRS)] * 4
        looks[name] = [(line.get_color(), line.get_marker()) for line in measured]
        # A detector without a theory has no predicted curve under its name.
        labels = [line.get_label() for line in axes.lines]
        assert [label for label in labels if label.startswith("class")] == ["class, measured"]
        assert sum(label.startswith("baseline: Bayes AMP") for label in labels) == 1
    assert looks["md"] == looks["nmse"]
    assert len({marker for _, marker in looks["md"]}) == 4
    assert measured[0].get_ydata()[0] == pytest.approx(10 * math.log10(rows[0]["nmse_empirical"]))


def test_a_grid_runs_every_combination():
    grid = {"scenario.snr_db": SNRS, "scenario.antennas": [1, 3]}
    rows = ura.sweep(small(), grid, overrides=QUICK[2:], theory_only=True)
    assert [(row["scenario.snr_db"], row["scenario.antennas"]) for row in rows] == [
        (s, m) for s in SNRS for m in (1, 3)
    ]
    expected = ura.predict(small(antennas=3, noise_var=10**0.8 / 64), 10)
    assert rows[-1]["md_predicted"] == pytest.approx(float(expected.md))
    written = ["sweep.grid.scenario.snr_db=['-12', -8]", "sweep.grid.scenario.antennas=[1, 3]"]
    assert ura.sweep(small(), overrides=[*written, *QUICK[2:]], theory_only=True) == rows


def test_another_codebook_is_flagged_and_can_be_shared(tmp_path):
    path = tmp_path / "model.pt"
    ura.save(ura.AMP(small(), ura.GaussianCodebook(small(), seed=3)), path)
    options = {"detectors": {"classical": "amp", "saved": path}, "overrides": QUICK}
    with pytest.warns(ura.TorchuraWarning, match="do not share a codebook: that of saved"):
        rows = ura.sweep(small(), "scenario.snr_db", [-8], **options)
    assert [row["codebook"] for row in rows] == [0, 1]
    classical, saved = ura.sweep({"scenario": small(), "codebook": path}, "scenario.snr_db", [-8], **options)
    assert classical["mse_empirical"] == saved["mse_empirical"]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["scenario.snr_db"], {}, "missing a key or its values"),
        (["scenario.snr_db", []], {}, "empty"),
        (["scenario.snr_db", 3], {}, "must be a list"),
        (["scenario.snr_db", range(10**9)], {}, "beyond the limit"),
        (["scenario.snr_db", [0]], {"detectors": ["amp", {"iterations": 3}]}, "same name"),
        (["scenario.snr_db", [0]], {"detectors": {"mine": "vmap"}}, "mine.*did you mean 'vamp'"),
    ],
)
def test_mistakes_are_named_before_any_point_runs(arguments, options, message):
    with pytest.raises(ura.TorchuraError, match=message):
        ura.sweep("wyner", *arguments, **options)


def test_a_detector_that_is_varied_is_not_given_one_name():
    rows = ura.sweep(small(), "detector.kind", ["amp", "vamp"], overrides=[*QUICK, "evaluation.theory=false"])
    assert [(row["detector"], row["detector.kind"]) for row in rows] == [("detector", "amp"), ("detector", "vamp")]


def test_a_point_is_run_again_once_the_users_module_has_changed(cli, monkeypatch):
    monkeypatch.setattr(Rows, "save", lambda *_, **__: None)  # as if each run were stopped before its table
    command = ["sweep", "wyner", *SMALL, *QUICK, "evaluation.theory=false", "detector=edited:Mine", "--out", "run"]
    kept = []
    for comment in ("", "", "# changed"):
        Path("edited.py").write_text(f"from tests.io.own_classes import Matched\nclass Mine(Matched): pass {comment}\n")
        kept.append("kept from before" in cli(*command, "sweep.key=scenario.snr_db", "sweep.values=[0]").out)
    assert kept == [False, True, False]
