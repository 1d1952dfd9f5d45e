"""Files of every released format version must go on opening. Never regenerate them: add a folder for a new version."""

import numpy as np
import pytest

import torchura as ura
from tests.helpers import DATA, Gate, assert_close

V1 = DATA / "v1"


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize("path", sorted(V1.glob("model*.pt")), ids=lambda path: path.stem)
def test_models_give_the_same_answers(path):
    outputs, detector = np.load(V1 / "outputs.npz"), ura.load(path, allow=[Gate])
    y = outputs[f"{path.stem}.y"]
    assert_close(detector(y).llr, outputs[f"{path.stem}.llr"], rtol=1e-3, atol=1e-3)
    assert_close(ura.SlotDataset(detector.scenario, detector.codebook)[0].y, y, rtol=0, atol=1e-5)


def test_the_config_gives_its_report_again():
    stored = ura.Report.load(V1 / "report.json")
    assert "Missed detection" in str(stored)
    assert stored.figures().keys() == {"mse", "tradeoff", "network"}
    for source in (V1 / "config.yaml", stored.config):
        report = ura.Experiment(source).evaluate()
        assert report.counts == stored.counts
        assert report.metrics["mse"].empirical == pytest.approx(stored.metrics["mse"].empirical, rel=1e-3)


def test_detections_keep_their_layout(cli):
    np.save("y.npy", np.load(V1 / "outputs.npz")["model.y"])
    assert cli("detect", V1 / "model.pt", "--input", "y.npy", "--out", "run").status == 0
    ours = np.load("run/detections.npz")
    for name, stored in np.load(V1 / "detections.npz").items():
        assert (ours[name].shape, ours[name].dtype) == (stored.shape, stored.dtype)
