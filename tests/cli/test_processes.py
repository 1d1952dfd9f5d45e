"""Two CPU processes on the loopback interface."""

import os
import subprocess
import sys

import torch

import torchura as ura
from tests.helpers import SMALL, assert_close, free_port
from torchura.training import channel_loss

LOOPBACK = {
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "OMP_NUM_THREADS": "1",
}


def run(folder, *command):
    environment = os.environ | LOOPBACK | {"MASTER_PORT": str(free_port())}
    done = subprocess.run(
        [sys.executable, "-m", *command], cwd=folder, env=environment, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def torchrun(folder, *command):
    address = ("--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={free_port()}")
    return run(folder, "torch.distributed.run", "--nproc-per-node=2", *address, "-m", "torchura", *command)


def test_evaluate_counts_the_same_on_two_processes(tmp_path):
    changes = [
        *SMALL,
        "scenario.snr_db=-10",
        "evaluation.slots=13",
        "evaluation.batch_size=3",
        "evaluation.theory=false",
    ]
    assert torchrun(tmp_path, "evaluate", "wyner", *changes, "--out", "run").count("Missed detection") == 1
    assert ura.Report.load(tmp_path / "run").counts == ura.Experiment("wyner", changes).evaluate().counts


def test_a_sweep_stops_at_the_same_slot_on_two_processes(tmp_path):
    changes = [*SMALL, "scenario.snr_db=-10", "evaluation.batch_size=1", "evaluation.theory=false"]
    torchrun(
        tmp_path,
        "sweep",
        "wyner",
        *changes,
        "sweep.key=evaluation.target_errors",
        "sweep.values=[5, 9, 14]",
        "--out",
        "run",
    )
    reports = [ura.Report.load(path) for path in (tmp_path / "run" / "points").iterdir()]
    assert len(reports) == 3
    for report in reports:
        assert report.counts == ura.Experiment(report.config).evaluate().counts


def test_each_training_process_sees_its_own_slots(tmp_path):
    changes = [
        *SMALL,
        "detector.iterations=2",
        "evaluation.slots=4",
        "evaluation.theory=false",
        "training={steps: 1, batch_size: 1, detection_weight: 0, gradient_clip: 1e9}",
    ]
    run(tmp_path, "torchura", "train", "wyner", *changes, "training.processes=2", "--out", "run")

    # After one step, Adam's first moment is a tenth of the gradient, which DDP averages over the processes.
    detector = ura.Experiment("wyner", changes, training=True).detector
    for y, x, _ in iter(ura.SlotDataset(detector.scenario, detector.codebook, 2, seed=0, split="train")):
        (channel_loss(detector(y), x) / 2).backward()
    checkpoint = torch.load(tmp_path / "run" / "checkpoint.ckpt", weights_only=True)
    moment = checkpoint["optimizer_states"][0]["state"][0]["exp_avg"]
    assert_close(10 * moment, next(detector.parameters()).grad, rtol=1e-3)
    assert ura.Report.load(tmp_path / "run").untrained.counts["slots"] == 4
