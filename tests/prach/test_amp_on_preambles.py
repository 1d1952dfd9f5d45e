import pytest
import torch

import torchura as ura
from tests.prach.signals import SAMPLE
from tests.studies_long.prach import crowded_errors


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
    for indices in torch.arange(len(slots)).split(8):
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
    threshold = float(in_noise.topk(round(1e-3 * empty_occasions) + 1).values[-1])

    true_delays = delays(earliest=6.5 * SAMPLE, latest=6.5 * SAMPLE + 0.9e-6, frequency_offset=400 * fading)
    slots = lone_user(
        detector, 32, occasions, channel=ura.Fading() if fading else ura.Fading(rician_k=1e9), delays=true_delays
    )
    scores, timing = decoded(detector, slots)
    truth = torch.cat([slots.draw(indices).users.delay for indices in torch.arange(occasions).split(256)])
    alone = ((scores > threshold) == (torch.arange(64) == 32)).all(1)
    in_time = (timing[:, 32] - truth).abs() * SAMPLE <= (2.55e-6 if fading else 1.04e-6)
    return float((alone & in_time).double().mean()), threshold


def ghost_rate(detector, offset, occasions):
    """How often a lone user 10 dB above the noise, `offset` samples late, raises another preamble."""
    late = offset / (139 * 30e3)
    delays = ura.Delays.tdlc300(30e3, earliest=late, latest=late)
    slots = lone_user(detector, 20, occasions, gains=[[10]], channel=ura.Fading(), delays=delays)
    declared = decoded(detector, slots)[0] > detector.default_threshold()
    return float(declared[:, torch.arange(64) != 20].any(1).double().mean())


def crowded_detectors(*kinds):
    scenario = ura.scenarios.prach()
    return {kind.__name__: kind(scenario, ura.PRACHCodebook(scenario, shift=23)) for kind in kinds}


def test_a_crowded_occasion_is_decoded_where_the_correlator_fails():
    detectors = crowded_detectors(ura.AMP, ura.Correlator)
    missed, timing = crowded_errors(detectors["AMP"], 128)
    assert missed <= 0.03 and timing <= 0.25
    assert 0.3 < crowded_errors(detectors["Correlator"], 128)[0] < 0.5


def test_a_strong_user_at_the_edge_of_its_window_seldom_raises_a_ghost():
    assert ghost_rate(crowded_detectors(ura.AMP)["AMP"], offset=9.5, occasions=128) <= 0.1


@pytest.mark.parametrize(("snr_db", "fading"), [(-14.5, False), (-6.6, True)])
def test_format_0_is_detected_at_the_required_snr(snr_db, fading):
    assert format_0(snr_db, 2, fading, occasions=104, empty_occasions=104)[0] >= 0.99
