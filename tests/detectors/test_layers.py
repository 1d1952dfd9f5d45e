"""`AMPLayer`, `VAMPLayer` and `EPLayer` on their own, one after another, and inside PyTorch's transforms."""

import copy
import pickle
import warnings
from dataclasses import replace
from itertools import product

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchura as ura
from tests.detectors import impairments
from tests.helpers import Gate, assert_close, batch, nmse_db, perturbed, randn, small

KINDS = {ura.AMPLayer: ura.AMP, ura.VAMPLayer: ura.VAMP, ura.EPLayer: ura.EP}
each_kind = pytest.mark.parametrize("kind", KINDS)

SCENARIO = small()
CODEBOOK = ura.GaussianCodebook(SCENARIO).double()
Y, X, ACTIVE = batch(SCENARIO, CODEBOOK, 4)
CORRELATED = small(channel=ura.Fading(correlation=0.7))
TAPS = small(codewords=[20, 12], delays=ura.Delays([0, 2]))


def run(layers, y, state=None, **options):
    for layer in layers:
        state = layer(y, state, **options)
    return state


def assert_same(state, expected, tolerance=1e-9):
    for name in ("x", "llr", "r", "effective_noise"):
        assert_close(getattr(state, name), getattr(expected, name), rtol=tolerance, atol=tolerance)


def unit_mean(values):
    return values.unflatten(-1, (3, 2)).mean(-1).repeat_interleave(2, -1)


def test_amp_layers_are_the_papers_equations():
    s, denoiser, layer = CODEBOOK.matrix, ura.BernoulliGaussian(SCENARIO), ura.AMPLayer(SCENARIO, CODEBOOK)
    x, onsager, state = torch.zeros_like(X), 0, None
    for _ in range(4):
        z = Y - s @ x + onsager
        c = unit_mean(z.abs().square().mean(1))
        r = x + s.mH @ z
        x, llr, slope = denoiser(r, c)
        onsager = z * slope[:, None] / 64
        state = layer(Y, state)
        assert_same(state, ura.Estimate(x, llr, r, c))


def test_an_amp_layer_after_ep_takes_the_residual_of_a_fixed_point():
    s, before = CODEBOOK.matrix, ura.EPLayer(SCENARIO, CODEBOOK)(Y)
    slope = ura.BernoulliGaussian(SCENARIO)(before.r, before.effective_noise, form="row").jacobian
    z = (Y - s @ before.x) / (1 - unit_mean(slope).sum(1, keepdim=True) / 64)
    assert_close(ura.AMPLayer(SCENARIO, CODEBOOK)(Y, before).r, before.x + s.mH @ z, rtol=1e-9, atol=1e-12)


def test_an_ep_layer_after_amp_takes_its_sites_from_the_denoiser():
    s, before = CODEBOOK.matrix, run([ura.AMPLayer(SCENARIO, CODEBOOK)] * 2, Y[0])
    c = before.effective_noise.expand(100, -1)
    p = unit_mean(ura.BernoulliGaussian(SCENARIO)(before.r, c, form="row").jacobian).clamp(max=0.9)
    m, v = (before.x - p * before.r) / (1 - p), c * p / (1 - p)
    r = ura.EPLayer(SCENARIO, CODEBOOK)(Y[0], before).r
    for f in range(6):
        whitened = torch.linalg.solve(s * v[:, f] @ s.mH + 0.02 * torch.eye(64, dtype=torch.float64), s)
        expected = m[:, f] + whitened.mH @ (Y[0, :, f] - s @ m[:, f]) / (whitened.conj() * s).sum(0).real
        assert_close(r[:, f], expected, rtol=1e-8, atol=1e-10)


@each_kind
@pytest.mark.parametrize(
    ("scenario", "denoiser"),
    [
        (SCENARIO, None),
        (small(real=True), ura.NeuralDenoiser),
        (CORRELATED, None),
        (CORRELATED, lambda s: ura.BernoulliGaussian(s, full_covariance=True)),
        (TAPS, lambda s: ura.GaussianMixture(s, 2)),
        (small(codewords=4, delays=ura.Delays([0, 0.5])), lambda s: ura.MatchedDenoiser(s, 4)),
        (SCENARIO, lambda s: Gate()),
    ],
    ids=["flat", "real", "correlated", "full covariance", "taps", "off the grid", "own denoiser"],
)
@pytest.mark.parametrize("impair", [impairments.scaled(1), impairments.dead_antennas], ids=["whole", "dead antennas"])
@pytest.mark.filterwarnings("ignore:.*(did not fit|half or more)")
def test_a_stack_is_the_detector_at_a_fixed_damping(kind, scenario, denoiser, impair):
    codebook = ura.GaussianCodebook(scenario).double()
    denoiser = denoiser and perturbed(denoiser(scenario).double(), 0.02)
    y = impair(scenario, batch(scenario, codebook).y)[1]
    detector = KINDS[kind](scenario, codebook, 3, denoiser, damping=0.4)
    expected = detector(y)
    assert_same(run([kind(scenario, codebook, denoiser, 0.4)] * 3, y), expected, 1e-7)
    assert_same(run(detector.layers, y), expected, 1e-7)


