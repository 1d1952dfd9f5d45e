"""One slot at a time in onnxruntime against the NumPy baseline, and the size of the file."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import onnxruntime
import torch

import torchura as ura
from tests.benchmarks.baseline import NumpyAMP
from tests.benchmarks.speed import SHORT
from tests.benchmarks.timing import race, show
from torchura.training import TrainingOptions, train

SPREAD = ura.scenarios.spread()
# The name, the scenario, the iterations, and the target.
CASES = (("L = 64", SHORT, 20, 2), ("the sizes of spread", SPREAD.replace(channel=ura.Fading()), 8, 1.6))
THREADS = {"1 thread": 1, "2 threads": 2}


def exported(detector, folder):
    """Functions that run the file on one slot with one and two threads, that slot, and a line on the file's size."""
    report = ura.export(detector, folder / "model.onnx", slots=2, quiet=True)
    y = ura.SlotDataset(detector.scenario, detector.codebook).batch([0]).y
    size = f"{report.size / 1e6:.2f} MB, of which S is {detector.codebook.entries.nbytes / 1e6:.2f}"
    runs = {}
    for name, threads in THREADS.items():
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        session = onnxruntime.InferenceSession(report.path, options)
        runs[name] = partial(session.run, None, {"y": torch.view_as_real(y).numpy()})
    return runs, y[0].numpy(), size


def run():
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        folder = Path(name)
        for case, scenario, iterations, target in CASES:
            codebook = ura.GaussianCodebook(scenario)
            runs, y, size = exported(ura.AMP(scenario, codebook, iterations), folder)
            t = race(baseline=partial(NumpyAMP(scenario, codebook.matrix.numpy(), iterations), y), **runs)
            for threads in THREADS:
                result = f"{t['baseline'] / t[threads]:.2f}×, {1e3 * t[threads]:.2f} ms, {size}"
                show(f"onnxruntime, {case}, {threads}", result, f"{target}×")
        detector = ura.AMP(SPREAD, ura.GaussianCodebook(SPREAD), 8, ura.SharedDenoiser(SPREAD))
        train(detector, folder, TrainingOptions(steps=20, schedule="decoupled", validation_slots=8))
        runs, _, size = exported(detector, folder)
        for threads, seconds in race(**runs).items():
            show(f"onnxruntime, a trained SharedDenoiser, {threads}", f"{1e3 * seconds:.2f} ms, {size}")


if __name__ == "__main__":
    run()
