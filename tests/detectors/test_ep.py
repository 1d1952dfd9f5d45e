import pytest
import torch
from torch import nn

import torchura as ura
from tests.detectors.setups import equal_error, setup
from tests.helpers import Gate, Plain, assert_close, batch, nmse_db, perturbed, small


@pytest.mark.parametrize("units", [3, 9])  # many radio units share a table of outer products
@pytest.mark.parametrize("real", [False, True])
def test_ep_equals_leaving_each_row_out(real, units):
    """Its r and c are those of the linear MMSE estimate of one row, with the other rows' sites as their prior."""
    gains = small().gains.tile(units // 3)
    scenario = small(length=12, codewords=[12, 8], gains=gains, activity=0.2, real=real)
    codebook, denoiser = ura.GaussianCodebook(scenario).double(), ura.BernoulliGaussian(scenario)
    s, y = codebook.matrix, ura.SlotDataset(scenario, codebook)[0].y
    m = torch.zeros(20, 2 * units, dtype=y.dtype)
    v = 0.2 * scenario.gains[scenario.row_location].repeat_interleave(2, 1)
    for _ in range(3):
        r, c = torch.zeros_like(m), torch.zeros_like(v)
        for n in range(20):
            others = torch.arange(20) != n
            for f in range(2 * units):
                covariance = s[:, others] * v[others, f] @ s[:, others].mH + 0.02 * torch.eye(12, dtype=torch.float64)
                whitened = torch.linalg.solve(covariance, s[:, n]).conj()
                c[n, f] = 1 / (whitened @ s[:, n]).real
                r[n, f] = c[n, f] * whitened @ (y[:, f] - s[:, others] @ m[others, f])
        x, llr, slope = denoiser(r, c, form="row")
        p = slope.view(20, units, 2).mean(2).clamp(max=0.9).repeat_interleave(2, 1)
        m, v = 0.3 * m + 0.7 * (x - p * r) / (1 - p), 0.3 * v + 0.7 * c * p / (1 - p)
    estimate = ura.EP(scenario, codebook, 3, damping=0.3)(y)
    assert_close(estimate.llr, llr, rtol=1e-8, atol=1e-9)
    assert_close(estimate.effective_noise, c, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "slots", "options", "db", "errors"),
    [
        ("overloaded", 128, {}, -3.8, 0.013),
        ("square", 1024, {}, -14.1, None),
        ("benchmark", 256, {"iterations": 6, "damping": 0}, -45.5, None),
        ("one_cell", 32, {}, -39.9, 0.0006),
    ],
)
def test_ep_reaches_the_values_of_an_independent_implementation(name, slots, options, db, errors):
    scenario, codebook, y, x, active = setup(name, slots)
    estimate = ura.EP(scenario, codebook, **options)(y)
    assert nmse_db(estimate.x, x) == pytest.approx(db, abs=0.5)
    assert name != "one_cell" or not estimate.rescued.any()  # nearly as many users as symbols is no wrong noise
    assert errors is None or equal_error(estimate.llr, active) <= 1.5 * errors + 0.0005


@pytest.mark.parametrize(
    "scenario",
    [
        ura.scenarios.one_cell(users=600, length=48, antennas=4),
        ura.Scenario([[1, 0.2]], 0.04, 512, 24, 40, 0.1),
        ura.Scenario([[1]], 0.02, 256, 24, 40, 0.01, real=True),
        ura.Scenario([[1]], 0.02, 128, 24, 32, 0.05, delays=ura.Delays([0, 1])),
    ],
    ids=["settled rows", "factor", "real", "taps"],
)
def test_the_shortcuts_cost_no_accuracy(scenario):
    codebook = ura.GaussianCodebook(scenario)
    y, x, _ = batch(scenario, codebook)
    fast, plain = (ura.EP(scenario, codebook, shortcuts=flag)(y, truth=x, history=True) for flag in (True, False))
    assert not fast.llr.equal(plain.llr)
    assert fast.active(scenario).equal(plain.active(scenario))
    assert nmse_db(fast.x, x) == pytest.approx(nmse_db(plain.x, x), abs=0.1)
    assert_close(fast.squared_error[-1], (fast.x - x).abs().square().sum((1, 2)), rtol=1e-3)
    for ours, theirs in zip(fast.history[0][:4], plain.history[0][:4], strict=True):
        assert (ours - theirs).norm() < 0.02 * theirs.norm()


def test_three_times_more_users_than_symbols_are_decoded_once():
    scenario = ura.Scenario([[1]], 72 / 512, 512, 24, 72, 1.0)
    codebook = ura.GaussianCodebook(scenario, unit_norm=True)
    assert not ura.EP(scenario, codebook)(batch(scenario, codebook, 8).y).rescued.any()


def test_a_real_codebook_serves_a_complex_scenario():
    signs = ura.QPSKCodebook(small(real=True))
    y = batch(small(), signs).y
    assert_close(
        ura.EP(small(), signs)(y).llr, ura.EP(small(), ura.DenseCodebook(signs.matrix + 0j))(y).llr, 1e-3, 1e-3
    )


