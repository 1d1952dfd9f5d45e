"""Theory against decoded slots, and Monte Carlo against exact state evolution."""

import pytest
import torch

import torchura as ura
from tests.helpers import Plain, assert_close, batch, perturbed, small

FIGURES = ("md", "fa", "equal_error", "mse", "nmse", "mse_detected", "power_false_alarm", "rate")
NOT_FOR_SEPARATED = ("mse_detected", "power_false_alarm", "rate")


def ratios(report, *names):
    """Measured over predicted. A missing prediction fails the test."""
    return {name: report.metrics[name].empirical / report.metrics[name].predicted for name in names}


@pytest.mark.parametrize(
    ("kind", "book", "changes"),
    [
        (ura.AMP, ura.GaussianCodebook, {}),
        (ura.SeparatedAMP, ura.GaussianCodebook, {}),
        (ura.VAMP, ura.FourierCodebook, {}),
        (ura.VAMP, ura.QPSKCodebook, {"real": True, "antennas": 4}),
    ],
    ids=["amp", "separated", "fourier", "real_vamp"],
)
def test_the_wyner_network_follows_state_evolution(kind, book, changes):
    scenario = ura.scenarios.wyner(-15, **changes)
    slots = ura.SlotDataset(scenario, book(scenario), 128)
    report = ura.evaluate(kind(scenario, slots.codebook, 15), slots, cluster_size=1)
    assert report.theory["method"] == "exact"
    names = [name for name in FIGURES if kind is not ura.SeparatedAMP or name not in NOT_FOR_SEPARATED]
    for name, ratio in ratios(report, *names).items():
        assert ratio == pytest.approx(1, abs=0.05 if "mse" in name else 0.15), name


def test_the_hexagonal_network_follows_state_evolution():
    """As many users on a quarter of the codewords, and FFTs: enough slots to count misses then take seconds."""
    scenario = ura.scenarios.hexagonal(-22, codewords=512, activity=4 * ura.scenarios.hexagonal().activity)
    slots = ura.SlotDataset(scenario, ura.FourierCodebook(scenario), 400)
    measured = ratios(ura.evaluate(ura.VAMP(scenario, slots.codebook, 3), slots, cluster_size=3), *FIGURES)
    for name, tolerance in {"mse": 0.05, "mse_detected": 0.05, "rate": 0.05, "md": 0.15, "fa": 0.15}.items():
        assert measured[name] == pytest.approx(1, abs=tolerance), name


def test_full_covariance_follows_its_theory_and_beats_the_diagonal():
    scenario = ura.scenarios.wyner(-15, antennas=4, channel=ura.Fading(correlation=0.9))
    slots = ura.SlotDataset(scenario, ura.GaussianCodebook(scenario), 16)
    diagonal, full = (
        ura.evaluate(
            ura.AMP(scenario, slots.codebook, 20, ura.BernoulliGaussian(scenario, full_covariance=flag)), slots
        )
        for flag in (False, True)
    )
    assert (diagonal.theory["method"], full.theory["method"]) == ("monte_carlo", "exact")
    assert [ratios(each, "nmse")["nmse"] for each in (diagonal, full)] == pytest.approx([1, 1], abs=0.05)
    assert full.metrics["mse"].empirical < 0.8 * diagonal.metrics["mse"].empirical


def test_two_time_covariances():
    scenario = ura.scenarios.wyner(-15)
    codebook = ura.GaussianCodebook(scenario)
    y, x, _ = batch(scenario, codebook, 64)
    history = ura.AMP(scenario, codebook, 5)(y, history=True).history
    expected = ura.theory.two_time_covariance(ura.predict(scenario, 5))
    noise = torch.stack([layer.r - x for layer in history]).view(5, -1, 2, 2)
    assert_close(torch.einsum("tnbm,snbm->tsb", noise.conj(), noise).real / (64 * 4096 * 2), expected.total, rtol=0.05)
    errors = torch.stack([x, *(x - layer.x for layer in history[:-1])]).view(5, 64, 2, 2048, 2, 2)
    measured = torch.einsum("tkunbm,skunbm->tsub", errors.conj(), errors).real / (64 * 1024 * 2)
    assert_close(measured, expected.by_location, rtol=0.05)


