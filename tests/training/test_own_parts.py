"""The user's data, loss, optimiser, callbacks, loggers, detector and Trainer."""

import runpy
import sys

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchura as ura
from tests.helpers import ROOT, assert_close, batch, nmse_db
from tests.training.parts import ONE_STEP, QUIET, SCENARIO, SHORT, AtStep, shared
from torchura.training import DetectorModule, SlotDataModule, TrainingOptions, channel_loss, detection_loss, train

Y, X, ACTIVE = batch(SCENARIO, ura.GaussianCodebook(SCENARIO), 20)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning")


def test_each_pass_takes_every_recorded_slot_but_those_held_out(tmp_path):
    seen = []
    watch = AtStep(lambda _, slots: seen.extend(int((y == Y).all(-1).all(-1).nonzero()) for y in slots.y))
    options = TrainingOptions(steps=6, batch_size=6)
    train(shared(), tmp_path, options, data=(Y.numpy(), X.numpy(), ACTIVE.numpy().astype(float)), callbacks=watch)
    assert sorted(seen[:18]) == sorted(seen[18:]) == list(range(18))
    assert seen[:18] != seen[18:]


def test_labels_alone_train_the_llr_and_reach_tensorboard(tmp_path):
    detector = shared()
    before = detection_loss(detector(Y), ACTIVE)
    train(detector, tmp_path, TrainingOptions(steps=10), data=(Y, ACTIVE), validation_data=(Y[:4], ACTIVE[:4]))
    assert detection_loss(detector(Y), ACTIVE) < before
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert "nmse_db/trained" not in events.Tags()["scalars"]
    expected = detection_loss(detector(Y[:4]), ACTIVE[:4]).item()
    assert events.Scalars("loss/trained")[-1].value == pytest.approx(expected, rel=1e-4)
    for changes in ({"schedule": "decoupled"}, {"detection_weight": 0}):
        with pytest.raises(ura.TorchuraError, match="true channels"):
            train(shared(), tmp_path, TrainingOptions(**changes), data=(Y, ACTIVE), resume=False)


def test_one_step_of_sgd_follows_the_users_loss(tmp_path):
    def loss(estimate, slot):
        return (estimate.x - slot.x).abs().square().mean()

    detector, expected = shared(learn_scalars=True), shared(learn_scalars=True)
    slot = ura.SlotDataset(SCENARIO, detector.codebook, 2, seed=0, split="train").batch([0, 1])
    gradients = torch.autograd.grad(loss(expected(slot.y), slot), list(expected.parameters()), materialize_grads=True)
    train(detector, tmp_path, TrainingOptions(**ONE_STEP), loss=loss, optimizer=lambda each: torch.optim.SGD(each, 3))
    for after, before, gradient in zip(detector.parameters(), expected.parameters(), gradients, strict=True):
        assert_close(after, before - 3 * gradient, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"loss": lambda estimate, slot: estimate.llr}, "one real number"),
        ({"loss": lambda estimate, slot: estimate.llr.detach().sum()}, "does not depend"),
        ({"optimizer": lambda parameters: "adam"}, "must return a torch optimiser"),
        ({"callbacks": [print]}, "Callback"),
        ({"data": (Y, ACTIVE), "scenario": [SCENARIO, SCENARIO]}, "cannot be varied"),
    ],
)
def test_a_wrong_part_is_named(tmp_path, parts, message):
    with pytest.raises(ura.TorchuraError, match=message):
        train(shared(), tmp_path, TrainingOptions(**ONE_STEP), **parts)


def test_callbacks_keep_their_state_and_loggers_log(tmp_path):
    stopper, logger = EarlyStopping("val_loss", min_delta=100, patience=1), CSVLogger(tmp_path, "csv", version="")
    train(shared(), tmp_path, TrainingOptions(**SHORT | {"steps": 30}), callbacks=[stopper], loggers=[logger])
    checkpoint = torch.load(tmp_path / "checkpoint.ckpt", weights_only=True)
    assert checkpoint["global_step"] == 6
    assert checkpoint["callbacks"][stopper.state_key]["wait_count"] == 1
    assert "val_nmse_db" in (tmp_path / "csv" / "metrics.csv").read_text()


class MatchedFilter(ura.Detector):
    def __init__(self, scenario, codebook):
        super().__init__(scenario, codebook)
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, y):
        x = self.scale * self.codebook.adjoint(y)
        return ura.Estimate(x, x.abs().square().sum(-1) - 2)


