import sys

import numpy as np
import pytest
import torch

import torchura as ura
from tests.helpers import Gate, Plain, batch, perturbed, randn, small
from tests.io import own_classes as own
from tests.io.own_classes import Hoarder, ScaledAMP, Signs, Steady
from torchura.io.kinds import FAMILIES

PARTS = {"detector": "detector", "codebook": "codebook", "denoiser": "detector.denoiser", "channel": "scenario.channel"}
NEEDS = {
    "unfolded": {"layers": ["amp", "vamp"]},
    "dense": {"matrix": randn(139, 160) / 139**0.5},
    "bank": {"vectors": randn(9, 4)},
    "lmmse": {"detector": "amp"},
    "covariance": {"iterations": 1},
    "prach": {"shift": 2},
}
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
    "frozen codebook": lambda: ura.VAMP(small(), learned_codebook().requires_grad_(False), 2),
    "frozen afterwards": lambda: ura.VAMP(small(), learned_codebook(), 2).requires_grad_(False),
    "matrix with gradients": lambda: ura.VAMP(small(), ura.DenseCodebook(randn(64, 100).requires_grad_() / 8), 2),
    "real codebook": lambda: ura.AMP(small(), ura.GaussianCodebook(small(real=True)), 2),
    "own detector": lambda: Hoarder(small(), ura.GaussianCodebook(small())),
    "own subclass": lambda: ScaledAMP(small(), learned_codebook(), 2, gain=0.9, learn_filter=True),
    "own codebook and channel": lambda: ura.VAMP(small(channel=Steady(level=0.8)), Signs(small()), 2),
}
ALLOWED = [
    Gate,
    "tests.helpers.Plain",
    Hoarder,
    ScaledAMP,
    Signs,
    Steady,
    own.Settings,
    own.Range,
    own.Mode,
    own.squash,
]


def learned_codebook():
    return perturbed(ura.GaussianCodebook(small(), trainable=True), 0.05)


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize("name", DETECTORS)
def test_a_model_comes_back_whole(tmp_path, name):
    detector = perturbed(DETECTORS[name](), 0.02).eval()
    ura.save(detector, tmp_path / "model.pt")
    assert torch.load(tmp_path / "model.pt", weights_only=True)["version"] == 4
    loaded = ura.load(tmp_path / "model.pt", allow=ALLOWED)
    slots = [batch(each.scenario, each.codebook) for each in (detector, loaded)]
    assert slots[0].y.equal(slots[1].y)
    # That matrix comes back without its graph, so with gradients on, the two would take different kernels.
    with torch.set_grad_enabled(name != "matrix with gradients"):
        assert detector(slots[0].y).x.equal(loaded(slots[0].y).x)
    assert (repr(loaded), len(list(loaded.parameters()))) == (repr(detector), len(list(detector.parameters())))
    assert [each.requires_grad for each in loaded.parameters()] == [
        each.requires_grad for each in detector.parameters()
    ]
    assert [path.name for path in tmp_path.iterdir()] == ["model.pt"]


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize(("family", "kind"), [(family, kind) for family in PARTS for kind in FAMILIES[family].kinds])
def test_every_kind_and_a_subclass_of_it_come_back(tmp_path, family, kind):
    config = {"scenario": {"kind": "wyner", "length": 139, "codewords": 80, "snr_db": 0}}
    built = ura.Experiment(config).variant({PARTS[family]: {"kind": kind} | NEEDS.get(kind, {})}).detector
    y = batch(built.scenario, built.codebook, 1).y
    part = {"detector": built, "codebook": built.codebook, "channel": built.scenario.channel}.get(family)
    part = built.denoiser if part is None else part
    for cls in (type(part), type("Mine", (type(part),), {})):
        part.__class__ = cls
        ura.save(built, tmp_path / "model.pt")
        loaded = ura.load(tmp_path / "model.pt", allow=cls)
        assert batch(loaded.scenario, loaded.codebook, 1).y.equal(y)
        assert loaded(y).llr.equal(built(y).llr)


def test_attributes_keep_their_types(tmp_path):
    ura.save(DETECTORS["own detector"](), tmp_path / "model.pt")
    loaded = ura.load(tmp_path / "model.pt", allow=ALLOWED)
    assert loaded.settings == own.Settings(own.Range(0.5, torch.tensor(2.0)), own.Mode.SOFT)
    assert (type(loaded.settings.range), loaded.home.parts) == (own.Range, ("a", "b"))
    with pytest.raises(ura.TorchuraError, match=r"--allow .*own_classes:squash"):
        ura.load(tmp_path / "model.pt", allow=ALLOWED[:-1])


@pytest.mark.parametrize(
    "path", ["os:getcwd", "torch:load", "torch.nn:init", "torchura.system.codebooks.dense:np.load"]
)
def test_a_file_cannot_name_other_functions(tmp_path, path):
    torch.save({"format": "torchura.model", "version": 2, "objects": [{"reference": path}]}, tmp_path / "model.pt")
    with pytest.raises(ura.TorchuraError, match="if you trust it"):
        ura.load(tmp_path / "model.pt")


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    detector = DETECTORS["classical"]()
    detector.extra = torch.nn.Linear(1, 1)
    with pytest.raises(ura.TorchuraError, match=r"extra\.weight.*subclass it"):
        ura.save(detector, tmp_path / "model.pt")
    assert not list(tmp_path.iterdir())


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
        ({"format": "torchura.model", "version": 99}, "newer"),
        ({"format": "torchura.model", "version": 1}, "damaged"),
    ],
)
def test_foreign_and_newer_files_are_refused(tmp_path, content, message):
    torch.save(content, tmp_path / "model.pt")
    with pytest.raises(ura.TorchuraError, match=message):
        ura.load(tmp_path / "model.pt")