@pytest.mark.parametrize(("first", "second"), list(product(KINDS, KINDS)))
@pytest.mark.parametrize("scenario", [SCENARIO, CORRELATED, TAPS], ids=["flat", "correlated", "taps"])
def test_any_kind_goes_on_from_any_other(first, second, scenario):
    codebook = ura.GaussianCodebook(scenario)
    y, x, _ = batch(scenario, codebook, 16)
    before, layer = run([first(scenario, codebook, damping=0.2)] * 3, y), second(scenario, codebook)
    assert nmse_db(layer(y, before).x, x) < min(nmse_db(before.x, x) + 0.3, nmse_db(layer(y).x, x) - 1)


@each_kind
def test_a_good_guess_helps_and_a_guess_of_zero_is_no_guess(kind):
    layer = kind(SCENARIO, CODEBOOK)
    assert nmse_db(layer(Y, ura.LayerState(x=X)).x, X) < nmse_db(layer(Y).x, X) - 3
    assert_same(layer(Y, ura.LayerState(x=torch.zeros_like(X))), layer(Y))


@pytest.mark.parametrize("kind", KINDS.values())
def test_a_start_of_your_own_is_where_a_detector_starts(kind):
    class Warm(kind):
        def start(self, problem):
            state = super().start(problem)
            return state._replace(**{state._fields[0]: X})

    warm, cold = (each(SCENARIO, CODEBOOK, 1, damping=0)(Y) for each in (Warm, kind))
    assert nmse_db(warm.x, X) < nmse_db(cold.x, X) - 1


@each_kind
@pytest.mark.parametrize("scenario", [SCENARIO, CORRELATED, TAPS], ids=["flat", "correlated", "taps"])
def test_a_replaced_x_is_as_if_the_denoiser_had_given_it(kind, scenario):
    class Shrunk(ura.BernoulliGaussian):
        traits = ura.BernoulliGaussian(scenario).traits

        def forward(self, r, noise_var, **options):
            mean, llr, jacobian = super().forward(r, noise_var, **options)
            return ura.Denoised(0.9 * mean, llr, jacobian)

    codebook = ura.GaussianCodebook(scenario).double()
    y, layer = batch(scenario, codebook).y, kind(scenario, codebook, damping=0.3)
    before = layer(y)
    state, shrunk = layer(y, before), kind(scenario, codebook, Shrunk(scenario), 0.3)(y, before)
    assert_same(layer(y, state.replace(x=state.x)), layer(y, state), 0)
    assert_same(layer(y, state.replace(x=shrunk.x)), layer(y, shrunk))


@each_kind
def test_leading_axes_are_kept_and_slots_are_independent(kind):
    layers = [kind(SCENARIO, CODEBOOK, ura.SharedDenoiser(SCENARIO))] * 2
    together, alone = run(layers, Y.view(2, 2, 64, 6)), run(layers, Y[3].numpy())
    assert together.x.shape == (2, 2, 100, 6)
    assert_close(together.llr[1, 1], alone.llr, rtol=1e-9, atol=1e-9)


@each_kind
def test_a_prior_holds_for_the_layer_that_is_given_it(kind):
    prior, layer = torch.where(ACTIVE, 0.7, 0.02), kind(SCENARIO, CODEBOOK, damping=0.2)
    state = run([layer] * 2, Y, prior=prior)
    assert_same(state, KINDS[kind](SCENARIO, CODEBOOK, 2, damping=0.2)(Y, prior=prior))
    usual = SCENARIO.activity[SCENARIO.row_location]
    assert_same(layer(Y, state), layer(Y, state, prior=usual))


