import pytest
import torch
from torch import nn

import torchura as ura
from tests.helpers import Gate, assert_close, batch, perturbed, small

OLD = small()
OTHER = ura.scenarios.wyner(0, length=48, codewords=20, antennas=3)
LONGER = small(length=96, codewords=[80, 30])


def learned(denoiser, kind=ura.AMP, **options):
    return perturbed(kind(OLD, ura.GaussianCodebook(OLD, seed=5), 3, denoiser, learn_scalars=True, **options), 0.03)


def assert_same_answers(one, other):
    y = batch(other.scenario, other.codebook).y
    assert_close(one(y).llr, other(y).llr, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("tied", [True, False])
@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.EP])
def test_a_shared_model_moves_whole(kind, tied):
    detector = learned(ura.SharedDenoiser(OLD, 5), kind, tied=tied, damping=0.2)
    moved = ura.transfer(detector, OTHER)
    codebook, denoiser = ura.GaussianCodebook(OTHER, seed=5), ura.SharedDenoiser(OTHER, 5, trained_antennas=2)
    by_hand = perturbed(kind(OTHER, codebook, 3, denoiser, learn_scalars=True, tied=tied, damping=0.2), 0.03)
    assert_same_answers(moved, by_hand)
    assert not {each.data_ptr() for each in moved.parameters()} & {each.data_ptr() for each in detector.parameters()}
    assert detector.scenario is OLD


@pytest.mark.parametrize(
    "denoiser",
    [ura.NeuralDenoiser, ura.GaussianMixture, lambda scenario: ura.BernoulliGaussian(scenario, learnable=True)],
)
def test_weights_of_each_location_fit_a_new_length_and_no_other_layout(denoiser):
    detector, codebook = learned(denoiser(OLD)), ura.QPSKCodebook(LONGER)
    by_hand = perturbed(ura.AMP(LONGER, codebook, 3, denoiser(LONGER), learn_scalars=True), 0.03)
    assert_same_answers(ura.transfer(detector, LONGER, codebook), by_hand)
    with pytest.warns(ura.TorchuraWarning, match="other gains"):
        ura.transfer(detector, OLD.replace(gains=OLD.gains.flip(0)))
    three = small(gains=[[1.0], [0.5], [0.1]], activity=0.1, codewords=20)
    with pytest.warns(ura.TorchuraWarning, match="not carried over: denoiser.log_odds_shift"):
        moved = ura.transfer(detector, three)
    assert all(
        ours.equal(new) for ours, new in zip(moved.denoiser.parameters(), denoiser(three).parameters(), strict=True)
    )
    assert all(
        ours.equal(old) for ours, old in zip(moved.layers.parameters(), detector.layers.parameters(), strict=True)
    )


class Filter(ura.Detector):
    def __init__(self, scenario, codebook, gate):
        super().__init__(scenario, codebook)
        self.gate, self.matrix = gate, nn.Parameter(torch.view_as_real(codebook.matrix).clone())

    def forward(self, y):
        r = torch.view_as_complex(self.matrix).mH @ y
        return ura.Estimate(*self.gate(r, torch.ones(y.shape[-1]))[:2])


def test_what_was_built_from_the_old_codebook_stays_behind():
    detector, codebook = perturbed(Filter(OLD, ura.GaussianCodebook(OLD), Gate())), ura.GaussianCodebook(OLD, seed=1)
    assert_same_answers(ura.transfer(detector, OLD), detector)
    with pytest.warns(ura.TorchuraWarning, match="not carried over: matrix$"):
        moved = ura.transfer(detector, OLD, codebook)
    assert_same_answers(moved, Filter(OLD, codebook, detector.gate))


def test_a_trained_codebook_a_schedule_and_an_own_matrix_are_named():
    detector = ura.AMP(OLD, ura.GaussianCodebook(OLD, trainable=True), 2, noise_schedule=torch.ones(2, 3))
    with pytest.warns(ura.TorchuraWarning, match="noise_schedule, codebook.entries"):
        ura.transfer(detector, LONGER)
    with pytest.raises(ura.TorchuraError, match=r"give a codebook of shape \[96, 110\]"):
        ura.transfer(ura.AMP(OLD, ura.DenseCodebook(detector.codebook.matrix.detach())), LONGER)


def test_precision_and_a_given_covariance_are_kept():
    covariance = 0.5 * (torch.eye(6) + 1)
    detector = ura.AMP(OLD, ura.GaussianCodebook(OLD), 2, ura.BernoulliGaussian(OLD, covariance=covariance)).double()
    moved = ura.transfer(detector, LONGER)
    assert moved.codebook.dtype == torch.complex128
    assert_close(moved.denoiser.covariance[1], covariance, rtol=1e-9)


def test_a_detector_around_another_moves_with_it():
    inner = learned(ura.SharedDenoiser(OLD))
    assert_same_answers(ura.transfer(ura.LinearMMSE(inner), OTHER), ura.LinearMMSE(ura.transfer(inner, OTHER)))
