"""The prediction at finite length, against decoded slots and against its limit."""

import pytest
import torch

import torchura as ura
from tests.helpers import Gate, assert_close, small
from tests.studies_long.finite_length import amp, unequal, wyner


@pytest.mark.parametrize(
    ("network", "slots", "tolerance"), [(wyner(64), 1024, 0.3), (unequal(128), 512, 0.15)], ids=["wyner", "unequal"]
)
def test_short_codes_follow_it(network, slots, tolerance):
    detector = amp(network, 12)
    metrics = ura.evaluate(detector, ura.SlotDataset(network, detector.codebook, slots)).metrics
    for name in ("md", "fa", "mse"):
        assert metrics[name].empirical / metrics[name].finite == pytest.approx(1, abs=tolerance), name
    assert metrics["md"].finite_differs


@pytest.mark.parametrize("algorithm", ["amp", "vamp", "separated"])
def test_it_tends_to_the_limit(algorithm):
    scenario = wyner(8192)
    limit = ura.predict(scenario, 6, algorithm=algorithm)
    decision = {"threshold": limit.threshold}
    finite = ura.predict(scenario, 6, algorithm=algorithm, decision=decision, finite=True, samples=2**18)
    assert_close(finite.effective_noise, limit.effective_noise, rtol=0.03)
    for name in ("md", "fa", "mse", "nmse"):
        error = finite.standard_error[name]
        assert ((getattr(finite, name) - getattr(limit, name)).abs() < 4 * error).all(), name
        assert (error < 0.05 * getattr(limit, name)).all(), name


def test_it_decodes_nothing_and_leaves_modes_and_generators_alone(monkeypatch):
    scenario = small(channel=ura.Fading(shadowing_db=4))
    detector = ura.AMP(scenario, ura.GaussianCodebook(scenario), 3, Gate(dropout=0.5))
    for name in ("multiply", "multiply_adjoint"):
        monkeypatch.setattr(detector.codebook, name, pytest.fail)
    state = torch.get_rng_state()
    first, second = (ura.theory.finite_length(detector, samples=4000) for _ in range(2))
    assert first.mse.equal(second.mse)  # so dropout was off
    assert all(module.training for module in detector.modules())
    assert torch.get_rng_state().equal(state)


def test_its_thresholds_meet_a_target_that_those_of_the_limit_miss():
    detector, target = amp(wyner(64), 8), {"md": 0.01}
    slots = ura.SlotDataset(detector.scenario, detector.codebook, 512)
    limit, finite = (
        ura.evaluate(detector, slots, decision={"threshold": each.threshold}, theory=False).metrics["md"].empirical
        for each in (
            ura.predict(detector.scenario, 8, decision=target),
            ura.theory.finite_length(detector, decision=target),
        )
    )
    assert limit > 0.02
    assert finite == pytest.approx(0.01, rel=0.3)


def test_a_plan_for_a_short_code_asks_for_more():
    options = {"md": 0.03, "fa": 0.03, "iterations": 4}
    limit, finite = (ura.theory.plan(unequal(64), finite=flag, **options) for flag in (False, True))
    assert limit.value + 0.1 < finite.value < limit.value + 3
    assert finite.prediction.md == pytest.approx(0.03, rel=0.05)
    with pytest.raises(ura.TorchuraError, match="cannot resolve"):
        ura.theory.plan(wyner(64), md=1e-3, fa=1e-9, finite=True)


def test_a_rate_that_no_sample_shows_is_left_out():
    detector = amp(ura.scenarios.wyner(length=256, codewords=64), 8)
    report = ura.evaluate(detector, ura.SlotDataset(detector.scenario, detector.codebook, 2), theory_samples=4096)
    assert report.metrics["md"].finite is None
    assert report.metrics["mse"].finite == pytest.approx(report.metrics["mse"].predicted, rel=0.1)