@each_kind
def test_the_llrs_factor_and_bias_act_as_a_prior_whichever_way_the_denoiser_is_called(kind):
    layer, plain = kind(SCENARIO, CODEBOOK, learn_scalars=True).double(), kind(SCENARIO, CODEBOOK)
    before = plain(Y)
    llr = plain(Y, before).llr
    layer.offsets["llr_scale"].data.fill_(-0.5)
    layer.offsets["llr_bias"].data.fill_(1)
    changed = llr * torch.tensor(-0.5).double().exp() + 1
    odds = SCENARIO.activity.logit()[SCENARIO.row_location] + changed - llr
    state = layer(Y, before)
    assert_close(state.llr, changed, rtol=1e-12)
    moderate = odds.abs() < 15  # a probability cannot hold more extreme odds
    assert_close(state.x[moderate], plain(Y, before, prior=odds.sigmoid()).x[moderate], rtol=1e-6, atol=1e-12)
    expected = plain(Y, state)
    layer.denoiser.register_forward_hook(lambda *_: None)
    assert_same(plain(Y, layer(Y, before)), expected)


@each_kind
def test_nothing_that_a_state_carries_goes_stale(kind):
    codebook = copy.deepcopy(CODEBOOK)
    layer, y = kind(SCENARIO, codebook, ura.BernoulliGaussian(SCENARIO, learnable=True)), Y.clone()
    edits = (lambda: y.mul_(1.1), lambda: layer.denoiser.log_gain_shift.add_(0.5), lambda: codebook.entries.neg_())
    with torch.no_grad():
        for edit in edits:
            state = layer(y)
            edit()
            assert_same(layer(y, state), layer(y, state.detach()), 0)
        state = layer(y)
    assert layer(y, state).llr.requires_grad
    state, calls = layer(y), []
    layer.denoiser.register_forward_hook(lambda *_: calls.append(1))
    layer(y, state)
    assert calls
    with pytest.raises(ura.TorchuraError, match="build a new layer"):
        layer.codebook = CODEBOOK


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: X, "must be a LayerState"),
        (lambda: ura.LayerState(x=X[:2]), r"does not fit y.*\[4, 100, 6\], got \[2, 100, 6\]"),
        (lambda: ura.LayerState(x=X.mT), "does not fit y"),
        (lambda: ura.LayerState(x=X.real), "its x is real"),
        (lambda: ura.LayerState(x=X.to("meta")), "is on meta"),
        (lambda: ura.LayerState(llr=X.real[..., 0]), "must hold x"),
        (lambda: ura.LayerState(x=X).replace(x=X[:, :50]), "x must have shape"),
        (lambda: ura.LayerState(x=X).replace(x=X.real), "must be complex"),
        (lambda: ura.LayerState(x=X).replace(lr=X), "did you mean 'llr'"),
        (lambda: ura.AMPLayer(SCENARIO, CODEBOOK)(Y[:2]), "does not fit y"),
    ],
)
@each_kind
def test_a_state_that_does_not_fit_is_named(kind, state, message):
    with pytest.raises(ura.TorchuraError, match=message):
        kind(SCENARIO, CODEBOOK)(Y, state())


@pytest.mark.parametrize("kind", [ura.AMPLayer, ura.VAMPLayer])
def test_a_memory_of_shorter_slots_is_named(kind):
    short = SCENARIO.replace(length=32)
    state = kind(short, ura.GaussianCodebook(short))(Y[:, :32])
    with pytest.raises(ura.TorchuraError, match="another length"):
        kind(SCENARIO, CODEBOOK)(Y, state)


@each_kind
def test_a_state_can_be_copied_and_follows_the_precision_of_y(kind):
    layer = kind(SCENARIO, CODEBOOK)
    state = layer(Y)
    for twin in (copy.deepcopy(state), pickle.loads(pickle.dumps(state)), state.detach()):
        assert_same(layer(Y, twin), layer(Y, state), 0)
    state.x.zero_()
    assert state.x.any()
    assert layer(Y.cfloat(), state).x.dtype == torch.complex64


@pytest.mark.parametrize("kind", KINDS.values())
def test_hooks_on_a_detectors_layers_fire_see_every_row_and_may_change_the_state(kind):
    scenario = ura.scenarios.hexagonal(length=32 if kind is ura.EP else 256, codewords=256, antennas=4)
    detector, seen = kind(scenario, ura.GaussianCodebook(scenario), 4, damping=0.1), []
    y = batch(scenario, detector.codebook, 2).y
    for layer in detector.layers:
        layer.register_forward_hook(lambda _, given, state: seen.append((given[0], state.x)))
    history = detector(y, history=True).history
    detector(y)
    assert len(seen) == 8
    assert all(given is y and x.equal(layer.x) for (given, x), layer in zip(seen, history * 2, strict=True))
    detector.layers[-1].register_forward_hook(lambda _, given, state: state.replace(llr=state.llr + 1))
    assert detector(y).llr.equal(history[-1].llr + 1)


