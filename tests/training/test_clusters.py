"""Launchers, signals, locks and devices. Every process meets the others on the loopback interface."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import lightning
import pytest
import torch

import torchura as ura
from tests.helpers import ROOT, assert_close, free_port
from tests.training.parts import ONE_STEP, QUIET, SHORT, AtStep, shared
from torchura._core.locks import folder_lock
from torchura._core.processes import Launch, find_device, launch
from torchura.training import DetectorModule, SlotDataModule, TrainingOptions, train

LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
JOB = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0", "SLURM_LOCALID": "0", "ENVIRONMENT": "BATCH"}
STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_NUM_NODES": "2", "SLURM_PROCID": "3", "SLURM_LOCALID": "1"}
SHELL = {"SLURM_PTY_PORT": "40000", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}
TORCHRUN = {"RANK": "2", "LOCAL_RANK": "0", "WORLD_SIZE": "4", "LOCAL_WORLD_SIZE": "2"}
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


@pytest.fixture
def environment(monkeypatch):
    return lambda variables: [monkeypatch.setenv(*item) for item in variables.items()]


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        (JOB, None),
        (JOB | STEP | {"SLURM_STEP_NUM_TASKS": "1"}, None),
        (JOB | STEP, Launch("srun", rank=3, local_rank=1, processes=4, machines=2)),
        (JOB | STEP | TORCHRUN, Launch("torchrun", rank=2, local_rank=0, processes=4, machines=2)),
        (JOB | STEP | SHELL, None),
        (JOB | STEP | SHELL | {"SLURM_TASK_PID": str(os.getpid())}, Launch("srun", 0, 0, processes=4, machines=2)),
    ],
    ids=["sbatch", "one task", "srun", "torchrun within srun", "shell of srun --pty", "srun from that shell"],
)
def test_launchers_are_told_apart(environment, variables, expected):
    environment(variables)
    assert launch() == expected


def test_each_task_gets_its_own_gpu_or_a_message(environment, monkeypatch):
    environment(JOB | STEP)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert find_device("cuda") == torch.device("cuda", 1)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with pytest.raises(ura.TorchuraError, match="no GPU of its own"):
        find_device("cuda")
    environment({"SLURM_GPUS_PER_TASK": "1"})
    assert find_device("cuda") == torch.device("cuda", 0)


@pytest.mark.parametrize(
    ("variables", "asked", "message"),
    [
        (JOB | STEP, {"processes": 3}, "set training.processes=2 and training.machines=2"),
        ({}, {"machines": 2}, "only this one runs"),
    ],
)
def test_processes_that_cannot_run_are_refused(tmp_path, environment, variables, asked, message):
    environment(variables)
    with pytest.raises(ura.TorchuraError, match=message):
        train(shared(), tmp_path, TrainingOptions(**asked))


def test_slurms_notice_saves_into_the_runs_folder_and_requeues(tmp_path, environment, monkeypatch):
    asked = []
    environment(JOB)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(subprocess, "run", lambda command, **_: asked.append(command))
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another program's")
    with pytest.raises(KeyboardInterrupt):
        train(
            shared(), "run", TrainingOptions(**SHORT), callbacks=AtStep(lambda *_: signal.raise_signal(signal.SIGUSR1))
        )
    assert asked == [["scontrol", "requeue", "7"]]
    assert {path.name for path in tmp_path.iterdir()} == {"hpc_ckpt_1.ckpt", "run"}
    assert torch.load(tmp_path / "run" / "checkpoint.ckpt", weights_only=True)["global_step"] == 1


def test_slurms_notice_during_the_report_requeues_only_this_task_of_an_array(tmp_path, environment, monkeypatch):
    asked, evaluation = [], {"slots": 2, "decision": "map", "theory": False}
    config = {"model": shared(), "training": ONE_STEP, "evaluation": evaluation}
    environment(JOB | {"SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "3"})
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(subprocess, "run", lambda command, **_: asked.append(command))
        patch.setattr(ura.Experiment, "evaluate", lambda *_, **__: signal.raise_signal(signal.SIGUSR1))
        ura.Experiment(config).train(tmp_path)
    assert asked == [["scontrol", "requeue", "7_3"]] and signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL
    assert ura.Experiment(config).train(tmp_path, formats=()).counts["slots"] == 2


def test_a_folder_in_use_is_refused_to_another_thread(tmp_path):
    with folder_lock(tmp_path), ThreadPoolExecutor(1) as other, pytest.raises(ura.TorchuraError, match="in use"):
        other.submit(train, shared(), tmp_path, TrainingOptions(**ONE_STEP)).result()
    assert not list(tmp_path.iterdir())


def test_two_srun_tasks_hold_their_folder_and_stop_together_on_one_sigterm(tmp_path):
    small = ["scenario.length=32", "scenario.codewords=24", "scenario.snr_db=-3", "detector.iterations=2"]
    options = "training={steps: 100000, batch_size: 1, validate_every: 20, validation_slots: 1, processes: 2}"
    command = [sys.executable, "-m", "torchura", "train", "wyner", *small, options, "--out", "run"]
    common = os.environ | LOOPBACK | JOB | {"MASTER_PORT": str(free_port()), "SLURM_STEP_NUM_TASKS": "2"}
    common |= {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "cwd": tmp_path}
    tasks = [
        subprocess.Popen(command, env=common | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank}, **pipes) for rank in "01"
    ]
    try:
        deadline = time.monotonic() + 200
        while not (tmp_path / "run" / "checkpoint.ckpt").exists():
            assert time.monotonic() < deadline and all(task.poll() is None for task in tasks)
            time.sleep(0.1)
        with pytest.raises(ura.TorchuraError, match="in use"):
            train(shared(), tmp_path / "run")
        tasks[1].terminate()
        outputs = [task.communicate(timeout=100)[0] for task in tasks]
    finally:
        for task in tasks:
            task.kill()
    assert [task.returncode for task in tasks] == [130, 130]
    assert "Traceback" not in "".join(outputs) and "".join(outputs).count("Interrupted") == 1


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning")
def test_a_users_trainer_on_two_devices_averages_the_gradients_of_different_slots(environment):
    def trained(batch_size, **devices):
        detector, options = shared(), TrainingOptions(batch_size=batch_size, validation_slots=1, gradient_clip=1e9)
        module = DetectorModule(
            detector,
            options,
            loss=lambda estimate, slot: (estimate.x - slot.x).abs().square().mean(),
            optimizer=lambda weights: torch.optim.SGD(weights, 10),
        )
        data = SlotDataModule(detector.scenario, detector.codebook, options)
        lightning.Trainer(max_steps=2, **devices, **QUIET).fit(module, datamodule=data)
        return detector.denoiser.shift_output

    environment(LOOPBACK | {"MASTER_PORT": str(free_port())})
    assert_close(trained(1, devices=2, strategy="ddp_fork"), trained(2), rtol=1e-3, atol=1e-7)


def test_a_killed_holder_leaves_no_lock(tmp_path):
    code = "import fcntl, sys; fcntl.lockf(file := open(sys.argv[1], 'w'), fcntl.LOCK_EX); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", code, tmp_path / ".torchura.lock"], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(ura.TorchuraError, match="in use"), folder_lock(tmp_path):
            pass
        holder.kill()
    train(shared(), tmp_path, TrainingOptions(**ONE_STEP))
    assert {path.name for path in tmp_path.iterdir()} == {"checkpoint.ckpt", "tensorboard"}


@needs_gpu
@pytest.mark.parametrize("schedule", ["end_to_end", "decoupled"])
@pytest.mark.parametrize("asked", [{}, {"device": "cuda"}, {"workers": 1}], ids=str)
def test_training_follows_the_detector_to_a_gpu_and_leaves_it_there(tmp_path, asked, schedule):
    detector, devices = shared(), set()
    detector.denoiser.register_forward_pre_hook(lambda _, inputs: devices.add(inputs[0].device.type))
    options = TrainingOptions(**ONE_STEP, **asked, schedule=schedule)
    train(detector if "device" in asked else detector.cuda(), tmp_path, options)
    assert devices == {each.device.type for each in detector.state_dict().values()} == {"cuda"}
    assert ura.transfer(detector, ura.scenarios.wyner(length=32, codewords=16)).denoiser.row_bias.device.type == "cuda"
