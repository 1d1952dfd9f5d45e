"""Screening, the tuned kernels and low precision change the time that decoding takes, and not its result."""

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

import torchura as ura
from tests.helpers import assert_close, batch, nmse_db, perturbed, randn
from torchura.system.codebooks import kernels

needs_bfloat16 = pytest.mark.skipif(not kernels.has_bfloat16(torch.device("cpu")), reason="needs bfloat16")


@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP])
def test_screening_happens_unless_it_is_switched_off(kind):
    scenario = ura.scenarios.hexagonal(length=256, codewords=256)
    codebook, rows = ura.GaussianCodebook(scenario), {True: [], False: []}
    y = batch(scenario, codebook).y
    estimates = []
    for shortcuts, seen in rows.items():
        detector = kind(scenario, codebook, shortcuts=shortcuts)
        detector.denoiser.register_forward_pre_hook(lambda _, given, seen=seen: seen.append(given[0].shape[-2]))
        estimates.append(detector(y))
    assert rows[False] == [4096] * 10
    assert rows[True][0] == rows[True][-1] == 4096
    assert max(rows[True][1:-1]) < 4096 / 4
    assert_close(estimates[0].llr, estimates[1].llr, rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("entries", [torch.complex64, torch.float32])
@pytest.mark.parametrize(("length", "antennas"), [(96, 5), (40, 12)])
def test_the_kernels_and_their_gradients_equal_plain_products(entries, length, antennas):
    codebook = ura.DenseCodebook(randn(length, 700, dtype=entries))
    for _ in range(2):
        s = codebook.matrix.cdouble()
        for signal in {entries, torch.complex64}:
            x = randn(8, 700, antennas, dtype=signal).requires_grad_()
            z = randn(8, length, antennas, dtype=signal, seed=1)
            assert_close(codebook(x), s @ x.cdouble(), rtol=0, atol=1e-3)
            assert_close(codebook.adjoint(z), s.mH @ z.cdouble(), rtol=0, atol=1e-3)
            assert_close(torch.autograd.grad(codebook(x), x, z)[0], s.mH @ z.cdouble(), rtol=0, atol=1e-3)
        codebook.entries.mul_(2)


@pytest.mark.parametrize("part", [np.s_[:], np.s_[5], np.s_[350:, 128:]], ids=["all", "codeword", "corner"])
def test_products_follow_an_edit_that_pytorch_does_not_see(part):
    codebook, x = ura.DenseCodebook(randn(256, 700, dtype=torch.complex64)), randn(700, 64, dtype=torch.complex64)
    z = randn(256, 64, dtype=torch.complex64, seed=1)
    codebook(x), codebook.adjoint(z)
    codebook.entries.numpy()[part] *= -1
    s = codebook.matrix.cdouble()
    assert_close(codebook(x), s @ x.cdouble(), rtol=0, atol=1e-3)
    assert_close(codebook.adjoint(z), s.mH @ z.cdouble(), rtol=0, atol=1e-3)


@pytest.mark.parametrize("delays", [None, ura.Delays([0, 1])], ids=["flat", "taps"])
def test_decoding_a_long_code_follows_an_edit_that_pytorch_does_not_see(delays):
    scenario = ura.scenarios.wyner(-8, length=256, codewords=128, delays=delays)
    codebook = ura.GaussianCodebook(scenario)
    for _ in range(2):
        y = batch(scenario, codebook, 16).y
        fast, plain = (ura.AMP(scenario, codebook, 3, shortcuts=flag)(y).llr for flag in (True, False))
        assert_close(fast, plain, rtol=1e-3, atol=1e-3)
        codebook.entries.data[100:, 128:] *= -1


@pytest.mark.parametrize("kind", [ura.AMP, ura.EP])
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("codewords", [[60, 30], [61, 30]], ids=["groups", "padded groups"])
@pytest.mark.parametrize("energy", [1, 0.5 + randn(91, dtype=torch.float64).abs()], ids=["equal", "unequal"])
@pytest.mark.parametrize("build", [ura.BernoulliGaussian, ura.GaussianMixture, ura.NeuralDenoiser, ura.SharedDenoiser])
def test_a_denoiser_on_planes_equals_its_forward(kind, real, codewords, energy, build):
    scenario = ura.scenarios.wyner(length=48, codewords=codewords, real=real)
    codebook = ura.DenseCodebook((randn(48, 91, dtype=torch.float64) * energy / 48**0.5)[:, : sum(codewords)])
    detector = kind(scenario, codebook, 2, perturbed(build(scenario), 0.02), damping=0.1)
    y, prior = batch(scenario, codebook).y, randn(sum(codewords), dtype=torch.float64).sub(2).sigmoid()
    on_planes = detector(y, prior=prior)
    detector.denoiser.register_forward_hook(lambda *_: None)
    for fast, plain in zip(on_planes[:4], detector(y, prior=prior)[:4], strict=True):
        assert_close(fast, plain, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("slots", [1, 40])
def test_products_with_a_long_code_equal_plain_ones(slots):
    """One slot takes the transposed product, and many take three real products in place of four."""
    scenario = ura.scenarios.wyner(-8, length=1024, codewords=1024)
    codebook = ura.GaussianCodebook(scenario)
    y = batch(scenario, codebook, slots).y
    detector = ura.AMP(scenario, codebook, 2)
    assert_close(detector(y).r, detector(y.cdouble()).r, rtol=0, atol=1e-4)


@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.EP])
@pytest.mark.parametrize("slots", [1, 64])
def test_a_subclass_keeps_its_own_formula_at_every_size(kind, slots):
    class Halved(ura.BernoulliGaussian):
        def denoise_groups(self, r, c, location, log_odds):
            mean, llr, jacobian = super().denoise_groups(r, c, location, log_odds)
            return ura.Denoised(mean / 2, llr, jacobian / 2)

    scenario = ura.scenarios.wyner(length=256, codewords=256, activity=0.01)  # long enough that no safeguard acts
    codebook = ura.GaussianCodebook(scenario)
    y = batch(scenario, codebook, slots).y
    own, usual = (kind(scenario, codebook, 1, each(scenario), damping=0)(y) for each in (Halved, ura.BernoulliGaussian))
    assert_close(2 * own.x, usual.x, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("slots", [1, 64])
def test_the_kernels_lose_no_forward_derivative(slots):
    scenario = ura.scenarios.wyner(-3, length=64, codewords=128)
    detector = ura.AMP(scenario, ura.GaussianCodebook(scenario), 2)
    y = batch(scenario, detector.codebook, slots).y
    direction, step = randn(*y.shape, dtype=y.dtype), 1e-6
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(detector(forward_ad.make_dual(y, direction)).llr).tangent
    above, below = (detector(y.cdouble() + each * direction.cdouble()).llr for each in (step, -step))
    assert (tangent - (above - below) / (2 * step)).norm() < 1e-4 * tangent.norm()


@pytest.mark.parametrize("slots", [4, 16])
def test_a_compiler_is_given_no_complex_arithmetic(slots):
    scenario, graphs = ura.scenarios.wyner(0, length=256, codewords=512, activity=0.05), []
    detector = ura.AMP(scenario, ura.GaussianCodebook(scenario), 2)
    y = batch(scenario, detector.codebook, slots).y
    expected = detector(y).llr
    torch.compiler.reset()
    detector.denoiser.compile(fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    assert_close(detector(y).llr, expected, rtol=1e-4, atol=1e-3)
    values = [(node, node.meta.get("example_value")) for node in graphs[0].graph.nodes if node.op.startswith("call")]
    names = {
        getattr(node.target, "__name__", node.target)
        for node, value in values
        if torch.is_tensor(value) and value.is_complex()
    }
    assert names <= {"unflatten", "flatten", "permute", "detach", "resolve_conj", "view_as_complex"}


@needs_bfloat16
@pytest.mark.parametrize("real", [False, True])
def test_low_precision_costs_no_accuracy_at_a_low_snr(real):
    scenario = ura.scenarios.wyner(-8, length=256, codewords=256, real=real)
    codebook = ura.GaussianCodebook(scenario)
    y, x, _ = batch(scenario, codebook, 16)
    low, full = (ura.AMP(scenario, codebook, low_precision=flag)(y) for flag in (True, False))
    assert (low.x - full.x).norm() > 1e-4 * full.x.norm()
    assert nmse_db(low.x, x) == pytest.approx(nmse_db(full.x, x), abs=0.02)


@needs_bfloat16
@pytest.mark.parametrize("assumed_snr_db", [50, -8])
def test_low_precision_hands_over_at_a_high_snr_even_if_that_is_not_expected(assumed_snr_db):
    scenario = ura.scenarios.wyner(50, length=256, codewords=128)
    assumed, codebook = ura.scenarios.wyner(assumed_snr_db, length=256, codewords=128), ura.GaussianCodebook(scenario)
    y, x, _ = batch(scenario, codebook)
    low, full = (ura.AMP(assumed, codebook, 25, low_precision=flag)(y, truth=x) for flag in (True, False))
    assert_close(low.squared_error, full.squared_error, rtol=1e-3)
    assert nmse_db(low.x, x) < -65


def test_low_precision_falls_back_with_one_warning(monkeypatch):
    monkeypatch.setattr(kernels, "has_bfloat16", lambda device: False)
    scenario = ura.scenarios.wyner(-8, length=64, codewords=64)
    detector = ura.AMP(scenario, ura.GaussianCodebook(scenario), low_precision=True)
    y = batch(scenario, detector.codebook).y
    with pytest.warns(ura.TorchuraWarning, match="full precision is used"):
        detector(y)
    assert detector(y).x.equal(ura.AMP(scenario, detector.codebook)(y).x)
