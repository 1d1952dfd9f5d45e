"""Default settings on inputs that make the plain iterations oscillate or diverge."""

from collections import Counter

import pytest
import torch

import torchura as ura
from tests.detectors.setups import equal_error, setup
from tests.helpers import assert_close, batch, nmse_db, small
from tests.studies_long.stress import counts_for

pytestmark = pytest.mark.filterwarnings("ignore:.*diverged")


@pytest.mark.parametrize(
    ("name", "slots", "db", "errors"), [("few_antennas", 32, -32.2, 0.049), ("short_wyner", 512, -18.5, 0.0006)]
)
def test_default_amp_is_near_amp_that_is_damped_by_hand(name, slots, db, errors):
    scenario, codebook, y, x, active = setup(name, slots)
    estimate = ura.AMP(scenario, codebook, 50)(y)
    assert nmse_db(estimate.x, x) < db + 2
    assert equal_error(estimate.llr, active) < 1.5 * errors
    assert estimate.rescued.any()
    assert not estimate.diverged.any()


@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP])
def test_one_cell_with_path_loss_is_decoded(kind):
    scenario, codebook, y, _, active = setup("one_cell", 4)
    assert (active & ~kind(scenario, codebook, 50)(y).active(scenario, 0)).sum() < 0.02 * active.sum()


def test_vamp_on_a_small_square_system_beats_the_linear_estimate():
    scenario, codebook, y, x, _ = setup("square", 1024)
    s = codebook.matrix
    linear = 0.5 * s.T @ torch.linalg.solve(0.5 * s @ s.T + 0.01 * torch.eye(8), y)
    assert nmse_db(ura.VAMP(scenario, codebook)(y).x, x) < nmse_db(linear, x)


@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP])
def test_healthy_slots_are_left_alone_and_no_slot_depends_on_its_batch(kind):
    scenario = ura.scenarios.one_cell(users=300, length=20, antennas=8)
    codebook = ura.GaussianCodebook(scenario).double()
    y, x, _ = batch(scenario, codebook, 16)
    detector = kind(scenario, codebook, 20)
    estimate, plain = detector(y, truth=x, history=True), kind(scenario, codebook, 20, damping=0)(y)
    rescued = estimate.rescued
    assert 0 < rescued.sum() < 16
    assert not plain.rescued.any()
    assert estimate.llr[~rescued].equal(plain.llr[~rescued])
    assert nmse_db(estimate.x, x) < nmse_db(plain.x, x) - 3
    assert_close(estimate.squared_error[-1], (estimate.x - x).abs().square().sum((1, 2)), rtol=1e-9)
    assert estimate.history[-1].x.equal(estimate.x)
    for slot in rescued.nonzero()[:3, 0]:
        alone = detector(y[slot])
        assert alone.rescued
        assert_close(alone.llr, estimate.llr[slot], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.EP])
def test_damping_is_the_share_that_a_layer_can_learn(kind):
    codebook = ura.GaussianCodebook(small()).double()
    learned, y = kind(small(), codebook, 5, learn_scalars=["damping"], damping=0).double(), batch(small(), codebook).y
    for weight in learned.parameters():
        weight.data.fill_(0.3)
    assert_close(kind(small(), codebook, 5, damping=0.3)(y).llr, learned(y).llr, rtol=1e-9, atol=1e-9)
    for wrong in (1, -0.1, "strong"):
        with pytest.raises(ura.TorchuraError, match="damping"):
            kind(small(), codebook, damping=wrong)


@pytest.mark.parametrize("mean", [0.02, 0.3, 5])
@pytest.mark.parametrize("iterations", [1, 10])
def test_no_answer_is_much_worse_than_zero_and_the_remedy_works(mean, iterations):
    scenario = ura.scenarios.wyner(length=64, codewords=128, activity=0.05)
    codebook = ura.DenseCodebook(ura.GaussianCodebook(scenario).matrix + mean)
    y, x, _ = batch(scenario, codebook, 8)
    amp = ura.AMP(scenario, codebook, iterations)
    assert all(nmse_db(guess, true) < 3 for guess, true in zip(amp(y).x, x, strict=True))
    assert "VAMP" in amp.remedy()
    assert nmse_db(ura.VAMP(scenario, codebook, 20)(y).x, x) < -15


@pytest.mark.parametrize("factor", [0.95, 0.9, 0.87, 0.85])
def test_slightly_weaker_codewords_act_as_lower_gains(factor):
    scenario = ura.scenarios.wyner(0, length=256, codewords=512)
    scale = torch.tensor([factor, 1]).repeat_interleave(512)
    unit = ura.GaussianCodebook(scenario, unit_norm=True)
    codebook = ura.DenseCodebook(unit.matrix * scale)
    y, x, _ = batch(scenario, codebook, 8)
    equivalent = ura.AMP(scenario.replace(gains=scenario.gains * torch.tensor([[factor**2], [1]])), unit, 20)
    estimate = ura.AMP(scenario, codebook, 20)(y)
    assert not estimate.diverged.any()
    assert nmse_db(estimate.x, x) < nmse_db(equivalent(y).x / scale[:, None], x) + 0.2


@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP])
@pytest.mark.parametrize("antennas", [2, 8, 64])
def test_a_full_covariance_is_no_worse_than_the_diagonal_up_to_four_antennas_a_symbol(kind, antennas):
    scenario = ura.scenarios.wyner(0, length=32, codewords=32, antennas=antennas, channel=ura.Fading(correlation=0.7))
    codebook = ura.GaussianCodebook(scenario)
    y, x, active = batch(scenario, codebook, 128 // antennas + 4)
    diagonal, full = (
        kind(scenario, codebook, 12, ura.BernoulliGaussian(scenario, full_covariance=flag))(y) for flag in (False, True)
    )
    assert nmse_db(full.x, x) < nmse_db(diagonal.x, x)
    assert (full.active(scenario) != active).sum() <= (diagonal.active(scenario) != active).sum() + 0.02 * active.sum()


@pytest.mark.parametrize("first", range(0, 40, 10))
def test_a_slice_of_the_stress_study(first):
    total = Counter()
    for seed in range(first, first + 10):
        for name, counts in counts_for(seed, operations=2e8).items():
            assert counts["NaN"] == counts["failed, unflagged"] == 0, (seed, name)
            total.update(counts)
    assert total["mismatched"] < total["slots"] / 100
