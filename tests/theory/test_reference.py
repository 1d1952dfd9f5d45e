"""Every figure against an independent float64 implementation."""

import pytest

import torchura as ura
from tests.helpers import REFERENCE, assert_close, reference_scenario


@pytest.mark.parametrize("name", REFERENCE)
def test_theory_matches_the_reference(name):
    scenario, expected = reference_scenario(name), REFERENCE[name]
    prediction, separated, vamp = (
        ura.predict(scenario, expected["iterations"], algorithm=algorithm) for algorithm in ("amp", "separated", "vamp")
    )
    rates = ura.theory.downlink_rates(scenario, prediction, cluster_size=expected["cluster_size"])
    direct = ("effective_noise", "mse", "threshold", "md", "fa", "mse_detected", "power_false_alarm")
    figures = {key: getattr(prediction, key) for key in direct} | {
        "equal_error": prediction.fa_by_location,
        "genie_mmse": ura.theory.genie_mmse(scenario),
        "rate": rates.rate,
        "rate_genie": rates.rate_genie,
        "mutual_information": ura.theory.mutual_information(scenario),
        "separated_equal_error": separated.md_by_location,
        "fourier_vamp_effective_noise": vamp.effective_noise,
    }
    for key, value in figures.items():
        assert_close(value, expected[key], rtol=1e-6)


def test_the_fixed_point_of_least_potential_is_chosen():
    scenario = ura.Scenario([[1]], 0.22, 4096, 1024, 2, 1e-4)
    replica = ura.theory.replica(scenario)
    assert not replica.amp_is_optimal
    assert replica.amp_effective_noise.item() == pytest.approx(0.340108, abs=1e-6)
    assert replica.effective_noise.item() == pytest.approx(0.000831, abs=1e-6)
    with pytest.warns(ura.TorchuraWarning, match="several fixed points"):
        assert ura.theory.mutual_information(scenario).item() == pytest.approx(17.067688, abs=1e-6)
    assert ura.theory.replica(scenario.replace(activity=0.1)).amp_is_optimal


def test_the_noiseless_recovery_threshold_is_the_published_one():
    def error(ratio):
        return ura.predict(ura.Scenario([[1]], 0.1, 10**6, round(ratio * 10**6), 1, 0, real=True), 600).nmse[-1]

    assert error(0.2075 * 1.01) < 1e-12
    assert error(0.2075 * 0.99) > 1e-2
