"""Exact state evolution against closed forms and identities."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchura as ura
from tests.helpers import assert_close, small
from torchura.theory.exact.quadratic_form import density, tails

FIGURES = ("mse", "threshold", "md", "fa", "mse_detected", "power_false_alarm")


@pytest.mark.parametrize("count", [0.5, 1, 3, 24, 500])
def test_tails_of_a_gamma_law_at_any_depth(count):
    law = stats.gamma(count, scale=0.3)
    chances = np.array([1e-60, 1e-8, 0.3, 0.5])
    gamma = np.concatenate([law.ppf(chances), law.isf(chances)])
    weights = torch.full((8, 1), 0.3, dtype=torch.float64)
    below, above, log_density = tails(weights, count, torch.from_numpy(gamma))
    assert_close(below.exp(), law.cdf(gamma), rtol=1e-6)
    assert_close(above.exp(), law.sf(gamma), rtol=1e-6)
    for value in (log_density, density(weights, count, torch.from_numpy(gamma))[0]):
        assert_close(value, law.logpdf(gamma), rtol=0, atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_upper_tails_of_distinct_weights_match_partial_fractions(seed):
    a = np.sort(10 ** np.random.default_rng(seed).uniform(-4, 3, 4))
    gamma = a[-1] * np.array([0.3, 1.5, 20, 200])
    shares = [np.prod(value / (value - a[a != value])) for value in a]
    expected = np.exp(-gamma[:, None] / a) @ shares
    assert_close(
        tails(torch.from_numpy(a).expand(4, 4), 1, torch.from_numpy(gamma)).log_above.exp(), expected, rtol=1e-6
    )


@pytest.mark.parametrize("seed", range(25))
def test_random_scenarios_obey_the_identities(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 5, 2)
    gains = 10 ** rng.uniform(-4, 0, shape) * (rng.random(shape) > 0.2)
    gains[0, 0] = 1
    sizes = rng.integers(1, 900, shape[0]), 256, rng.choice([1, 2, 7, 64])
    scenario = ura.Scenario(
        gains, 10 ** rng.uniform(-4, -0.1, shape[0]), *sizes, 10 ** rng.uniform(-10, 2), seed % 3 == 0
    )
    heard = torch.from_numpy(gains.any(1))
    equal = ura.predict(scenario)
    assert all(getattr(equal, name).isfinite().all() for name in FIGURES)
    assert (equal.mse.diff() <= 1e-9 * equal.mse[1:]).all()
    assert_close(equal.md_by_location[heard], equal.fa_by_location[heard], rtol=1e-6, atol=1e-300)
    for key in ("md", "fa"):
        rates = getattr(ura.predict(scenario, decision={key: 1e-3}), f"{key}_by_location")[heard]
        assert_close(rates, torch.full_like(rates, 1e-3), rtol=1e-6)

    # With everything declared active, the two conditional errors make up the whole MSE.
    everyone = ura.predict(scenario, decision={"threshold": -1e6})
    users = scenario.load @ scenario.activity
    total = users * everyone.mse_detected + (scenario.load.sum() - users) * everyone.power_false_alarm
    assert_close(total, everyone.mse[-1], rtol=1e-5)
    assert ura.theory.genie_mmse(scenario) * users <= everyone.mse[-1] * (1 + 1e-9)


def test_map_has_the_fewest_errors():
    scenario = small()
    best = ura.predict(scenario, decision="map")
    md, fa = best.tradeoff(best.threshold[:, None] + torch.tensor([-0.2, 0, 0.2]))
    users = scenario.load @ scenario.activity
    assert (users * md + (scenario.load.sum() - users) * fa).argmin() == 1
    assert_close(md[1], best.md, rtol=1e-10)


def test_a_real_model_is_a_complex_one_with_half_the_antennas():
    real, complex_ = ura.predict(small(real=True)), ura.predict(small(antennas=1))
    assert_close(real.effective_noise, complex_.effective_noise, rtol=1e-12)
    assert_close(real.md, complex_.md, rtol=1e-9)
    assert_close(real.mse_detected, 2 * complex_.mse_detected, rtol=1e-9)


def test_full_covariances_reduce_to_the_diagonal_theory():
    full, diagonal = ura.predict(small(), full_covariance=True), ura.predict(small())
    for name in FIGURES:
        assert_close(getattr(full, name), getattr(diagonal, name), rtol=1e-7)


@pytest.mark.parametrize("correlation", [0, 0.6])
def test_gradients_match_finite_differences(correlation):
    def figures(gains, activity, noise_var):
        scenario = small(
            gains=gains, activity=activity, noise_var=noise_var, channel=ura.Fading(correlation=correlation)
        )
        prediction = ura.predict(scenario, 3)
        extra = (
            []
            if correlation
            else [ura.theory.genie_mmse(scenario), ura.theory.downlink_rates(scenario, prediction, 2).rate]
        )
        return (*(getattr(prediction, name) for name in FIGURES), *extra)

    values = ([[1, 0.3, 0.05], [0.1, 0.7, 0.4]], [0.05, 0.15], 0.1)
    inputs = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]
    assert torch.autograd.gradcheck(figures, inputs, atol=1e-6, rtol=1e-3, fast_mode=True)


def test_information_and_mmse_are_related():
    """dI/d(1/σ²) is the MMSE of S X, which at the fixed point is σ²(c − σ²)/c for each antenna."""
    noise = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
    replica = ura.theory.replica(small(noise_var=noise))
    (slope,) = torch.autograd.grad(replica.mutual_information, noise)
    assert_close(-slope * 0.05**2, 2 * (0.05 * (1 - 0.05 / replica.effective_noise)).sum(), rtol=1e-7)


@pytest.mark.parametrize("vary", ["snr", "length", "activity"])
def test_a_plan_is_just_enough(vary):
    plan = ura.theory.plan(small(), vary, md=2e-3, fa=1e-4)
    scenario = plan.scenario
    harder = {
        "snr": {"noise_var": scenario.noise_var * 1.001},
        "length": {"length": scenario.length - 1, "noise_var": 0.02 * 64 / (scenario.length - 1)},
        "activity": {"activity": scenario.activity * 1.001},
    }[vary]
    assert plan.prediction.md <= 2e-3 < ura.predict(scenario.replace(**harder), decision={"fa": 1e-4}).md


def test_a_plan_says_when_no_snr_is_enough():
    plan = ura.theory.plan(small(activity=0.9, length=16), "snr", md=1e-3, fa=1e-3)
    assert (plan.feasible, plan.value) == (False, None)
    assert "cannot be met" in str(plan)


@pytest.mark.parametrize("decision", ["equal", {"fa": 0}, {"fa": 0.1, "md": 0.1}, {"threshold": [1, 2, 3]}])
def test_bad_decisions_are_named(decision):
    with pytest.raises(ura.TorchuraError, match="decision"):
        ura.predict(small(), decision=decision)
