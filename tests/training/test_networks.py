"""Ranges, several scenarios, and the noise levels of the decoupled schedule."""

import pytest
import torch
from scipy.stats import kstest

import torchura as ura
from tests.helpers import assert_close
from tests.training.parts import ONE_STEP, SCENARIO, AtStep, shared
from torchura.training import TrainingOptions, train
from torchura.training.data.networks import Networks
from torchura.training.objectives.decoupled import denoised_along_state_evolution

WYNER = ura.scenarios.wyner(0, length=32, codewords=16)


def test_decoupled_noise_levels_are_those_of_state_evolution():
    scenario = ura.scenarios.wyner(-10, length=512, codewords=1024)
    detector = ura.AMP(scenario, ura.GaussianCodebook(scenario), 4)
    slot = ura.SlotDataset(scenario, detector.codebook).batch(range(32))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = list(denoised_along_state_evolution(detector, slot))
    predicted = ura.predict(scenario, 4).effective_noise.repeat_interleave(2, dim=1)
    assert_close(torch.stack([estimate.effective_noise[0] for estimate, _ in layers]), predicted, rtol=0.1)
    for estimate, truth in layers:
        assert_close((estimate.r - truth.x).abs().square().mean(1), estimate.effective_noise, rtol=0.1)


def test_ranges_are_drawn_uniformly_and_mean_what_the_builders_mean():
    networks = Networks(ura.scenarios.wyner, {"crosstalk": (0.1, 0.3), "snr_db": (-15, -5), "activity": (0.1, 0.2)})
    drawn = [networks.draw(step)[1] for step in range(100)]
    assert kstest([each.snr_db for each in drawn], "uniform", (-15, 10)).pvalue > 0.001
    assert kstest([float(each.gains[0, 1]) for each in drawn], "uniform", (0.1, 0.2)).pvalue > 0.001
    assert kstest([float(each.activity[1]) for each in drawn], "uniform", (0.1, 0.1)).pvalue > 0.001
    _, spread = Networks(ura.scenarios.spread(), {"snr_rx_db": (-3, -3)}).draw(0)
    assert spread.noise_var == pytest.approx(ura.scenarios.spread(-3).noise_var)


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"snr": (0, 1)}, "did you mean 'snr_db'"),
        ({"snr_db": (1, 0)}, "lowest, highest"),
        ({"activity": (0.1, 1.5)}, "activity must"),
        ({"snr_db": (0, 1), "noise_var": (1, 2)}, "keep one"),
    ],
)
def test_a_wrong_range_is_refused_before_training(tmp_path, vary, message):
    with pytest.raises(ura.TorchuraError, match=message):
        train(shared(), tmp_path / "run", TrainingOptions(vary=vary))
    assert not (tmp_path / "run").exists()


def test_the_detector_is_told_each_steps_noise_and_keeps_its_own_afterwards(tmp_path):
    detector, told, true = shared(kind=ura.VAMP), [], []
    detector.register_forward_pre_hook(lambda module, _: told.extend([module.scenario.noise_var] * module.training))
    watch = AtStep(lambda _, slots: true.append(slots.draw.noise.abs().square().mean().item()))
    train(
        detector, tmp_path, TrainingOptions(**ONE_STEP | {"steps": 4}, vary={"noise_var": (1e-3, 1)}), callbacks=watch
    )
    assert told == pytest.approx(true, rel=0.15) and len(set(told)) == 4
    assert detector.scenario.noise_var == SCENARIO.noise_var


def test_a_list_trains_one_model_on_each_network_in_turn(tmp_path):
    def loss(estimate, slot):
        """Only the second network's slots count."""
        return (estimate.x - slot.x).abs().square().mean() * (slot.x.shape[-1] == WYNER.total_antennas)

    for steps in (1, 2):
        detector, options = shared(), TrainingOptions(**ONE_STEP | {"steps": steps})
        train(detector, tmp_path, options, scenario=[SCENARIO, WYNER], loss=loss, resume=False)
        assert detector.denoiser.shift_output.any() == (steps == 2)
    local = ura.AMP(SCENARIO, ura.GaussianCodebook(SCENARIO), 2, ura.NeuralDenoiser(SCENARIO))
    with pytest.raises(ura.TorchuraError, match=r"these do not: .*power_weight"):
        train(local, tmp_path, options, scenario=[SCENARIO, WYNER], resume=False)


def test_a_config_varies_any_key_of_several_scenarios(tmp_path):
    sizes, seen = [{"length": 32, "codewords": 16}, {"length": 24, "codewords": 8}], []
    config = {
        "scenario": [{"kind": "wyner", "snr_db": 0, **each} for each in sizes],
        "detector": {"iterations": 2, "denoiser": "shared"},
        "training": ONE_STEP | {"steps": 2, "vary": {"crosstalk": [0.1, 0.2]}},
        "evaluation": {"slots": 2, "decision": "map", "theory": False},
    }
    ura.Experiment(config).train(tmp_path, callbacks=AtStep(lambda _, slots: seen.append(slots.scenario)))
    assert [each.length for each in seen] == [32, 24]
    assert all(0.1 < each.gains[0, 1] < 0.2 for each in seen)
