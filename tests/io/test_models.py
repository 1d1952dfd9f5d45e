import sys

import numpy as np
import pytest
import torch

import torchura as ura
from tests.helpers import Gate, Plain, batch, perturbed, randn, small

SPREAD = ura.scenarios.spread(length=32, codewords=4)
BANK = small(channel=ura.ChannelBank(randn(2, 9, 6)))
DETECTORS = {
    "classical": lambda: ura.AMP(small(), ura.QPSKCodebook(small()), 3, tolerance=1e-3),
    "untied": lambda: ura.AMP(
        SPREAD,
        ura.GaussianCodebook(SPREAD, trainable=True),
        2,
        ura.GaussianMixture(SPREAD, 2),
        tied=False,
        learn_filter=True,
    ),
    "schedule": lambda: ura.AMP(small(), ura.GaussianCodebook(small()), 2, noise_schedule=np.ones((2, 3))),
    "double": lambda: ura.VAMP(
        small(), ura.FourierCodebook(small()), 2, ura.NeuralDenoiser(small()), learn_scalars=True
    ).double(),
    "full": lambda: ura.VAMP(
        BANK,
        ura.DenseCodebook(3 * randn(64, 100)),
        2,
        ura.BernoulliGaussian(BANK, learnable=True, full_covariance=True),
    ),
    "separated": lambda: ura.SeparatedAMP(small(real=True), ura.GaussianCodebook(small(real=True)), 2),
    "lmmse": lambda: ura.LinearMMSE(ura.CovarianceML(small(), ura.ZadoffChuCodebook(small()), 1), threshold=0.5),
    "custom": lambda: ura.AMP(small(), ura.GaussianCodebook(small()), denoiser=[Gate(3), Plain(small())]),
}


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize("name", DETECTORS)
def test_a_model_comes_back_whole(tmp_path, name):
    detector = perturbed(DETECTORS[name](), 0.02)
    ura.save(detector, tmp_path / "model.pt")
    assert torch.load(tmp_path / "model.pt", weights_only=True)["version"] == 1
    loaded = ura.load(tmp_path / "model.pt", allow=[Gate, "tests.helpers.Plain"])
    slots = [batch(each.scenario, each.codebook) for each in (detector, loaded)]
    assert slots[0].y.equal(slots[1].y)
    assert detector(slots[0].y).x.equal(loaded(slots[0].y).x)
    assert (repr(loaded), len(list(loaded.parameters()))) == (repr(detector), len(list(detector.parameters())))
    assert [path.name for path in tmp_path.iterdir()] == ["model.pt"]


def test_a_class_is_imported_only_if_allowed(tmp_path, monkeypatch):
    (tmp_path / "own_gate.py").write_text("from tests.helpers import Gate\nclass Own(Gate): pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    ura.save(ura.AMP(small(), ura.GaussianCodebook(small()), 2, __import__("own_gate").Own()), tmp_path / "model.pt")
    del sys.modules["own_gate"]
    with pytest.raises(ura.TorchuraError, match="--allow own_gate:Own"):
        ura.load(tmp_path / "model.pt")
    assert "own_gate" not in sys.modules
    assert type(ura.load(tmp_path / "model.pt", allow=["own_gate:Own"]).denoiser).__name__ == "Own"


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(content, path):
        path.write_bytes(b"half")
        raise OSError("disk full")

    (tmp_path / "model.pt").write_bytes(b"old")
    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="disk full"):
        ura.save(DETECTORS["classical"](), tmp_path / "model.pt")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_what_cannot_be_stored_is_named(tmp_path):
    detector = DETECTORS["custom"]()
    detector.denoiser[0].callback = lambda: None
    with pytest.raises(ura.TorchuraError, match="callback, a function"):
        ura.save(detector, tmp_path / "model.pt")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"weight": torch.ones(2)}, "not a torchura model"),
        ({"format": "torchura.model", "version": 2}, "newer"),
        ({"format": "torchura.model", "version": 1}, "damaged"),
    ],
)
def test_foreign_and_newer_files_are_refused(tmp_path, content, message):
    torch.save(content, tmp_path / "model.pt")
    with pytest.raises(ura.TorchuraError, match=message):
        ura.load(tmp_path / "model.pt")
