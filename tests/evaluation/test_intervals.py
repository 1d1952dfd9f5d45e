import numpy as np
import pytest
from scipy import stats

from torchura.evaluation.intervals import Ratio


@pytest.mark.parametrize("scatter", [0, 0.8])
def test_rate_intervals_cover_when_errors_come_in_bursts(scatter):
    rng = np.random.default_rng(0)
    rates = 0.02 * np.exp(scatter * rng.standard_normal((60, 2000)) - scatter**2 / 2)
    trials = rng.poisson(500, rates.shape)
    low, high = Ratio.of(rng.binomial(trials, rates.clip(max=1)), trials).rate_interval()
    assert 0.92 < np.mean((low < 0.02) & (high > 0.02)) < 0.985


def test_a_symmetric_mean_has_students_interval_however_it_is_batched():
    values = 5 + np.random.default_rng(0).normal(0, 1, 6).repeat(2) * np.tile([1, -1], 6)
    ratio = Ratio.of(values[:5], 1) + Ratio.of(values[5:], 1)
    assert ratio.mean_interval() == pytest.approx(stats.t.interval(0.95, 11, values.mean(), stats.sem(values)))


def test_no_errors_give_an_upper_bound():
    assert Ratio.of(np.zeros(10), 100).rate_interval() == pytest.approx((0, 1 - 0.025 ** (1 / 1000)))


def test_one_slot_gives_a_mean_no_interval():
    assert np.isnan(Ratio.of(np.ones(1), 1).mean_interval()).all()