def test_a_detector_without_layers_reaches_its_least_squares_scale(tmp_path):
    detector = MatchedFilter(SCENARIO, ura.GaussianCodebook(SCENARIO))
    options = TrainingOptions(steps=30, batch_size=20, detection_weight=0, schedule="layerwise")
    data = {"data": (Y, X, ACTIVE), "validation_data": (Y[:1], X[:1], ACTIVE[:1])}
    train(detector, tmp_path, options, optimizer=lambda weights: torch.optim.SGD(weights, 0.1), **data)
    r = detector.codebook.adjoint(Y)
    assert detector.scale.item() == pytest.approx(float((r.conj() * X).real.sum() / r.abs().square().sum()), rel=1e-3)
    with pytest.raises(ura.TorchuraError, match="only denoisers"):
        train(detector, tmp_path, TrainingOptions(schedule="decoupled"))


class Once(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(y := x.sigmoid())
        return y

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context, slope):
        (y,) = context.saved_tensors
        return slope * y * (1 - y)


class OnceDifferentiable(nn.Module):
    def __init__(self):
        super().__init__()
        self.level = nn.Parameter(torch.tensor(12.0))

    def forward(self, r, noise_var):
        llr = ((r * r.conj()).real / noise_var[..., None, :]).sum(-1) - self.level
        return ura.Denoised(Once.apply(llr)[..., None] * r, llr)


def test_a_denoiser_without_a_second_derivative_is_told_an_option_that_works(tmp_path):
    detector = ura.AMP(SCENARIO, ura.GaussianCodebook(SCENARIO), 2, OnceDifferentiable())
    with pytest.raises(ura.TorchuraError, match=r"OnceDifferentiable cannot be differentiated twice.*decoupled"):
        train(detector, tmp_path, TrainingOptions(**ONE_STEP))
    train(detector, tmp_path, TrainingOptions(**ONE_STEP, schedule="decoupled"))
    assert detector.denoiser.level != 12


@pytest.mark.parametrize("limit", [{"max_steps": 12}, {"max_epochs": 4}])
def test_a_users_trainer_accumulates_fresh_slots_over_a_whole_schedule(limit):
    detector, options, seen, rates = shared(), TrainingOptions(**SHORT | {"steps": 5}), [], {}

    def watch(trainer, slots):
        seen.extend(slots.noise.sum((1, 2)).tolist())
        rates[trainer.global_step] = trainer.optimizers[0].param_groups[0]["lr"]

    trainer = lightning.Trainer(**limit, accumulate_grad_batches=2, callbacks=[AtStep(watch)], **QUIET)
    trainer.fit(DetectorModule(detector, options), datamodule=SlotDataModule(SCENARIO, detector.codebook, options))
    assert len(set(seen)) == len(seen) == 12 * 2 * 2
    cosine = options.learning_rate * (1 + torch.cos(torch.pi * torch.arange(12) / 12)) / 2
    assert_close(list(rates.values()), cosine, rtol=1e-4)


def test_the_final_report_works_with_own_parts(tmp_path):
    config = {
        "scenario": {"kind": "wyner", "length": 32, "codewords": 24, "snr_db": -3},
        "detector": {"iterations": 2, "denoiser": "shared"},
        "training": ONE_STEP,
        "evaluation": {"slots": 4, "decision": "map", "theory": False},
    }
    experiment = ura.Experiment(config)
    report = experiment.train(tmp_path, loss=lambda estimate, slot: channel_loss(estimate, slot.x))
    y, x, _ = experiment.slots.batch(range(4))
    classical = ura.AMP(experiment.scenario, experiment.detector.codebook, 2)
    for measured, detector in ((report, ura.load(tmp_path / "model.pt")), (report.untrained, classical)):
        assert measured.metrics["nmse"].empirical == pytest.approx(10 ** (nmse_db(detector(y).x, x) / 10), rel=1e-4)


def test_the_lista_recipe_learns_and_sweeps(tmp_path, monkeypatch, capsys):
    recipe = ROOT / "train" / "lista.py"
    assert len(recipe.read_text().splitlines()) < 60
    monkeypatch.setattr(sys, "argv", ["lista", "--out", str(tmp_path), "--steps", "20"])
    lista = runpy.run_path(str(recipe), run_name="__main__")["LISTA"]
    trained = ura.load(tmp_path / "model.pt", allow=[lista])
    y, x, _ = batch(trained.scenario, trained.codebook, 32)
    assert nmse_db(trained(y).x, x) < nmse_db(lista(trained.scenario, trained.codebook)(y).x, x) - 1
    assert {"LISTA", "AMP"} <= set(capsys.readouterr().out.split())
