"""Training from the received signal alone. Every estimate is held against the error that the true channels give."""

import math

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import TensorDataset

import torchura as ura
from tests.helpers import Gate, nmse_db, small
from tests.training.parts import ONE_STEP, SCENARIO, same_weights, shared
from torchura.training import TrainingOptions, train
from torchura.training.objectives.stein import estimated_error

pytestmark = pytest.mark.filterwarnings("ignore:.*diverged")
CODEBOOK = ura.GaussianCodebook(SCENARIO)


def recording(scenario, codebook, size, split="train"):
    return ura.SlotDataset(scenario, codebook, size, split=split).batch(range(size))


Y, X, ACTIVE = recording(SCENARIO, CODEBOOK, 20)


def unequal(scenario):
    return ura.DenseCodebook(3 * CODEBOOK.matrix * torch.linspace(0.5, 2, CODEBOOK.size))


@pytest.mark.filterwarnings("ignore:.*differ widely")
@pytest.mark.parametrize(
    ("kind", "changes", "codebook", "denoiser"),
    [
        (ura.AMP, {}, ura.GaussianCodebook, None),
        (ura.SeparatedAMP, {}, ura.GaussianCodebook, None),
        (ura.VAMP, {}, ura.FourierCodebook, None),
        (ura.AMP, {"real": True, "length": 128, "codewords": [120, 80]}, ura.GaussianCodebook, None),
        (ura.AMP, {}, unequal, None),
        (ura.AMP, {"delays": ura.Delays(paths=[0, 2], powers=[1, 0.5])}, ura.GaussianCodebook, None),
        (ura.AMP, {}, ura.GaussianCodebook, Gate),
    ],
    ids=["amp", "separated", "vamp", "real", "unequal energy", "taps", "own denoiser"],
)
@torch.no_grad()
def test_the_estimate_is_near_the_true_error(kind, changes, codebook, denoiser):
    """The bias falls as 1/L, with L counted in real numbers. Every case has 128 of those."""
    scenario = small(**changes)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        detector = kind(scenario, codebook(scenario), 4, denoiser and denoiser())
    y, x, _ = recording(scenario, detector.codebook, 256)
    error, energy = estimated_error(detector, y, estimate := detector(y))
    assert 10 * math.log10(error.sum() / energy.sum()) == pytest.approx(nmse_db(estimate.x, x), abs=0.5)


@pytest.mark.parametrize("kind", [ura.AMP, ura.EP])
def test_a_learnable_bayes_denoiser_finds_the_gains(tmp_path, kind):
    truth = small(gains=[[1.0, 0.2, 0.5], [0.1, 0.6, 1.0]])
    guess = truth.replace(gains=torch.full((2, 3), 0.5))
    detector = kind(guess, CODEBOOK, 4, ura.BernoulliGaussian(guess, learnable=True))
    options = TrainingOptions(steps=50, batch_size=32, learning_rate=0.15, validation_slots=2)
    train(detector, tmp_path, options, data=recording(truth, CODEBOOK, 512).y)
    assert (detector.denoiser.gains / truth.gains).log().abs().max() < math.log(1.25)


def test_every_form_of_the_recording_trains_alike(tmp_path):
    def trained(data):
        train(detector := shared(), tmp_path, TrainingOptions(**ONE_STEP), data=data, resume=False)
        return detector

    first = trained(Y)
    assert not same_weights(first, shared())
    for data in (Y.numpy(), (Y,), {"Y": Y}, list(Y), TensorDataset(Y)):
        assert same_weights(trained(data), first)


def test_tensorboard_shows_the_estimate_beside_the_truth(tmp_path):
    train(detector := shared(), tmp_path, TrainingOptions(steps=1), data=Y, validation_data=(Y, X, ACTIVE))
    runs = [EventAccumulator(str(tmp_path / "tensorboard" / name)).Reload() for name in ("trained", "untrained")]
    for events, decoder in zip(runs, (detector, detector.untrained()), strict=True):
        true, estimated = (events.Scalars(f"compare/{name}")[-1].value for name in ("nmse_db", "estimated_nmse_db"))
        assert true == pytest.approx(nmse_db(decoder(Y).x, X), abs=1e-3)
        assert estimated != true and estimated == pytest.approx(true, abs=1)


@pytest.mark.parametrize("labelled_test", [False, True])
def test_a_file_without_labels_gets_a_report_of_the_estimate(tmp_path, labelled_test):
    np.save(tmp_path / "y.npy", Y)
    np.savez(tmp_path / "test.npz", Y=Y[-2:], X=X[-2:])
    files = {"train": str(tmp_path / "y.npy")} | ({"test": str(tmp_path / "test.npz")} if labelled_test else {})
    config = {"model": shared(), "recorded": files, "training": {"steps": 1}}
    config["evaluation"] = {"decision": "map", "theory": False}
    report = ura.Experiment(config).train(tmp_path / "run", formats=())
    detector = ura.load(tmp_path / "run" / "model.pt")
    error, energy = estimated_error(detector, Y[-2:], detector(Y[-2:]))
    assert report.metrics["estimated_nmse"].empirical == pytest.approx(float(error.sum() / energy.sum()), rel=1e-3)
    assert "estimated_nmse" in report.untrained.metrics and "Stein's estimate" in " ".join(report.notes)
    assert ("nmse" in report.metrics) == labelled_test


@pytest.mark.parametrize(
    ("detector", "parts", "message"),
    [
        (lambda: ura.AMP(SCENARIO, ura.GaussianCodebook(SCENARIO, trainable=True)), {}, "codebook cannot be trained"),
        (lambda: shared(learn_scalars=True), {}, "only denoisers"),
        (shared, {"loss": lambda estimate, slot: estimate.llr.sum()}, "needs labels"),
        (shared, {"data": Y[0]}, r"\[slots, length, antennas\]"),
        (shared, {"data": Y.mT}, "swapped"),
        (shared, {"data": Y.real}, "imaginary part"),
        (shared, {"data": Y * math.nan}, "finite"),
    ],
)
def test_what_cannot_be_trained_is_refused_before_the_run(tmp_path, detector, parts, message):
    with pytest.raises(ura.TorchuraError, match=message):
        train(detector(), tmp_path / "run", **{"data": Y} | parts)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "recorded",
    [
        {"data": 1e-3 * Y},
        {"data": (1e3 * Y, 1e3 * X, ACTIVE), "validation_data": (Y, X, ACTIVE)},
    ],
    ids=["Y alone", "only the training slots"],
)
def test_a_recording_in_other_units_is_named_once_in_every_run(tmp_path, recorded):
    detector, options = shared(), TrainingOptions(**ONE_STEP, schedule="decoupled")
    for _ in range(2):
        with pytest.warns(ura.TorchuraWarning, match=r"power is \d\d dB") as caught:
            train(detector, tmp_path, options, resume=False, **recorded)
        assert sum("did not fit" in str(each.message) for each in caught) == 1
