import math

import numpy as np
import pytest
import torch

import torchura as ura
from tests.helpers import assert_close, randn, small
from torchura.system import Delays, frequency_response
from torchura.system.codebooks.tapped import in_taps_of, tapped
from torchura.system.simulation.draws import receive
from torchura.system.simulation.slots import draw_channels

ON_GRID = Delays([0, 3, 1, 3], [4, 1, 2, 1])
OFF_GRID = Delays([0, 0.3, 2.2], [1, 0.5, 0.1], latest=4)


def cell_free(**options):
    delays = Delays.exponential(1e-7, latest=2e-7, count=3, subcarrier_spacing=120e3)
    return ura.scenarios.hexagonal(length=64, codewords=4, activity=0.3, antennas=1, delays=delays, **options)


def slots_of(scenario, size=4):
    return ura.SlotDataset(scenario, ura.GaussianCodebook(scenario).double(), size)


@pytest.mark.parametrize("spread", [False, True])
def test_y_is_the_sum_over_users_and_paths(spread):
    scenario = cell_free(channel=ura.Fading(spread=spread, collisions=spread))
    slots, rate = slots_of(scenario), 64 * 120e3
    draw = slots.draw([2])
    (rows, _), (paths, shifts, _) = draw.senders, draw.arrivals
    delay = scenario.delays.paths[:, None] * rate + shifts[:, None, :]
    response = (paths * torch.exp(-2j * math.pi * torch.arange(64.0).double()[:, None, None, None] * delay / 64)).sum(2)
    assert_close(slots[2].y, (slots.codebook.matrix[:, rows, None] * response).sum(1) + draw.noise[0], 1e-9)

    # A codeword with one user is late by its offset and by the time that light takes.
    alone = (rows[:, None] == rows).sum(1) == 1
    sent = torch.searchsorted(draw.rows, rows[alone])
    position = draw.users.position[sent] if spread else scenario.geometry.locations[rows // 4]
    travel = scenario.geometry.displacements(position).norm(dim=-1) / 299_792_458 * rate
    assert_close(shifts[alone], draw.users.delay[sent, None] + travel, rtol=1e-9)


def test_whole_delays_are_cyclic_shifts_in_time():
    scenario = small(delays=ON_GRID, noise_var=0)
    slots = slots_of(scenario)
    y, x, _ = slots[0]
    time = torch.fft.ifft(slots.codebook.matrix, dim=0)
    expected = sum(time.roll(lag, 0) @ tap for lag, tap in zip([0, 1, 3], x.split(6, dim=1), strict=True))
    assert scenario.on_grid and scenario.columns == 18
    assert_close(torch.fft.ifft(y, dim=0), expected, rtol=1e-9, atol=1e-12)
    assert_close(scenario.tap_gains[1, :, 1], [0.35, 0.175, 0.175], rtol=1e-9)


@pytest.mark.parametrize("leakage", [1e-2, 1e-4, 1e-8])
def test_the_taps_leave_out_no_more_than_the_leakage(leakage):
    scenario = small(delays=Delays([0, 0.3, 2.2], [1, 0.5, 0.1], latest=4, leakage=leakage), noise_var=0)
    slots, basis = slots_of(scenario, 64), scenario.tap_basis
    y, x, _ = slots.batch(range(64))
    through_taps = (slots.codebook.matrix[:, :, None] * frequency_response(scenario, x).transpose(1, 2)).sum(2)
    assert leakage / 100 < (y - through_taps).abs().square().sum() / y.abs().square().sum() < 1.2 * leakage
    assert_close(basis.mH @ basis, 64 * torch.eye(scenario.taps), rtol=0, atol=1e-9)
    assert not scenario.on_grid


@pytest.mark.parametrize("scenario", [small(delays=OFF_GRID), cell_free()], ids=["offsets", "propagation"])
def test_taps_have_the_stated_gains(scenario):
    taps = draw_channels(scenario, torch.ones(8000, dtype=torch.long), np.random.default_rng(0))
    measured = taps.abs().square().mean(0).view(scenario.taps, scenario.radio_units, -1).mean(2)
    gains = scenario.gains[1].clamp_min(1e-30)
    assert_close(measured / gains, scenario.tap_gains[1] / gains, rtol=0.08, atol=0.01)


@pytest.mark.parametrize("delays", [ON_GRID, OFF_GRID], ids=["on_grid", "off_grid"])
@pytest.mark.parametrize("kind", [ura.GaussianCodebook, ura.FourierCodebook])
def test_the_tapped_operator_is_its_matrix(kind, delays):
    scenario = small(delays=delays)
    codebook = kind(scenario).double()
    operator, matrix = (
        tapped(scenario, codebook),
        (codebook.matrix[:, :, None] * scenario.tap_basis[:, None]).flatten(1),
    )
    x, z = randn(2, matrix.shape[1], 3), randn(2, 64, 3)
    assert_close(operator.matrix, matrix, rtol=1e-12)
    assert_close(operator(x), matrix @ x, rtol=1e-9)
    assert_close(operator.adjoint(z), matrix.mH @ z, rtol=1e-9)
    values, vectors = operator.spectrum()
    vectors = torch.eye(64) if vectors is None else vectors
    assert_close(vectors * values @ vectors.mH.to((vectors * values).dtype), matrix @ matrix.mH, rtol=0, atol=1e-9)


def test_a_frequency_offset_of_one_subcarrier_moves_the_spectrum():
    plain, moved = (
        slots_of(small(delays=Delays(subcarrier_spacing=15e3, frequency_offset=offset), noise_var=0))[0]
        for offset in (0, 15e3)
    )
    assert moved.x.equal(plain.x)
    assert_close(moved.y, plain.y.roll(1, 0) * np.exp(-1j * math.pi * 63 / 64), rtol=1e-9, atol=1e-12)


def test_a_transmission_adds_up_to_the_true_signal():
    scenario = small(delays=Delays([0, 1.5], latest=2, frequency_offset=0.1))
    slots = slots_of(scenario)
    noise, x, _ = slots.transmission(1)
    assert_close(tapped(scenario, slots.codebook)(x.view(-1, 6)) + noise, slots[1].y, rtol=1e-9)


def test_gradients_reach_a_codebook_through_the_paths():
    scenario = small(delays=OFF_GRID, length=8, codewords=3, activity=0.7)
    codebook = ura.GaussianCodebook(scenario, trainable=True).double()
    draw = ura.SlotDataset(scenario, codebook).draw([0, 1])
    assert torch.autograd.gradcheck(lambda _: receive(scenario, codebook, draw).y, codebook.entries, fast_mode=True)


def test_profiles_have_their_delay_spread():
    for delays, spread in ((Delays.tdlc300(30e3), 300e-9), (Delays.exponential(1.5), 1.5)):
        mean = delays.powers @ delays.paths
        assert (delays.powers @ (delays.paths - mean).square()).sqrt() == pytest.approx(spread, rel=0.005)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Delays([0, 1], [0, -3]), "not dB"),
        (lambda: Delays([0, 1], [1]), "1 entries for 2 paths"),
        (lambda: Delays([-1]), "not be negative"),
        (lambda: Delays(latest=-1), "latest must be at least"),
        (lambda: small(delays=Delays.tdlc300(30e3, latest=10)), "all times are in seconds"),
        (lambda: small(delays=ON_GRID, real=True), "the scenario is real"),
        (lambda: small(delays=[0, 1]), "must be a Delays"),
        (lambda: frequency_response(small(delays=ON_GRID), torch.ones(6)), r"\[..., 18\]"),
    ],
)
def test_bad_delays_are_refused(build, message):
    with pytest.raises(ura.TorchuraError, match=message):
        build()


def test_a_detector_that_assumes_other_statistics_has_the_same_taps():
    truth = cell_free(channel=ura.Fading(spread=True))
    assumed = truth.replace(gains=ura.mean_gains(truth), activity=torch.linspace(0.1, 0.2, 16), channel=None)
    assert assumed.tap_basis.equal(truth.tap_basis)


def test_errors_in_other_taps_are_those_of_the_frequency_response():
    source, target = small(delays=OFF_GRID), small(delays=ON_GRID)
    x, estimate = randn(3, source.columns), randn(3, target.columns, seed=1)
    held, lost = in_taps_of(target, source, x)
    difference = frequency_response(target, estimate) - frequency_response(source, x)
    assert_close((estimate - held).abs().square().sum(1) + lost, difference.abs().square().sum((1, 2)) / 64, 1e-9)
