import math
import multiprocessing

import lightning
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

import torchura as ura
from tests.helpers import assert_close, batch, nmse_db, small
from tests.training.parts import QUIET, SCENARIO, SHORT, gated
from torchura import training
from torchura.training import TrainingOptions


def sabotage(detector, step, effect):
    """Apply `effect` to the estimate of one training step."""
    calls = []

    def hook(module, inputs, estimate):
        calls.extend([None] * module.training)
        return effect(estimate) if module.training and len(calls) == step else None

    detector.register_forward_hook(hook)
    return detector


@pytest.mark.parametrize(
    ("kind", "denoiser", "options"),
    [
        (ura.AMP, lambda: ura.GaussianMixture(SCENARIO, 8), {"fit_samples": 500}),
        (ura.AMP, lambda: ura.NeuralDenoiser(SCENARIO), {"schedule": "layerwise", "every_layer": True}),
        (ura.VAMP, lambda: ura.GaussianMixture(SCENARIO, 8), {}),
        (ura.AMP, lambda: ura.SharedDenoiser(SCENARIO), {"schedule": "decoupled"}),
        (ura.EP, lambda: ura.NeuralDenoiser(SCENARIO), {"schedule": "decoupled", "end_to_end_share": 0.05}),
    ],
    ids=["mixture", "neural", "vamp", "decoupled", "ep"],
)
@pytest.mark.filterwarnings("ignore:.*diverged")
def test_training_beats_a_wrong_model(tmp_path, kind, denoiser, options):
    codebook = ura.GaussianCodebook(SCENARIO)
    detector = kind(SCENARIO, codebook, 4, denoiser())
    training.train(detector, tmp_path, TrainingOptions(steps=40, learning_rate=0.05, validation_slots=16, **options))
    y, x, _ = batch(SCENARIO, codebook, 128)
    assert nmse_db(detector(y).x, x) < nmse_db(kind(SCENARIO, codebook, 4)(y).x, x) - 0.5


def test_training_does_no_harm_when_the_model_is_right(tmp_path):
    changes = ["scenario.snr_db=-10", "scenario.length=256", "scenario.codewords=512", "detector.iterations=8"]
    experiment = ura.Experiment("wyner", changes, training=True)
    y, x, _ = batch(experiment.scenario, experiment.detector.codebook, 32)
    before = nmse_db(experiment.detector(y).x, x)
    training.train(experiment.detector, tmp_path, TrainingOptions(**experiment.config["training"] | {"steps": 25}))
    assert nmse_db(experiment.detector(y).x, x) < before + 0.05


@pytest.mark.parametrize(("stop", "workers"), [(2, 0), (5, 1), (7, 0)])
def test_an_interrupted_run_resumes_to_the_same_weights(tmp_path, stop, workers):
    def interrupt(estimate):
        raise KeyboardInterrupt

    options, whole, resumed = (TrainingOptions(**SHORT, schedule="layerwise", workers=workers), gated(0.2), gated(0.2))
    state = torch.get_rng_state()
    training.train(whole, tmp_path / "whole", options)
    assert torch.get_rng_state().equal(state)
    with pytest.raises(KeyboardInterrupt):
        training.train(sabotage(gated(0.2), stop, interrupt), tmp_path / "parts", options)
    for _ in range(2):  # the second time there is nothing left to do
        training.train(resumed, tmp_path / "parts", options)
        for ours, theirs in zip(resumed.parameters(), whole.parameters(), strict=True):
            assert ours.equal(theirs)
    assert not multiprocessing.active_children()
    assert not whole.codebook.matrix.equal(gated().codebook.matrix)
    assert_close(whole.codebook.matrix.norm(dim=0), torch.ones(100), rtol=1e-5)
    with pytest.raises(ura.TorchuraError, match="differs in learning_rate"):
        training.train(gated(), tmp_path / "parts", TrainingOptions(**SHORT, schedule="layerwise", learning_rate=1))


