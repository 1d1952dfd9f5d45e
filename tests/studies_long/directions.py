"""`make directions`: what learning the directions of channels is worth, beside the best untrained detectors.

With a file of channel vectors [S, 32, 2] as its argument, it also learns from three quarters of those, and is tested on
the rest.
"""

import sys
import tempfile
import time
import warnings

import numpy as np
import torch

import torchura as ura
from tests.detectors.setups import equal_error
from tests.helpers import batch, nmse_db
from torchura.training import train

SLOTS, RECORDED_SLOTS, VECTORS, DEPTH = 512, 256, 6000, 12
NARROW = ura.Scenario([[1.0]], 0.1, 256, length=48, antennas=32, noise_var=0.5, channel=ura.Rays())
TWO_UNITS = ura.Scenario(
    [[1.0, 0.3], [0.3, 1.0]],
    0.1,
    128,
    length=48,
    antennas=16,
    noise_var=0.5,
    channel=ura.Rays(sector_deg=40, angles_deg=[[-20, 30], [-30, 20]]),
)


def true_channels(scenario, codebook, count):
    """The first `count` active rows of training slots, and their locations."""
    slots = round(1.1 * count / float(scenario.activity @ scenario.codewords.double()))
    _, x, active = ura.SlotDataset(scenario, codebook, slots, split="train").batch(range(slots))
    return x[active][:count], scenario.row_location.expand_as(active)[active][:count]


def compare(name, known, truth, rank, channels=None):
    codebook = ura.GaussianCodebook(known, unit_norm=True)
    vectors, location = true_channels(known, codebook, VECTORS) if channels is None else (channels, None)
    start = time.perf_counter()
    fitted = ura.CovarianceMixture(known, 48, rank).fit(vectors, location)
    fitting = time.perf_counter() - start

    # From Y alone, nothing is known of the channel but its gains.
    plain = known.replace(channel=ura.Fading())
    unlabelled = ura.AMP(plain, codebook, DEPTH, ura.CovarianceMixture(plain, 48, rank))
    y = ura.SlotDataset(known, codebook, RECORDED_SLOTS, split="train").batch(range(RECORDED_SLOTS)).y
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        train(unlabelled, folder, data=y)
    training = time.perf_counter() - start

    mean_covariance = ura.BernoulliGaussian(known, full_covariance=True)
    detectors = {
        "AMP, Bayes for white channels": ura.AMP(plain, codebook, DEPTH),
        "AMP, Bayes for the mean covariance": ura.AMP(known, codebook, DEPTH, mean_covariance),
        "EP, Bayes for the mean covariance": ura.EP(known, codebook, denoiser=mean_covariance),
        f"AMP, mixture from channels ({fitting:.0f} s)": ura.AMP(known, codebook, DEPTH, fitted),
        "EP, the same mixture": ura.EP(known, codebook, denoiser=fitted),
        f"AMP, mixture from Y alone ({training:.0f} s)": unlabelled,
    }
    y, x, active = batch(truth, codebook, SLOTS)
    print(f"\n| {name} | NMSE (dB) | Errors |\n| --- | --- | --- |")
    for label, detector in detectors.items():
        with torch.no_grad():
            estimate = detector(y)
        print(f"| {label} | {nmse_db(estimate.x, x):.1f} | {equal_error(estimate.llr, active):.1%} |", flush=True)
    predicted = ura.theory.finite_length(ura.AMP(known, codebook, DEPTH, fitted), truth)
    errors = float(predicted.md + predicted.fa) / 2
    print(f"| The mixture's finite-length prediction | {10 * predicted.nmse[-1].log10():.1f} | {errors:.1%} |")


def main():
    warnings.filterwarnings("ignore", category=ura.TorchuraWarning)
    compare("Narrow angles", NARROW, NARROW, rank=8)
    compare("Two radio units", TWO_UNITS, TWO_UNITS, rank=4)
    for path in sys.argv[1:]:
        vectors = torch.view_as_complex(torch.from_numpy(np.load(path)).double())
        parts = vectors.tensor_split([3 * len(vectors) // 4])
        known, truth = (NARROW.replace(channel=ura.ChannelBank(each)) for each in parts)
        compare(path, known, truth, rank=8, channels=parts[0])


if __name__ == "__main__":
    main()
