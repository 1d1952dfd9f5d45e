"""A saved model in place of a config, and on other networks."""

import pytest
import torch

import torchura as ura
from tests.helpers import perturbed, small

SWAPPED = [[0.1, 0.7, 0.4], [1, 0.3, 0.01]]


@pytest.fixture
def saved(tmp_path):
    def save(scenario, denoiser=None):
        codebook = ura.GaussianCodebook(scenario, seed=5)
        detector = ura.AMP(scenario, codebook, 3, denoiser and denoiser(scenario), learn_scalars=True)
        ura.save(perturbed(detector), tmp_path / "model.pt")
        return tmp_path / "model.pt"

    return save


@pytest.mark.parametrize(
    ("make", "key"),
    [(ura.scenarios.wyner, "snr_db"), (ura.scenarios.spread, "snr_rx_db")],
    ids=["transmit", "received"],
)
def test_an_snr_means_what_it_means_for_the_preset(saved, make, key):
    experiment = ura.Experiment(saved(make(-3, length=32, codewords=4)), [f"scenario.{key}=7"])
    expected = pytest.approx(make(7, length=32, codewords=4).noise_var)
    assert (experiment.scenario.noise_var, experiment.detector.scenario.noise_var) == (expected, expected)
    assert ura.Experiment(experiment.config).scenario.noise_var == expected


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["scenario.crosstalk=0.1"], "only snr_db, .* scenario.kind=wyner scenario.crosstalk="),
        (["scenario.snr_db=0", "scenario.noise_var=1"], "only one of"),
        (["scenario.length=32", "transfer=false"], "differ in length"),
    ],
)
def test_what_cannot_be_changed_says_what_to_write(saved, overrides, message):
    with pytest.raises(ura.TorchuraError, match=message):
        _ = ura.Experiment(saved(small()), overrides).detector


@pytest.mark.parametrize(
    ("override", "named"),
    [
        (f"scenario.gains={[[1, 0.03, 0], [0.1, 0.7, 0.4]]}", r"gains \(by up to 10 dB\)"),
        ("scenario.activity=0.3", r"activity \(0.05 to 0.15, now 0.3\)"),
        ("scenario.channel.shadowing_db=4", r"channel \(Fading\(\), now Fading\(shadowing_db=4"),
    ],
)
def test_another_network_is_named_and_the_model_keeps_its_own(saved, override, named):
    with pytest.warns(ura.TorchuraWarning, match=f"differs in {named}.*still assumes its own"):
        assumed = ura.Experiment(saved(small()), [override]).detector.scenario
    assert assumed.gains.equal(small().gains) and assumed.activity.equal(small().activity)


@pytest.mark.parametrize(
    ("denoiser", "changes", "more"),
    [
        (ura.SharedDenoiser, {"gains": SWAPPED}, []),
        (None, {"gains": SWAPPED}, ["transfer=true"]),
        (None, {"length": 48}, []),
    ],
)
def test_a_model_is_carried_over_as_transfer_does_it(saved, denoiser, changes, more):
    path, scenario = saved(small(), denoiser), small(**changes)
    experiment = ura.Experiment(path, [*(f"scenario.{key}={value}" for key, value in changes.items()), *more])
    with pytest.warns(ura.TorchuraWarning, match=f"differs in {next(iter(changes))}.*carried over"):
        y = experiment.slots[0].y
    assert torch.equal(experiment.detector(y).x, ura.transfer(ura.load(path), scenario)(y).x)
