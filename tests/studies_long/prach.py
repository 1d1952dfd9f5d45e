"""The figures of docs/prach.md: format 0 against the standard's requirement, a crowded occasion, and ghosts.

python -m tests.studies_long.prach [requirement] [crowded] [ghosts]
"""

import sys

import torch

import torchura as ura

BATCH = 8
FALSE_ALARMS = 1e-3  # in an occasion of noise alone
# TS 38.104, section 8.4, for format 0: the SNR in dB for 2, 4 and 8 antennas, and the timing tolerance in seconds.
REQUIREMENT = {False: ((-14.5, -16.7, -18.9), 1.04e-6), True: ((-6.6, -11.9, -15.8), 2.55e-6)}
SAMPLE = 1 / (839 * 1250)
STEADY = ura.Fading(rician_k=1e9)


def lone_user(detector, preamble, size, **truth):
    """Occasions in which one preamble is sent, and no other."""
    scenario = detector.scenario.replace(codewords=1, activity=1 - 1e-12, **truth)
    return ura.SlotDataset(scenario, ura.DenseCodebook(detector.codebook.matrix[:, [preamble]]), size)


def noise_alone(detector, size):
    return ura.SlotDataset(detector.scenario.replace(activity=1e-15), detector.codebook, size, seed=2)


@torch.no_grad()
def decoded(detector, slots):
    """The scores and the timing offsets of all slots, each [slots, N]."""
    scores, delays = [], []
    for indices in torch.arange(len(slots)).split(BATCH):
        estimate = detector(slots.batch(indices).y)
        scores.append(estimate.llr)
        delays.append(detector.users(estimate).delay)
    return torch.cat(scores), torch.cat(delays)


def format_0(snr_db, antennas, fading, occasions, empty_occasions):
    """The share of occasions with the right preamble alone at the right time, and the threshold for that."""

    def delays(**offsets):
        return ura.Delays.tdlc300(1250, **offsets) if fading else ura.Delays(subcarrier_spacing=1250, **offsets)

    # The receiver knows neither the preamble, nor the test's offset, nor its frequency error.
    sizes = {"length": 839, "antennas": antennas, "activity": 1 / 64}
    assumed = ura.scenarios.prach(snr_db, **sizes, channel=ura.Fading(), delays=delays(latest=10 * SAMPLE))
    detector = ura.AMP(assumed, ura.PRACHCodebook(assumed, root_index=22, shift=13), iterations=3)
    in_noise = decoded(detector, noise_alone(detector, empty_occasions))[0].flatten()
    threshold = float(in_noise.topk(round(FALSE_ALARMS * empty_occasions) + 1).values[-1])

    true_delays = delays(earliest=6.5 * SAMPLE, latest=6.5 * SAMPLE + 0.9e-6, frequency_offset=400 * fading)
    slots = lone_user(detector, 32, occasions, channel=ura.Fading() if fading else STEADY, delays=true_delays)
    scores, timing = decoded(detector, slots)
    truth = torch.cat([slots.draw(indices).users.delay for indices in torch.arange(occasions).split(256)])
    alone = ((scores > threshold) == (torch.arange(64) == 32)).all(1)
    in_time = (timing[:, 32] - truth).abs() * SAMPLE <= REQUIREMENT[fading][1]
    return float((alone & in_time).double().mean()), threshold


def ghost_rate(detector, offset, occasions):
    """How often a lone user 10 dB above the noise, `offset` samples late, raises another preamble."""
    late = offset / (139 * 30e3)
    delays = ura.Delays.tdlc300(30e3, earliest=late, latest=late)
    slots = lone_user(detector, 20, occasions, gains=[[10]], channel=ura.Fading(), delays=delays)
    declared = decoded(detector, slots)[0] > detector.default_threshold()
    return float(declared[:, torch.arange(64) != 20].any(1).double().mean())


def crowded_errors(detector, occasions):
    """MD at the threshold where 1e-3 of the idle preambles are declared, and the rms timing error of the found ones."""
    slots = ura.SlotDataset(detector.scenario, detector.codebook, occasions)
    scores, timing = (each.flatten() for each in decoded(detector, slots))
    truth = slots.draw(range(occasions))
    idle = torch.ones_like(scores, dtype=torch.bool).index_fill(0, truth.rows, False)
    found = scores[truth.rows] > scores[idle].quantile(1 - 1e-3)
    return float(1 - found.double().mean()), float(
        (timing[truth.rows] - truth.users.delay)[found].square().mean().sqrt()
    )


def crowded_detectors(*kinds):
    scenario = ura.scenarios.prach()
    return {kind.__name__: kind(scenario, ura.PRACHCodebook(scenario, shift=23)) for kind in kinds}


def requirement(occasions=3000, empty_occasions=10_000):
    for fading, (levels, _) in REQUIREMENT.items():
        for antennas, snr_db in [*zip((2, 4, 8), levels, strict=True), (2, levels[0] - 2)]:
            detected, threshold = format_0(snr_db, antennas, fading, occasions, empty_occasions)
            print(
                f"{'TDLC300' if fading else 'No fading'}, {antennas} antennas, {snr_db} dB: {detected:.2%} detected, "
                f"with an LLR threshold of {threshold:.1f}",
                flush=True,
            )


def crowded():
    for name, detector in crowded_detectors(ura.Correlator, ura.AMP, ura.VAMP, ura.EP).items():
        occasions = 200 if name == "EP" else 2000
        missed, timing = crowded_errors(detector, occasions)
        print(f"{name}, {occasions} occasions: MD {missed:.2%}, timing error {timing:.3f} samples rms", flush=True)


def ghosts(occasions=1000):
    for name, detector in crowded_detectors(ura.AMP, ura.VAMP).items():
        for offset in (0.5, 9.5):
            print(f"{name}, {offset} samples late: ghosts in {ghost_rate(detector, offset, occasions):.1%}", flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (requirement, crowded, ghosts)}
    for name in sys.argv[1:] or studies:
        studies[name]()