def test_a_detectors_layers_hold_their_scalars_and_borrow_the_rest():
    detector = ura.AMP(SCENARIO, CODEBOOK, 2, ura.SharedDenoiser(SCENARIO), learn_scalars=True)
    assert len(list(detector.layers.parameters())) == 8
    detector.denoiser = ura.BernoulliGaussian(SCENARIO.replace(gains=2 * SCENARIO.gains))
    detector.damping = 0.3
    for twin in (detector, copy.deepcopy(detector)):
        assert twin.layers[1].denoiser is twin.denoiser
        assert_same(run(twin.layers, Y), twin(Y))
    with pytest.warns(ura.TorchuraWarning, match="goes on using its own damping"):
        detector.layers[0].damping = 0.5
    detector.layers[1] = ura.EPLayer(SCENARIO, CODEBOOK)
    with pytest.raises(ura.TorchuraError, match="Unfolded"):
        detector(Y)


def test_detectors_can_share_scalars_and_a_subclass_can_keep_its_own_on_a_layer(tmp_path):
    amp = perturbed(ura.AMP(SCENARIO, CODEBOOK, 2, learn_scalars=True), 0.02)
    vamp, expected = (ura.VAMP(SCENARIO, CODEBOOK, 2, learn_scalars=True) for _ in range(2))
    vamp.layers = amp.layers
    assert set(vamp.parameters()) == set(amp.parameters())
    assert_same(vamp(Y), perturbed(expected, 0.02)(Y))
    assert_same(run(amp.layers, Y), amp(Y))

    class Own(ura.AMP):
        def prepare(self):
            self.layers[0].damping = nn.Parameter(torch.tensor(0.3))

        def step(self, t, problem, state):
            return super().step(t, replace(problem, damping=self.layers[0].damping.item()), state)

    ura.save(Own(SCENARIO, CODEBOOK, 2), tmp_path / "model.pt")
    assert_same(ura.load(tmp_path / "model.pt", allow=Own)(Y), ura.AMP(SCENARIO, CODEBOOK, 2, damping=0.3)(Y), 1e-5)


@pytest.mark.parametrize("kind", KINDS.values())
def test_a_step_may_hand_its_parent_other_products_or_fewer_slots(kind):
    class Negated:
        def __init__(self, s):
            self.s = s

        def __getattr__(self, name):
            method = getattr(self.s, name)
            return (lambda *given: -method(*given)) if name in ("correlate", "matrix") else method

        def __call__(self, x):
            return -self.s(x)

        def adjoint(self, z, plus=None):
            return self.s.adjoint(-z, plus=plus)

    class Own(kind):
        def step(self, t, problem, state):
            problem = replace(problem, s=Negated(problem.s))
            first = replace(problem, y=problem.y[:1], floor=problem.floor[:1])
            alone = super().step(t, first, type(state)(*(each[:1] for each in state)))[0]
            estimate, state = super().step(t, problem, state)
            assert_close(alone.x, estimate.x[:1], rtol=1e-9, atol=1e-12)
            return estimate, state

    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the safeguards still judge by the true codebook
        own = Own(SCENARIO, CODEBOOK, 2, damping=0)(Y, history=True).history[0]
    assert_close(own.r, -kind(SCENARIO, CODEBOOK, 1, damping=0)(Y).r, rtol=1e-9, atol=1e-12)


def test_printing_a_detector_shows_its_options_and_layers():
    text = str(ura.VAMP(SCENARIO, CODEBOOK, 7, tolerance=0.01, learn_scalars=["step"]))
    assert "iterations=7, dampings=(0.0, 0.5, 0.8), tolerance=0.01" in text
    assert "7 x VAMPLayer(damping=0, learn_scalars=('step',))" in text


def test_vamp_layers_share_one_decomposition_for_as_long_as_it_is_true():
    codebook = ura.GaussianCodebook(SCENARIO)
    first, second = (ura.VAMPLayer(SCENARIO, codebook) for _ in range(2))
    assert first.spectrum is second.spectrum
    codebook.entries[:50] *= 2
    assert ura.VAMPLayer(SCENARIO, codebook).spectrum is not first.spectrum


