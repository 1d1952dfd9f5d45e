"""`detector(y, prior=p)`."""

import pytest
import torch

import torchura as ura
from tests.helpers import Gate, assert_close, batch, small

SCENARIO = small(length=24, codewords=[18, 12], noise_var=0.1)
CODEBOOK = ura.GaussianCodebook(SCENARIO).double()
Y, X, ACTIVE = batch(SCENARIO, CODEBOOK)
PRIOR = 0.02 + 0.3 * torch.rand(3, 30, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
each_kind = pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.EP, ura.SeparatedAMP])


@each_kind
@pytest.mark.parametrize("delays", [None, ura.Delays([0, 1])], ids=["flat", "taps"])
def test_a_prior_is_a_location_for_each_codeword(kind, delays):
    if kind is ura.SeparatedAMP and delays:
        pytest.skip("it is for flat channels")
    scenario = SCENARIO.replace(delays=delays)
    estimate = kind(scenario, CODEBOOK, 4, damping=0.2)(Y, prior=PRIOR)
    for slot in range(3):
        each = scenario.replace(gains=scenario.gains[scenario.row_location], activity=PRIOR[slot], codewords=1)
        expected = kind(each, CODEBOOK, 4, damping=0.2)(Y[slot])
        assert_close(estimate.llr[slot], expected.llr, rtol=1e-8, atol=1e-9)
        assert_close(estimate.posterior(scenario)[slot], expected.posterior(each), rtol=1e-8, atol=1e-12)
        assert estimate.active(scenario)[slot].equal(expected.active(each))


@each_kind
def test_the_answer_is_differentiable_in_the_prior(kind):
    detector = kind(SCENARIO, CODEBOOK, 3, damping=0.2)
    prior = PRIOR[:1].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda p: detector(Y[:1], prior=p)[:2], prior, fast_mode=True)


@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.EP])
def test_certainty_makes_the_genie(kind):
    prior = ACTIVE.double().requires_grad_()
    estimate = kind(SCENARIO, CODEBOOK, 40)(Y, prior=prior)
    assert estimate.active(SCENARIO).equal(ACTIVE)
    assert (estimate.x - ura.linear_mmse(SCENARIO, CODEBOOK, Y, ACTIVE)).norm() < 0.05 * X.norm()
    assert estimate.llr.isfinite().all()
    assert torch.autograd.grad(estimate.x.abs().square().sum(), prior)[0].isfinite().all()


def test_a_prior_follows_the_rows_that_screening_keeps():
    scenario = ura.scenarios.hexagonal(length=256, codewords=256)
    codebook, prior = ura.GaussianCodebook(scenario), torch.logspace(-4, -2, 4096)
    y = batch(scenario, codebook).y
    fast, plain = (ura.AMP(scenario, codebook, shortcuts=flag)(y, prior=prior) for flag in (True, False))
    assert_close(fast.llr, plain.llr, rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize(
    ("detector", "prior", "message"),
    [
        (ura.AMP(SCENARIO, CODEBOOK), PRIOR + 0.9, r"lie in \[0, 1\]"),
        (ura.AMP(SCENARIO, CODEBOOK), PRIOR * torch.nan, r"lie in \[0, 1\]"),
        (ura.AMP(SCENARIO, CODEBOOK), PRIOR[:, :2], "shape"),
        (ura.AMP(SCENARIO, CODEBOOK), PRIOR[:2], "shape"),
        (ura.AMP(SCENARIO, CODEBOOK, denoiser=Gate()), PRIOR, "Gate cannot take a prior.*takes_prior"),
        (ura.CovarianceML(SCENARIO, CODEBOOK), PRIOR, "CovarianceML takes no prior"),
    ],
    ids=["large", "nan", "columns", "slots", "denoiser", "detector"],
)
def test_a_prior_that_cannot_be_used_is_refused(detector, prior, message):
    with pytest.raises(ura.TorchuraError, match=message):
        detector(Y, prior=prior)
