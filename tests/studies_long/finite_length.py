"""Measurement over the finite-length prediction, and over the limit. Run: python -m tests.studies_long.finite_length"""

import math
import warnings

import torchura as ura

SYMBOLS = 2**18  # in all the slots of a case


def wyner(length, **changes):
    """At the SNR where the limit has MD = FA = 1.3%."""
    return ura.scenarios.wyner(-15 + 10 * math.log10(1024 / length), length=length, codewords=2 * length, **changes)


def unequal(length):
    gains = [[1, 0.1, 0.02], [0.05, 0.3, 0.1], [0.01, 0.03, 0.15]]
    return ura.Scenario(gains, [0.05, 0.1, 0.15], [2 * length, length, length // 2], length, 2, 0.012)


def amp(scenario, iterations=20, **options):
    return ura.AMP(scenario, ura.GaussianCodebook(scenario, **options), iterations)


def cases():
    for length in (64, 128):
        yield f"wyner, L = {length}", amp(wyner(length))
        yield f"wyner, L = {length}, unit norm", amp(wyner(length), unit_norm=True)
        yield f"unequal locations, L = {length}", amp(unequal(length))
    yield "wyner, L = 256", amp(wyner(256))
    short, correlated = wyner(128), wyner(128, antennas=4, channel=ura.Fading(correlation=0.9))
    yield "wyner, L = 128, VAMP", ura.VAMP(short, ura.GaussianCodebook(short), 20)
    yield "wyner, L = 128, Fourier VAMP", ura.VAMP(short, ura.FourierCodebook(short), 20)
    yield "wyner, L = 128, separated", ura.SeparatedAMP(short, ura.GaussianCodebook(short), 20)
    full = ura.BernoulliGaussian(correlated, full_covariance=True)
    yield "wyner, L = 128, correlated", ura.AMP(correlated, ura.GaussianCodebook(correlated), 20, full)
    yield "spread", amp(ura.scenarios.spread(), 8)


def main():
    warnings.simplefilter("ignore", ura.TorchuraWarning)
    print("| Case | Slots | MD | FA | MSE | NMSE: measured, finite, limit (dB) |\n" + "| --- " * 6 + "|")
    for name, detector in cases():
        slots = ura.SlotDataset(detector.scenario, detector.codebook, SYMBOLS // detector.scenario.length)
        metrics = ura.evaluate(detector, slots).metrics
        ratios = [
            f"{each.empirical / each.finite:.2f} ({each.empirical / each.predicted:.2f})"
            for each in (metrics[key] for key in ("md", "fa", "mse"))
        ]
        nmse = metrics["nmse"]
        decibels = ", ".join(f"{10 * math.log10(each):.2f}" for each in (nmse.empirical, nmse.finite, nmse.predicted))
        print("|", " | ".join([name, str(len(slots)), *ratios, decibels]), "|", flush=True)


if __name__ == "__main__":
    main()