def test_the_genie_of_a_long_slot_is_near_its_limit():
    scenario = ura.scenarios.wyner(-15)
    codebook = ura.GaussianCodebook(scenario)
    errors = [ura.theory.genie_mmse(scenario, codebook, active) for active in batch(scenario, codebook, 4).active]
    assert_close(torch.stack(errors).mean(), ura.theory.genie_mmse(scenario), rtol=0.05)


@pytest.mark.parametrize("case", ["amp", "real", "custom", "separated", "vamp", "correlated"])
def test_monte_carlo_agrees_with_exact_theory_within_its_error(case):
    scenario = small(noise_var=0.1, real=case == "real", channel=ura.Fading(correlation=0.7 * (case == "correlated")))
    kind = {"separated": ura.SeparatedAMP, "vamp": ura.VAMP}.get(case, ura.AMP)
    denoiser = ura.BernoulliGaussian(scenario, full_covariance=case == "correlated")
    detector = kind(scenario, ura.GaussianCodebook(scenario), 4, denoiser)
    method, _, exact = ura.theory.forecast(detector)
    if case == "custom":
        detector = kind(scenario, detector.codebook, 4, Plain(scenario))
    sampled = ura.theory.monte_carlo(detector, decision={"threshold": exact.threshold}, samples=2**16)
    assert method == "exact"
    for name in ("effective_noise", "mse", "nmse", "md", "fa", "mse_detected", "power_false_alarm"):
        if case != "separated" or name not in NOT_FOR_SEPARATED:
            expected, error = getattr(exact, name), sampled.standard_error[name]
            # Eight replicas give a Student's t with 7 degrees of freedom: 5 of them cover 99.8%.
            assert ((getattr(sampled, name) - expected).abs() < 5 * error).all(), name
            assert (error < 0.1 * expected).all(), name
    assert_close(ura.theory.monte_carlo(detector, samples=2**16).threshold, exact.threshold, rtol=0, atol=0.1)


def test_monte_carlo_predicts_a_mixture_on_spread_users():
    scenario = ura.scenarios.spread(length=1024, codewords=512)
    slots = ura.SlotDataset(scenario, ura.GaussianCodebook(scenario), 8)
    _, x, active = batch(scenario, slots.codebook, 8, seed=2)
    mixture = ura.GaussianMixture(scenario, 8).fit(x[active], scenario.row_location.expand_as(active)[active])
    report = ura.evaluate(ura.AMP(scenario, slots.codebook, 6, mixture), slots)
    assert report.theory["method"] == "monte_carlo"
    assert ratios(report, "mse")["mse"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda s, c: ura.AMP(s, c, learn_filter=True), "learned filter"),
        (lambda s, c: perturbed(ura.AMP(s, c, learn_scalars=["onsager_scale"])), "onsager_scale"),
        (lambda s, c: ura.AMP(s, ura.GaussianCodebook(s, trainable=True)), "trained"),
        (lambda s, c: ura.AMP(s, ura.FourierCodebook(s)), "not independent"),
        (lambda s, c: ura.VAMP(s, ura.DenseCodebook(c.matrix + 0.05)), "not independent"),
        (lambda s, c: ura.AMP(s, ura.DenseCodebook(5 * c.matrix), learn_scalars=True), "Exact"),
        (lambda s, c: ura.AMP(s.replace(activity=0.3), c, 2), "Monte Carlo"),
    ],
)
def test_the_theory_is_chosen_and_explained(build, reason):
    assert reason in ura.theory.forecast(build(small(), ura.GaussianCodebook(small())), small()).explanation