def test_a_loss_that_is_not_finite_keeps_the_last_checkpoint(tmp_path):
    detector = sabotage(gated(), 5, lambda estimate: estimate._replace(x=estimate.x * math.nan))
    with pytest.raises(ura.TorchuraError, match=r"not finite at step 5.*last good checkpoint"):
        training.train(detector, tmp_path, TrainingOptions(**SHORT))
    checkpoint = torch.load(tmp_path / "checkpoint.ckpt", weights_only=True)
    assert checkpoint["global_step"] == 3
    assert all(tensor.isfinite().all() for tensor in (*checkpoint["state_dict"].values(), *detector.parameters()))


def test_no_slot_is_used_twice_and_tensorboard_shows_both_detectors(tmp_path):
    detector, seen = gated(), {True: [], False: []}
    detector.codebook.register_forward_pre_hook(
        lambda module, inputs: (
            seen[module.training].extend(inputs[0].sum((1, 2)).tolist())
            if (inputs[0] == 0).float().mean() > 0.7
            else None
        )
    )
    training.train(detector, tmp_path, TrainingOptions(**SHORT, seed=1))
    test = batch(SCENARIO, gated().codebook, 14).x.sum((1, 2)).tolist()
    assert len({*seen[True], *seen[False], *test}) == 14 + 2 + 14

    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    for name in ("loss", "nmse_db", "md", "fa"):
        for which in ("trained", "untrained"):
            assert [event.step for event in events.Scalars(f"{name}/{which}")] == [0, 3, 6, 7]
    assert len(events.Tags()["images"]) == 2


@pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning")
def test_the_module_runs_in_a_users_own_trainer():
    detector = gated()
    module = training.DetectorModule(detector)
    loader = DataLoader(ura.SlotDataset(SCENARIO, gated().codebook, 4), 2)
    with pytest.warns(ura.TorchuraWarning, match="leaves out the transmitter"):
        lightning.Trainer(max_epochs=1, precision="64-true", **QUIET).fit(module, loader, loader)
    (result,) = lightning.Trainer(**QUIET).validate(module, loader, verbose=False)
    y, x, _ = batch(SCENARIO, gated().codebook, 4)
    assert detector.codebook.dtype == torch.complex128
    assert result["val_nmse_db"] == pytest.approx(nmse_db(detector(y.cdouble()).x, x), abs=1e-3)
    with pytest.raises(ura.TorchuraError, match="precision"):
        lightning.Trainer(precision="bf16-mixed", **QUIET).fit(module, loader)


def test_a_detector_without_parameters_is_refused(tmp_path):
    with pytest.raises(ura.TorchuraError, match="no parameters"):
        training.train(ura.AMP(SCENARIO, ura.GaussianCodebook(SCENARIO)), tmp_path)


def test_losses_have_their_stated_values():
    x, active = torch.ones(2, 3, 1, dtype=torch.complex64), torch.tensor([[True, False, False]] * 2)
    estimate = ura.Estimate(0.9 * x, torch.zeros(2, 3))
    assert training.channel_loss(estimate, x).item() == pytest.approx(math.log(0.01), abs=1e-5)
    assert training.detection_loss(estimate, active).item() == pytest.approx(1)
    assert training.channel_loss(estimate, 0 * x).isfinite()


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int64, torch.float32, torch.float64])
def test_labels_may_be_zero_and_one_of_any_dtype(dtype):
    estimate = ura.Estimate(torch.zeros(3, 1), torch.tensor([2.0, -1.0, 0.0]))
    missed, false = math.log2(1 + math.exp(-2)), (math.log2(1 + math.exp(-1)) + 1) / 2
    loss = training.detection_loss(estimate, torch.tensor([1, 0, 0]).to(dtype))
    assert loss.item() == pytest.approx((missed + false) / 2)
    with pytest.raises(ura.TorchuraError, match="0 and 1"):
        training.detection_loss(estimate, torch.tensor([1, -1, -1]))


@pytest.mark.parametrize("name", ["steps", "batch_size", "validation_slots", "fit_samples", "processes", "workers"])
def test_an_absurd_count_is_refused(name):
    with pytest.raises(ura.TorchuraError, match=f"{name} .* limit"):
        TrainingOptions(**{name: 10**8})


