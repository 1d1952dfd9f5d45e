"""`make stress`: AMP, VAMP and EP with default settings on random scenarios far from the paper's.

A slot fails if its answer holds NaN, or if it is not flagged and its squared error exceeds twice its signal energy
plus ten times the genie's error. The genie's error is that of `linear_mmse` on the true active set: in this slot, or
on average over the scenario's slots if that is more. Without the average, a slot in which nobody sent would fail
any detector that is not certain of it.

All slots follow their scenario, so the study also fails if 1% of them are flagged as mismatched.
"""

import argparse
import math
import warnings
from collections import Counter

import numpy as np
import torch

import torchura as ura

DETECTORS = (ura.AMP, ura.VAMP, ura.EP)
KINDS = ("gaussian", "unit_norm", "trainable", "qpsk", "fourier", "zadoff_chu", "prach", "uneven", "biased", "tilted")
SLOTS = (2, 256)
OPERATIONS = 4e9  # a scenario gets as many slots as its three detectors decode with about this much work


def codebook_of(kind, scenario, rng):
    seed = int(rng.integers(2**31))
    if kind in ("gaussian", "unit_norm", "trainable"):
        return ura.GaussianCodebook(scenario, seed, unit_norm=kind == "unit_norm", trainable=kind == "trainable")
    if kind in ("qpsk", "fourier"):
        return (ura.QPSKCodebook if kind == "qpsk" else ura.FourierCodebook)(scenario, seed)
    if kind == "zadoff_chu":
        return ura.ZadoffChuCodebook(scenario)
    if kind == "prach":
        return ura.PRACHCodebook(scenario, root_index=seed % 138, shift=13)
    matrix = ura.GaussianCodebook(scenario, seed).matrix
    if kind == "uneven":  # codeword energies up to 20 dB apart
        return ura.DenseCodebook(matrix * torch.tensor(10 ** rng.uniform(-0.5, 0.5, matrix.shape[1])).float())
    if kind == "biased":  # entries whose mean is up to their deviation
        return ura.DenseCodebook(matrix + 10 ** rng.uniform(-1.5, 0) / math.sqrt(len(matrix)))
    return ura.DenseCodebook(matrix * torch.logspace(0, -rng.uniform(0.5, 2), len(matrix))[:, None])


def case(seed):
    """A scenario, its codebook and the codebook's kind."""
    rng = np.random.default_rng(seed)

    def log_uniform(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    kind = KINDS[seed % len(KINDS)]
    length = round(log_uniform(8, 256))
    if kind in ("zadoff_chu", "prach"):
        length = 139 if kind == "prach" else next(n for n in range(length, 6, -1) if all(n % d for d in range(2, n)))
    size = round(length * log_uniform(1 if kind == "fourier" else 0.5, 2 if kind == "prach" else 6))
    antennas = round(log_uniform(1, 128))
    units = min(int(rng.choice([1, 1, 2, 4])), antennas)
    locations = int(rng.choice([1, 2, 4, size]))
    locations = min(locations, size)
    codewords = math.ceil(size / locations)
    users = min(log_uniform(max(1, length / 32), 2 * length), 0.9 * locations * codewords)
    gains = 10 ** (-rng.uniform(0, 8) * rng.random((locations, units)))
    scenario = ura.Scenario(
        gains / gains.max(),
        users / (locations * codewords),
        codewords,
        length,
        antennas // units,
        10 ** (-rng.uniform(-20, 60) / 10) / length,
        real=kind not in ("fourier", "zadoff_chu", "prach") and rng.random() < 0.3,
    )
    return scenario, codebook_of(kind, scenario, rng), kind


def energy(x):
    return x.abs().double().square().sum((1, 2))


@torch.no_grad()
def counts_for(seed, operations=OPERATIONS):
    """For each detector's name, a `Counter` of its slots."""
    scenario, codebook, _ = case(seed)
    entries = scenario.length * scenario.total_codewords
    work = entries * (240 * scenario.length * scenario.radio_units + 2000 * scenario.total_antennas)
    size = int(np.clip(operations / work, *SLOTS))
    y, x, active = next(iter(torch.utils.data.DataLoader(ura.SlotDataset(scenario, codebook, size, seed), size)))
    signal, genie = energy(x), energy(ura.linear_mmse(scenario, codebook, y, active) - x)
    expected = float(ura.theory.genie_mmse(scenario) * (scenario.activity * scenario.codewords).sum())
    bound = 2 * signal + 10 * genie.clamp_min(float(genie.mean()) or expected)
    results = {}
    for kind in DETECTORS:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(diverged|did not fit)")
            estimate = kind(scenario, codebook)(y)
        error, flagged = energy(estimate.x - x), estimate.diverged
        masks = {
            "slots": torch.ones(size),
            "decoded again": estimate.rescued,
            "flagged": flagged,
            "mismatched": estimate.mismatched,
            "NaN": error.isnan() | estimate.llr.isnan().any(-1),
            "failed, unflagged": (error > bound) & ~flagged,
            "failed, flagged": (error > bound) & flagged,
            "over the slot's own genie": (error > 2 * signal + 10 * genie) & ~flagged & (signal > 0),
        }
        results[kind.__name__] = Counter({name: int(mask.sum()) for name, mask in masks.items()})
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first scenario's seed")
    parser.add_argument("--scenarios", type=int, default=2000)
    arguments = parser.parse_args()
    totals = {kind.__name__: Counter() for kind in DETECTORS}
    for seed in range(arguments.first, arguments.first + arguments.scenarios):
        for name, counts in counts_for(seed).items():
            totals[name].update(counts)
            if failures := {key: count for key, count in counts.items() if count and key.startswith(("NaN", "fail"))}:
                scenario, _, kind = case(seed)
                print(f"scenario {seed}, {name}: {failures} of {counts['slots']}; {kind}, {scenario}", flush=True)
    for name, counts in totals.items():
        print(f"{name}: {dict(counts)}")
    failed = (
        each["NaN"] or each["failed, unflagged"] or each["mismatched"] >= each["slots"] / 100
        for each in totals.values()
    )
    raise SystemExit(any(failed))


if __name__ == "__main__":
    main()
