"""The figures of docs/prach.md: the standard's requirement and carrier errors from IQ samples, and a crowded occasion.

python -m tests.studies_long.prach [requirement] [ghosts] [crowded]
"""

import sys
import warnings

import numpy as np
import torch

import torchura as ura
from tests.prach.signals import FORMAT_0, SAMPLE, TDLC300, crowd, noise, user

# TS 38.104, section 8.4, for format 0: the SNR in dB by antennas, and the timing tolerance in seconds.
REQUIREMENT = {
    "No fading": ({2: -14.5, 4: -16.7, 8: -18.9}, 1.04e-6),
    "TDLC300": ({2: -6.6, 4: -11.9, 8: -15.8}, 2.55e-6),
}
# Users, the range of their SNR in dB, and their largest carrier error in Hz.
CROWDS = ((1, (20, 20), 200), (1, (40, 40), 200), (5, (-10, 20), 200), (5, (-10, 30), 400))


def detected(cell, channel, snr_db, occasions, rng):
    """The share of occasions in which preamble 32, and no other, is found with the right timing."""
    fading = {"carrier_error": 400, "channel": TDLC300, "doppler": 100} if channel == "TDLC300" else {}
    strongest_path, right = float(TDLC300.paths[TDLC300.powers.argmax()]) if fading else 0, 0
    for delay in 6.5 * SAMPLE + 0.9e-6 * rng.random(occasions):
        found = cell.detect(user(cell, rng, 32, snr_db, delay, **fading) + noise(cell, rng))
        alone = [each.index for each in found] == [32]
        right += alone and abs(found[0].delay - delay - strongest_path) <= REQUIREMENT[channel][1]
    return right / occasions


def requirement_with(antennas, seed):
    """The cell has its default threshold, which follows from a formula and has seen none of this noise."""
    rng, cell = np.random.default_rng(seed), ura.PRACHCell(**FORMAT_0 | {"root_index": 22}, antennas=antennas)
    occasions = 2000 // antennas  # so that each row takes about as long
    alarms = sum(bool(cell.detect(noise(cell, rng))) for _ in range(4 * occasions))
    print(f"Noise, {antennas} antennas: false alarms in {alarms} of {4 * occasions:,} occasions", flush=True)
    for channel, (levels, _) in REQUIREMENT.items():
        at, below = (detected(cell, channel, levels[antennas] - less, occasions, rng) for less in (0, 2))
        print(f"{channel}, {antennas} antennas, {levels[antennas]} dB: {at:.1%}; 2 dB less: {below:.1%}", flush=True)


def requirement():
    for seed, antennas in enumerate((2, 4, 8)):
        requirement_with(antennas, seed)


def ghosts(occasions=200):
    cell = ura.PRACHCell(**FORMAT_0)
    with warnings.catch_warnings(action="ignore", category=ura.TorchuraWarning):  # of what this study measures
        others = {kind.__name__: kind(cell.scenario, cell.codebook) for kind in (ura.Correlator, ura.AMP)}
        for users, snr_db, carrier_error in CROWDS:
            for name, detector in ({"MatchingPursuit": None} | others).items():
                rng, missed, extra = np.random.default_rng(0), 0, 0
                for _ in range(count := occasions // 10 if name == "AMP" else occasions):
                    iq, sent = crowd(cell, rng, users, snr_db, carrier_error)
                    found = {each.index for each in cell.detect(iq, detector=detector)}
                    missed, extra = missed + len(sent - found), extra + len(found - sent)
                result = f"{missed / (users * count):.1%} missed, {extra / count:.3f} ghosts in {count} occasions"
                print(f"{users} at {snr_db} dB, ±{carrier_error} Hz, {name}: {result}", flush=True)


@torch.no_grad()
def crowded_errors(detector, occasions):
    """MD at the threshold where 1e-3 of the idle preambles are declared, and the rms timing error of the found ones."""
    slots, scores, timing = ura.SlotDataset(detector.scenario, detector.codebook, occasions), [], []
    for indices in torch.arange(occasions).split(8):
        estimate = detector(slots.batch(indices).y)
        scores.append(estimate.llr.flatten())
        timing.append(detector.users(estimate).delay.flatten())
    scores, timing, truth = torch.cat(scores), torch.cat(timing), slots.draw(range(occasions))
    idle = torch.ones_like(scores, dtype=torch.bool).index_fill(0, truth.rows, False)
    found = scores[truth.rows] > scores[idle].quantile(1 - 1e-3)
    errors = (timing[truth.rows] - truth.users.delay)[found]
    return float(1 - found.double().mean()), float(errors.square().mean().sqrt())


def crowded(occasions=500):
    scenario = ura.scenarios.prach()
    for kind in (ura.Correlator, ura.MatchingPursuit, ura.AMP):
        missed, timing = crowded_errors(kind(scenario, ura.PRACHCodebook(scenario, shift=23)), occasions)
        print(f"{kind.__name__}: MD {missed:.2%}, timing error {timing:.3f} samples rms", flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (requirement, ghosts, crowded)}
    for name in sys.argv[1:] or studies:
        studies[name]()
