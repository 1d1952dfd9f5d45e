"""An exported file gives the detector's answers without torchura, and says when it cannot."""

import importlib.util
import json
import subprocess
import sys

import numpy as np
import onnx
import pytest
import torch
from torch import nn

import torchura as ura
from tests.detectors import impairments
from tests.helpers import assert_close, batch, perturbed, randn, small
from torchura._core.real_arithmetic import InRealArithmetic, has_complex_arithmetic
from torchura.detectors.layers.state import Iterate
from torchura.detectors.safeguards.answer import Answer
from torchura.detectors.safeguards.record import Record
from torchura.exporting.formats import quiet_exporters

SCENARIO = small(length=32, codewords=[24, 16], gains=[[1], [0.5]])
TAPS = SCENARIO.replace(delays=ura.Delays([0, 2]))
CODEBOOK = ura.GaussianCodebook(SCENARIO)

RUN_ONNX = """
import numpy as np, onnxruntime, sys
x, llr, active = onnxruntime.InferenceSession("model.onnx").run(["x", "llr", "active"], {"y": np.load("y.npy")})
assert "torch" not in sys.modules
np.savez("answer.npz", x=x, llr=llr, active=active)
"""
RUN_ARCHIVE = """
import numpy as np, torch, sys
sys.modules["torchura"] = None
x, llr, active = torch.export.load("model.pt2").module()(torch.from_numpy(np.load("y.npy")))
np.savez("answer.npz", x=x, llr=llr, active=active)
"""


class Soft(nn.Module):
    """A user's denoiser, in complex arithmetic and without its Jacobian."""

    def forward(self, r, noise_var):
        deviation = noise_var[..., None, :].sqrt()
        return ura.Denoised(r.sgn() * (r.abs() - deviation).relu(), (r / deviation).abs().sum(-1) - 4)


def learned():
    codebook, denoiser = ura.GaussianCodebook(TAPS, trainable=True), ura.SharedDenoiser(TAPS)
    layers = [
        ura.AMPLayer(TAPS, codebook, denoiser, learn_scalars=True, learn_filter=True),
        ura.VAMPLayer(TAPS, codebook),
    ]
    return perturbed(ura.Unfolded(TAPS, codebook, layers), 0.02)


@pytest.mark.filterwarnings("ignore:.*half or more")
@pytest.mark.parametrize(
    ("build", "name", "script"),
    [
        (learned, "model.onnx", RUN_ONNX),
        (lambda: ura.AMP(SCENARIO, CODEBOOK, 2, Soft(), damping=0.1), "model.onnx", RUN_ONNX),
        (lambda: ura.EP(SCENARIO, CODEBOOK, 1, damping=0.3), "model.pt2", RUN_ARCHIVE),
    ],
    ids=["learned", "own denoiser", "ep"],
)
def test_the_file_gives_the_detectors_answers_without_torchura(build, name, script, tmp_path):
    detector, threshold = build(), torch.tensor([1.0, 5.0])
    weights = [each.clone() for each in detector.parameters()]
    report = ura.export(detector, tmp_path / name, threshold=threshold, slots=1, quiet=True)
    assert (report.has_gap, report.file.changed) == (False, 0)
    assert all(each.requires_grad and each.equal(old) for each, old in zip(detector.parameters(), weights, strict=True))

    y = impairments.dead_antennas(detector.scenario, batch(detector.scenario, detector.codebook, 7).y.detach())[1]
    np.save(tmp_path / "y.npy", torch.view_as_real(y))
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    answer, expected = np.load(tmp_path / "answer.npz"), detector(y)
    assert_close(answer["x"], torch.view_as_real(expected.x), rtol=1e-3, atol=1e-4)
    assert_close(answer["llr"], expected.llr, rtol=1e-3, atol=1e-3)
    assert np.array_equal(answer["active"], expected.active(detector.scenario, threshold))


