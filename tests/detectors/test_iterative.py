"""What AMP, VAMP and separated AMP have in common."""

import math

import pytest
import torch

import torchura as ura
from tests.helpers import Gate, assert_close, batch, nmse_db, perturbed, randn, small
from torchura.detectors.safeguards.screening import SparseOperator

pytestmark = pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.SeparatedAMP])


@pytest.mark.filterwarnings("ignore:1 of . slots did not fit")
@pytest.mark.parametrize("tolerance", [None, 0.01])
def test_a_slot_does_not_depend_on_its_batch(kind, tolerance):
    detector = kind(small(), ura.GaussianCodebook(small()).double(), 12, tolerance=tolerance)
    y = batch(small(), detector.codebook, 6).y
    y[0] *= 0.01
    together = detector(y.view(2, 3, 64, 6))
    for index in range(6):
        alone = detector(y[index])
        assert_close(together.llr.flatten(0, 1)[index], alone.llr, rtol=1e-9, atol=1e-9)
        assert together.iterations.flatten()[index] == alone.iterations
    assert len(together.iterations.unique()) > 1 or tolerance is None


def test_history_and_errors_show_each_iteration(kind):
    detector = kind(small(), ura.GaussianCodebook(small()).double(), 5)
    y, x, _ = batch(small(), detector.codebook)
    estimate = detector(y, history=True, truth=x)
    for t, layer in enumerate(estimate.history):
        assert_close(layer.x, detector(y, iterations=t + 1).x, rtol=1e-10, atol=1e-13)
        assert_close(estimate.squared_error[t], (layer.x - x).abs().square().sum((-2, -1)), rtol=1e-12)


def test_stopping_early_costs_under_one_percent(kind):
    scenario = ura.scenarios.hexagonal(length=256, codewords=256)
    codebook = ura.GaussianCodebook(scenario)
    y, x, _ = batch(scenario, codebook, 4)
    early, full = kind(scenario, codebook, 20, tolerance=0.01)(y), kind(scenario, codebook, 20)(y)
    assert early.iterations.max() < 10
    assert nmse_db(early.x, x) - nmse_db(full.x, x) < 10 * math.log10(1.01)


@pytest.mark.parametrize("tolerance", [None, 1e-3])
@pytest.mark.parametrize("snr_db", [-8, 0, 30])
def test_leaving_rows_out_changes_only_rounding(kind, snr_db, tolerance):
    scenario = ura.scenarios.hexagonal(snr_db, length=256, codewords=256)
    detector = kind(scenario, ura.GaussianCodebook(scenario), tolerance=tolerance)
    y, x, _ = batch(scenario, detector.codebook)
    fast, dense = detector(y, truth=x), detector(y.clone().requires_grad_(), truth=x)
    assert_close(fast.squared_error, dense.squared_error, rtol=1e-3)
    assert (fast.x - dense.x).norm() < 1e-6 * dense.x.norm()
    assert_close(fast.llr, dense.llr, rtol=1e-4, atol=1e-2)


def test_a_weak_user_that_screening_drops_is_found_again(kind, monkeypatch):
    # Under the strong users' interference, the weak ones' first estimates are below rounding error.
    scenario = ura.Scenario([[1], [1e-9]], 0.01, [256, 256], 256, 16, 1e-12)
    detector = kind(scenario, ura.GaussianCodebook(scenario), 15)
    y, _, active = batch(scenario, detector.codebook)
    verdicts, check = [], SparseOperator.harmless_without
    monkeypatch.setattr(
        SparseOperator, "harmless_without", lambda *given: verdicts.append(check(*given)) or verdicts[-1]
    )
    assert detector(y).active(scenario).equal(active)
    assert active[:, 256:].any()
    assert verdicts == ([] if kind is ura.SeparatedAMP else [False])


