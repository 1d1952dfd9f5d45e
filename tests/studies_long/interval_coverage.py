"""How often the 95% intervals of 32 slots hold the true value. Run: python -m tests.studies_long.interval_coverage"""

import warnings

import torchura as ura

RUNS, SLOTS = 200, 32
CASES = ((64, -6), (64, 0), (64, 6), (128, 3))  # lengths and SNRs of the Wyner network


def coverage(length, snr_db):
    """The truth is the pooled value of all the runs, which is 14 times as precise as one of them."""
    scenario = ura.scenarios.wyner(snr_db, length=length, codewords=2 * length)
    detector = ura.AMP(scenario, ura.GaussianCodebook(scenario), 15)
    decision = {"threshold": ura.predict(scenario, 15).threshold}
    runs = [ura.SlotDataset(scenario, detector.codebook, SLOTS, seed) for seed in range(RUNS)]
    reports = [ura.evaluate(detector, slots, decision=decision, theory=False) for slots in runs]
    for name in ("md", "fa", "mse"):
        metrics = [report.metrics[name] for report in reports]
        truth = sum(each.empirical for each in metrics) / RUNS
        yield sum(each.low <= truth <= each.high for each in metrics) / RUNS


def main():
    warnings.simplefilter("ignore", ura.TorchuraWarning)
    print("| L | SNR (dB) | MD | FA | MSE |\n" + "| --- " * 5 + "|")
    for length, snr_db in CASES:
        shares = " | ".join(f"{share:.1%}" for share in coverage(length, snr_db))
        print(f"| {length} | {snr_db} | {shares} |", flush=True)


if __name__ == "__main__":
    main()
