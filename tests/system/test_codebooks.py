import math

import pytest
import torch

import torchura as ura
from tests.helpers import assert_close, randn, small

CODEBOOKS = {
    "gaussian": lambda: ura.GaussianCodebook(small()),
    "real": lambda: ura.GaussianCodebook(small(real=True)),
    "trainable": lambda: ura.GaussianCodebook(small(), trainable=True),
    "qpsk": lambda: ura.QPSKCodebook(small()),
    "fourier": lambda: ura.FourierCodebook(small()),
    "zadoff_chu": lambda: ura.ZadoffChuCodebook(small(length=31), shift=2),
    "dense": lambda: ura.DenseCodebook(randn(64, 100)),
}


@pytest.mark.parametrize("name", CODEBOOKS)
@pytest.mark.parametrize("leading", [(), (3,), (2, 1)])
def test_products_equal_those_of_the_matrix(name, leading):
    codebook = CODEBOOKS[name]().double()
    matrix = codebook.matrix.to(torch.complex128)
    x, z = randn(*leading, codebook.size, 5), randn(*leading, codebook.length, 5, seed=1)
    assert_close(codebook(x), matrix @ x, rtol=1e-10, atol=1e-12)
    assert_close(codebook.adjoint(z), matrix.mH @ z, rtol=1e-10, atol=1e-12)
    assert_close(codebook.columns(torch.tensor([7, 2])), matrix[:, [7, 2]], rtol=1e-12)


@pytest.mark.parametrize("name", CODEBOOKS)
def test_the_spectrum_is_that_of_the_matrix(name):
    codebook = CODEBOOKS[name]().double()
    expected = torch.linalg.svdvals(codebook.matrix / codebook.energy.sqrt()).square().flip(0)
    assert_close(codebook.spectrum()[0], expected, rtol=1e-8, atol=1e-10)


def test_the_products_of_a_large_codebook_are_right_in_inference():
    codebook = ura.GaussianCodebook(ura.scenarios.wyner(length=512, codewords=1027))
    z = randn(3, 512, 5, dtype=torch.complex64)
    assert_close(codebook.adjoint(z), codebook.matrix.mH @ z, rtol=0, atol=2e-5)
    x = randn(3, codebook.size, 5, dtype=torch.complex64)
    assert_close(codebook(x), codebook.matrix @ x, rtol=0, atol=2e-5)


def test_energies():
    scenario = ura.scenarios.wyner(length=256, codewords=256)
    energies = ura.GaussianCodebook(scenario).matrix.abs().square().sum(0)
    assert energies.mean() == pytest.approx(1, abs=0.01)
    assert energies.std() == pytest.approx(1 / 16, rel=0.15)
    assert_close(ura.GaussianCodebook(scenario, unit_norm=True).matrix.norm(dim=0), torch.ones(512), rtol=1e-5)
    assert_close(torch.view_as_real(ura.QPSKCodebook(scenario).matrix).abs().unique(), [512**-0.5], rtol=1e-6)


def test_seeds_above_32_bits_count():
    matrices = [ura.GaussianCodebook(small(), seed).matrix for seed in (1, 1, 1 + 2**32)]
    assert matrices[0].equal(matrices[1])
    assert not matrices[0].equal(matrices[2])


def test_zadoff_chu_has_orthogonal_shifts_and_flat_cross_correlation():
    matrix = ura.ZadoffChuCodebook(small(length=139, codewords=139)).matrix
    n = torch.arange(139.0, dtype=torch.float64)
    assert_close(matrix[:, 139 + 5], torch.exp(-2j * math.pi * n * (n + 1) / 139).roll(-5) / 139**0.5, rtol=1e-5)
    gram = (matrix.mH @ matrix).abs()
    assert_close(gram[:139, :139], torch.eye(139), rtol=0, atol=1e-5)
    assert_close(gram[:139, 139:], torch.full((139, 139), 139**-0.5), rtol=1e-4)


@pytest.mark.parametrize("cast", [torch.float64, torch.complex128])
def test_casts_keep_the_imaginary_part(cast):
    codebook = ura.GaussianCodebook(small())
    before = codebook.matrix.clone()
    assert codebook.to(cast).dtype == torch.complex128
    assert codebook.float().matrix.equal(before)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ura.DenseCodebook(torch.ones(3)), "shape"),
        (lambda: ura.DenseCodebook([[1.0, math.nan]]), "finite"),
        (lambda: ura.DenseCodebook([[1.0, 0.0]]), "energy"),
        (lambda: ura.AMP(small(), ura.DenseCodebook(randn(100, 64))), "transposed"),
        (lambda: ura.AMP(small(real=True), ura.GaussianCodebook(small())), "complex"),
        (lambda: ura.FourierCodebook(small(length=128)), "at least"),
        (lambda: ura.ZadoffChuCodebook(small(length=7)), "42 Zadoff-Chu codewords"),
        (lambda: ura.GaussianCodebook(small())(randn(5, 2)), "x must have shape"),
        (lambda: ura.GaussianCodebook(small()).half(), "16-bit"),
        (lambda: ura.GaussianCodebook(small(length=10**6, codewords=10**7)), "GB.*FourierCodebook"),
    ],
)
def test_bad_codebooks_are_refused(attempt, message):
    with pytest.raises(ura.TorchuraError, match=message):
        attempt()
