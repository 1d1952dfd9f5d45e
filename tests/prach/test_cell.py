import numpy as np
import pytest

import torchura as ura
from tests.prach.signals import FORMAT_0, SAMPLE, noise, user
from tests.studies_long.prach import detected

WIDE = {"sample_rate": 30.72e6, "carrier_prbs": 106}
SHORT = {"format": "A1", "sample_rate": 3.84e6, "carrier_prbs": 12, "zero_correlation_config": 9}


def cell_with(**changes):
    return ura.PRACHCell(**FORMAT_0 | changes)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def cell():
    return cell_with(standard="lte")


def indices(preambles):
    return [each.index for each in preambles]


# N_CS, FFT size, prefix, first bin and repetitions of waveforms that srsRAN and MATLAB's 5G Toolbox made.
@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, (13, 1536, 198, -425, 1)),
        ({"format": 1}, (13, 1536, 1314, -425, 2)),
        ({"standard": "LTE", "format": "2"}, (13, 1536, 390, -419, 2)),
        ({"standard": "lte", "sample_rate": 7.68e6, "carrier_prbs": 25, "offset_prbs": 19}, (13, 6144, 792, 949, 1)),
        ({"restricted": True, "root_index": 700}, (18, 1536, 198, -425, 1)),
        (WIDE | {"format": "c0", "spacing": 30e3, "offset_prbs": 2, "frequency_index": 2}, (2, 1024, 620, -16, 1)),
        (
            WIDE
            | {"format": "B1", "carrier_spacing": 30e3, "carrier_prbs": 51, "offset_prbs": 3, "frequency_index": 3},
            (2, 1024, 108, 164, 2),
        ),
    ],
)
def test_the_standards_parameters_give_the_waveform(changes, expected):
    wave = (cell := cell_with(**changes)).waveform
    assert (cell.codebook.shift, wave.fft_size, wave.prefix, wave.first_bin, wave.repetitions) == expected


@pytest.mark.parametrize(
    "changes",
    [
        {"root_index": 837},
        {"format": 3, "sample_rate": 7.68e6, "carrier_prbs": 25},
        SHORT | {"zero_correlation_config": 0},
        SHORT | {"format": "B4", "zero_correlation_config": 1},
        WIDE | {"format": "C2", "length": 571},
        WIDE | {"format": "A2", "length": 1151},
    ],
)
def test_a_clean_waveform_gives_its_preamble_at_zero_delay(changes):
    cell = cell_with(**changes)
    (found,) = cell.detect(cell.waveform.modulate(cell.codebook.matrix[:, [63]]))
    assert (found.index, found.timing_advance, abs(found.delay) < 1e-8) == (63, 0, True)


def test_the_root_whose_carrier_error_looks_like_a_delay_keeps_its_timing_advance(rng):
    cell = cell_with(root_index=22)
    for index in (0, 32, 63):
        (found,) = cell.detect(user(cell, rng, index, 10, 5.2e-6) + noise(cell, rng))
        assert (found.index, found.timing_advance) == (index, 10)


def test_delay_timing_advance_and_snr_in_converter_counts_with_dc_and_an_early_end(cell, rng):
    iq = user(cell, rng, 5, 25, 7.3e-6, 350) + user(cell, rng, 40, 0, -1e-6, -200) + noise(cell, rng) + 5
    strong, early = cell.detect((100 * iq[:-20]).view(float).round().astype(np.int16))
    assert (strong.index, strong.timing_advance, early.index, early.timing_advance) == (5, 14, 40, 0)
    assert [strong.delay, early.delay] == pytest.approx([7.3e-6, -1e-6], abs=5e-8)
    assert early.snr_db - strong.snr_db == pytest.approx(-25, abs=1)


def test_the_timing_advance_follows_the_carriers_spacing(rng):
    cell = cell_with(carrier_spacing=30e3, carrier_prbs=3)
    (found,) = cell.detect(1e-25 * (user(cell, rng, 9, 10, 7.3e-6) + noise(cell, rng))[:, 0])
    assert (found.timing_advance, found.snr_db) == (28, pytest.approx(10, abs=0.5))


