"""Dead antennas, extreme units, unequal codebook sizes and loaded state, for every built-in denoiser."""

import pytest
import torch

import torchura as ura
from tests.denoisers.cases import BUILT_IN, built, calls
from tests.helpers import assert_close, perturbed, randn, small
from torchura.denoisers.on_planes import OnPlanes, runs_on_planes


def assert_same(ours, theirs, rtol=1e-8, atol=1e-10):
    for one, other in zip(ours, theirs, strict=True):
        assert_close(one, other, rtol=rtol, atol=atol)


@pytest.mark.parametrize("name", [name for name in BUILT_IN if name != "coupled"])
@pytest.mark.parametrize("single", [False, True])
def test_a_dead_antenna_is_absent(name, single):
    """Against the same weights in a network that lacks the last antenna of each radio unit."""
    (three, r, noise), (two, *_) = built(name, antennas=3), built(name, antennas=2)
    if name == "shared":
        two.trained_antennas = 3
    if name.startswith("neural"):
        with torch.no_grad():
            two.output_weight[..., 0] *= 2 / 3
            two.output_bias[..., 0] *= 2 / 3
    live = torch.arange(r.shape[-1]) % 3 < 2
    r, noise = r * live, noise.where(live, 1e12)
    if single:
        r, noise = r.to(torch.complex64 if r.is_complex() else torch.float32), noise.float()
    for (c, options), (live_c, live_options) in zip(
        calls(three, r, noise), calls(two, r[..., live], noise[:, live]), strict=True
    ):
        mean, llr, jacobian = three(r, c, **options)
        assert mean.isfinite().all() and jacobian.isfinite().all()
        jacobian = jacobian[..., live[: jacobian.shape[-1]]]
        if "block" in options or options.get("form") in ("covariance", "blocks"):
            jacobian = jacobian[..., live[: jacobian.shape[-2]], :]
        expected = two(r[..., live], live_c, **live_options)
        assert_same((mean[..., live], llr, jacobian), expected, *((1e-3, 1e-4) if single else ()))


@pytest.mark.parametrize("name", ["correlated", "matched, correlated"])
def test_correlated_antennas_of_unequal_noise_get_the_exact_posterior(name):
    denoiser, r, noise = built(name, antennas=3)
    noise = noise * (3 * randn(2, 9, dtype=torch.float64, seed=4)).exp()
    exact = denoiser if name == "correlated" else ura.BernoulliGaussian(denoiser.scenario, full_covariance=True)
    expected = exact(r, noise.diag_embed().to(r.dtype))
    assert_same(denoiser(r, noise[:, None].expand(r.shape), form="row")[:2], expected[:2])


@pytest.mark.parametrize("name", BUILT_IN)
def test_single_precision_gives_the_same_gradients_in_any_units(name):
    def gradients(unit):
        denoiser, r, noise = built(name, gains=unit * small().gains)
        r, noise = r.to(torch.complex64 if r.is_complex() else torch.float32), noise.float() / 100
        leaves = (r.requires_grad_(), noise.requires_grad_(), *denoiser.parameters())
        for c, options in calls(denoiser, r / 10 * unit**0.5, noise * unit):
            mean, llr, jacobian = denoiser(r / 10 * unit**0.5, c, **options)
            loss = (mean / unit**0.5).abs().square().sum() + llr.mean() + jacobian.real.mean()
            yield torch.cat([each.real.flatten() for each in torch.autograd.grad(loss, leaves, retain_graph=True)])

    for usual, *others in zip(gradients(1), gradients(1e-28), gradients(1e28), strict=True):
        assert all((other - usual).norm() < 1e-2 * usual.norm() for other in others)


@pytest.mark.parametrize("name", BUILT_IN)
def test_padding_unequal_codebooks_changes_no_result(name):
    denoiser, r, noise = built(name, codewords=[9, 7])
    assert denoiser._padded_rows.shape == (2, 9)
    log_odds = randn(2, 16, dtype=torch.float64)
    for c, options in calls(denoiser, r, noise):
        for prior in (None, log_odds):
            expected = denoiser(r, c, rows=torch.arange(16), log_odds=prior, **options)
            assert_same(denoiser(r, c, log_odds=prior, **options), expected)


@pytest.mark.parametrize("source", ["correlated", "coupled"])
def test_a_loaded_covariance_is_the_one_that_is_used(source):
    trained, r, noise = built(source)
    loaded = ura.BernoulliGaussian(small(codewords=[6, 4]), learnable=True, full_covariance=True).double()
    assert "blocks" in loaded.traits.noise
    loaded.load_state_dict(trained.state_dict())
    assert loaded.traits == trained.traits
    for c, options in calls(trained, r, noise):
        assert_same(loaded(r, c, **options), trained(r, c, **options))


@pytest.mark.parametrize("name", ["bayes", "bayes, real", "bayes, taps"])
def test_the_power_of_each_radio_unit_is_enough_for_bayes(name):
    denoiser, r, noise = built(name)
    noise = noise[:, None].expand(r.shape)
    mean, llr, slope = denoiser(r, noise, form="row")
    pooled = OnPlanes(denoiser, noise.dtype, None, noise_by_row=True, summed=False, pooled=True)
    power = r.abs().square().unflatten(-1, (-1, 2)).mean(-1).mT
    factor, *short = pooled(power, noise[..., ::2].mT.unsqueeze(-2), 2 if r.is_complex() else 1, None, None)
    expected = mean, llr, slope.unflatten(-1, (-1, 2)).mean(-1)
    assert_same((factor.squeeze(-2).mT.repeat_interleave(2, -1) * r, short[0], short[1].flatten(-2).mT), expected)
    assert not runs_on_planes(built("correlated")[0])


def test_a_transferred_shared_denoiser_scales_its_correction_to_the_antennas():
    """One antenna that hears what each of four did has a quarter of their LLR."""
    four, one = small(antennas=4), small(antennas=1)
    detector = ura.AMP(four, ura.GaussianCodebook(four), 2, perturbed(ura.SharedDenoiser(four), 0.5))
    r, noise = randn(100, 3), torch.full([3], 0.2)
    llr = detector.denoiser(r.repeat_interleave(4, -1), noise.repeat_interleave(4)).llr
    assert_close(ura.transfer(detector, one).denoiser(r, noise).llr, llr / 4, rtol=1e-9)


def test_counts_follow_a_stated_law_and_say_when_they_saturate():
    def count(**law):
        scenario = ura.Scenario([[1]], 0.05, 3, 8, 512, 1e-4, channel=ura.Fading(**law))
        denoiser, r = ura.MatchedDenoiser(scenario), torch.tensor([[0.0], [1], [5]]).sqrt() * randn(3, 512).sgn()
        return [denoiser.users(r, torch.full([512], 1e-4)).count.tolist() for _ in range(2)][-1]

    assert count(max_users=6) == count(count_law=[0.5, 0, 0, 0, 0.5]) == [0, 1, 5]
    with pytest.warns(ura.TorchuraWarning, match="too strong for 2 users.*max_users") as said:
        assert count(collisions=True) == [0, 1, 2]
    assert len(said) == 1
