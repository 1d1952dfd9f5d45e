"""A chance of being active for each row."""

import math

import pytest
import torch

import torchura as ura
from tests.denoisers.cases import BUILT_IN, built, calls
from tests.helpers import assert_close, randn

LOG_ODDS = randn(2, 10, dtype=torch.float64, seed=5)
ROWS = torch.tensor([1, 4, 7, 9])


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_prior_replaces_the_activity(name):
    """The mean given that a row is active does not depend on the prior, so the mean follows its posterior."""
    denoiser, r, variance = built(name)
    assumed = denoiser.log_odds[denoiser.scenario.row_location]
    assert denoiser.traits.takes_prior
    for noise, options in calls(denoiser, r, variance):
        plain, given = denoiser(r, noise, **options), denoiser(r, noise, log_odds=LOG_ODDS, **options)
        factor = (plain.llr + LOG_ODDS).sigmoid() / (plain.llr + assumed).sigmoid()
        assert_close(given.mean, factor[..., None] * plain.mean, rtol=1e-9, atol=1e-12)
        assert_close(given.llr, plain.llr, rtol=1e-12)
        for ours, theirs in zip(denoiser(r, noise, log_odds=assumed, **options), plain, strict=True):
            assert_close(ours, theirs, rtol=1e-9, atol=1e-12)
        noise = noise[:, ROWS] if options.get("form") == "row" else noise
        some = denoiser(r[:, ROWS], noise, rows=ROWS, log_odds=LOG_ODDS[:, ROWS], **options)
        assert_close(some.mean, given.mean[:, ROWS], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_certain_prior_gives_finite_values_and_gradients(name):
    denoiser, r, variance = built(name)
    r, log_odds = r.requires_grad_(), LOG_ODDS.clone()
    log_odds[:, 0], log_odds[:, 1] = -math.inf, math.inf
    for noise, options in calls(denoiser, r, variance):
        mean, llr, jacobian = denoiser(r, noise, log_odds=log_odds.requires_grad_(), **options)
        by_r, by_prior = torch.autograd.grad(mean.abs().square().sum() + jacobian.real.sum(), (r, log_odds))
        assert all(each.isfinite().all() for each in (mean, llr, jacobian, by_r, by_prior))
        assert not mean[:, 0].any()
        assert by_prior[:, 2:].all()


def test_the_fused_posterior_and_separated_radio_units_take_a_prior():
    scenario = ura.scenarios.wyner(codewords=[3000, 1500])
    denoiser, r, noise = ura.BernoulliGaussian(scenario), randn(2, 4500, 4), torch.ones(2, 4)
    log_odds = randn(2, 4500, dtype=torch.float64) / (torch.arange(4500) > 9)
    for block in (None, 2):
        results = (denoiser(each, noise, block=block, log_odds=log_odds) for each in (r, r.clone().requires_grad_()))
        for fused, plain in zip(*results, strict=True):
            assert_close(fused, plain, rtol=1e-10, atol=1e-13)
    half = ura.BernoulliGaussian(scenario.replace(activity=0.5))
    given = denoiser._by_radio_unit()(r, noise, log_odds=torch.zeros(4500))
    assert_close(given.mean, half._by_radio_unit()(r, noise).mean, rtol=1e-12)


@pytest.mark.parametrize("shape", [(9,), (3, 10), (2, 2, 10), ()])
def test_a_prior_of_the_wrong_shape_is_refused(shape):
    denoiser, r, noise = built("bayes")
    with pytest.raises(ura.TorchuraError, match=r"log_odds must have shape \[2, 10\]"):
        denoiser(r, noise, log_odds=torch.zeros(shape))


def test_the_count_of_users_follows_the_prior():
    denoiser, r, noise = built("matched")
    sent = torch.arange(10) % 2 == 0
    assert denoiser.users(r, noise, log_odds=sent.double().logit()).count.equal(sent.long().expand(2, 10))
