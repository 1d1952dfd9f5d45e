"""What makes the curves of a sweep comparable, where they end, and how they resume."""

import csv
import shutil
from pathlib import Path

import pytest

import torchura as ura
from tests.helpers import DATA, small
from torchura.studies.sweeps.kept import report_file
from torchura.studies.sweeps.plan import Planned
from torchura.studies.sweeps.rows import Rows

QUICK = ["evaluation={slots: 4, decision: map, theory: false}"]
TRAINING = "training={steps: 2, batch_size: 2, validation_slots: 2, learning_rate: 0.1}"


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(Rows, "figures", lambda _: {})


def test_the_baseline_is_one_curve_whatever_the_detectors():
    detectors = {"EP": {"kind": "ep", "iterations": 2}, "damped": {"iterations": 3, "damping": 0.3}}
    rows = ura.sweep(small(), "scenario.antennas", [2], detectors=detectors, theory_only=True)
    assert [row["md_baseline"] for row in rows] == pytest.approx([float(ura.predict(small(), 20).md)] * 2)


@pytest.mark.filterwarnings("ignore:.*diverged")
def test_rows_show_the_effort_and_one_key_makes_it_equal():
    crowded = ura.scenarios.one_cell(users=200, activity=0.1, length=30, antennas=8)
    changes = [*QUICK, "evaluation.slots=16", "detector.iterations=8"]
    free, held = ura.sweep(crowded, "evaluation.fixed_depth", [False, True], overrides=changes)
    assert free["rescued"] > 0 == held["rescued"]
    assert free["mean_steps"] > 8 >= held["mean_steps"]
    assert held["seconds_per_slot"] > 0 == free["mismatched"]


def test_each_curve_ends_at_its_first_point_below_the_floor(capsys):
    grid = {"scenario.snr_db": [-10, -5, 0, 5], "scenario.antennas": [1, 4]}
    options = {"theory_only": True, "overrides": ["evaluation.theory_samples=1000", "detector.iterations=3"]}
    rows = ura.sweep(small(), grid, floor=0.02, progress=True, **options)
    curves = [[row["md_predicted"] for row in rows if row["scenario.antennas"] == each] for each in (1, 4)]
    assert [[md < 0.02 for md in curve] for curve in curves] == [[False, False, True], [False, True]]
    assert "4/8 amp at -5, 4: MD" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"floor": 0}, "sweep.floor must"),
        ({"floor": {"mdd": 0.1}}, "did you mean 'md'"),
        ({"train": True}, "nothing to train in amp"),
        ({"train": ["vamp"]}, "sweep.train cannot be 'vamp'"),
        ({"detectors": ["amp", "covariance"]}, "covariance.*not an LLR"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ura.TorchuraError, match=message):
        ura.sweep(small(), "scenario.snr_db", [0], overrides=QUICK, **options)


def test_an_override_that_the_detectors_would_drop_is_announced():
    with pytest.warns(ura.TorchuraWarning, match="detector.iterations=2 has no effect"):
        ura.sweep(small(), "scenario.snr_db", [0], detectors=["amp"], overrides=[*QUICK, "detector.iterations=2"])


def table():
    with Path("run/sweep.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("given", ["[amp, vamp]", "amp,vamp"])
def test_the_command_line_takes_a_list_of_kinds(cli, given):
    cli(
        "sweep",
        "wyner",
        *QUICK,
        "scenario.codewords=8",
        f"sweep.detectors={given}",
        "sweep.grid.scenario.length=[16]",
        "--out",
        "run",
    )
    assert [row["detector"] for row in table()] == ["amp", "vamp"]


def test_pilots_are_trained_at_each_length_and_only_once(cli):
    Path("config.yaml").write_text(
        "scenario: {kind: wyner, codewords: 16}\ncodebook: {seed: 3}\n"
        "sweep: {key: scenario.length, values: [16, 24], train: true,\n"
        "        detectors: {fixed: {iterations: 2}, learned: {iterations: 2, codebook: {trainable: true}}}}\n"
    )
    command = ["sweep", "config.yaml", *QUICK, TRAINING, "--out", "run"]
    assert cli(*command).status == 0
    first = table()
    assert [(row["codebook"], bool(row["trained_model"])) for row in first] == [("0", False), ("1", True)] * 2
    model = ura.load(Path("run") / first[-1]["trained_model"])
    start = ura.GaussianCodebook(model.scenario, seed=3).matrix
    assert 0 < (model.codebook.matrix - start).norm() < start.norm() / 2
    measured = ura.evaluate(model, ura.SlotDataset(model.scenario, model.codebook, 4), decision="map", theory=False)
    assert float(first[-1]["mse_empirical"]) == pytest.approx(measured.metrics["mse"].empirical)

    Path("run/sweep.csv").unlink()
    assert cli(*command).out.count("kept from before") == 4
    assert table() == first
    Path("run/sweep.csv").unlink()
    assert cli(*command, "training.steps=1", "sweep.values=[16]").out.count("kept from before") == 1


# The names under which release 1.1 kept these points.
@pytest.mark.parametrize(
    ("source", "changes", "name"),
    [
        (
            "wyner",
            ["scenario.channel.shadowing_db=3", "scenario.delays.latest=2", "detector.kind=ep"],
            "9979961fc4bd34d0",
        ),
        ("prach", [], "4493cfe1321e6062"),
        ("spread", ["detector.denoiser=mixture", "scenario.snr_rx_db=0"], "2a690e7c0afa569c"),
        ("hexagonal", ["detector=correlator", "scenario.snr_rx_db=0"], "ae6a3bc4e9d36ec3"),
    ],
)
def test_points_keep_their_names(source, changes, name):
    assert report_file(Path(), Planned("", {}, ura.Experiment(source, changes)), False).stem == name


def test_a_folder_of_an_earlier_release_resumes(cli):
    Path("run/points").mkdir(parents=True)
    shutil.copy(DATA / "v2" / "report.json", "run/points/d190b4d5f51a95e7.json")
    grid = "sweep.grid={scenario.snr_db: [0], scenario.length: [64], scenario.codewords: [48]}"
    assert "kept from before" in cli("sweep", "wyner", grid, "--out", "run").out
    assert table()[0]["mean_steps"] == ""