class Stack(nn.Module):
    """A user's model, with all three kinds and a block between them."""

    def __init__(self, denoiser, seed=0):
        super().__init__()
        scenario = small(gains=[[1], [0.5]], codewords=[6, 4], length=8, activity=0.2, noise_var=0.3)
        self.codebook = ura.GaussianCodebook(scenario)
        self.y = batch(scenario, self.codebook).y.cdouble()
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            denoiser = denoiser(scenario)
        self.layers = nn.ModuleList(
            kind(scenario, self.codebook, denoiser, 0.1, True) for kind in (*KINDS, ura.AMPLayer)
        )
        perturbed(self.double(), 0.02 * (1 + seed))

    def forward(self, y):
        state = None
        for layer in self.layers:
            state = layer(y, state)
            state = state.replace(x=0.9 * state.x)
        return state.llr


each_denoiser = pytest.mark.parametrize("denoiser", [ura.SharedDenoiser, lambda s: Gate()], ids=["ours", "own"])


@each_denoiser
def test_torch_func_works_over_slots_and_over_weights(denoiser):
    models = [Stack(denoiser, seed) for seed in range(2)]
    model, y = models[0], models[0].y

    def with_weights(weights):
        return torch.func.functional_call(model, weights, (y,))

    assert_close(torch.func.vmap(model)(y), model(y), rtol=1e-9, atol=1e-9)
    ensemble = torch.func.vmap(with_weights)(torch.func.stack_module_state(models)[0])
    assert_close(ensemble[1], models[1](y), rtol=1e-9, atol=1e-9)
    weights = dict(model.named_parameters())
    assert all(isinstance(each, nn.Parameter) for each in weights.values())  # shared ones too have been put back
    gradients = torch.func.grad(lambda each: with_weights(each).sum())(weights)
    expected = torch.autograd.grad(model(y).sum(), list(weights.values()), materialize_grads=True)
    for ours, autograds in zip(gradients.values(), expected, strict=True):
        assert_close(ours, autograds, rtol=1e-7, atol=1e-9)
    direction = randn(*y.shape)
    tangent = torch.func.jvp(model, (y,), (direction,))[1]
    assert_close(tangent, (model(y + 1e-6 * direction) - model(y - 1e-6 * direction)) / 2e-6, rtol=1e-5, atol=1e-6)


@each_denoiser
def test_compile_needs_no_graph_break(denoiser):
    model = Stack(denoiser)
    torch.compiler.reset()
    assert_close(torch.compile(model, fullgraph=True, backend="eager")(model.y), model(model.y), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "codebook"),
    [
        (ura.EPLayer, ura.FourierCodebook),
        (ura.VAMPLayer, lambda scenario: ura.GaussianCodebook(scenario, trainable=True)),
    ],
)
def test_a_layer_that_has_never_run_compiles(kind, codebook):
    layer = kind(TAPS.replace(length=16), codebook(TAPS.replace(length=16)))
    torch.compiler.reset()
    assert_same(torch.compile(layer, fullgraph=True, backend="eager")(Y[:, :16]), layer(Y[:, :16]))


def test_export_takes_any_number_of_slots():
    model = Stack(ura.SharedDenoiser)
    program = torch.export.export(model, (model.y,), dynamic_shapes=({0: torch.export.Dim("slots")},)).module()
    more = torch.cat([model.y, 2 * model.y[:2]])
    assert_close(program(more), model(more), rtol=1e-9, atol=1e-9)


@each_kind
def test_a_state_passes_through_vmap_compile_export_and_checkpoint(kind):
    layer = kind(SCENARIO, CODEBOOK, ura.BernoulliGaussian(SCENARIO, learnable=True))
    before = layer(Y)
    expected = layer(Y, before)
    torch.compiler.reset()
    for transformed in (
        torch.func.vmap(layer),
        torch.compile(layer, fullgraph=True, backend="eager"),
        torch.export.export(layer, (Y, before.detach())).module(),
    ):
        assert_same(transformed(Y, before), expected)
    recomputed = checkpoint(layer, Y, checkpoint(layer, Y, use_reentrant=False), use_reentrant=False)
    gradients = (
        torch.autograd.grad(each.llr.sum(), layer.denoiser.log_gain_shift)[0] for each in (recomputed, expected)
    )
    assert_close(*gradients, rtol=1e-9)


@pytest.mark.parametrize("kind", KINDS.values())
@each_denoiser
def test_a_detector_runs_over_an_ensemble_of_weights(kind, denoiser):
    models = [
        perturbed(kind(SCENARIO, CODEBOOK, 2, denoiser(SCENARIO), damping=0.1).double(), size) for size in (0, 0.1)
    ]
    weights = torch.func.stack_module_state(models)[0]
    llr = torch.func.vmap(lambda each: torch.func.functional_call(models[0], each, (Y,)).llr)(weights)
    assert_close(llr[1], models[1](Y).llr, rtol=1e-8, atol=1e-8)
