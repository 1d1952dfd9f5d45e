"""Detectors inside users' own models."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode

import torchura as ura
from tests.helpers import assert_close, batch, perturbed, small

SCENARIO = small()


def learned(kind, denoiser, codebook=ura.GaussianCodebook, **options):
    return lambda seed=0: perturbed(kind(SCENARIO, codebook(SCENARIO, seed), 2, denoiser(SCENARIO), **options), 0.02)


ITERATIVE = {
    "amp": learned(ura.AMP, ura.BernoulliGaussian),
    "filter": learned(ura.AMP, lambda s: ura.GaussianMixture(s, 2), learn_filter=True, learn_scalars=True),
    "full": learned(ura.AMP, lambda s: ura.BernoulliGaussian(s, full_covariance=True)),
    "vamp": learned(ura.VAMP, ura.NeuralDenoiser),
    "fourier": learned(ura.VAMP, ura.BernoulliGaussian, ura.FourierCodebook),
    "ep": learned(ura.EP, ura.BernoulliGaussian),
    "separated": learned(ura.SeparatedAMP, ura.BernoulliGaussian),
}
DETECTORS = ITERATIVE | {
    "covariance": lambda seed=0: ura.CovarianceML(SCENARIO, ura.GaussianCodebook(SCENARIO, seed), 1),
    "lmmse": lambda seed=0: ura.LinearMMSE(ITERATIVE["amp"](seed)),
}


def prepared(name):
    detector = DETECTORS[name]()
    y = batch(SCENARIO, detector.codebook).y
    return detector, y, detector(y)


def assert_same(estimate, expected, tolerance=0.0):
    assert_close(estimate.llr.cpu(), expected.llr, rtol=tolerance, atol=tolerance)
    assert_close(estimate.x.cpu(), expected.x, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", DETECTORS)
def test_copies_behave_alike(name):
    detector, y, expected = prepared(name)
    other = DETECTORS[name](seed=5)
    other.load_state_dict(detector.state_dict())
    for twin in (other, copy.deepcopy(detector), pickle.loads(pickle.dumps(detector))):
        assert_same(twin(y), expected)


@pytest.mark.parametrize("name", DETECTORS)
def test_precision_follows_the_signal(name):
    detector, y, expected = prepared(name)
    for cast in (lambda m: m, nn.Module.double, lambda m: m.to(torch.complex128), nn.Module.float):
        cast(nn.Sequential(detector))
        for dtype in (torch.complex64, torch.complex128):
            estimate = detector(y.to(dtype))
            assert (estimate.x.dtype, estimate.llr.dtype) == (dtype, dtype.to_real())
            assert_same(estimate, expected, 1e-3)


@pytest.mark.parametrize("name", DETECTORS)
def test_autocast_changes_nothing(name):
    detector, y, expected = prepared(name)
    with torch.autocast("cpu", torch.bfloat16):
        assert_same(detector(y), expected)


@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.SeparatedAMP, ura.EP])
def test_gradients_reach_the_signal_the_codebook_and_the_denoiser(kind):
    matrix = ura.GaussianCodebook(SCENARIO).matrix.clone().requires_grad_()
    front, denoiser = nn.Linear(6, 6, dtype=torch.complex64), ura.BernoulliGaussian(SCENARIO, learnable=True)
    front.weight.data, front.bias.data = (torch.eye(6, dtype=torch.complex64), torch.zeros(6, dtype=torch.complex64))
    model = nn.Sequential(front, kind(SCENARIO, ura.DenseCodebook(matrix), 3, denoiser))
    y, x, _ = batch(SCENARIO, model[1].codebook)
    for _ in range(2):
        (model(y).x - x).abs().square().sum().backward()
    for tensor in (matrix, *model.parameters()):
        assert tensor.grad.isfinite().all()
        assert tensor.grad.any()


@pytest.mark.parametrize("name", ITERATIVE)
def test_export_captures_the_whole_detector(name):
    detector, y, _ = prepared(name)
    exported = torch.export.export(detector, (y,)).module()
    assert_same(exported(y.flip(0)), detector(y.flip(0)), 1e-4)


@pytest.mark.parametrize("name", ["amp", "filter", "vamp"])
def test_compile_needs_no_graph_break(name):
    detector, y, expected = prepared(name)
    torch.compiler.reset()
    assert_same(torch.compile(detector, fullgraph=True, backend="aot_eager")(y), expected, 1e-4)


@pytest.mark.parametrize("name", ITERATIVE)
def test_no_value_is_read_off_the_device(name):
    """A meta tensor has no values, so any synchronisation with the host raises."""
    detector, y, _ = prepared(name)
    estimate = detector.to("meta")(y.to("meta"), history=True)
    assert {part.device.type for part in estimate[:6]} == {"meta"}


@pytest.mark.parametrize("name", ITERATIVE)
def test_no_tensor_is_left_on_another_device(name):
    """Fake tensors check that devices agree, which meta tensors alone do not."""
    detector, y, _ = prepared(name)
    detector, y = detector.to("meta"), y.to("meta")
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        assert detector(mode.from_tensor(y)).llr.device.type == "meta"


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", DETECTORS)
def test_cuda_agrees_with_the_cpu(name):
    detector, y, expected = prepared(name)
    assert_same(detector.cuda()(y.cuda()), expected, 1e-3)
    assert ura.evaluate(detector, ura.SlotDataset(SCENARIO, detector.codebook, 2), device="cuda").counts["slots"] == 2
