"""Each tuned rule of the safeguards is needed: a case that it gets right, and that goes wrong without it."""

import math
import warnings

import pytest
import torch

import torchura as ura
from tests.detectors import impairments
from tests.helpers import batch, nmse_db, randn
from torchura.detectors.safeguards import learned_noise, mismatch, noise_check, trouble

SEED = 1
may_not_fit = pytest.mark.filterwarnings("ignore:.*did not fit")
may_diverge = pytest.mark.filterwarnings("ignore:.*diverged")


def cell(snr_db, *, length, codewords, users, antennas, channel=None):
    """One radio unit, with so many `users` on average."""
    noise_var = 10 ** (-snr_db / 10) / length
    return ura.Scenario([[1]], users / codewords, codewords, length, antennas, noise_var, channel=channel)


def gaussian(scenario):
    return ura.GaussianCodebook(scenario, SEED)


def tilted(scenario, db):
    """An ill-conditioned codebook, whose last symbol is `db` weaker than its first."""
    matrix = gaussian(scenario).matrix * torch.logspace(0, -db / 20, scenario.length)[:, None]
    return ura.DenseCodebook(matrix / matrix.norm(dim=0))


def noise_like(y, variance):
    return randn(*y.shape, dtype=y.dtype, seed=SEED) * variance**0.5


def share(flags):
    return float(flags.float().mean())


def errors(estimate, scenario, active):
    return int((estimate.active(scenario) != active).sum())


@may_not_fit
def test_a_user_who_was_just_missed_is_not_taken_for_an_interferer(monkeypatch):
    scenario = cell(70, length=12, codewords=32, users=1, antennas=8)
    codebook = gaussian(scenario)
    y, _, active = batch(scenario, codebook, 64, SEED)
    # Codeword 0 is too far below its gain to be declared, but it is four times as strong as the noise.
    faint = randn(len(y), 1, 8, dtype=y.dtype, seed=SEED).sgn() * (4 * scenario.length * scenario.noise_var) ** 0.5
    y = (y + codebook.matrix[:, :1] * faint)[~active[:, 0]]
    assert share(ura.AMP(scenario, codebook)(y).mismatched) < 0.15

    monkeypatch.setattr(noise_check, "_RUNNERS_UP", 0)
    assert share(ura.AMP(scenario, codebook)(y).mismatched) > 0.4


def test_a_noise_that_is_overstated_by_less_than_two_gets_no_second_attempt(monkeypatch):
    scenario = cell(10, length=64, codewords=128, users=4, antennas=16)
    codebook = gaussian(scenario)
    y, x, _ = batch(scenario, codebook, 8, SEED)
    assumed, y = impairments.wrong_noise(2.5)(scenario, y)
    once = ura.EP(assumed, codebook)(y)
    assert not once.rescued.any()

    monkeypatch.setattr(noise_check, "_HARMLESS_EXCESS", 1.0)
    twice = ura.EP(assumed, codebook)(y)
    assert share(twice.rescued) > 0.7
    assert nmse_db(twice.x, x) > nmse_db(once.x, x) - 0.1  # the second attempt gains nothing


@may_diverge
def test_a_grossly_noisy_antenna_is_learned_in_a_slot_that_has_not_settled(monkeypatch):
    scenario = cell(30, length=64, codewords=256, users=10, antennas=8)
    codebook = gaussian(scenario)
    y, x, active = batch(scenario, codebook, 32, SEED)
    y = y + noise_like(y, 1e4 * scenario.noise_var) * (torch.arange(8) == 1)
    learned = ura.VAMP(scenario, codebook)(y)
    assert errors(learned, scenario, active) <= 2

    monkeypatch.setattr(noise_check, "_GROSS", math.inf)
    unlearned = ura.VAMP(scenario, codebook)(y)
    assert errors(unlearned, scenario, active) > 20
    assert nmse_db(unlearned.x, x) > nmse_db(learned.x, x) + 3


def test_a_shallow_ep_does_not_blame_the_noise_for_its_unfinished_work(monkeypatch):
    scenario = cell(30, length=32, codewords=64, users=24, antennas=4)
    codebook = tilted(scenario, 30)
    y, x, _ = batch(scenario, codebook, 64, SEED)
    once = ura.EP(scenario, codebook, iterations=3)(y)
    assert share(once.rescued) < 0.05

    monkeypatch.setattr(noise_check, "_LEAST_LAYERS", 0)
    twice = ura.EP(scenario, codebook, iterations=3)(y)
    assert share(twice.rescued) > 0.2
    assert nmse_db(twice.x, x) > nmse_db(once.x, x) - 0.1  # the second attempt gains nothing


