import pytest
import torch

import torchura as ura
from tests.helpers import assert_close, perturbed, randn, small


def inputs(scenario):
    dtype = torch.float64 if scenario.real else torch.complex128
    r = randn(2, scenario.total_codewords, scenario.columns, dtype=dtype) / 2
    return r, 0.1 + randn(2, scenario.columns, dtype=torch.float64).square() / 10


SCENARIOS = {"complex": small(), "real": small(real=True), "delays": small(delays=ura.Delays(paths=[0, 1]))}


@pytest.mark.parametrize("name", SCENARIOS)
def test_it_starts_as_bayes(name):
    scenario = SCENARIOS[name]
    denoisers = ura.SharedDenoiser(scenario), ura.BernoulliGaussian(scenario)
    for ours, bayes in zip(*(each(*inputs(scenario)) for each in denoisers), strict=True):
        assert_close(ours, bayes, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", SCENARIOS)
def test_its_jacobian_is_that_of_finite_differences(name):
    denoiser, (r, c), step = perturbed(ura.SharedDenoiser(SCENARIOS[name]), 0.5), inputs(SCENARIOS[name]), 1e-6
    jacobian = denoiser(r, c[:, None].expand(r.shape), form="row").jacobian
    for column, unit in enumerate(torch.eye(r.shape[-1], dtype=r.dtype)):
        slopes = [
            (denoiser(r + step * turn * unit, c).mean - denoiser(r - step * turn * unit, c).mean) / (2 * step * turn)
            for turn in ((1, 1j) if r.is_complex() else (1,))
        ]
        assert_close(jacobian[..., column], torch.stack(slopes).mean(0)[..., column], rtol=1e-5, atol=1e-8)


def test_the_order_of_radio_units_and_one_that_hears_nothing_do_not_matter():
    scenario, order = small(antennas=1), [2, 0, 1]
    other = scenario.replace(gains=torch.cat([scenario.gains[:, order], torch.zeros(2, 1)], dim=1))
    r, c = inputs(other)
    back = [order.index(unit) for unit in range(3)]
    ours = perturbed(ura.SharedDenoiser(scenario), 0.5)(r[..., back], c[..., back])
    theirs = perturbed(ura.SharedDenoiser(other), 0.5)(r, c)
    assert_close(theirs.mean[..., back], ours.mean, rtol=1e-9, atol=1e-12)
    assert_close(theirs.llr, ours.llr, rtol=1e-9)


def test_it_stays_finite_over_120_db_in_single_precision():
    scenario = small(gains=[[1e-3, 1e-15, 0], [1e-9, 1e-6, 1e-12]])
    denoiser, (r, _) = perturbed(ura.SharedDenoiser(scenario), 1.0), inputs(scenario)
    r = (r * torch.logspace(-10, -1, 100)[:, None]).cfloat()
    answer = denoiser(r, torch.full((2, 6), 1e-16))
    (answer.mean.abs().sum() + answer.jacobian.sum()).backward()
    assert all(each.isfinite().all() for each in (*answer, *(weights.grad for weights in denoiser.parameters())))
    assert (answer.mean.abs() <= 1.00001 * r.abs()).all()


@pytest.mark.parametrize("form", ["antenna", "row"])
def test_a_large_batch_gives_the_answers_of_its_slots(form):
    scenario = small()
    denoiser = perturbed(ura.SharedDenoiser(scenario, hidden=512), 0.02)
    r = randn(15, 100, 6, dtype=torch.complex128)
    noise = 0.1 + randn(*(r if form == "row" else r[:, 0]).shape, dtype=torch.float64).square()
    with torch.no_grad():
        whole = denoiser(r, noise, form=form)
    for slot in (0, 7, 14):
        for together, alone in zip(whole, denoiser(r[slot], noise[slot], form=form), strict=True):
            assert_close(together[slot], alone, rtol=1e-9, atol=1e-12)