@pytest.mark.parametrize("scale", [1e-14, 1e14])
def test_physical_units_do_not_matter(kind, scale):
    scenario = ura.scenarios.hexagonal(-10, length=128, codewords=64, activity=0.02)
    scaled = scenario.replace(gains=scenario.gains * scale, noise_var=scenario.noise_var * scale)
    codebook = ura.GaussianCodebook(scenario)
    llrs = [kind(each, codebook)(batch(each, codebook).y).llr for each in (scenario, scaled)]
    assert_close(*llrs, rtol=1e-4, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize("snr_db", [-40, 0, 80, math.inf])
@pytest.mark.parametrize("correlation", [0, 0.9])
def test_results_stay_finite(kind, snr_db, correlation):
    channel = ura.Fading(correlation=correlation)
    scenario = small(noise_var=10 ** (-snr_db / 10) / 64, gains=[[1, 0.5, 0], [0, 0, 0]], channel=channel)
    full = bool(correlation) and kind is not ura.SeparatedAMP
    detector = kind(scenario, ura.GaussianCodebook(scenario), 30, ura.BernoulliGaussian(scenario, full_covariance=full))
    y, x, _ = batch(scenario, detector.codebook, 4)
    y[0], y[1] = 0, y[1] - detector.codebook(x[1])
    estimate = detector(y)
    assert estimate.x.isfinite().all()
    assert estimate.llr.isfinite().all()
    assert snr_db < 80 or nmse_db(estimate.x[2:], x[2:]) < -60


@pytest.mark.parametrize("scale", [8.0, torch.logspace(-0.5, 0.7, 100)], ids=["common", "uneven"])
def test_codeword_energy_acts_as_gain(kind, scale):
    matrix = ura.GaussianCodebook(small(), unit_norm=True).double().matrix
    scale = torch.as_tensor(scale).double().expand(100)
    rows = small().row_location
    equivalent = small(gains=small().gains[rows] * scale[:, None] ** 2, activity=small().activity[rows], codewords=1)
    codebook = ura.DenseCodebook(matrix * scale)
    y = batch(small(), codebook).y
    ours, expected = kind(small(), codebook, 4)(y), kind(equivalent, ura.DenseCodebook(matrix), 4)(y)
    assert_close(ours.llr, expected.llr, rtol=1e-4, atol=1e-4)
    assert_close(ours.x * scale[:, None], expected.x, rtol=1e-4, atol=1e-4)


def test_unfolding_starts_as_the_classical_algorithm(kind):
    codebook = ura.GaussianCodebook(small())
    unfolded = kind(
        small(), codebook, 4, ura.BernoulliGaussian(small(), learnable=True), tied=False, learn_scalars=True
    )
    y = batch(small(), codebook).y
    assert len(list(unfolded.parameters())) == 4 * (2 + 4)
    assert_close(unfolded(y).llr, kind(small(), codebook, 4)(y).llr, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("custom", [False, True])
def test_gradients_are_right_with_and_without_checkpointing(kind, custom):
    scenario = small(codewords=[6, 4], length=8, activity=0.2, noise_var=0.3)
    denoiser = Gate() if custom and kind is not ura.SeparatedAMP else ura.BernoulliGaussian(scenario, learnable=True)
    codebook = ura.GaussianCodebook(scenario, trainable=True)
    detector = perturbed(kind(scenario, codebook, 3, denoiser, learn_scalars=True).double(), 0.02)
    y = batch(scenario, codebook, 2).y.requires_grad_()
    assert torch.autograd.gradcheck(lambda signal: detector(signal).x, y, fast_mode=True)
    gradients = []
    for detector.checkpoint in (False, True):
        loss = detector(y).x.abs().square().sum()
        gradients.append(torch.autograd.grad(loss, [y, codebook.entries, *denoiser.parameters()]))
    for plain, recomputed in zip(*gradients, strict=True):
        assert plain.any()
        assert_close(recomputed, plain, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (randn(6, 64), "swapped"),
        (randn(64, 5), "y must have shape"),
        (randn(64, 6).real, "imaginary part"),
        (randn(64, 6) * math.nan, "y must be finite"),
        (randn(64, 6, dtype=torch.complex64) * 1e25, "power of y"),
        (randn(1, 64, 6).expand(10**9, -1, -1), "smaller batches"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_signals_are_named(kind, y, message):
    with pytest.raises(ura.TorchuraError, match=message):
        kind(small(), ura.GaussianCodebook(small()))(y)
