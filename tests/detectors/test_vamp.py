import pytest
import torch

import torchura as ura
from tests.helpers import assert_close, batch, nmse_db, small

SCENARIO = ura.scenarios.wyner(10, length=139, codewords=278, activity=0.05)


def test_vamp_equals_its_equations_on_a_fourier_codebook():
    scenario = small()
    codebook, denoiser = ura.FourierCodebook(scenario).double(), ura.BernoulliGaussian(scenario)
    s, y, load = codebook.matrix, ura.SlotDataset(scenario, codebook)[0].y, 100 / 64
    prior = torch.zeros(100, 6, dtype=y.dtype)
    for _ in range(3):
        z = y - s @ prior
        v = ((z.abs().square().mean(0).view(3, 2).mean(1).repeat_interleave(2) - 0.02) / load).clamp_min(2e-6 / load)
        r = prior + s.mH @ z
        x, llr, slope = denoiser(r, 0.02 + (load - 1) * v)
        prior = (x - slope / 100 * r) / (1 - slope / 100)
    assert_close(ura.VAMP(scenario, codebook, 3)(y).llr, llr, rtol=1e-8, atol=1e-8)


def conditioned(number):
    u, _, vh = torch.linalg.svd(ura.GaussianCodebook(SCENARIO).matrix, full_matrices=False)
    values = number ** -torch.linspace(0, 1, 139)
    return ura.DenseCodebook(u * (values / values.norm() * 556**0.5) @ vh)


@pytest.mark.parametrize(
    "build",
    [
        lambda: ura.ZadoffChuCodebook(SCENARIO),
        lambda: ura.FourierCodebook(SCENARIO),
        lambda: ura.DenseCodebook(ura.GaussianCodebook(SCENARIO).matrix + 0.02),
        lambda: ura.DenseCodebook(ura.GaussianCodebook(SCENARIO).matrix + 1),
        lambda: ura.DenseCodebook(ura.GaussianCodebook(SCENARIO).matrix.real > 0),
        lambda: ura.DenseCodebook(ura.GaussianCodebook(SCENARIO).matrix[torch.arange(139) % 90]),
        lambda: conditioned(100),
    ],
    ids=["zadoff_chu", "fourier", "small_mean", "large_mean", "binary", "rank_deficient", "ill_conditioned"],
)
def test_vamp_comes_close_to_the_genie_on_hard_codebooks(build):
    codebook = build()
    y, x, active = batch(SCENARIO, codebook, 32)
    estimate = ura.VAMP(SCENARIO, codebook, 25)(y)
    assert nmse_db(estimate.x, x) < nmse_db(ura.linear_mmse(SCENARIO, codebook, y, active), x) + 0.5


def test_vamp_takes_fewer_codewords_than_symbols():
    scenario = small(length=160, noise_var=1e-6)
    codebook = ura.GaussianCodebook(scenario)
    y, x, active = batch(scenario, codebook)
    assert (
        nmse_db(ura.VAMP(scenario, codebook)(y).x, x) < nmse_db(ura.linear_mmse(scenario, codebook, y, active), x) + 0.5
    )


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_vamp_keeps_its_precision_when_nearly_every_codeword_is_sent(correlation):
    scenario = small(length=139, activity=0.9, noise_var=1e-4, channel=ura.Fading(correlation=correlation))
    codebook = ura.ZadoffChuCodebook(scenario)
    y, x, active = batch(scenario, codebook)
    genie = nmse_db(ura.linear_mmse(scenario, codebook, y, active), x)
    assert nmse_db(ura.VAMP(scenario, codebook, 30)(y).x, x) == pytest.approx(genie, abs=0.1)


def test_vamp_is_as_good_as_amp_on_correlated_antennas():
    scenario = ura.scenarios.wyner(-8, length=256, codewords=512, antennas=4, channel=ura.Fading(correlation=0.9))
    codebook, denoiser = ura.GaussianCodebook(scenario), ura.BernoulliGaussian(scenario, full_covariance=True)
    y, x, _ = batch(scenario, codebook, 8)
    amp, vamp = (nmse_db(kind(scenario, codebook, 20, denoiser)(y).x, x) for kind in (ura.AMP, ura.VAMP))
    assert vamp == pytest.approx(amp, abs=0.3)
