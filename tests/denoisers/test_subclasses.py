"""A subclass's formula is used wherever its parent's would be."""

import pytest
import torch

import torchura as ura
from tests.helpers import assert_close, batch, randn, small

FLAT = small(codewords=[17, 12], length=32)
CORRELATED = FLAT.replace(channel=ura.Fading(correlation=0.7))


def halving(parent, *methods):
    def halved(name):
        def method(self, *arguments):
            mean, llr, jacobian = getattr(parent, name)(self, *arguments)
            return ura.Denoised(mean / 2, llr, jacobian / 2)

        return method

    return type("Halved", (parent,), {name: halved(name) for name in methods})


@pytest.mark.parametrize(
    ("parent", "kind", "scenario", "options"),
    [
        (ura.BernoulliGaussian, ura.AMP, FLAT, {"full_onsager": True}),
        (ura.BernoulliGaussian, ura.AMP, CORRELATED, {}),
        (ura.BernoulliGaussian, ura.SeparatedAMP, FLAT, {}),
        (ura.MatchedDenoiser, ura.AMP, CORRELATED, {}),
        (ura.GaussianMixture, ura.AMP, CORRELATED, {}),
    ],
)
def test_detectors_use_its_formula(parent, kind, scenario, options):
    codebook = ura.GaussianCodebook(scenario)
    y = batch(scenario, codebook).y.cdouble()
    own, usual = (
        kind(scenario, codebook, 1, each(scenario), **options)(y)
        for each in (halving(parent, "denoise_groups"), parent)
    )
    assert_close(own.x, usual.x / 2, rtol=1e-9, atol=1e-12)
    assert_close(own.llr, usual.llr, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    "methods", [["denoise_groups"], ["denoise_correlated"], ["denoise_groups", "denoise_correlated"]]
)
def test_a_full_covariance_uses_its_formula_once_in_every_form(methods):
    own = halving(ura.BernoulliGaussian, *methods)(CORRELATED, full_covariance=True)
    r, noise = randn(29, 6), torch.full([6], 0.3, dtype=torch.float64)
    usual = ura.BernoulliGaussian(CORRELATED, full_covariance=True)(r, noise.diag().cdouble())
    takes_covariance = "covariance" in own.traits.noise
    assert takes_covariance == ("denoise_correlated" in methods)
    assert_close(own(r, noise.diag().cdouble() if takes_covariance else noise).mean, usual.mean / 2, 1e-9, 1e-12)
    assert_close(own(r, noise.expand(29, 6), form="row").mean, usual.mean / 2, rtol=1e-9, atol=1e-12)


def test_the_blocks_of_its_jacobian_are_not_assumed_to_be_its_parents():
    class EachAntenna(ura.GaussianMixture):
        def denoise_groups(self, r, c, location, log_odds):
            power = r.abs().square()
            return ura.Denoised(r * power, power.sum(-1), 2 * power)

    scenario, r = FLAT.replace(gains=[[1], [1]]), randn(29, 2)
    jacobian = ura.with_jacobian(EachAntenna(scenario), r, torch.ones(2), full=True).jacobian
    assert_close(jacobian, 2 * r.abs().square().sum(0).diag(), rtol=1e-9, atol=1e-12)
