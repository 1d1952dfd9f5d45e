"""Decoding speed in complex64, against the NumPy baseline and the floor of T products SᴴZ."""

import torch

import torchura as ura
from tests.benchmarks.baseline import NumpyAMP
from tests.benchmarks.timing import race, show
from torchura.detectors.record import ErrorMeter
from torchura.evaluation.batches import load_batch
from torchura.evaluation.tally import count_batch

TOLERANCE = 0.01
ACCURACY_SLOTS = 8


def error_ratio(detector, baseline, slots):
    """The detector's squared error over the baseline's, on the same users and noise."""
    ours = theirs = 0.0
    own = ura.SlotDataset(slots.scenario, detector.codebook, len(slots), slots.seed)
    for slot, twin in zip(iter(slots), iter(own), strict=True):
        theirs += (torch.from_numpy(baseline(slot.y.numpy())[0]) - slot.x).norm() ** 2
        ours += (detector(twin.y).x - twin.x).norm() ** 2
    return f"MSE × {ours / theirs:.4f}"


def hexagonal(snr_rx_db):
    scenario = ura.scenarios.hexagonal(snr_rx_db)
    codebook = ura.GaussianCodebook(scenario)
    slots = ura.SlotDataset(scenario, codebook, ACCURACY_SLOTS)
    baseline = NumpyAMP(scenario, codebook.matrix.numpy(), 10)
    return scenario, codebook, slots, baseline


def hexagonal_high_snr():
    scenario, codebook, slots, baseline = hexagonal(10)
    fourier = ura.FourierCodebook(scenario)
    dense, early, vamp = (
        ura.AMP(scenario, codebook),
        ura.AMP(scenario, codebook, tolerance=TOLERANCE),
        ura.VAMP(scenario, fourier),
    )
    y, fourier_y = slots[0].y, ura.SlotDataset(scenario, fourier)[0].y
    estimate, rows = dense(y[None]), codebook.matrix.mT
    threshold = ura.predict(scenario).threshold

    def predict():
        prediction = ura.predict(scenario)
        return prediction.md, prediction.fa, prediction.mse_detected, prediction.power_false_alarm

    def bookkeeping():
        _, x, active = load_batch(slots, 0, 1, dense)
        meter = ErrorMeter(x)  # as in a decoding that goes on with the active rows after its first iteration
        meter(estimate.x, None)
        sent = active[0].nonzero()[:, 0]
        for _ in range(9):
            meter(estimate.x[:, sent], sent)
        return count_batch(scenario, estimate, x, active, estimate.active(scenario, threshold))

    t = race(
        baseline=lambda: baseline(y.numpy()),
        floor=lambda: [rows @ y for _ in range(10)],  # in the layout that torch multiplies fastest
        dense=lambda: dense(y),
        early=lambda: early(y),
        vamp=lambda: vamp(fourier_y),
        predict=predict,
        bookkeeping=bookkeeping,
    )
    show("hexagonal, NumPy baseline, one slot", f"{t['baseline'] * 1e3:.0f} ms")
    result = f"{t['baseline'] / t['dense']:.1f}× baseline, {t['dense'] / t['floor']:.2f}× floor"
    show("hexagonal, 10 iterations", f"{result}, {error_ratio(dense, baseline, slots)}", "≥ 3×, ≤ 1.2× floor")
    for name, case, detector, target in (
        ("early", "stopping early", early, "≥ 5×"),
        ("vamp", "Fourier VAMP", vamp, "≥ 25×"),
    ):
        show(
            f"hexagonal, {case}",
            f"{t['baseline'] / t[name]:.1f}× baseline, {error_ratio(detector, baseline, slots)}",
            target,
        )
    show("hexagonal, predict with all its figures", f"{t['predict'] / t['dense']:.2f}× a dense slot", "< 1×")
    show(
        "hexagonal, drawing a slot and counting its errors",
        f"{t['bookkeeping'] / t['dense']:.1%} of a dense slot",
        "≤ 10%",
    )


def hexagonal_low_snr():
    scenario, codebook, slots, baseline = hexagonal(-22)
    dense, early, y = (ura.AMP(scenario, codebook), ura.AMP(scenario, codebook, tolerance=TOLERANCE), slots[0].y)
    t = race(baseline=lambda: baseline(y.numpy()), dense=lambda: dense(y), early=lambda: early(y))
    for name, case, detector, target in (
        ("dense", "10 iterations", dense, ""),
        ("early", "stopping early", early, "≥ 3×"),
    ):
        result = f"{t['baseline'] / t[name]:.1f}× baseline, {error_ratio(detector, baseline, slots)}"
        show(f"hexagonal at −22 dB, {case}", result, target)


def wyner():
    scenario = ura.scenarios.wyner()
    codebook = ura.GaussianCodebook(scenario)
    slots, detector = ura.SlotDataset(scenario, codebook, 8), ura.AMP(scenario, codebook, 20)
    baseline, y = NumpyAMP(scenario, codebook.matrix.numpy(), 20), load_batch(slots, 0, 8, detector).y
    t = race(baseline=lambda: [baseline(slot) for slot in y.numpy()], batch=lambda: detector(y))
    result = f"{t['baseline'] / t['batch']:.1f}× baseline, {error_ratio(detector, baseline, slots)}"
    show("wyner, 20 iterations, batch of 8, per slot", result, "≥ 3×")


def run():
    with torch.no_grad():
        hexagonal_high_snr()
        hexagonal_low_snr()
        wyner()
