"""Signals that break the scenario's assumptions are decoded all the same, or else flagged."""

import pytest
import torch

import torchura as ura
from tests.detectors import impairments
from tests.helpers import assert_close, batch, nmse_db

SCENARIO = ura.scenarios.wyner(3, length=64, codewords=64, activity=0.08, antennas=4)
CODEBOOK = ura.GaussianCodebook(SCENARIO)
Y, X, ACTIVE = batch(SCENARIO, CODEBOOK, 12)
each_kind = pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.EP])


# The last column is the NMSE of an independent EP that learns the noise of every antenna and symbol.
@pytest.mark.parametrize(
    ("impair", "db"),
    [
        pytest.param(impairments.wrong_noise(-20), -19.1, id="noise 20 dB too low"),
        pytest.param(impairments.wrong_noise(20), -19.1, id="noise 20 dB too high"),
        (impairments.noisy_antenna, -11.1),
        (impairments.jammed, -18.9),
        (impairments.dead_unit, -3.0),
    ],
)
@each_kind
def test_another_noise_is_learned(kind, impair, db):
    assumed, y = impair(SCENARIO, Y)
    estimate = kind(assumed, CODEBOOK)(y)
    declared = estimate.active(assumed)
    assert (~declared[ACTIVE]).float().mean() <= 0.01
    assert declared[~ACTIVE].float().mean() <= 0.01
    assert nmse_db(estimate.x, X) < db + 1
    assert not estimate.mismatched.any()


@each_kind
def test_one_bit_samples_are_decoded_without_their_loss_of_amplitude(kind):
    estimate = kind(SCENARIO, CODEBOOK)(impairments.one_bit(SCENARIO, Y)[1])
    assert estimate.active(SCENARIO)[~ACTIVE].float().mean() <= 0.01
    assert nmse_db(estimate.x, X) < -8.0 + 1
    assert (estimate.x * X.conj()).sum().real / X.abs().square().sum() > 0.8  # the sign alone would keep less


def test_one_clean_codeword_of_signs_is_not_taken_for_one_bit():
    codebook = ura.QPSKCodebook(SCENARIO)
    assert_close(ura.AMP(SCENARIO, codebook)(codebook.matrix[:, :1].expand(-1, 8)).x[0], torch.ones(8), rtol=1e-2)


@pytest.mark.parametrize("options", [{}, {"damping": 0.1}], ids=["default", "fixed damping"])
@each_kind
def test_a_dead_radio_unit_is_a_network_without_it(kind, options):
    alone = SCENARIO.replace(gains=SCENARIO.gains[:, :1])
    estimate = kind(SCENARIO, CODEBOOK, **options)(impairments.dead_unit(SCENARIO, Y)[1])
    expected = kind(alone, CODEBOOK, **options)(Y[..., :4])
    assert estimate.active(SCENARIO).equal(expected.active(alone))
    assert (estimate.x[..., :4] - expected.x).norm() < 10 ** (-35 / 20) * expected.x.norm()
    assert estimate.x[..., 4:].abs().max() < 1e-6


def test_half_of_an_array_that_is_dead_is_named():
    with pytest.warns(ura.TorchuraWarning, match="half or more.*zeros"):
        assert ura.AMP(SCENARIO, CODEBOOK)(Y[:2] * (torch.arange(8) % 2)).active(SCENARIO).equal(ACTIVE[:2])


def test_a_user_far_above_the_gains_is_flagged():
    scenario = ura.scenarios.prach(0, codewords=6)
    codebook = ura.PRACHCodebook(scenario, shift=23)
    with pytest.warns(ura.TorchuraWarning, match="dB above"):
        assert ura.AMP(scenario, codebook, 3)(batch(scenario, codebook, 1).y + 100 * codebook.matrix[:, 2:3]).mismatched


@each_kind
def test_slots_that_fit_keep_their_answers_beside_those_that_do_not(kind):
    detector = kind(SCENARIO, CODEBOOK)
    clean, mixed = detector(Y[:6]), detector(impairments.dead_antennas(SCENARIO, Y[:6])[1])
    assert mixed.rescued.tolist() == [True, True, False] * 2
    assert mixed.llr[2::3].equal(clean.llr[2::3])
    assert mixed.active(SCENARIO).equal(ACTIVE[:6])
    assert clean.steps.tolist() == [detector.iterations] * 6
    assert (mixed.steps[mixed.rescued] > 2 * detector.iterations).all()


@pytest.mark.parametrize(
    ("impair", "cause"),
    [
        (impairments.tone, "tone or an interferer"),
        (impairments.stranger, "tone or an interferer"),
        pytest.param(impairments.scaled(1e3), r"received power is (5[6-9]|6[0-3]) dB above", id="60 dB up"),
        pytest.param(impairments.scaled(1e-3), r"received power is (5[6-9]|6[0-3]) dB below", id="60 dB down"),
        pytest.param(impairments.scaled(0.1), r"detected users is (1[7-9]|2[0-2]) dB below", id="20 dB down"),
        pytest.param(impairments.scaled(0), "all zeros", id="zeros"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize("kind", [ura.AMP, ura.EP])
def test_what_cannot_be_mended_is_flagged_and_explained_once(kind, impair, cause):
    detector, y = kind(SCENARIO, CODEBOOK, 10), impair(SCENARIO, Y[:3])[1]
    with pytest.warns(ura.TorchuraWarning, match=cause) as caught:
        assert detector(y).mismatched.all()
    assert {each.filename for each in caught} == {__file__}
    assert detector(torch.stack([y[0], Y[0]])).mismatched.tolist() == [True, False]


def test_a_recording_of_another_scale_gets_a_warning_of_its_own():
    detector = ura.AMP(SCENARIO, CODEBOOK, 3)
    with pytest.warns(ura.TorchuraWarning, match="dB above") as caught:
        for scale, slots in ((1e3, Y[:4]), (1e3, Y[4:]), (1e5, Y[:4])):
            detector(scale * slots)
    assert len(caught) == 2


def test_a_wrong_noise_that_may_not_be_learned_is_flagged():
    assumed = impairments.wrong_noise(-10)(SCENARIO, Y)[0]
    with pytest.warns(ura.TorchuraWarning, match="did not fit"):
        assert ura.EP(assumed, CODEBOOK, damping=0.5)(Y).mismatched.float().mean() > 0.5


def test_a_detector_of_your_own_is_told_of_a_wrong_scale():
    class Filter(ura.Detector):
        def forward(self, y):
            return ura.Estimate(r := self.codebook.adjoint(y), r.abs().sum(-1))

    assert not Filter(SCENARIO, CODEBOOK)(Y).mismatched.any()
    with pytest.warns(ura.TorchuraWarning, match="Filter assumes.*dB above"):
        assert Filter(SCENARIO, CODEBOOK)(100 * Y).mismatched.all()


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize(
    "scenario",
    [ura.scenarios.spread(), ura.scenarios.prach(codewords=16), SCENARIO.replace(channel=ura.Fading(shadowing_db=8))],
    ids=["spread", "prach", "shadowing"],
)
def test_users_that_stray_from_their_gains_by_design_are_not_flagged(scenario):
    codebook = ura.GaussianCodebook(scenario)
    assert not ura.AMP(scenario, codebook)(batch(scenario, codebook, 24).y).mismatched.any()