def test_single_precision_holds_gains_that_span_100_db():
    scenario = ura.Scenario(torch.logspace(0, -10, 200, dtype=torch.float64)[:, None], 0.08, 1, 32, 8, 1e-12)
    codebook = ura.GaussianCodebook(scenario)
    y, x, active = batch(scenario, codebook, 8)
    single, double = ura.EP(scenario, codebook)(y), ura.EP(scenario, codebook)(y.cdouble())
    assert single.x.dtype == torch.complex64
    assert single.active(scenario).equal(active)
    assert nmse_db(single.x, x) < nmse_db(ura.linear_mmse(scenario, codebook, y, active), x) + 1
    assert nmse_db(single.x, x) == pytest.approx(nmse_db(double.x, x), abs=0.2)


@pytest.mark.parametrize(
    "build",
    [
        ura.NeuralDenoiser,
        ura.MatchedDenoiser,
        lambda s: ura.GaussianMixture(s, 1),
        lambda s: ura.BernoulliGaussian(s, full_covariance=True),
    ],
    ids=["neural", "matched", "mixture", "full"],
)
def test_denoisers_that_equal_bayes_give_the_same_answer(build):
    codebook = ura.GaussianCodebook(small()).double()
    y = batch(small(), codebook).y
    expected = ura.EP(small(), codebook, 4)(y).llr
    assert_close(ura.EP(small(), codebook, 4, build(small())).double()(y).llr, expected, rtol=1e-5, atol=1e-5)


def test_a_plain_denoiser_is_given_one_row_at_a_time_or_refused():
    codebook = ura.GaussianCodebook(small())
    y, x, _ = batch(small(), codebook, 16)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        gate = Gate()
    assert (
        nmse_db(ura.EP(small(), codebook, 8, gate)(y).x, x) < nmse_db(ura.AMP(small(), codebook, 8, gate)(y).x, x) + 1
    )
    with pytest.raises(ura.TorchuraError, match=r"Plain does not take.*Traits"):
        ura.EP(small(), codebook, 2, Plain(small()))(y)


def test_the_jacobian_of_each_row_is_derived_for_a_denoiser_that_declares_rows():
    class Own(ura.Denoiser):
        traits = ura.Traits(noise=("antenna", "row"))

        def __init__(self):
            super().__init__()
            self.inner = ura.BernoulliGaussian(small())

        def forward(self, r, noise_var, form=None):
            return self.inner(r, noise_var, form=form)[:2]

    codebook = ura.GaussianCodebook(small()).double()
    y = batch(small(), codebook).y
    assert_close(ura.EP(small(), codebook, 3, Own())(y).llr, ura.EP(small(), codebook, 3)(y).llr, rtol=1e-8, atol=1e-9)


def test_a_batch_of_a_hundred_correlated_radio_units_fits():
    scenario = ura.scenarios.cell_free(
        users=100, radio_units=100, antennas=4, channel=ura.Fading(angular_spread_deg=15)
    )
    denoiser = ura.BernoulliGaussian(scenario, full_covariance=True)
    assert ura.EP(scenario, ura.GaussianCodebook(scenario), denoiser=denoiser).slot_bytes() < 50e6


def test_what_cannot_fit_is_refused_at_once():
    scenario = ura.scenarios.hexagonal(length=2**15, codewords=2**16)
    with pytest.raises(ura.TorchuraError, match=r"EP on .* GB.*AMP or VAMP"):
        ura.EP(scenario, ura.FourierCodebook(scenario))
    scenario = ura.scenarios.hexagonal()
    with pytest.warns(ura.TorchuraWarning, match="minutes"):
        ura.EP(scenario, ura.FourierCodebook(scenario))


@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.SeparatedAMP, ura.EP])
def test_the_gradient_of_every_parameter_equals_finite_differences(kind):
    scenario = small(codewords=[6, 4], length=8, activity=0.2, noise_var=0.3)
    denoiser = (
        ura.BernoulliGaussian(scenario, learnable=True) if kind is ura.SeparatedAMP else ura.NeuralDenoiser(scenario, 3)
    )
    options = {"learn_filter": True} if kind is ura.AMP else {}
    codebook = ura.GaussianCodebook(scenario, trainable=True)
    detector = perturbed(kind(scenario, codebook, 3, denoiser, learn_scalars=True, **options).double(), 0.02)
    slots = ura.SlotDataset(scenario, codebook)

    def loss():
        y, x, _ = slots.transmit(range(2))
        estimate = detector(y)
        return (estimate.x - x).abs().square().sum() + estimate.llr.sum() / 100

    parameters = list(detector.parameters())
    gradients = torch.autograd.grad(loss(), parameters, materialize_grads=True)
    for seed, (parameter, gradient) in enumerate(zip(parameters, gradients, strict=True)):
        direction = torch.randn(parameter.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
        values = []
        with torch.no_grad():
            for step in (1e-6, -2e-6, 1e-6):
                parameter += step * direction
                values.append(loss())
        assert_close((gradient * direction).sum(), (values[0] - values[1]) / 2e-6, rtol=1e-5, atol=1e-7)
    assert nn.utils.parameters_to_vector(gradients).count_nonzero() > 0.8 * sum(each.numel() for each in parameters)