@pytest.mark.parametrize("schedule", ["end_to_end", "decoupled"])
def test_training_with_delays_sees_the_true_paths(tmp_path, schedule):
    scenario = small(delays=ura.Delays(paths=[0, 0.4], powers=[1, 0.5], latest=1.5), noise_var=0.005)
    detector, seen = ura.AMP(scenario, ura.GaussianCodebook(scenario), 2, ura.SharedDenoiser(scenario)), []

    def loss(estimate, slot):
        seen.extend([slot.y] * detector.training * estimate.x.requires_grad)
        return training.channel_loss(estimate, slot.x)

    options = TrainingOptions(steps=1, batch_size=2, validation_slots=1, schedule=schedule)
    training.train(detector, tmp_path, options, loss=loss)
    assert_close(seen[0], ura.SlotDataset(scenario, detector.codebook, 2, 0, split="train").batch([0, 1]).y, 1e-5, 1e-6)
    assert detector.denoiser.shift_output.any()


def test_torchmetrics_agree_with_evaluate():
    scenario = small(noise_var=0.3)
    detector = ura.AMP(scenario, ura.GaussianCodebook(scenario))
    slots = ura.SlotDataset(scenario, detector.codebook, 12)
    metrics = {
        "md": training.MissedDetectionRate(scenario),
        "fa": training.FalseAlarmRate(scenario),
        "nmse": training.NMSE(),
    }
    torch.nn.ModuleDict(metrics).to(torch.float32)
    for y, x, active in DataLoader(slots, 5):
        for name, metric in metrics.items():
            metric(detector(y), x if name == "nmse" else active)
    report = ura.evaluate(detector, slots, decision="map")
    for name, metric in metrics.items():
        assert metric.compute().dtype == torch.float64
        assert metric.compute().item() == pytest.approx(report.metrics[name].empirical, rel=1e-5)


def test_a_mixture_fitted_to_taps_finds_the_gains_of_all_taps_together(tmp_path):
    scenario = small(delays=ura.Delays(paths=[0, 2], powers=[1, 0.5]))
    detector = ura.AMP(scenario, ura.GaussianCodebook(scenario), 1, ura.GaussianMixture(scenario, 1))
    options = TrainingOptions(steps=1, batch_size=1, validation_slots=1, learning_rate=1e-9, fit_samples=2000)
    training.train(detector, tmp_path, options)
    assert_close(detector.denoiser.gains[:, 0], scenario.gains, rtol=0.05)


def test_a_fine_tuned_model_is_compared_with_classical_amp_on_the_new_network(tmp_path):
    old = small(channel=ura.Fading(correlation=0.8))
    denoiser = ura.BernoulliGaussian(old, learnable=True, full_covariance=True)
    ura.save(ura.AMP(old, ura.GaussianCodebook(old), 3, denoiser), tmp_path / "old.pt")
    sizes = {"activity": [0.05, 0.15], "codewords": [60, 40], "length": 64, "antennas": 2, "noise_var": 0.02}
    config = {
        "scenario": {"gains": [[0.1, 0.7, 0.4], [1, 0.3, 0]], "channel": {"correlation": 0.8}, **sizes},
        "evaluation": {"slots": 4, "decision": "map", "theory": False},
    }
    with pytest.warns(ura.TorchuraWarning, match="another network"):
        report = ura.Experiment(config | {"model": str(tmp_path / "old.pt"), "training": SHORT}).train(tmp_path / "run")
    fair = ura.Experiment(config | {"detector": {"iterations": 3, "denoiser": {"full_covariance": True}}}).evaluate()
    assert report.untrained.metrics["nmse"].empirical == pytest.approx(fair.metrics["nmse"].empirical, rel=1e-5)


def test_training_returns_its_last_validation_and_so_does_a_finished_run(tmp_path):
    scenario = ura.scenarios.wyner(10, length=32, codewords=16)
    options = TrainingOptions(steps=3, validate_every=2, validation_slots=8, learning_rate=0.1)
    first, second = (ura.AMP(scenario, ura.GaussianCodebook(scenario), 2, learn_scalars=True) for _ in range(2))
    metrics = training.train(first, tmp_path, options)
    assert metrics.keys() == {"val_loss", "val_nmse_db", "val_md", "val_fa", "val_equal_error"}
    checkpoint = (tmp_path / "checkpoint.ckpt").read_bytes()
    assert training.train(second, tmp_path, options) == pytest.approx(metrics)
    assert (tmp_path / "checkpoint.ckpt").read_bytes() == checkpoint
