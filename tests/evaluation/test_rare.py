import numpy as np
import pytest
import torch
from scipy.stats import gamma, ncx2

import torchura as ura
from tests.helpers import randn
from torchura.evaluation.intervals import Ratio
from torchura.evaluation.rare.laws import FADE, FALSE_ALARM, weights
from torchura.evaluation.rare.rates import WeightedRate
from torchura.evaluation.rare.sampler import Sampler

ANTENNAS, NOISE, LEVEL = 4, 1e-4, 26.0


class Energy(ura.Detector):
    """On orthogonal codewords, r is x in white noise, so its energy has a gamma law."""

    score_is_llr = False

    def forward(self, y):
        r = self.codebook.adjoint(y)
        return ura.Estimate(r, r.abs().square().sum(-1) / NOISE)


def orthogonal(size, channel=None):
    scenario = ura.Scenario([[1.0], [0.3]], [0.3, 0.1], 4, 8, ANTENNAS, NOISE, channel=channel)
    codebook = ura.DenseCodebook(torch.linalg.qr(randn(8, 8, dtype=torch.complex64)).Q)
    return Energy(scenario, codebook), ura.SlotDataset(scenario, codebook, size)


def exact_md(level, rician_k):
    gains = np.array([1.0, 0.3])
    scatter = gains / (1 + rician_k) + NOISE
    sight = 2 * ANTENNAS * gains * rician_k / (1 + rician_k) / scatter
    return ncx2.cdf(2 * level * NOISE / scatter, 2 * ANTENNAS, sight) @ [0.75, 0.25]


def holds(metric, value, within):
    """Whether the interval holds the value, and reaches by less than the factor `within` to each side of its middle."""
    return metric.low < value < metric.high < metric.low * within**2


def test_orthogonal_codewords_have_their_exact_rates(tmp_path):
    rician_k = 2.0
    detector, slots = orthogonal(1600, ura.Fading(rician_k=rician_k))
    users = {"users": lambda estimate, slot: slot.active.sum(-1)}
    report = ura.evaluate(detector, slots, decision={"threshold": LEVEL}, rare=True, theory=False, metrics=users)
    assert exact_md(LEVEL, rician_k) < 1e-10 and gamma.sf(LEVEL, ANTENNAS) < 2e-8
    assert holds(report.metrics["md"], exact_md(LEVEL, rician_k), 1.6)
    assert holds(report.metrics["fa"], gamma.sf(LEVEL, ANTENNAS), 1.7)
    assert holds(report.metrics["users"], 1.6, 1.5) and holds(report.metrics["mse"], ANTENNAS * NOISE, 1.1)
    curves = zip(report.curve_thresholds, *(report.curves[f"{k}_by_threshold"] for k in ("md", "fa")), strict=True)
    held = [holds(md, exact_md(t, rician_k), 4) and holds(fa, gamma.sf(t, ANTENNAS), 4) for t, md, fa in curves]
    assert len(held) > 20 and np.mean(held) > 0.8
    assert not report.rare["doubtful"] and "Importance sampling" in str(report)
    report.save(tmp_path, formats=[])
    assert ura.Report.load(tmp_path) == report


def test_calibration_meets_a_rare_target_and_the_run_stops_at_the_precision_asked():
    detector, slots = orthogonal(1000)
    report = ura.evaluate(detector, slots, decision={"fa": 1e-8}, rare=True, theory=False, target_errors=30)
    assert gamma.sf(report.decision["threshold"], ANTENNAS) == pytest.approx([1e-8, 1e-8], rel=0.5)
    assert report.counts["slots"] < 1000 and min(report.rare["effective_errors"].values()) >= 30


def test_a_channel_of_unknown_density_gets_false_alarms_and_no_more_than_a_bound_on_misses():
    detector, slots = orthogonal(1000, ura.ChannelBank(randn(100, ANTENNAS)))
    report = ura.evaluate(detector, slots, decision={"threshold": LEVEL}, rare=True, theory=False)
    assert holds(report.metrics["fa"], gamma.sf(LEVEL, ANTENNAS), 2.5)
    assert report.metrics["md"].high > 3.7 / (1000 * 1.6) and report.rare["doubtful"] == ["md"]
    assert "density of a ChannelBank is unknown" in report.notes[1] and "Too few weights" in report.notes[2]


EVERY_OPTION = ura.Fading(
    rician_k=2, shadowing_db=3, count_law=[0.5, 0.5], angular_spread_deg=10, angles_deg=[[0, 30], [10, 50]]
)


@pytest.mark.parametrize(
    "options",
    [
        {"real": True, "activity": [0.02, 0.6], "crosstalk": 0},
        {"channel": EVERY_OPTION, "delays": ura.Delays(paths=[0, 0.4, 1.3], latest=1)},
    ],
    ids=["real", "every option"],
)
def test_the_ratios_are_those_of_the_laws_that_are_drawn_from(options):
    """If R is the ratio of two densities, 1/(1 + R) has the mean under one that R/(1 + R) has under the other."""
    scenario = ura.scenarios.wyner(0, length=8, codewords=3, **options)
    slots = ura.SlotDataset(scenario, ura.GaussianCodebook(scenario), 150)
    sampler = Sampler(slots)
    kind, rung, _, variant = torch.tensor(sampler.laws.tags).repeat(len(sampler.laws.activity), 1).mT
    groups = [torch.arange(len(kind)) == 0, (kind == FADE) & (rung < 2)]
    groups += [(kind == FALSE_ALARM) & (rung == 0) & (variant == each) for each in range(3)]
    shares = [sampler.laws.first_shares * each / (sampler.laws.first_shares @ each.double()) for each in groups]
    drawn = []
    for sampler.pilot_slots, sampler.shares in enumerate(shares):
        drawn.append(sampler.draw(slots, range(150)).log_ratios)
    for own, tilted in zip(shares[1:], drawn[1:], strict=True):
        there, back = 1 / (1 + weights(drawn[0], own)), 1 / (1 + 1 / weights(tilted, own))
        assert abs(there.mean() - back.mean()) < 3 * ((there.var() + back.var()) / 150).sqrt() < 0.11


def test_a_tilted_slot_does_not_depend_on_its_batch():
    _, slots = orthogonal(20, ura.Fading(shadowing_db=3, collisions=True))
    sampler = Sampler(slots)
    together, alone = sampler.draw(slots, range(20)), [sampler.draw(slots, [index]) for index in range(20)]
    torch.testing.assert_close(together.weight, torch.cat([each.weight for each in alone]))
    torch.testing.assert_close(together.draw.channels, torch.cat([each.draw.channels for each in alone]))


def test_one_heavy_weight_widens_the_interval_to_that_of_counting():
    even = np.r_[np.full(100, 1e-8), np.zeros(900)]
    rates = [WeightedRate(1000, Ratio.of(a, 1.0).sums, 10.0, True) for a in (even, np.r_[even[:-1], 1e-6])]
    assert rates[0].is_reliable and rates[0].rate_interval()[1] < 1.3e-9
    assert not rates[1].is_reliable and rates[1].rate_interval()[1] == pytest.approx(3.69 * 10 / 1000, rel=0.01)


def test_recorded_slots_are_refused():
    detector, slots = orthogonal(4)
    with pytest.raises(ura.TorchuraError, match="recorded slots"):
        ura.evaluate(detector, tuple(slots.batch(range(4))), rare=True)
