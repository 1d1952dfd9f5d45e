"""Detectors with a denoiser that knows directions, whose errors have directions too."""

import pytest
import torch
from torch import nn

import torchura as ura
from tests.denoisers.test_covariance_mixture import channels
from tests.detectors.setups import equal_error
from tests.helpers import assert_close, batch, nmse_db
from torchura.detectors.layers import covariance
from torchura.training import TrainingOptions, train

TRUTH = ura.Scenario([[1.0]], 0.1, 96, length=32, antennas=16, noise_var=0.5, channel=ura.Rays(sector_deg=20))
ASSUMED = TRUTH.replace(channel=ura.Fading())  # so that nothing but the denoiser knows of directions
CODEBOOK = ura.GaussianCodebook(TRUTH, unit_norm=True)
Y, X, ACTIVE = batch(TRUTH, CODEBOOK, 12)
BAYES = nmse_db(ura.AMP(ASSUMED, CODEBOOK)(Y).x, X)
LAYERS = (ura.AMPLayer, ura.VAMPLayer, ura.EPLayer)


@pytest.fixture(scope="module")
def fitted():
    return ura.CovarianceMixture(ASSUMED, 6, 3).fit(channels(TRUTH, 1000)).requires_grad_(False)


class Own(nn.Module):
    """A user's denoiser that takes a covariance, and leaves its Jacobian to us unless it `gives` it."""

    full_covariance = True

    def __init__(self, inner, gives=True):
        super().__init__()
        self.inner, self.gives = inner, gives

    def forward(self, r, noise_var):
        mean, llr, jacobian = self.inner(r, noise_var.unsqueeze(-3), form="blocks")
        return ura.Denoised(mean, llr, jacobian.squeeze(-3) if self.gives else None)


def layer(kind, denoiser):
    """All users come from one narrow sector, which is a hard slot for EP."""
    return kind(ASSUMED, CODEBOOK, denoiser, 0.5 if kind is ura.EPLayer else 0.0)


def stack(kind, denoiser):
    return ura.Unfolded(ASSUMED, CODEBOOK, [layer(kind, denoiser)] * 12)


@pytest.mark.parametrize("kind", LAYERS)
def test_a_plain_stack_gains_and_is_stable(kind, fitted):
    estimate = stack(kind, fitted)(Y)
    assert not estimate.diverged.any()
    assert nmse_db(estimate.x, X) < BAYES - 4


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize("kind", LAYERS[:2])
def test_without_following_the_errors_it_would_not_be(kind, fitted, monkeypatch):
    monkeypatch.setattr(covariance, "_WHITE_SHARE", 1.0)
    assert nmse_db(stack(kind, fitted)(Y).x, X) > BAYES - 3


def test_ep_follows_them_too_where_gains_differ_widely():
    cell = ura.scenarios.one_cell(users=400, length=40, antennas=16).replace(channel=ura.Rays())
    codebook = ura.GaussianCodebook(cell, unit_norm=True)
    y, x, _ = batch(cell, codebook, 4)
    denoiser = ura.CovarianceMixture(cell, 12, 4).fit(channels(cell, 1200), torch.arange(1200) % 400, rounds=4)
    network = ura.Unfolded(cell, codebook, [ura.EPLayer(cell, codebook, denoiser, 0.5)] * 20).requires_grad_(False)
    assert nmse_db(network(y).x, x) < nmse_db(ura.EP(cell, codebook)(y).x, x) - 3


@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.EP])
def test_before_any_learning_it_is_as_good_as_bayes(kind):
    scenario = ura.scenarios.wyner(0, length=48, codewords=48, delays=ura.Delays([0, 1], [1, 0.2]))
    codebook = ura.GaussianCodebook(scenario, unit_norm=True)
    y, x, _ = batch(scenario, codebook, 8)
    ours, bayes = (kind(scenario, codebook, 10, each)(y) for each in (ura.CovarianceMixture(scenario, 4), None))
    assert nmse_db(ours.x, x) < nmse_db(bayes.x, x) + 0.1


def test_between_the_samples_it_starts_as_good_as_the_matched_denoiser():
    scenario = ura.Scenario([[1.0]], 0.1, 48, 64, 4, 0.3, delays=ura.Delays([0], [1], latest=3.0))
    codebook = ura.GaussianCodebook(scenario, unit_norm=True)
    y, x, _ = batch(scenario, codebook, 16)
    ours, matched = (ura.AMP(scenario, codebook, 6, each)(y) for each in (ura.CovarianceMixture(scenario, 8, 4), None))
    assert nmse_db(ours.x, x) < nmse_db(matched.x, x) + 0.2


def test_a_white_share_of_the_errors_keeps_a_clean_slot_from_stalling(monkeypatch):
    clean = TRUTH.replace(noise_var=1e-7, codewords=128, channel=ura.Rays())
    codebook = ura.GaussianCodebook(clean, unit_norm=True)
    y, x, _ = batch(clean, codebook, 24)
    detector = ura.AMP(clean, codebook, 20, ura.CovarianceMixture(clean, 2, 4), damping=0).requires_grad_(False)
    usual = nmse_db(detector(y).x, x)
    monkeypatch.setattr(covariance, "_WHITE_SHARE", 0.0)
    assert usual < nmse_db(detector(y).x, x) - 10


