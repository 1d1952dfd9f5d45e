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


def exported(detector, folder):
    """A function that runs the file on one slot, that slot, and a line on the file's size."""
    report = ura.export(detector, folder / "model.onnx", slots=2, quiet=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(report.path, options)
    y = ura.SlotDataset(detector.scenario, detector.codebook).batch([0]).y
    size = f"{report.size / 1e6:.2f} MB, of which S is {detector.codebook.entries.nbytes / 1e6:.2f}"
    return partial(session.run, None, {"y": torch.view_as_real(y).numpy()}), y[0].numpy(), size


def run():
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        folder = Path(name)
        for case, scenario, iterations, target in CASES:
            codebook = ura.GaussianCodebook(scenario)
            file, y, size = exported(ura.AMP(scenario, codebook, iterations), folder)
            t = race(baseline=partial(NumpyAMP(scenario, codebook.matrix.numpy(), iterations), y), file=file)
            show(
                f"onnxruntime, {case}",
                f"{t['baseline'] / t['file']:.2f}×, {1e3 * t['file']:.2f} ms, {size}",
                f"{target}×",
            )
        detector = ura.AMP(SPREAD, ura.GaussianCodebook(SPREAD), 8, ura.SharedDenoiser(SPREAD))
        train(detector, folder, TrainingOptions(steps=20, schedule="decoupled", validation_slots=8))
        file, _, size = exported(detector, folder)
        show("onnxruntime, a trained SharedDenoiser on spread", f"{1e3 * race(file=file)['file']:.2f} ms, {size}")


if __name__ == "__main__":
    run()
