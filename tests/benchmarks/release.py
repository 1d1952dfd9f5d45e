"""Speed and memory side by side with release 1.2, which is taken from the git history."""

import importlib
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from functools import partial
from io import BytesIO
from pathlib import Path

import torch

import torchura as ura
from tests.benchmarks.timing import race, show
from tests.helpers import ROOT
from torchura._core.memory import hold_freed_memory

RELEASE = "114b2ef"


def short(library):
    return library.scenarios.wyner(-3, length=64, codewords=128)


def spread(library):
    return library.scenarios.spread().replace(channel=library.Fading())


# The name, the detector, the scenario, the iterations, the slots of a batch, and the target.
DECODING = (
    ("L = 64, one slot", "AMP", short, 20, 1, 2),
    ("L = 64, 256 slots", "AMP", short, 20, 256, 1.6),
    ("The sizes of spread, 16 slots", "AMP", spread, 8, 16, 1.3),
    ("wyner at −15 dB, 32 slots", "AMP", lambda each: each.scenarios.wyner(-15), 15, 32, 1),
    ("hexagonal at −22 dB, 4 slots", "AMP", lambda each: each.scenarios.hexagonal(-22), 10, 4, 1),
    ("hexagonal at 10 dB, one slot", "AMP", lambda each: each.scenarios.hexagonal(10), 10, 1, 1),
    ("EP on one_cell, 8 slots", "EP", lambda each: each.scenarios.one_cell(), 20, 8, 1),
    ("EP on cell_free, 4 slots", "EP", lambda each: each.scenarios.cell_free(), 20, 4, 1),
)
TRAINING = (("L = 64", short, 64, 2), ("the sizes of spread", spread, 16, 1.3))
MEASURED_FOR_MEMORY = DECODING[3:]


def unpack(folder):
    """Whether the release could be written into the folder. A shallow clone lacks it."""
    archive = subprocess.run(["git", "archive", RELEASE, "torchura"], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode == 0:
        with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return archive.returncode == 0


def imported_from(folder):
    """A second `torchura`, beside the present one."""

    def taken_out():
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] == "torchura"}

    present = taken_out()
    sys.path.insert(0, folder)
    try:
        library = importlib.import_module("torchura")
        for name in ("AMP", "EP", "BernoulliGaussian", "Fading", "GaussianCodebook", "SlotDataset", "scenarios"):
            getattr(library, name)
    finally:
        sys.path.remove(folder)
        taken_out()
        sys.modules.update(present)
    return library


def set_up(library, scenario_of, slots):
    scenario = scenario_of(library)
    codebook = library.GaussianCodebook(scenario)
    return scenario, codebook, library.SlotDataset(scenario, codebook, slots).batch(range(slots))


def decoding(library, kind, scenario_of, iterations, slots):
    scenario, codebook, slot = set_up(library, scenario_of, slots)
    return partial(getattr(library, kind)(scenario, codebook, iterations), slot.y)


def plain_stacks(iterations):
    scenario, codebook, slot = set_up(ura, short, 1)
    denoiser = ura.BernoulliGaussian(scenario)
    network = ura.Unfolded(scenario, codebook, [ura.AMPLayer(scenario, codebook, denoiser) for _ in range(iterations)])
    return {"stack": partial(network, slot.y)}


def training_step(library, scenario_of, slots, *, plain=False):
    """Through 8 layers, with learnable gains."""
    scenario, codebook, (y, x, _) = set_up(library, scenario_of, slots)
    denoiser = library.BernoulliGaussian(scenario, learnable=True)
    if plain:
        detector = library.Unfolded(scenario, codebook, [library.AMPLayer(scenario, codebook, denoiser)] * 8)
    else:
        detector = library.AMP(scenario, codebook, 8, denoiser)
    return lambda: torch.view_as_real(detector(y).x - x).square().sum().backward()


def added_megabytes(index, folder):
    """The rise of the peak in a process of its own, with the library in `folder`."""
    command = [sys.executable, "-P", "-m", __spec__.name, str(index)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(ROOT)])}
    return json.loads(subprocess.run(command, env=environment, check=True, capture_output=True, text=True).stdout)


def run():
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        if not unpack(folder):
            return show(f"Against {RELEASE}", "that commit is not in this clone")
        warnings.simplefilter("ignore")
        old = imported_from(folder)
        with torch.no_grad():
            for name, *case, target in DECODING:
                stacks = plain_stacks(case[2]) if case[1:] == [short, 20, 1] else {}
                t = race(old=decoding(old, *case), new=decoding(ura, *case), **stacks)
                show(f"Against 1.2: {name}", f"{t['old'] / t['new']:.2f}×", f"{target}×")
                if stacks:
                    show("  a plain stack", f"{t['old'] / t['stack']:.2f}×", "3×")
        for name, *case, target in TRAINING:
            steps = {"old": training_step(old, *case), "new": training_step(ura, *case)}
            t = race(**steps, stack=training_step(ura, *case, plain=True))
            result = f"{t['old'] / t['new']:.2f}×; a plain stack {t['old'] / t['stack']:.2f}×"
            show(f"Against 1.2: a training step, {name}", result, f"{target}×")
        for index, (name, *_) in enumerate(MEASURED_FOR_MEMORY if sys.platform == "linux" else ()):
            ours, theirs = added_megabytes(index, str(ROOT)), added_megabytes(index, folder)
            show(f"Against 1.2: memory, {name}", f"{ours / theirs:.2f}× of {theirs:.0f} MB", "1×")
    return None


def own_peak_megabytes():
    """Unlike `getrusage`, this does not start from the parent's peak. It needs Linux."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) / 1e3


if __name__ == "__main__":
    if sys.argv[1:]:
        warnings.simplefilter("ignore")
        decode = decoding(ura, *MEASURED_FOR_MEMORY[int(sys.argv[1])][1:-1])
        before = own_peak_megabytes()
        with torch.no_grad():
            decode()
        print(own_peak_megabytes() - before)
    else:
        hold_freed_memory()
        run()