@pytest.mark.parametrize("gives", [True, False])
def test_a_users_denoiser_gets_the_same(gives, fitted):
    ours, own = (ura.AMP(ASSUMED, CODEBOOK, 4, each)(Y[:2]) for each in (fitted, Own(fitted, gives)))
    assert_close(own.x, ours.x, rtol=1e-3, atol=1e-3)


def test_a_jacobian_that_gives_no_covariance_falls_back_on_white_noise(fitted):
    class Contrary(Own):
        def forward(self, r, noise_var):
            mean, llr, jacobian = super().forward(r, noise_var)
            return ura.Denoised(-mean, llr, -50 * jacobian)

    contrary = layer(ura.AMPLayer, Contrary(fitted))
    assert contrary(Y, contrary(Y)).llr.isfinite().all()


@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.EP])
def test_a_subclass_with_its_own_step_and_a_mixed_stack_follow_the_errors_too(kind, fitted):
    class Stepping(kind):
        def step(self, t, problem, state):
            return super().step(t, problem, state)

    assert nmse_db(Stepping(ASSUMED, CODEBOOK, 12, fitted, damping=0.5 * (kind is ura.EP))(Y).x, X) < BAYES - 4
    mixed = ura.Unfolded(ASSUMED, CODEBOOK, [layer(each, fitted) for each in LAYERS for _ in range(2)] * 2)
    assert nmse_db(mixed(Y).x, X) < BAYES - 4


@pytest.mark.parametrize("kind", LAYERS)
def test_dead_antennas_are_left_out_and_a_prior_is_heeded(kind, fitted):
    live = torch.arange(16) % 7 != 3
    network = stack(kind, fitted)
    assert nmse_db(network(Y * live).x[..., live], X[..., live]) < BAYES - 3
    assert not network(Y, prior=ACTIVE * 0.99).x[~ACTIVE].any()


def test_the_finite_length_prediction_holds(fitted):
    detector = ura.AMP(ASSUMED, CODEBOOK, 8, fitted)
    y, x, active = batch(TRUTH, CODEBOOK, 192)
    estimate, predicted = detector(y), ura.theory.finite_length(detector, TRUTH, samples=96 * 128)
    assert 10 * predicted.nmse[-1].log10().item() == pytest.approx(nmse_db(estimate.x, x), abs=0.5)
    assert float(predicted.md) == pytest.approx(equal_error(estimate.llr, active), rel=0.35)


def test_it_is_saved_and_transferred_to_another_code(fitted, tmp_path):
    detector = ura.AMP(TRUTH, CODEBOOK, 8, fitted)
    ura.save(detector, tmp_path / "model.pt")
    assert ura.load(tmp_path / "model.pt")(Y).x.equal(detector(Y).x)
    longer = TRUTH.replace(length=48, codewords=130)
    moved = ura.transfer(detector, longer)
    y, x, _ = batch(longer, moved.codebook, 8)
    assert nmse_db(moved(y).x, x) < nmse_db(moved.untrained()(y).x, x) - 1
    with pytest.warns(ura.TorchuraWarning, match="not carried over"):
        other = ura.transfer(detector, TRUTH.replace(antennas=8))
    assert other.denoiser.logits.equal(ura.CovarianceMixture(other.scenario, 6, 3).logits)


def test_it_is_learned_from_y_alone_and_its_error_is_estimated(tmp_path):
    detector = ura.AMP(ASSUMED, CODEBOOK, 6, ura.CovarianceMixture(ASSUMED, 6, 3), tied=False)
    y, x, _ = batch(TRUTH, CODEBOOK, 128, seed=2)
    metrics = train(detector, tmp_path, data=y[:64], validation_data=y[64:])
    measured = nmse_db(detector(y[64:]).x, x[64:])
    assert measured < BAYES - 3.5
    assert metrics["val_estimated_nmse_db"] == pytest.approx(measured, abs=1)
    live = torch.arange(16) != 3
    train(detector, tmp_path, data=y[:48] * live, resume=False)
    assert nmse_db(detector(Y * live).x[..., live], X[..., live]) < BAYES - 3
    with pytest.raises(ura.TorchuraError, match="1 slots hold too few users"):
        train(detector, tmp_path, data=y[:2], resume=False)


@pytest.mark.parametrize("schedule", ["end_to_end", "decoupled"])
def test_it_is_trained_by_gradient(schedule, tmp_path):
    detector = ura.AMP(ASSUMED, CODEBOOK, 4, ura.CovarianceMixture(ASSUMED, 2, 4))
    options = TrainingOptions(steps=45, batch_size=4, learning_rate=0.1, schedule=schedule, validation_slots=1)
    train(detector, tmp_path, options, scenario=TRUTH)
    assert nmse_db(stack(ura.AMPLayer, detector.denoiser)(Y).x, X) < BAYES - 1.5
