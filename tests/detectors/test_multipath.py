"""Whole detectors on scenarios with delays, and what they say of the users."""

import pytest
import torch

import torchura as ura
from tests.helpers import assert_close, nmse_db, small

LATE = ura.Delays([0, 0.3, 2.2], [1, 0.5, 0.1], latest=4)


def late_slots(size=4, **changes):
    scenario = small(**{"codewords": [12, 8], "activity": 0.15, "noise_var": 1e-3, "delays": LATE} | changes)
    return ura.SlotDataset(scenario, ura.GaussianCodebook(scenario, unit_norm=True), size)


@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.EP])
def test_default_detectors_find_late_users_with_their_offset_and_response(kind):
    slots = late_slots()
    (y, x, active), detector = slots.batch(range(4)), kind(slots.scenario, slots.codebook)
    estimate = detector(y)
    assert estimate.active(slots.scenario).equal(active)
    assert (detector.users(estimate).delay[active] - slots.draw(range(4)).users.delay).abs().max() < 0.35
    assert nmse_db(*(ura.frequency_response(slots.scenario, each) for each in (estimate.x, x))) < -18


def test_paths_on_the_grid_follow_the_reference_state_evolution():
    delays = ura.Delays([0, 1, 2, 3], [10 ** (-0.3 * tap) for tap in range(4)])
    scenario = ura.scenarios.wyner(-14, codewords=512, delays=delays)
    prediction, codebook = ura.predict(scenario, 12), ura.GaussianCodebook(scenario)
    assert_close(prediction.effective_noise[-1], [0.04277460645, 0.04438332694], rtol=1e-6)
    assert_close(prediction.md_by_location, [1.096889e-3, 1.133010e-3], rtol=1e-6)
    y, x, _ = ura.SlotDataset(scenario, codebook).batch(range(32))
    assert_close((ura.AMP(scenario, codebook, 12)(y).x - x).norm() ** 2 / (32 * 1024), prediction.mse[-1], rtol=0.05)


@pytest.mark.parametrize(
    ("sizes", "collisions"),
    [({"codewords": 64, "activity": 0.12}, False), ({"codewords": 16, "activity": 0.5, "antennas": 4}, True)],
    ids=["positions", "counts"],
)
def test_the_posterior_places_and_counts_users(sizes, collisions):
    scenario = ura.scenarios.hexagonal(0, length=256, channel=ura.Fading(spread=True, collisions=collisions), **sizes)
    slots = ura.SlotDataset(scenario, ura.GaussianCodebook(scenario))
    detector = ura.AMP(scenario, slots.codebook, denoiser=ura.MatchedDenoiser(scenario))
    (y, _, active), truth = slots.batch(range(4)), slots.draw(range(4)).users
    users = detector.users(detector(y))
    assert not users.count[~active].any()
    if collisions:
        assert (users.count[active] == truth.count).double().mean() >= 0.92
    else:
        assert (users.position[active] - truth.position).square().sum(1).mean().sqrt() <= 11


@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.Correlator])
def test_a_saved_detector_gives_the_same_answer(kind, tmp_path):
    slots = late_slots(channel=ura.Fading(shadowing_db=3))
    detector = kind(slots.scenario, slots.codebook)
    ura.save(detector, tmp_path / "model.pt")
    assert_close(ura.load(tmp_path / "model.pt")(slots[0].y).llr, detector(slots[0].y).llr, rtol=1e-6)


def test_gradients_pass_through_the_matched_denoiser():
    slots = late_slots(length=16, codewords=[2, 1], activity=0.5, noise_var=0.1, channel=ura.Fading(shadowing_db=3))
    detector = ura.AMP(slots.scenario, slots.codebook.double(), 2, damping=0)
    assert torch.autograd.gradcheck(lambda y: detector(y).x, slots[0].y.requires_grad_(), fast_mode=True)


def test_the_matched_denoiser_is_one_graph():
    scenario = late_slots(channel=ura.Fading(shadowing_db=3, collisions=True)).scenario
    denoiser, r = ura.MatchedDenoiser(scenario, 4), late_slots()[0].x
    c = torch.full((scenario.columns,), 0.1)
    assert_close(torch.compile(denoiser, fullgraph=True, backend="eager")(r, c).mean, denoiser(r, c).mean, rtol=1e-5)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.Correlator])
def test_a_gpu_gives_the_same_slots_and_answers(kind):
    delays = ura.Delays([0, 1.3], latest=2, frequency_offset=0.01)
    slots = late_slots(delays=delays, channel=ura.Fading(correlation=0.5, collisions=True))
    detector = kind(slots.scenario, slots.codebook)
    expected = detector(slots[0].y)
    estimate = detector.cuda()(slots[0].y)
    assert estimate.x.is_cuda and nmse_db(estimate.x.cpu(), expected.x + 1e-9) < -40
    assert detector.users(estimate).count.cpu().equal(detector.cpu().users(expected).count)
