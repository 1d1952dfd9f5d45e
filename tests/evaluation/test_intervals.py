import numpy as np
import pytest
import torch
from scipy import stats

import torchura as ura
from tests.helpers import small
from torchura.evaluation.intervals import Ratio
from torchura.evaluation.tally import CURVE_THRESHOLDS, count_batch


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


def test_intervals_cover_when_a_few_slots_hold_most_of_the_errors():
    """One slot in twenty is some thirty times as bad as the rest, so a fifth of the runs meet none."""
    rng = np.random.default_rng(0)
    badness = np.where(rng.random((32, 4000)) < 0.05, rng.exponential(30, (32, 4000)), rng.exponential(1, (32, 4000)))
    truth = 0.05 * 30 + 0.95
    ratio = Ratio.of(badness, 1)
    low, high = ratio.mean_interval()
    reach = stats.t.ppf(0.975, 31) * stats.sem(badness)
    students = np.mean(np.abs(ratio.value - truth) < reach)
    assert np.mean((low < truth) & (truth < high)) > students + 0.08


def test_the_curves_equal_a_count_at_every_threshold():
    generator = torch.Generator().manual_seed(0)
    llr, active = 5 * torch.randn(9, 100, generator=generator).double(), torch.rand(9, 100, generator=generator) < 0.1
    llr[0, :2], active[1] = torch.tensor([torch.inf, -torch.inf]), False
    tally = count_batch(small(), ura.Estimate(torch.zeros(9, 100, 6), llr), None, active, llr > 0)
    above = llr.numpy()[..., None] > CURVE_THRESHOLDS
    for name, wrong, rows in (("md_curve", ~above, active.numpy()), ("fa_curve", above, ~active.numpy())):
        direct = Ratio.of((wrong & rows[..., None]).sum(1), rows.sum(1, keepdims=True))
        assert np.array_equal(tally[name].sums, direct.sums)
