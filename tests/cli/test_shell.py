"""The commands as a shell or a scheduler meets them."""

import io
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import torchura as ura
from tests.helpers import SMALL, batch
from torchura._core.locks import folder_lock
from torchura.cli.encoding import accept_any_encoding

QUICK = ["wyner", *SMALL, "evaluation.slots=4", "detector.iterations=2", "evaluation.theory=false"]
SWEEP = ["sweep.key=scenario.snr_db", "sweep.values=[-8, -4]"]


def test_help_imports_no_numerical_library():
    code = """if True:
        import contextlib, sys
        from torchura.cli import main
        for command in ("--version", "", "evaluate", "predict", "train", "detect", "sweep", "plan", "reproduce"):
            with contextlib.suppress(SystemExit):
                main([*command.split(), "--help"])
        sys.exit(" ".join({"torch", "numpy", "scipy"} & sys.modules.keys()) or None)
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr, done.stdout.count("Usage:")) == (0, "", 8)


def test_every_exported_name_exists():
    assert all(getattr(ura, name) is not None for name in ura.__all__)
    assert not hasattr(ura, "Amp")


@pytest.mark.parametrize(
    ("encoding", "expected"), [("cp1252", "-- 3 ± 1, sigma², Süd"), ("ascii", "-- 3 +/- 1, sigma2, Sud")]
)
def test_what_a_code_page_lacks_is_spelt_out(monkeypatch, encoding, expected):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    accept_any_encoding()
    print("── 3 ± 1, σ², Süd", end="")
    assert stream.buffer.getvalue().decode(encoding) == expected


@pytest.mark.skipif(sys.platform == "win32", reason="Windows ends a process at once")
def test_sigterm_saves_what_was_done(cli, monkeypatch):
    calls, step = [], ura.AMP.step

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 5:
            os.kill(os.getpid(), signal.SIGTERM)
        return step(*arguments)

    monkeypatch.setattr(ura.AMP, "step", interrupted)
    assert cli("evaluate", *QUICK, "evaluation.slots=64", "evaluation.batch_size=1", "--out", "run").status == 130
    report = ura.Report.load("run")
    assert report.partial and 0 < report.counts["slots"] < 64


@pytest.mark.parametrize(
    "command",
    [["evaluate", *QUICK], ["sweep", *QUICK, *SWEEP], ["detect", *QUICK, "--input", "y.npy"], ["reproduce"]],
    ids=lambda command: command[0],
)
def test_a_folder_in_use_is_refused(cli, command):
    holding, done = threading.Event(), threading.Event()

    def other_run():
        with folder_lock(Path("run")):
            holding.set()
            done.wait()

    thread = threading.Thread(target=other_run)
    thread.start()
    holding.wait()
    try:
        assert "in use by another run" in cli(*command, "--out", "run").err
    finally:
        done.set()
        thread.join()


def test_figures_come_in_the_formats_asked_for(cli):
    assert cli("reproduce", "--figure", "network", "--format", "pdf", "--format", "SVG", "--out", "run").status == 0
    pdf = Path("run/network.pdf").read_bytes()
    assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf
    assert "<svg" in Path("run/network.svg").read_text(encoding="utf-8")
    assert "choose from: pdf, png, svg" in cli("evaluate", *QUICK, "--format", "gif", "--out", "other").err


def test_evaluate_takes_recorded_slots_and_calibration_data(cli):
    experiment = ura.Experiment(QUICK[0], QUICK[1:])
    shadowed = experiment.scenario.replace(channel=ura.Fading(shadowing_db=8))
    test, calibration = (batch(shadowed, experiment.detector.codebook, 40, seed) for seed in (1, 2))
    np.savez("test.npz", Y=test.y, X=test.x, active=test.active)
    np.savez("calibration.npz", Y=calibration.y, labels=calibration.active.float())
    files = ("--input", "test.npz", "--calibration", "calibration.npz")
    assert (
        cli(
            "evaluate", "wyner", *SMALL, "detector.iterations=2", "evaluation.theory=false", *files, "--out", "run"
        ).status
        == 0
    )
    report = ura.Report.load("run")
    threshold = ura.calibrate(experiment.detector, (calibration.y, calibration.active))
    declared = experiment.detector(test.y).active(shadowed, threshold)
    assert report.decision["threshold"] == pytest.approx(threshold.tolist(), rel=1e-3)
    assert (report.counts["slots"], report.counts["missed"]) == (40, int((test.active & ~declared).sum()))