def test_the_command_writes_the_codebook_once_with_its_metadata_and_replaces_no_file(cli):
    sizes = ["scenario.length=128", "scenario.codewords=256", "detector.iterations=2", "detector.damping=0"]
    outcome = cli("export", "wyner", *sizes, "--out", "amp.onnx", "--slots", 2)
    assert outcome.status == 0
    assert "Detector" in outcome.out and "differs in 0 decisions" in outcome.out
    model = onnx.load("amp.onnx")
    assert model.ByteSize() < 1.2 * 128 * 512 * 8
    metadata = json.loads({each.key: each.value for each in model.metadata_props}["torchura"])
    assert (metadata["version"], metadata["inputs"]) == (1, {"y": ["slots", 128, 4, 2]})
    assert metadata["thresholds"] == pytest.approx([np.log(9), np.log(4)])
    assert "--overwrite" in cli("export", "wyner", *sizes, "--out", "amp.onnx").err


@pytest.mark.filterwarnings("ignore:.*(diverged|did not fit)")
def test_where_the_safeguards_mattered_it_names_what_closes_the_gap(tmp_path, capsys):
    scenario = ura.scenarios.wyner(10, length=32, codewords=48)
    codebook = ura.GaussianCodebook(scenario)
    with pytest.warns(ura.TorchuraWarning, match=r"safeguards decoded.*damping=0\.\d+ and iterations=\d+"):
        report = ura.export(ura.AMP(scenario, codebook, 6), tmp_path / "amp.pt2", slots=64)
    assert "NMSE" in capsys.readouterr().out
    y, x, _ = batch(scenario, codebook, 64)
    error = (ura.AMP(scenario, codebook, **report.remedy)(y).x - x).norm() / x.norm()
    assert 20 * error.log10() < report.detector.nmse_db + 0.5 < report.file.nmse_db


@pytest.mark.filterwarnings("ignore:.*(diverged|did not fit)")
def test_on_recorded_slots_that_no_damping_mends_it_says_so(tmp_path):
    scenario = ura.scenarios.wyner(10, length=64, codewords=32, activity=0.03, antennas=4)
    codebook = ura.GaussianCodebook(scenario)
    y = impairments.jammed(scenario, batch(scenario, codebook, 4).y)[1]
    with pytest.warns(ura.TorchuraWarning, match="No damping and depth were found"):
        report = ura.export(ura.AMP(scenario, codebook, 5), tmp_path / "amp.pt2", slots=y, quiet=True)
    assert report.detector.nmse_db is None


@pytest.mark.parametrize("exporting", [False, True])
def test_a_file_keeps_the_same_best_iterate_as_the_detector(exporting, monkeypatch):
    monkeypatch.setattr(torch.compiler, "is_exporting", lambda: exporting)
    levels = randn(20, 200, dtype=torch.float64).mul(3).round().exp()  # with many ties
    x = levels.masked_fill(randn(20, 200, dtype=torch.float64, seed=1) > 1, torch.inf)
    llr = levels.masked_fill(randn(20, 200, dtype=torch.float64, seed=2) > 1, torch.nan)
    record = Record(20, 1, history=False, truth=None, best=True)
    for t in range(20):
        iterate = Iterate(x[t].view(-1, 1, 1, 1), llr[t, :, None])
        record.add(Answer(iterate, levels[t].view(-1, 1, 1, 1), t + 1), None)
    usable = levels.masked_fill(x.isinf() | llr.isnan(), torch.inf).numpy()
    assert record.best().number.tolist() == (20 - usable[::-1].argmin(0)).tolist()


def test_pytorchs_own_converter_takes_an_fft_and_a_derived_jacobian():
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = ura.AMPLayer(SCENARIO, ura.FourierCodebook(SCENARIO), Soft())

        def forward(self, parts):
            y = torch.view_as_complex(parts)
            return self.layer(y, self.layer(y)).llr

    model = Model().eval()
    parts = torch.view_as_real(batch(SCENARIO, model.layer.codebook, 2).y)
    with quiet_exporters():
        program = torch.onnx.export(model, (parts,), verbose=False, optimize=False)
    assert_close(program(parts)[0], model(parts), rtol=1e-3, atol=1e-3)


class Branching(Soft):
    def forward(self, r, noise_var):
        mean, llr, _ = super().forward(r, noise_var)
        return ura.Denoised(mean if llr.max() > 0 else 0 * mean, llr)


