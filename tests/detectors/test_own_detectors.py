"""What a user's detector, denoiser or codebook can say of itself, and what it is told when it is wrong."""

from typing import NamedTuple

import pytest
import torch
from torch import nn

import torchura as ura
from tests.helpers import Gate, Plain, assert_close, batch, small

SCENARIO = small()
CODEBOOK = ura.GaussianCodebook(SCENARIO).double()
Y, X, ACTIVE = batch(SCENARIO, CODEBOOK)


class Gradient(NamedTuple):
    x: torch.Tensor


class Landweber(ura.IterativeDetector):
    def start(self, problem):
        return Gradient(problem.zeros())

    def step(self, t, problem, state):
        x = state.x + 0.1 * problem.s.adjoint(problem.y - problem.s(state.x))
        return ura.Estimate(x, x.abs().square().sum(-1)), Gradient(x)


def test_an_algorithm_of_two_methods_gets_the_whole_loop():
    s, expected = CODEBOOK.matrix, [torch.zeros_like(X)]
    for _ in range(4):
        expected.append(expected[-1] + 0.1 * s.mH @ (Y - s @ expected[-1]))
    estimate = Landweber(SCENARIO, CODEBOOK, 4)(Y, history=True, truth=X)
    for layer, error, x in zip(estimate.history, estimate.squared_error, expected[1:], strict=True):
        assert_close(layer.x, x, rtol=1e-10)
        assert_close(error, (x - X).abs().square().sum((1, 2)), rtol=1e-10)
    assert Landweber(SCENARIO, CODEBOOK, 200, tolerance=0.01)(Y[0]).iterations < 200


def test_a_changed_algorithm_inherits_no_theory():
    class Renamed(ura.AMP):
        pass

    class Doubled(ura.AMP):
        def forward(self, y):
            estimate = super().forward(y)
            return estimate._replace(llr=2 * estimate.llr)

    methods = [ura.theory.forecast(kind(SCENARIO, CODEBOOK, 2)).method for kind in (Renamed, Doubled, Landweber)]
    assert methods == ["exact", "baseline", "baseline"]
    assert Doubled(SCENARIO, CODEBOOK, 2).decode(Y, truth=X).squared_error is None
    assert Landweber(SCENARIO, CODEBOOK).untrained() is None


def test_a_wrong_step_is_named():
    class Stateless(Landweber):
        def step(self, t, problem, state):
            return super().step(t, problem, state)[0]

    with pytest.raises(ura.TorchuraError, match=r"Stateless\.step must return a pair"):
        Stateless(SCENARIO, CODEBOOK)(Y)


def test_a_score_is_decided_by_its_detectors_own_threshold():
    scenario = small(length=24, antennas=8, activity=0.05)
    detector = ura.CovarianceML(scenario, ura.GaussianCodebook(scenario))
    y, _, active = batch(scenario, detector.codebook)
    for each in (detector, ura.LinearMMSE(detector)):
        assert list(map(len, each(y).messages(scenario))) == active.sum(1).tolist()

    class Score(Landweber):
        score_is_llr = False

    with pytest.raises(ura.TorchuraError, match="not an LLR"):
        Score(SCENARIO, CODEBOOK)(Y).messages(SCENARIO)


def test_the_untrained_form_keeps_what_is_classical():
    scenario = small(channel=ura.Fading(correlation=0.8))
    codebook = ura.GaussianCodebook(scenario, trainable=True)
    codebook.entries.data *= 3
    denoiser = ura.BernoulliGaussian(scenario, learnable=True, full_covariance=True)
    detector = ura.VAMP(scenario, codebook, 3, denoiser, learn_scalars=True, damping=0.2)
    y = batch(scenario, codebook).y
    assert not list(detector.untrained().parameters())
    assert_close(detector.untrained()(y).llr, detector(y).llr, rtol=1e-3, atol=1e-3)
    assert detector.untrained(scenario.replace(gains=2 * scenario.gains)).denoiser.gains.equal(2 * scenario.gains)


class Faulty(nn.Module):
    def __init__(self, fault):
        super().__init__()
        self.inner, self.fault = ura.BernoulliGaussian(SCENARIO), fault

    def forward(self, r, noise_var):
        if self.fault == "slots":
            noise_var = noise_var.reshape(-1, 6).mean(0).expand_as(noise_var)
        if self.fault == "rows":
            noise_var = r.abs().square().mean(-2)
        mean, llr, jacobian = self.inner(r, noise_var)
        return ura.Denoised(mean, llr, {"mean": jacobian / 100, "double": 2 * jacobian}.get(self.fault, jacobian))


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize(
    ("fault", "message"),
    [("slots", "mixes the slots"), ("rows", "mixes the rows"), ("mean", "not its own"), ("double", "2 times")],
)
def test_a_faulty_denoiser_is_named_once(fault, message):
    detector = ura.AMP(SCENARIO, CODEBOOK, 2, Faulty(fault))
    with pytest.warns(ura.TorchuraWarning, match=f"Faulty .*{message}"):
        detector(Y)
    detector(Y)


@pytest.mark.parametrize("training", [False, True])
def test_a_sound_denoiser_passes_and_keeps_its_mode(training):
    state = torch.get_rng_state()
    for denoiser in (Faulty(None), Plain(SCENARIO, full_covariance=True)):
        denoiser.train(training).inner.train(not training)
        ura.AMP(SCENARIO, CODEBOOK, 2, denoiser)(Y)
        assert (denoiser.training, denoiser.inner.training) == (training, not training)
    assert torch.get_rng_state().equal(state)
    ura.AMP(SCENARIO, CODEBOOK, 1, Gate(dropout=0.5).double().train(training))(Y)


def test_a_subclass_with_the_two_argument_forward_is_called_so():
    class Own(ura.BernoulliGaussian):
        def forward(self, r, noise_var):
            return super().forward(r, noise_var)

    detector = ura.AMP(SCENARIO, CODEBOOK, 3, Own(SCENARIO))
    assert detector.denoiser.traits == ura.Traits()
    assert not detector.state_evolution(SCENARIO).is_bayes(SCENARIO)
    assert_close(detector(Y).llr, ura.AMP(SCENARIO, CODEBOOK, 3)(Y).llr, rtol=1e-10)


class Book(ura.Codebook):
    def __init__(self, s, fault=None):
        super().__init__(*s.shape, real=False)
        self.s, self.fault = s, fault

    def multiply(self, x):
        return self.s @ x * (2 if self.fault == "scale" else 1)

    def multiply_adjoint(self, z):
        return (self.s.mT if self.fault == "conjugate" else self.s.mH) @ z

    def columns(self, index):
        return self.s[:, index].mT if self.fault == "shape" else self.s[:, index]


@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.EP])
@pytest.mark.parametrize("scale", [0.5, torch.logspace(-0.5, 0.5, 100)], ids=["common", "uneven"])
def test_a_codebook_of_three_methods_decodes_like_its_matrix(kind, scale):
    dense = ura.DenseCodebook(CODEBOOK.matrix * scale)
    y = batch(SCENARIO, dense).y
    assert_close(kind(SCENARIO, Book(dense.matrix), 4)(y).llr, kind(SCENARIO, dense, 4)(y).llr, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(
    ("fault", "message"), [("scale", "multiply"), ("conjugate", "not the adjoint"), ("shape", "columns must return")]
)
def test_a_codebook_that_contradicts_itself_is_refused(fault, message):
    with pytest.raises(ura.TorchuraError, match=f"Book.*{message}"):
        ura.AMP(SCENARIO, Book(CODEBOOK.matrix, fault))
