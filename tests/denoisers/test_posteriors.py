"""The built-in denoisers against densities written out in full."""

import pytest
import torch

import torchura as ura
from tests.helpers import assert_close, perturbed, randn, small

R, NOISE = randn(100, 6), torch.linspace(0.2, 0.7, 6, dtype=torch.float64)


def log_density(r, covariance):
    covariance = covariance.to(r.dtype)
    value = -(r[:, None] @ covariance.inverse() @ r[:, :, None].conj()).real.flatten() - covariance.slogdet()[1]
    return value if r.is_complex() else value / 2


def posterior(r, noise, components, weights, activity):
    """The mean and the LLR, for covariances [K, N, F, F] with weights [K, N]."""
    scores = torch.stack([log_density(r, each + noise) for each in components]) + weights.log()
    llr = scores.logsumexp(0) - log_density(r, noise)
    means = torch.stack([(r[:, None] @ ((each + noise).inverse() @ each).to(r.dtype))[:, 0] for each in components])
    return (llr + activity.logit()).sigmoid()[:, None] * (scores.softmax(0)[..., None] * means).sum(0), llr


def assert_matches(output, expected):
    assert_close(output.mean, expected[0], rtol=1e-9, atol=1e-12)
    assert_close(output.llr, expected[1], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("real", [False, True])
def test_bernoulli_gaussian(real):
    scenario, r = small(real=real), R.real if real else R
    rows = scenario.row_location
    covariance = scenario.gains[rows].repeat_interleave(2, 1).diag_embed()
    expected = posterior(r, NOISE.diag(), covariance[None], torch.ones(1, 100), scenario.activity[rows])
    assert_matches(ura.BernoulliGaussian(scenario)(r, NOISE), expected)


def test_full_covariances():
    scenario, root, noise_root = small(), randn(2, 3, 6, seed=1), randn(9, 6, seed=2) / 3
    covariance, noise, rows = root.mH @ root, noise_root.mH @ noise_root, scenario.row_location
    expected = posterior(R, noise, covariance[rows][None], torch.ones(1, 100), scenario.activity[rows])
    assert_matches(ura.BernoulliGaussian(scenario, covariance=covariance)(R, noise), expected)


@pytest.mark.parametrize("real", [False, True])
def test_mixture(real):
    scenario, r = small(real=real), R.real if real else R
    mixture, rows = perturbed(ura.GaussianMixture(scenario, 3).double(), 0.5), scenario.row_location
    components = mixture.gains[rows].repeat_interleave(2, -1).diag_embed().transpose(0, 1)
    expected = posterior(r, NOISE.diag(), components, mixture.weights[rows].T, mixture.log_odds.sigmoid()[rows])
    assert_matches(mixture(r, NOISE), expected)


@pytest.mark.parametrize("build", [ura.NeuralDenoiser, lambda s: ura.GaussianMixture(s, 1)])
@pytest.mark.parametrize("noise", [1, 1e-8])
def test_learned_denoisers_start_as_bayes(build, noise):
    r, c = R.to(torch.complex64), noise * NOISE.float()
    r[:, 4:] *= noise**0.5  # a radio unit without gain hears only noise
    for ours, bayes in zip(build(small())(r, c), ura.BernoulliGaussian(small())(r, c), strict=True):
        assert_close(ours, bayes, rtol=1e-4, atol=1e-5)


def test_fitting_recovers_a_mixture():
    scenario = ura.Scenario([[1, 1]], 0.1, 10, 8, 4, 0.1)
    gains = torch.tensor([[0.1, 2.0], [3.0, 0.5]], dtype=torch.float64)
    component = (torch.arange(20_000) >= 5_000).long()
    mixture = ura.GaussianMixture(scenario, 2).fit(randn(20_000, 8) * gains[component].sqrt().repeat_interleave(4, 1))
    order = mixture.weights[0].argsort()
    assert_close(mixture.weights[0, order], [0.25, 0.75], rtol=0.02)
    assert_close(mixture.gains[0, order], gains, rtol=0.03)


def test_wrong_shapes_are_named():
    with pytest.raises(ura.TorchuraError, match=r"r must have shape \[\.\.\., 100, 6\]"):
        ura.BernoulliGaussian(small())(R[:5], NOISE)
    with pytest.raises(ura.TorchuraError, match="noise_var must have shape"):
        ura.BernoulliGaussian(small())(R, NOISE[:3])
    with pytest.raises(ura.TorchuraError, match="positive semidefinite"):
        ura.BernoulliGaussian(small(), covariance=-torch.eye(6))