@may_not_fit
@may_diverge
def test_an_answer_that_fits_only_by_its_huge_energy_is_not_kept(monkeypatch):
    scenario = cell(40, length=16, codewords=16, users=10, antennas=2)
    codebook = tilted(scenario, 40)
    y, x, _ = batch(scenario, codebook, 16, SEED)
    # A square codebook can fit any noise, and an ill-conditioned one amplifies it to do so.
    y = y + noise_like(y, 0.1 * y.abs().square().mean())
    assert nmse_db(ura.EP(scenario, codebook)(y).x, x) < 3

    monkeypatch.setattr(trouble, "_MOST_ENERGY", math.inf)
    amplified = ura.EP(scenario, codebook)(y)
    assert nmse_db(amplified.x, x) > 8
    assert not amplified.diverged.any()


@may_not_fit
def test_users_far_above_gains_that_are_below_the_noise_are_flagged(monkeypatch):
    scenario = cell(3, length=64, codewords=128, users=4, antennas=8)
    codebook = gaussian(scenario)
    y = batch(scenario, codebook, 32, SEED).y
    # The users are 23 dB above these gains, but less far above the sum of gain and noise.
    assumed = scenario.replace(gains=scenario.gains / 200)
    with pytest.warns(ura.TorchuraWarning, match="detected users is 2[1-4] dB above"):
        assert share(ura.AMP(assumed, codebook)(y).mismatched) > 0.6

    monkeypatch.setattr(mismatch, "_SURELY_NO_NOISE", math.inf)
    assert share(ura.AMP(assumed, codebook)(y).mismatched) < 0.2


@may_not_fit
def test_correlated_antennas_are_not_taken_for_an_interferer(monkeypatch):
    # In a crowded slot, the users who are missed leave a weak residual that is common to the antennas.
    scenario = cell(-6, length=256, codewords=512, users=200, antennas=8, channel=ura.Fading(correlation=0.999))
    codebook = gaussian(scenario)
    y = batch(scenario, codebook, 20, SEED).y
    flagged = share(ura.AMP(scenario, codebook)(y).mismatched)
    assert flagged < 0.25

    monkeypatch.setattr(mismatch, "_STRONG_RESIDUAL", 0.0)
    assert share(ura.AMP(scenario, codebook)(y).mismatched) > flagged + 0.3


def test_a_signal_far_below_the_noise_is_flagged_by_its_power_alone(monkeypatch):
    class Filter(ura.Detector):
        def forward(self, y):
            return ura.Estimate(r := self.codebook.adjoint(y), r.abs().sum(-1))

    scenario = cell(3, length=64, codewords=128, users=4, antennas=4)
    codebook = gaussian(scenario)
    y = batch(scenario, codebook, 16, SEED).y
    with pytest.warns(ura.TorchuraWarning, match="received power is .* dB below"):
        assert Filter(scenario, codebook)(y / 1000).mismatched.all()
    # A noise_var that is 20 dB too high is no error of scale.
    assert not Filter(impairments.wrong_noise(20)(scenario, y)[0], codebook)(y).mismatched.any()

    monkeypatch.setattr(mismatch, "_QUIETEST", 0.0)
    assert not Filter(scenario, codebook)(y / 1000).mismatched.any()


def test_a_few_flags_by_chance_give_no_warning(monkeypatch):
    # These slots follow the model, but with so short a code a few in a thousand are flagged.
    scenario = cell(20, length=16, codewords=32, users=4, antennas=4)
    codebook = gaussian(scenario)
    y = batch(scenario, codebook, 2000, SEED).y
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert ura.AMP(scenario, codebook)(y).mismatched.any()
    assert not any("did not fit" in str(each.message) for each in caught)

    monkeypatch.setattr(mismatch, "_FALSE_FLAGS", 0.0)
    with pytest.warns(ura.TorchuraWarning, match="did not fit"):
        ura.AMP(scenario, codebook)(y)


def test_slightly_noisier_symbols_get_no_second_attempt(monkeypatch):
    # With so many antennas, even a slight excess is beyond chance.
    scenario = cell(10, length=64, codewords=128, users=8, antennas=64)
    codebook = gaussian(scenario)
    y, x, active = batch(scenario, codebook, 8, SEED)
    y = y + noise_like(y, 2 * scenario.noise_var) * (torch.arange(64) % 4 == 0)[:, None]
    once = ura.AMP(scenario, codebook)(y)
    assert not once.rescued.any()
    assert errors(once, scenario, active) == 0

    monkeypatch.setattr(learned_noise, "_LEAST_JAMMING", 1.0)
    twice = ura.AMP(scenario, codebook)(y)
    assert share(twice.rescued) > 0.7
    assert nmse_db(twice.x, x) > nmse_db(once.x, x) - 1  # the second attempt gains little
