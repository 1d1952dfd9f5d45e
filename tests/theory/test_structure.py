"""Theory with taps, with a correlation matrix for each radio unit, and with VAMP's spectrum."""

import pytest
import torch

import torchura as ura
from tests.helpers import assert_close, small
from torchura.theory.planning import plan_for

TAPS = ura.Delays(paths=[0, 1, 2, 3], powers=[10 ** (-0.3 * tap) for tap in range(4)])


def scattered(units):
    angles = 60 * torch.rand(2, units, generator=torch.Generator().manual_seed(0))
    return ura.local_scattering(angles, 3, 15)


def test_paths_on_the_grid_have_the_reference_values():
    prediction = ura.predict(ura.scenarios.wyner(-14, codewords=512, delays=TAPS), 12)
    assert_close(prediction.effective_noise[-1], [0.04277460645, 0.04438332694], rtol=1e-6)
    for rates in (prediction.md_by_location, prediction.fa_by_location):
        assert_close(rates, [1.096889e-3, 1.133010e-3], rtol=1e-6)


@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP])
def test_slots_with_taps_follow_the_theory(kind):
    scenario = ura.scenarios.wyner(-11, length=512, codewords=256, delays=TAPS)
    slots = ura.SlotDataset(scenario, ura.GaussianCodebook(scenario, unit_norm=True), 32)
    report = ura.evaluate(kind(scenario, slots.codebook, 6), slots, theory_samples=2**14)
    assert report.theory["method"] == "exact"
    nmse = report.metrics["nmse"]
    assert [nmse.empirical, nmse.finite] == pytest.approx([nmse.predicted] * 2, rel=0.05)


def test_paths_off_the_grid_take_monte_carlo():
    scenario = ura.scenarios.wyner(-6, length=256, codewords=64, delays=ura.Delays(paths=[0, 0.6], latest=1))
    slots = ura.SlotDataset(scenario, ura.GaussianCodebook(scenario, unit_norm=True), 64)
    report = ura.evaluate(ura.AMP(scenario, slots.codebook, 5), slots, theory_samples=2**13)
    assert report.theory["method"] == "monte_carlo"
    assert report.metrics["nmse"].empirical == pytest.approx(report.metrics["nmse"].predicted, rel=0.1)
    with pytest.raises(ura.TorchuraError, match="on the grid"):
        ura.predict(scenario)


def test_blocks_give_the_theory_of_the_whole_matrix():
    blocks = scattered(3)
    whole = torch.stack([torch.block_diag(*each) for each in blocks])
    whole[:, 0, -1] = whole[:, -1, 0] = 1e-12  # which keeps it from being split into blocks
    ours, theirs = (ura.predict(small(antennas=3, channel=ura.Fading(correlation=each)), 4) for each in (blocks, whole))
    for name in ("mse", "md", "fa", "mse_detected"):
        assert_close(getattr(ours, name), getattr(theirs, name), rtol=1e-6)


def test_many_radio_units_need_no_matrix_over_all_antennas(monkeypatch):
    channel = ura.Fading(correlation=scattered(40))
    scenario = small(gains=torch.full((2, 40), 0.02), antennas=3, length=16, codewords=8, channel=channel)
    denoiser = ura.BernoulliGaussian(scenario, full_covariance=True)
    detector = ura.AMP(scenario, ura.GaussianCodebook(scenario), 3, denoiser)
    sizes, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrix: sizes.append(matrix.shape[-1]) or eigh(matrix))
    method, _, exact = ura.theory.forecast(detector)
    sampled = ura.theory.monte_carlo(detector, samples=2048)
    assert (method, set(sizes)) == ("exact", {3})
    assert_close(sampled.mse, exact.mse, rtol=0.05)


@pytest.mark.parametrize("codewords", [64, 512])
def test_the_gaussian_spectrum_is_that_of_a_drawn_codebook(codewords):
    scenario = ura.scenarios.wyner(-8, length=256, codewords=codewords)
    drawn = ura.theory.forecast(ura.VAMP(scenario, ura.GaussianCodebook(scenario), 3)).prediction
    assert_close(ura.predict(scenario, 3, algorithm="vamp", spectrum="gaussian").mse, drawn.mse, rtol=0.02)


@pytest.mark.parametrize("vary", ["snr", "length"])
def test_a_plan_for_vamp_holds_for_its_codebook(vary):
    scenario = ura.scenarios.wyner(-8, length=256, codewords=256)
    for book in (ura.GaussianCodebook, ura.FourierCodebook):
        found = plan_for(ura.VAMP(scenario, book(scenario), 5), scenario, vary, md=0.01, fa=0.01, finite=False).scenario
        check = ura.theory.forecast(ura.VAMP(found, book(found), 5), decision={"fa": 0.01}).prediction
        assert check.md == pytest.approx(0.01, rel=0.1)
