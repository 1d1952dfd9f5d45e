"""Decoding speed in complex64 against the NumPy baseline, with the same iterations and no tolerance."""

import shutil

import torch

import torchura as ura
from tests.benchmarks.baseline import NumpyAMP
from tests.benchmarks.timing import race, show
from torchura._core.memory import hold_freed_memory
from torchura._core.planes import to_planes
from torchura.system.codebooks import kernels

SHORT = ura.scenarios.wyner(-3, length=64, codewords=128)
# The name, the scenario, the iterations, the slots of a batch, and the targets in full and in low precision.
CASES = (
    ("hexagonal at −22 dB", ura.scenarios.hexagonal(-22), 10, 4, 1.5, 3),
    ("wyner at −15 dB", ura.scenarios.wyner(-15), 15, 32, 6.5, 9),
    ("the sizes of spread", ura.scenarios.spread().replace(channel=ura.Fading()), 8, 16, 1.2, 2),
    ("wyner with L = 64", SHORT, 20, 256, 3.5, None),
    ("wyner with L = 64, one slot", SHORT, 20, 1, 0.3, None),
    ("hexagonal at 10 dB", ura.scenarios.hexagonal(10), 10, 1, 8, None),
)
BASELINE_SLOTS = 8


def error_ratio(estimate, baseline, y, x):
    """The detector's squared error over the baseline's, on the first slots. The baseline can diverge on short codes."""
    theirs = torch.stack([torch.from_numpy(baseline(slot)[0]) for slot in y[:BASELINE_SLOTS].numpy()])
    return float((estimate.x - x)[:BASELINE_SLOTS].norm() ** 2 / (theirs - x[:BASELINE_SLOTS]).norm() ** 2)


def products(codebook, y, x, iterations):
    """The products of a decoding alone: T of each, since the guard's takes the place of the first S X."""
    x, y = to_planes(x).contiguous(), to_planes(y).contiguous()
    tuned = codebook._tuned_products(torch.float32, None)
    for _ in range(iterations):
        tuned.multiply(x), tuned.adjoint(y)


def case(name, scenario, iterations, slots, target, low_target):
    codebook = ura.GaussianCodebook(scenario)
    y, x, _ = ura.SlotDataset(scenario, codebook, slots).batch(range(slots))
    baseline = NumpyAMP(scenario, codebook.matrix.numpy(), iterations)
    detectors = {"full": ura.AMP(scenario, codebook, iterations)}
    if low_target and kernels.has_bfloat16(torch.device("cpu")):
        detectors["bfloat16"] = ura.AMP(scenario, codebook, iterations, low_precision=True)
    if slots > 1 and shutil.which("c++"):
        torch.compiler.reset()
        detectors["compiled"] = ura.AMP(scenario, codebook, iterations)
        detectors["compiled"].denoiser.compile()
    runs = {kind: lambda detector=detector: detector(y) for kind, detector in detectors.items()}
    t = race(baseline=lambda: baseline(y[0].numpy()), products=lambda: products(codebook, y, x, iterations), **runs)
    show(
        name,
        f"baseline {t['baseline'] * 1e3:.3g} ms a slot; products alone {slots * t['baseline'] / t['products']:.2f}×",
    )
    for kind, detector in detectors.items():
        estimate = detector(y)
        result = f"{slots * t['baseline'] / t[kind]:.2f}×, MSE × {error_ratio(estimate, baseline, y, x):.4f}"
        wanted = {"full": f"{target}×", "bfloat16": f"{low_target}×"}.get(kind, "")
        show(f"  {kind}", f"{result}, {int(estimate.rescued.sum())} decoded again", wanted)


def fourier():
    scenario = ura.scenarios.hexagonal(10)
    dense, codebook = ura.GaussianCodebook(scenario), ura.FourierCodebook(scenario)
    baseline, vamp = NumpyAMP(scenario, dense.matrix.numpy(), 10), ura.VAMP(scenario, codebook)
    (y, x, _), own = ura.SlotDataset(scenario, dense).batch([0]), ura.SlotDataset(scenario, codebook).batch([0]).y
    t = race(baseline=lambda: baseline(y[0].numpy()), vamp=lambda: vamp(own))
    result = f"{t['baseline'] / t['vamp']:.1f}×, MSE × {error_ratio(vamp(own), baseline, y, x):.4f}"
    show("hexagonal at 10 dB, Fourier VAMP", result, "20×")


def compiled_denoisers():
    scenario = ura.scenarios.spread()
    codebook = ura.GaussianCodebook(scenario)
    y = ura.SlotDataset(scenario, codebook).batch(range(16)).y
    for kind in (ura.GaussianMixture, ura.NeuralDenoiser, ura.SharedDenoiser):
        torch.compiler.reset()
        eager, compiled = (ura.AMP(scenario, codebook, 8, kind(scenario), damping=0) for _ in range(2))
        compiled.denoiser.compile()
        t = race(eager=lambda eager=eager: eager(y), compiled=lambda compiled=compiled: compiled(y))
        show(f"decoding spread, compiled {kind.__name__}", f"{t['eager'] / t['compiled']:.2f}× eager")


def run():
    with torch.no_grad():
        for each in CASES:
            case(*each)
        fourier()
        if shutil.which("c++"):
            compiled_denoisers()


if __name__ == "__main__":
    hold_freed_memory()
    run()
