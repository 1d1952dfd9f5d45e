import csv
import json
from pathlib import Path

import pytest
import torch

import torchura as ura
from tests.helpers import SMALL

TRAINING = [
    "training.steps=2",
    "training.validation_slots=2",
    "detector.iterations=2",
    "evaluation.slots=4",
    "evaluation.theory_samples=1000",
]
SWEEP = [
    "sweep",
    "wyner",
    *SMALL,
    "evaluation.slots=2",
    "evaluation.theory=false",
    "evaluation.theory_samples=1000",
    "sweep.key=scenario.snr_db",
    "sweep.values=[-8, -4, 0]",
    "--out",
    "run",
]


def report(folder="run"):
    return json.loads(Path(folder, "report.json").read_text())


def rows(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


def interrupt_batch(monkeypatch, number):
    calls, decode = [], ura.IterativeDetector.decode

    def counted(*arguments, **options):
        calls.append(None)
        if len(calls) == number:
            raise KeyboardInterrupt
        return decode(*arguments, **options)

    monkeypatch.setattr(ura.IterativeDetector, "decode", counted)


def test_evaluate_writes_a_report_whose_config_repeats_it(cli):
    status, out, _ = cli("evaluate", "wyner", *SMALL, "evaluation.slots=4", "--out", "run")
    first = report()
    assert status == 0
    assert "Missed detection" in out
    assert first["seeds"] == {"slots": 1, "codebook": 0}
    assert first["versions"]["torchura"] == ura.__version__
    for name in ("md", "fa", "mse", "mse_detected", "power_false_alarm"):
        assert {"empirical", "low", "high", "predicted"} <= first["metrics"][name].keys()
    assert ura.Experiment(first["config"]).evaluate() == ura.Report.load("run")

    assert cli("predict", "wyner", *SMALL, "--out", "theory").status == 0
    assert report("theory")["metrics"]["md"]["predicted"] == first["metrics"]["md"]["predicted"]
    assert report("theory")["metrics"]["md"]["empirical"] is None


def test_theory_needs_no_room_for_a_codebook(cli):
    assert (
        cli(
            "predict", "wyner", "scenario.length=1e6", "scenario.codewords=2e6", "scenario.snr_db=-45", "--out", "run"
        ).status
        == 0
    )
    assert report()["metrics"]["md"]["predicted"] == pytest.approx(0.0143, rel=0.05)


def test_a_finished_run_is_kept_unless_asked(cli):
    cli("predict", "wyner", *SMALL, "--out", "run")
    before = report()
    assert "--overwrite" in cli("evaluate", "wyner", *SMALL, "--out", "run").err
    assert report() == before
    assert cli("evaluate", "wyner", *SMALL, "--out", "run", "--overwrite").status == 0
    assert report() != before


def test_ctrl_c_saves_a_partial_report(cli, monkeypatch):
    interrupt_batch(monkeypatch, 3)
    command = ("evaluate", "wyner", *SMALL, "evaluation.slots=8", "evaluation.batch_size=2", "--out", "run")
    assert cli(*command).status == 130
    assert (report()["partial"], report()["counts"]["slots"]) == (True, 4)
    assert cli(*command).status == 0
    assert (report()["partial"], report()["counts"]["slots"]) == (False, 8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["evaluate", "wyenr"], "did you mean 'wyner'"),
        (["evaluate", "wyner", "detector.iteration=3"], "did you mean 'iterations'"),
        (["evaluate", "wyner", "scenario.activity=1.5"], "activity must lie"),
        (["evaluate", "wyner", "scenario.snr_db=.nan"], "snr_db must be finite"),
        (["evaluate", "wyner", "slots"], "section.key=value"),
        (["evaluate", "wyner", "scenario.codewords=1e12"], "GB"),
        (["evaluate", "wyner", "--out", "file/inside"], "cannot write"),
        (["evaluate", "wyner", "--device", "cuda:99"], "not available"),
        (["evaluate", "absent.pt"], "does not exist"),
        (["evaluate", "wyner", "--model", "file"], "truncated"),
        (["evaluate", "wyner", "--model", "file", "detector.iterations=3"], "brings its own"),
        (["train", "wyner", "training.steps=0", "--out", "run"], "training.steps"),
        (["sweep", "wyner", "--out", "run"], "sweep: missing"),
        (["sweep", "wyner", "sweep.key=scenario.snr", "sweep.values=[1]", "--out", "run"], "did you mean 'snr_db'"),
        (["reproduce", "--figure", "rate", "--out", "run"], "did you mean 'rates'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_get_a_message_and_a_status(cli, arguments, message):
    Path("file").write_text("")
    status, _, err = cli(*arguments)
    assert status == 1
    assert message in err


def test_the_config_argument_is_required_and_explained(cli):
    status, _, err = cli("evaluate")
    assert status == 2
    assert "Missing argument" in err
    assert "A YAML file" in cli("evaluate", "--help").out


def test_ctrl_c_in_training_says_how_to_go_on(cli, monkeypatch):
    interrupt_batch(monkeypatch, 1)
    command = ("train", "wyner", *SMALL, *TRAINING, "detector.learn_scalars=true", "--out", "run")
    status, out, _ = cli(*command)
    assert (status, "repeat the command" in out) == (130, True)
    assert cli(*command).status == 0
    assert report()["counts"]["slots"] == 4


def test_a_trained_model_is_compared_saved_and_evaluated(cli):
    custom = ["detector.denoiser={kind: 'tests.helpers:Gate'}", "evaluation.decision=map"]
    assert cli("train", "wyner", *SMALL, *TRAINING, *custom, "--out", "run").status == 0
    trained = report()
    assert trained["untrained"]["counts"]["active"] == trained["counts"]["active"]
    assert (trained["theory"]["method"], trained["metrics"]["md"]["predicted"]) == ("baseline", None)
    assert "--overwrite" in cli("train", "wyner", *SMALL, *TRAINING, *custom, "--out", "run").err

    assert "--allow tests.helpers:Gate" in cli("evaluate", "run/model.pt").err
    cli("evaluate", "run/model.pt", "evaluation.slots=4", custom[1], "--allow", "tests.helpers:Gate", "--out", "again")
    assert report("again")["metrics"] == trained["metrics"]


def test_a_sweep_compares_detectors_and_resumes(cli, monkeypatch):
    ura.save(ura.Experiment("wyner", [*SMALL, "detector.kind=vamp"]).detector, "model.pt")
    command = [*SWEEP, "sweep.detectors={'=vamp': {kind: vamp, iterations: 20}, saved: model.pt}"]
    interrupt_batch(monkeypatch, 4)
    status, out, _ = cli(*command)
    assert (status, "repeat the command" in out) == (130, True)
    status, out, _ = cli(*command)
    assert (status, out.count("kept from before")) == (0, 3)
    table = rows("run/sweep.csv")
    assert [row["detector"] for row in table] == ["'=vamp", "saved"] * 3
    assert [row["mse_empirical"] for row in table[::2]] == [row["mse_empirical"] for row in table[1::2]]
    assert Path("run/sweep.png").exists()
    assert "--overwrite" in cli(*command).err


def test_a_sweep_runs_on_theory_alone(cli):
    assert cli(*SWEEP, "--theory-only").status == 0
    row = rows("run/sweep.csv")[0]
    expected = ura.predict(ura.scenarios.wyner(-8, length=64, codewords=48), 20).md.item()
    assert (row["scenario.snr_db"], row["md_empirical"], float(row["md_predicted"])) == (
        "-8",
        "",
        pytest.approx(expected),
    )


def test_plan(cli):
    status, out, _ = cli("plan", "wyner", "--md", "0.0133", "--fa", "0.0133", "detector.iterations=15")
    assert status == 0
    assert "-14.99 dB" in out
    assert (
        cli(
            "plan", "wyner", *SMALL, "scenario.activity=0.9", "scenario.length=8", "--md", "1e-6", "--fa", "1e-6"
        ).status
        == 1
    )


def test_one_figure_of_the_paper(cli):
    assert cli("reproduce", "--figure", "wyner_mse", "--figure", "network", "--out", "run").status == 0
    assert sorted(path.name for path in Path("run").iterdir()) == ["network.png", "wyner_mse.csv", "wyner_mse.png"]
    theory = [float(row["y"]) for row in rows("run/wyner_mse.csv") if row["series"] == "state evolution"]
    assert torch.equal(torch.tensor(theory, dtype=torch.float64), ura.predict(ura.scenarios.wyner(), 20).mse)
