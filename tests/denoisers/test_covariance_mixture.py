"""`CovarianceMixture` alone: its posterior against plain matrix algebra, and its fit against known laws."""

import numpy as np
import pytest
import torch

import torchura as ura
from tests.helpers import assert_close, perturbed, randn, small
from torchura._core.blocks import block_diagonal, diagonal_blocks, diagonal_of
from torchura.denoisers.directional import fitting
from torchura.system.simulation.slots import draw_channels

CASES = {
    "own sets": ({}, {}),
    "shared": ({}, {"shared": True}),
    "real": ({"real": True}, {"shared": True}),
    "taps": ({"delays": ura.Delays([0, 1], [1, 0.3])}, {}),
}
each_case = pytest.mark.parametrize("name", CASES)
ARRAY = ura.Scenario([[1.0]], 0.1, 500, length=24, antennas=16, noise_var=0.5, channel=ura.Rays())


def built(name):
    """The denoiser, rows [2, N, D·F], and a noise covariance [2, D·B, M, M]."""
    changes, options = CASES[name]
    scenario = small(codewords=[3, 2], antennas=3, **changes)
    dtype = torch.float64 if scenario.real else torch.complex128
    root = randn(2, 3, 8, 3, dtype=dtype, seed=1) / 6
    denoiser = perturbed(ura.CovarianceMixture(scenario, 3, 2, **options).double(), 0.5)
    return denoiser, randn(2, 5, scenario.columns, dtype=dtype) / 2, (root.mH @ root).tile(scenario.taps, 1, 1)


def by_the_book(denoiser, r, noise):
    """The mean and the LLR of one slot, from whole covariance matrices of each row and component."""
    scenario = denoiser.scenario
    order = torch.arange(scenario.columns).view(scenario.taps, 3, 3).transpose(0, 1).flatten()
    r, noise = r[:, order], block_diagonal(noise)[order][:, order]
    own = diagonal_blocks(noise, 3 * scenario.taps)
    shape = own / own.diagonal(dim1=-2, dim2=-1).mean(-1)[:, None, None]
    means, llrs = [], []
    for row, location in zip(r, scenario.row_location, strict=True):
        index = 0 if denoiser.shared else location
        floors = denoiser.log_floors[index].exp()[..., None, None] / scenario.taps
        learned = denoiser.covariances[index] + floors * (shape - torch.eye(shape.shape[-1]))
        shares = scenario.replace(gains=torch.ones(2, 3)).tap_gains[location].mT.repeat_interleave(3, -1)
        bayes = (shares * denoiser.log_gain_shift[index].exp()[:, None]).diag_embed()
        channel = block_diagonal(torch.cat([learned, bayes[None]]) * scenario.gains[location, :, None, None])
        quadratic = (row @ (noise.inverse() - (channel + noise).inverse()) @ row.conj()).real
        score = (quadratic - (channel + noise).slogdet()[1] + noise.slogdet()[1]) / (2 if scenario.real else 1)
        score = score + denoiser.logits[index].log_softmax(0)
        llrs.append(score.logsumexp(0))
        chance = score.softmax(0) * (llrs[-1] + scenario.activity[location].logit()).sigmoid()
        means.append(chance.to(r.dtype) @ (row @ torch.linalg.solve(channel + noise, channel)))
    return torch.stack(means)[:, order.argsort()], torch.stack(llrs)


@each_case
def test_it_is_the_posterior_of_its_covariances(name):
    denoiser, r, noise = built(name)
    mean, llr, _ = denoiser(r, noise, form="blocks")
    for ours, expected in zip((mean[1], llr[1]), by_the_book(denoiser, r[1], noise[1]), strict=True):
        assert_close(ours, expected, rtol=1e-9, atol=1e-11)


