"""How far importance sampling reaches, and how often its intervals hold the counted rate.

Run: python -m tests.studies_long.rare_errors [reach] [coverage]
"""

import statistics
import sys
import time
import warnings

import torch

import torchura as ura

RUNS, SLOTS, COUNTED_RUNS = 30, 1000, 100
KINDS = ("md", "fa")


def amp(snr_db, length=128, codewords=128, unit_norm=True):
    scenario = ura.scenarios.wyner(snr_db, length=length, codewords=codewords)
    return ura.AMP(scenario, ura.GaussianCodebook(scenario, unit_norm=unit_norm), 20)


def ep_with_path_loss():
    """100 users whose gains span 15 dB."""
    scenario = ura.Scenario(torch.logspace(0, -1.5, 100)[:, None], 0.1, 1, 32, 4, 1.8e-4)
    return ura.EP(scenario, ura.GaussianCodebook(scenario, unit_norm=True))


def measure(detector, threshold, size, seed=1, rare=True):
    slots = ura.SlotDataset(detector.scenario, detector.codebook, size, seed)
    return ura.evaluate(detector, slots, decision={"threshold": threshold}, theory=False, rare=rare)


def reach():
    """The saving is against counting errors that come one at a time, and the pilot counts against it."""
    print("| Case | Slots and pilot | Rate | Standard error | Times fewer slots | CPU seconds |\n" + "| --- " * 6 + "|")
    for name, detector, threshold, size, kind in (
        ("AMP, 5 dB", amp(5), 2, 2000, "md"),
        ("AMP, 10 dB", amp(10), 2, 2000, "md"),
        ("AMP, 17 dB, unequal energies", amp(17, unit_norm=False), 2, 2000, "md"),
        ("AMP, 3 dB", amp(3), 9, 8900, "fa"),
        ("AMP, 7 dB, unequal energies", amp(7, unit_norm=False), 5, 8900, "fa"),
        ("EP with path loss", ep_with_path_loss(), 2.5, 2000, "md"),
    ):
        start = time.process_time()
        report = measure(detector, threshold, size)
        rate, worth = report.metrics[kind].empirical, report.rare["effective_errors"][kind]
        scenario, used = detector.scenario, size + report.rare["pilot_slots"]
        trials = float((scenario.activity if kind == "md" else 1 - scenario.activity) @ scenario.codewords.double())
        cells = f"{used:,} | {kind.upper()} {rate:.1e} | {worth**-0.5:.0%} | {worth / rate / trials / used:,.0f}"
        print(f"| {name} | {cells} | {time.process_time() - start:.0f} |", flush=True)


def coverage():
    """The slots needed are in proportion to the mean squared error over the runs. The pilot is included."""
    print("| Case | Counted | Intervals that hold it | Slots needed, over those of counting |\n" + "| --- " * 4 + "|")
    for name, detector, threshold in (
        ("Few users", amp(1, length=64, codewords=48), -1),
        ("Bursts in crowded slots", amp(8, length=64), 0),
    ):
        counted = [measure(detector, threshold, SLOTS, seed, rare=False) for seed in range(COUNTED_RUNS)]
        tilted = [measure(detector, threshold, SLOTS, seed) for seed in range(RUNS)]
        for kind in KINDS:
            plain, metrics = [each.metrics[kind].empirical for each in counted], [each.metrics[kind] for each in tilted]
            truth, pilot = statistics.mean(plain), 1 + tilted[0].rare["pilot_slots"] / SLOTS
            error = statistics.stdev(plain) / COUNTED_RUNS**0.5 / truth
            held = sum(each.low <= truth <= each.high for each in metrics)
            cost = (
                pilot * statistics.mean((each.empirical - truth) ** 2 for each in metrics) / statistics.variance(plain)
            )
            print(f"| {name} | {kind.upper()} {truth:.1e} ± {error:.0%} | {held} of {RUNS} | {cost:.2f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ura.TorchuraWarning)
    for part in sys.argv[1:] or ("reach", "coverage"):
        {"reach": reach, "coverage": coverage}[part]()