@pytest.mark.filterwarnings("ignore:.*mixes")
@pytest.mark.parametrize(
    ("source", "name", "message"),
    [
        (lambda: ura.EP(SCENARIO, CODEBOOK, 1), "ep.onnx", r"EPLayer in EP needs a Cholesky factor.*\.pt2"),
        (lambda: ura.AMP(SCENARIO, CODEBOOK, 1, Branching()), "own.pt2", "Branching cannot be exported.*torch.where"),
        (lambda: ura.AMP(SCENARIO, CODEBOOK, 1), "amp.pt", r"\.onnx or \.pt2"),
        (lambda: ura.AMPLayer(SCENARIO, CODEBOOK), "layer.pt2", "takes a Detector"),
    ],
)
def test_what_cannot_be_exported_is_named_and_leaves_no_file(source, name, message, tmp_path, capsys):
    with pytest.raises(ura.TorchuraError, match=message):
        ura.export(source(), tmp_path / name)
    assert list(tmp_path.iterdir()) == []
    assert capsys.readouterr().err == ""


def test_a_folder_and_overrides_that_would_be_lost_are_refused(tmp_path):
    (tmp_path / "folder.pt2").mkdir()
    with pytest.raises(ura.TorchuraError, match="is a folder"):
        ura.export("wyner", tmp_path / "folder.pt2")
    with pytest.raises(ura.TorchuraError, match="give the overrides to it"):
        ura.export(ura.Experiment("wyner"), tmp_path / "amp.pt2", overrides=["detector.iterations=2"])


class OtherWhenTraced(nn.Module):
    def forward(self, y, state):
        return state.replace(x=state.x * (1 if torch.compiler.is_compiling() else 0.5))


def test_a_file_that_is_not_the_detector_is_reported_even_if_it_does_better(tmp_path):
    network = ura.Unfolded(SCENARIO, CODEBOOK, [ura.AMPLayer(SCENARIO, CODEBOOK), OtherWhenTraced()])
    with pytest.warns(ura.TorchuraWarning, match="differs from the detector"):
        report = ura.export(network, tmp_path / "network.pt2", slots=np.int64(4), quiet=True)
    assert report.file.nmse_db < report.detector.nmse_db


def test_without_the_extra_it_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ura.TorchuraError, match=r"torchura\[export\]"):
        ura.export(ura.AMP(SCENARIO, CODEBOOK), tmp_path / "amp.onnx")


def test_real_arithmetic_equals_complex_arithmetic():
    class Everything(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("weight", randn(3, 3))

        def forward(self, parts):
            z = torch.view_as_complex(parts)
            results = [
                nn.functional.linear(z, self.weight, self.weight[0]),
                (1 + 2j) * z.conj() / z.flip(-1) - 1j,
                z.real / (2 - 1j) + z**3 + z.sqrt() + z.log().exp() + 1 / z,
                torch.where(z.abs() > 1, z.sgn(), 0) + torch.polar(z.imag.abs(), z.angle()),
                torch.cat([z[:, :1].sum(0, keepdim=True).expand(2, -1), z.imag[:, 1:]], -1),
                z.mH.mH * torch.linalg.vector_norm(z, dim=-1, keepdim=True),
                torch.where(torch.ones_like(z, dtype=torch.bool), z, 0),
                z * (z.abs() > torch.ones_like(z, dtype=torch.float64)),
                z.view(torch.float64).relu().view(torch.complex128),
                (-z.abs() + 0j).sqrt(),
            ]
            return tuple(torch.view_as_real(each.resolve_conj()) for each in results)

    parts = randn(2, 3, 2, dtype=torch.float64, seed=1)
    rewritten = InRealArithmetic(torch.export.export(Everything(), (parts,)).run_decompositions())
    assert not has_complex_arithmetic(torch.export.export(rewritten, (parts,)))
    for ours, expected in zip(rewritten(parts), Everything()(parts), strict=True):
        assert_close(ours, expected, rtol=1e-10, atol=1e-12)