@each_case
def test_its_jacobian_is_the_wirtinger_derivative(name):
    denoiser, r, noise = built(name)
    steps = 1e-6 * torch.eye(r.shape[-1], dtype=r.dtype)[:, None, None]

    def slopes(step):
        above, below = (denoiser(r + sign * step, noise, form="blocks").mean for sign in (1, -1))
        return (above - below).sum(-2).transpose(0, 1) / 2e-6

    whole = (slopes(steps) - 1j * slopes(1j * steps)) / 2 if r.is_complex() else slopes(steps)
    assert_close(denoiser(r, noise, form="blocks").jacobian, diagonal_blocks(whole, 3), rtol=1e-6, atol=1e-7)


@each_case
def test_a_noise_for_each_row_gives_each_rows_own_answer(name):
    denoiser, r, directions = built(name)
    taps = denoiser.scenario.taps
    c = randn(2, 5, 3, dtype=torch.float64, seed=2).exp().repeat_interleave(3, -1).tile(taps) / 4
    by_row = denoiser(r, c, form="row", directions=directions[:, :3])
    for row in range(5):
        log_odds = denoiser.prior_log_odds[denoiser.scenario.row_location].where(torch.arange(5) == row, -torch.inf)
        alone = denoiser(r, directions * c[:, row, ::3, None, None], form="blocks", log_odds=log_odds)
        assert_close(by_row.mean[:, row], alone.mean[:, row], rtol=1e-9, atol=1e-12)
        traces = (
            each.view(2, taps, 3, 3).sum((1, 3)) for each in (by_row.jacobian[:, row], diagonal_of(alone.jacobian))
        )
        assert_close(*traces, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("name", ["own sets", "shared"])
def test_its_gradients_are_right_and_finite_at_a_zero_gain(name):
    denoiser, r, noise = built(name)

    def loss(step):
        weights = {key: each + step * randn(*each.shape, dtype=each.dtype) for key, each in denoiser.named_parameters()}
        mean, llr, jacobian = torch.func.functional_call(denoiser, weights, (r, noise * (1 + step)), {"form": "blocks"})
        return mean.abs().square().sum() + llr.sum() + jacobian.real.sum()

    assert torch.autograd.gradcheck(loss, torch.zeros((), dtype=torch.float64, requires_grad=True))


@pytest.mark.parametrize("unit", [1e-26, 1e26])
@pytest.mark.parametrize("snr_db", [0, 40, 90])
def test_single_precision_holds_in_any_units_and_for_strong_users(unit, snr_db):
    scenario = ARRAY.replace(gains=[[unit]], codewords=8)
    x = channels(scenario, 400)
    denoiser = ura.CovarianceMixture(scenario, 6, 4).fit(x)
    c = torch.full([16], unit * 10 ** (-snr_db / 10), dtype=torch.float64)
    r = x[:8] + c.sqrt() * randn(8, 16)
    single, double = denoiser(r.cfloat(), c.float()), denoiser(r, c)
    assert ((single.mean - double.mean) / c.sqrt()).abs().square().mean() < 1e-2
    assert_close(single.jacobian.sum(), double.jacobian.sum(), rtol=0.02)


def channels(scenario, count, seed=0):
    return draw_channels(scenario, torch.arange(count) % scenario.locations, np.random.default_rng(seed))


def error_db(denoiser, x, c=0.5):
    mean = denoiser(x + c**0.5 * randn(*x.shape), torch.full(x.shape[-1:], c), log_odds=torch.full([len(x)], 30.0)).mean
    return 10 * ((mean - x).norm() / x.norm()).square().log10().item()


def test_a_fit_finds_the_covariances_and_the_weights_of_each_location():
    matrices = ura.local_scattering(torch.tensor([-40.0, 10, 50]), 8, 3) + 0.1 * torch.eye(8)
    scenario = ura.Scenario([[1e-9], [4e-9]], 0.1, 4, length=8, antennas=8, noise_var=1e-9)
    component = torch.stack([torch.arange(4000) % 4 // 3, 1 + torch.arange(4000) % 2])
    x = (randn(2, 4000, 1, 8) @ torch.linalg.cholesky(matrices).mH[component])[:, :, 0] * scenario.gains[
        ..., None
    ].sqrt()
    fitted = ura.CovarianceMixture(scenario, 2, 3).fit(x)
    for location, truths in enumerate([{0: 0.75, 1: 0.25}, {1: 0.5, 2: 0.5}]):
        for true, weight in truths.items():
            distance, nearest = (fitted.covariances[location, :, 0] - matrices[true]).norm(dim=(1, 2)).min(0)
            assert distance < 0.15 * matrices[true].norm()
            assert fitted.weights[location, nearest].item() == pytest.approx(weight, abs=0.03)


def test_shared_components_are_scaled_by_each_users_gain():
    cell = ura.scenarios.one_cell(users=500, length=24, antennas=16).replace(channel=ura.Rays())
    x = channels(cell, 1000)
    labelled = ura.CovarianceMixture(cell, 12, 4).fit(x, torch.arange(1000) % 500)
    of_shapes = ura.CovarianceMixture(cell, 12, 4).fit(7 * x / cell.gains.sqrt().repeat(2, 1))
    assert labelled.shared
    for each in (labelled, of_shapes):
        power = (each.weights * each.covariances.diagonal(dim1=-2, dim2=-1).real.mean((-2, -1))).sum()
        assert power.item() == pytest.approx(1, abs=0.1)


def test_it_learns_how_taps_and_antennas_go_together():
    """Each user has one path, whose delay and direction go together. No model of the antennas alone can know that."""
    scenario = ARRAY.replace(antennas=4, delays=ura.Delays([0, 1]), channel=ura.Fading())
    taps = randn(6, 8)[torch.arange(1500) % 6] * randn(1500, 1, seed=1) / 2**0.5
    denoiser = ura.CovarianceMixture(scenario, 8, 1)
    before = error_db(denoiser, taps[:500], 0.1)
    assert error_db(denoiser.fit(taps[500:]), taps[:500], 0.1) < before - 5


def test_a_temperature_keeps_a_fit_to_noisy_vectors_from_learning_their_noise(monkeypatch):
    scenario = ARRAY.replace(antennas=24)
    noisy, fresh = channels(scenario, 800) + randn(800, 24, seed=3), channels(scenario, 500, seed=1)

    def error():
        denoiser = ura.CovarianceMixture(scenario, 24, 4)
        denoiser._fit_in_noise(noisy, None, torch.ones(800, 1, dtype=torch.float64), 6)
        return error_db(denoiser, fresh, 1.0)

    chosen = error()
    monkeypatch.setattr(fitting, "_TEMPERATURES", (1,))
    assert chosen < error() - 0.2


def test_the_rows_of_idle_codewords_are_left_out_of_a_fit():
    x = channels(ARRAY, 100)
    alone, among_zeros = (ura.CovarianceMixture(ARRAY, 2, 2).fit(each) for each in (x, torch.cat([0 * x, x])))
    assert alone.covariances.equal(among_zeros.covariances)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ura.CovarianceMixture(ARRAY).fit(randn(100, 16)), "need at least 384 vectors, but there are 100"),
        (lambda: ura.CovarianceMixture(small(), 2).fit(randn(9, 6), [0] * 9), "0 for location 1.*shared=True"),
        (lambda: ura.CovarianceMixture(small(), 2).fit(randn(9, 6), [2] * 9), "0 to 1, but the vectors' run to 2"),
        (lambda: ura.CovarianceMixture(ARRAY, 2).fit(randn(100, 8)), "16 columns"),
        (lambda: ura.CovarianceMixture(ARRAY, 2).fit(torch.zeros(100, 16)), "all zero"),
        (lambda: ura.CovarianceMixture(ARRAY, 2).fit(randn(100, 16) / 0), "finite"),
        (lambda: ura.CovarianceMixture(small(real=True), 2).fit(randn(100, 6)), "complex"),
        (lambda: ura.CovarianceMixture(ARRAY, 10**9), "GB of memory.*fewer components"),
        (lambda: ura.CovarianceMixture(ARRAY, rank=0), "rank"),
        (lambda: ura.CovarianceMixture(ARRAY)(randn(500, 16), torch.ones(8)), "noise_var must have shape"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(ura.TorchuraError, match=message):
        attempt()
