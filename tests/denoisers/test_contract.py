"""What every denoiser must do."""

import pytest
import torch
from torch import nn

import torchura as ura
from tests.helpers import Gate, Plain, assert_close, perturbed, randn, small
from torchura._core.blocks import diagonal_blocks
from torchura.denoisers.calling import denoise
from torchura.denoisers.contract import traits_of
from torchura.denoisers.noise import Noise

DENOISERS = {
    "bayes": ura.BernoulliGaussian,
    "learnable": lambda s: ura.BernoulliGaussian(s, learnable=True),
    "full": lambda s: ura.BernoulliGaussian(s, learnable=True, full_covariance=True),
    "mixture": lambda s: ura.GaussianMixture(s, 3),
    "neural": lambda s: ura.NeuralDenoiser(s, 5),
    "shared": ura.SharedDenoiser,
    "plain": Plain,
    "plain_full": lambda s: Plain(s, full_covariance=True),
    "gate": lambda s: Gate(),
}


@pytest.fixture(params=[(name, real) for name in DENOISERS for real in (False, True)], ids=str)
def case(request):
    name, real = request.param
    scenario = small(codewords=[6, 4], real=real, channel=ura.Fading(correlation=0.5))
    dtype = torch.float64 if real else torch.complex128
    denoiser = perturbed(DENOISERS[name](scenario).double(), 0.3)
    root = randn(2, 12, 6, dtype=dtype, seed=1) / 8
    noise = root.mH @ root
    if not getattr(denoiser, "full_covariance", False):
        noise = noise.diagonal(dim1=-2, dim2=-1).real
    return denoiser, 0.6 * randn(2, 10, 6, dtype=dtype), noise


def test_the_jacobian_is_the_wirtinger_derivative(case):
    denoiser, r, noise = case

    def slope(step):
        return (denoiser(r + 1e-6 * step, noise).mean - denoiser(r - 1e-6 * step, noise).mean).sum(-2) / 2e-6

    units = torch.eye(6, dtype=r.dtype)
    rows = [(slope(unit) - 1j * slope(1j * unit)) / 2 if r.is_complex() else slope(unit) for unit in units]
    expected = torch.stack(rows, dim=-2)
    assert_close(ura.with_jacobian(denoiser, r, noise, full=True).jacobian, expected, rtol=1e-6, atol=1e-7)
    if noise.ndim == 2:
        diagonal = expected.diagonal(dim1=-2, dim2=-1)
        assert_close(ura.with_jacobian(denoiser, r, noise).jacobian, diagonal, rtol=1e-6, atol=1e-7)


def test_blocks_and_rows_of_the_jacobian_agree_with_the_whole(case):
    denoiser, r, noise = case
    full = noise.ndim == 3
    # The antennas of a radio unit share their noise, as detectors measure it.
    variance = (noise.diagonal(dim1=-2, dim2=-1).real if full else noise)[:, ::2].repeat_interleave(2, -1)
    noise = variance.diag_embed().to(r.dtype) if full else variance
    mean, llr, whole = ura.with_jacobian(denoiser, r, noise, full=True)
    forms = traits_of(denoiser).noise
    if not full or "blocks" in forms:
        given = Noise(diagonal_blocks(noise, 2), "blocks") if full else Noise(noise, "antenna")
        assert_close(denoise(denoiser, r, given, block=2)[2], diagonal_blocks(whole, 2), rtol=1e-7, atol=1e-9)
    if "row" in forms:
        by_row = denoiser(r, variance[:, None].expand(-1, 10, -1), form="row")
        assert_close(by_row.mean, mean, rtol=1e-8, atol=1e-10)
        assert_close(by_row.llr, llr, rtol=1e-8, atol=1e-10)
        traces = diagonal_blocks(whole, 2).diagonal(dim1=-2, dim2=-1).sum(-1)
        assert_close(by_row.jacobian.sum(1).view(2, 3, 2).sum(-1), traces.real, rtol=1e-7, atol=1e-9)


def test_slots_are_independent(case):
    denoiser, r, noise = case
    together, alone = ura.with_jacobian(denoiser, r, noise), ura.with_jacobian(denoiser, r[1], noise[1])
    assert (together.mean.shape, together.mean.dtype, together.llr.shape) == (r.shape, r.dtype, (2, 10))
    for joint, single in zip(together, alone, strict=True):
        assert_close(joint[1], single, rtol=1e-10, atol=1e-12)


def test_a_common_phase_passes_through(case):
    denoiser, r, noise = case
    phase = 0.6 + 0.8j if r.is_complex() else -1
    plain, turned = denoiser(r, noise), denoiser(phase * r, noise)
    assert_close(turned.mean, phase * plain.mean, rtol=1e-9, atol=1e-12)
    assert_close(turned.llr, plain.llr, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("scale", [0, 1e-6, 1e6])
def test_outputs_and_gradients_stay_finite(case, scale):
    denoiser, r, noise = case
    single = torch.complex64 if r.is_complex() else torch.float32
    r = (scale * r).to(single).requires_grad_()
    output = ura.with_jacobian(denoiser.float(), r, noise.to(single if noise.ndim == 3 else torch.float32))
    sum(part.real.sum() for part in output).backward()
    for tensor in (*output, r.grad, *(parameter.grad for parameter in denoiser.parameters())):
        assert tensor.isfinite().all()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_jacobian_is_derived_without_gradient_mode(mode):
    r, noise = randn(100, 6), torch.full((6,), 0.5).double()
    with mode():
        derived = ura.with_jacobian(Plain(small()), r.clone(), noise.clone())
    assert not derived.jacobian.requires_grad
    assert_close(derived.jacobian, ura.BernoulliGaussian(small())(r, noise).jacobian, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("full", [False, True])
def test_probes_estimate_the_jacobian(full):
    denoiser, r, noise = Plain(small()), 0.7 * randn(100, 6), torch.full((6,), 0.5).double()
    exact = ura.with_jacobian(denoiser, r, noise, full=full).jacobian
    errors = []
    for denoiser.jacobian_probes in (4, 1600):
        errors.append((ura.with_jacobian(denoiser, r, noise, full=full).jacobian - exact).norm())
    assert errors[1] < errors[0] / 5  # an unbiased estimate improves twentyfold


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda r: r, "must return Denoised"),
        (lambda r: (r, r.real), "llr of shape"),
        (lambda r: (r.real, r.real[..., 0]), "mean like its input"),
        (lambda r: (r.detach(), r.real[..., 0]), "not differentiable"),
    ],
)
def test_a_broken_denoiser_is_told_what_is_wrong(function, message):
    class Broken(nn.Module):
        def forward(self, r, noise_var):
            return function(r)

    with pytest.raises(ura.TorchuraError, match=message):
        ura.with_jacobian(Broken(), randn(4, 2), torch.ones(2))
