"""Files of every released format version must go on opening. Never regenerate them: add a folder for a new version."""

import shutil

import numpy as np
import pytest
import torch

import torchura as ura
from tests.helpers import DATA, Gate, assert_close
from tests.io import subclasses
from tests.stored_examples import ALLOWED, SIMULATED, V2, V3, V4
from torchura.io.models.arguments import BUILDERS
from torchura.training import TrainingOptions, train

V1 = DATA / "v1"
MODELS = [path for folder in (V1, V2, V3, V4) for path in sorted(folder.glob("model*.pt"))]


def stored_answer(path):
    if path.parent != V1:
        return dict(np.load(path.with_suffix(".npz")))
    outputs = np.load(V1 / "outputs.npz")
    return {name: outputs[f"{path.stem}.{name}"] for name in ("y", "llr")}


def test_every_file_of_format_1_is_tested_here():
    others = {"checkpoint.ckpt", "config.yaml", "detections.npz", "outputs.npz", "report.json"}
    assert {path.name for path in V1.iterdir() if path not in MODELS} == others


def test_every_kind_has_a_stored_model():
    paths = [*MODELS, V3 / "decoder.pt"]
    stored = {entry.get("kind") for path in paths for entry in torch.load(path, weights_only=True)["objects"]}
    assert BUILDERS.keys() - stored == set()


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize("path", MODELS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_models_give_the_same_answers(path):
    stored, detector = stored_answer(path), ura.load(path, allow=[Gate, *ALLOWED])
    assert_close(detector(torch.from_numpy(stored["y"])).llr, stored["llr"], rtol=1e-3, atol=1e-3)
    assert_close(ura.SlotDataset(detector.scenario, detector.codebook)[0].y, stored["y"], rtol=0, atol=1e-5)


def test_a_message_decoder_finds_the_same_messages():
    stored = np.load(V3 / "decoder.npz")
    assert ura.load(V3 / "decoder.pt")(stored["y"]).bits.tolist() == stored["bits"].tolist() != []


def test_a_simulated_data_set_is_read_back():
    experiment = ura.Experiment(SIMULATED[0], [*SIMULATED[1:], f"recorded.test={V3 / 'slots.npz'}"])
    for read, drawn in zip(experiment.recorded("test"), experiment.slots.batch(range(2)), strict=True):
        assert_close(read, drawn, rtol=0, atol=1e-6)


@pytest.mark.filterwarnings("ignore::torchura.TorchuraWarning")
@pytest.mark.parametrize(
    "path", sorted(DATA.glob("v*_subclasses/*.pt")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_models_that_hold_subclasses_give_the_same_answers(path, tmp_path):
    answers = np.load(path.with_name("answers.npz"))
    y, x, llr = (answers[f"{path.stem}.{name}"] for name in ("y", "x", "llr"))
    loaded = ura.load(path, allow=subclasses.ALLOWED)
    ura.save(loaded, tmp_path / "again.pt")
    for detector in (loaded, ura.load(tmp_path / "again.pt", allow=subclasses.ALLOWED)):
        with torch.no_grad():
            estimate = detector(torch.from_numpy(y))
        assert_close(estimate.llr, llr, rtol=1e-3, atol=1e-3)
        assert_close(estimate.x, x, rtol=1e-3, atol=1e-3)


def test_the_config_gives_its_report_again():
    stored = ura.Report.load(V1 / "report.json")
    assert "Missed detection" in str(stored)
    assert stored.figures().keys() == {"mse", "tradeoff", "network"}
    for source in (V1 / "config.yaml", stored.config):
        report = ura.Experiment(source).evaluate(theory=False)
        assert {name: report.counts[name] for name in stored.counts} == stored.counts
        assert report.metrics["mse"].empirical == pytest.approx(stored.metrics["mse"].empirical, rel=1e-3)


def test_the_checkpoint_holds_the_stored_models_weights(tmp_path):
    """It is of a finished run. The tests of training resume one that was interrupted."""
    experiment = ura.Experiment(V1 / "config.yaml")
    shutil.copy(V1 / "checkpoint.ckpt", tmp_path)
    train(experiment.detector, tmp_path, TrainingOptions(**experiment.config["training"]))
    for ours, stored in zip(experiment.detector.parameters(), ura.load(V1 / "model.pt").parameters(), strict=True):
        assert ours.equal(stored)


@pytest.mark.filterwarnings("default:.*did not fit")
@pytest.mark.parametrize(
    ("model", "scale"),
    [(V1 / "model.pt", 1), (V2 / "model_matched.pt", 1), (V3 / "model_shared.pt", 100)],
    ids=["v1", "v2", "v3"],
)
def test_detections_are_written_as_they_were(cli, model, scale):
    np.save("y.npy", scale * stored_answer(model)["y"])
    assert cli("detect", model, "--input", "y.npy", "--out", "run").status == 0
    ours, stored = np.load("run/detections.npz"), np.load(model.with_name("detections.npz"))
    assert set(ours) == set(stored)
    for name, values in stored.items():
        assert (ours[name].shape, ours[name].dtype) == (values.shape, values.dtype)
        if values.dtype.kind in "fc":
            assert_close(ours[name], values, rtol=1e-3, atol=1e-3)
        else:
            assert np.array_equal(ours[name], values)