def test_a_carrier_error_that_cancels_the_sum_of_the_repetitions_loses_nothing(rng):
    cell = cell_with(format=2)
    iq = user(cell, rng, 9, -12, 3e-6, 1250 / 4)
    assert cell.waveform.demodulate(iq).norm() ** 2 < 1e-3 * 839
    (found,) = cell.detect(iq + noise(cell, rng))
    assert (found.index, found.snr_db) == (9, pytest.approx(-12, abs=1.5))


@pytest.mark.parametrize("carrier_error", [625, -1340])
def test_the_restricted_set_holds_fast_users(rng, carrier_error):
    cell = cell_with(restricted=True, root_index=384, zero_correlation_config=0)
    (found,) = cell.detect(user(cell, rng, 37, 15, 6e-6, carrier_error) + noise(cell, rng))
    assert (found.index, found.delay) == (37, pytest.approx(6e-6, abs=2e-7))


def test_the_image_and_the_phase_noise_of_a_strong_user_are_no_users(cell, rng):
    strong, time = user(cell, rng, 30, 30, 4e-6), np.arange(cell.waveform.samples)[:, None] / 1536
    iq = strong * np.exp(0.03j * np.sin(2 * np.pi * 4 * time)) + user(cell, rng, 50, -5, 8e-6) + noise(cell, rng)
    assert indices(cell.detect(iq)) == [30, 50]
    two_roots = cell_with(standard="lte", zero_correlation_config=4)
    strong = user(two_roots, rng, 0, 30, 4e-6)
    assert indices(two_roots.detect(strong + 0.03 * strong.conj() + noise(cell, rng))) == [0]


def test_noise_raises_no_more_false_alarms_than_allowed_on_dead_and_unequal_ports(rng):
    cell = cell_with(**SHORT | {"format": "C0", "zero_correlation_config": 2}, antennas=3, false_alarms=0.01)
    assert sum(bool(cell.detect(noise(cell, rng) * [1, 0, 30])) for _ in range(120)) <= 4
    assert indices(cell.detect((user(cell, rng, 7, -3) + noise(cell, rng)) * [1, 0, 30])) == [7]
    assert cell.detect(0 * noise(cell, rng)) == []


@pytest.mark.parametrize(("channel", "snr_db"), [("No fading", -14.5), ("TDLC300", -6.6)])
def test_the_requirement_of_the_standard_is_met(rng, channel, snr_db):
    assert detected(cell_with(root_index=22, antennas=2), channel, snr_db, 25, rng) == 1


def test_another_detector_gets_samples_at_the_scale_that_it_assumes(rng):
    cell = cell_with(frequency_spread=0, format=1)
    iq = 1e4 * (user(cell, rng, 20, -3, 5 * SAMPLE) + noise(cell, rng))[:-10]
    (found,) = cell.detect(iq, detector=ura.AMP(cell.scenario, cell.codebook, 4))
    assert (found.index, found.timing_advance, found.snr_db) == (20, 9, pytest.approx(-3, abs=1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"standard": "5g"}, "one of nr, lte"),
        ({"standard": "lte", "format": "A1"}, "one of 0, 1, 2, 3;"),
        ({"length": 139}, "must be 839"),
        ({"format": "A1", "spacing": 30}, "one of 15000, 30000, 60000, 120000"),
        ({"carrier_spacing": 120e3}, "one of 15000, 30000, 60000;"),
        ({"zero_correlation_config": 15, "restricted": True}, "from 0 to 14"),
        ({"root_index": 838}, "from 0 to 837"),
        ({"carrier_prbs": 25, "offset_prbs": 20}, "from 0 to 19"),
        ({"sample_rate": 1.92}, "a multiple of the spacing, 1250 Hz, and at least 1062500"),
        (SHORT | {"restricted": True}, "only formats 0 to 3"),
        ({"restricted": "B"}, "true, for set A, or false"),
    ],
)
def test_bad_parameters_are_told_the_allowed_values(changes, message):
    with pytest.raises(ura.TorchuraError, match=message):
        cell_with(**changes)


@pytest.mark.parametrize(
    ("iq", "message"),
    [
        (np.zeros(1734), "complex samples"),
        (np.zeros((1734, 2), complex), r"\[1734, 1\]"),
        (np.zeros(1500, complex), "at least 1,536"),
        (np.full(1734, np.nan + 0j), "finite"),
    ],
)
def test_bad_samples_are_refused(cell, iq, message):
    with pytest.raises(ura.TorchuraError, match=message):
        cell.detect(iq)
