import itertools
import math

import pytest
import torch

import torchura as ura
from torchura.messages import FrameDataset, MessageDecoder, TreeCode, frame_scenario
from torchura.messages.list_decoding import _search

CODE = TreeCode(7, [0] + [4] * 8 + [7] * 3)


def network(users=(4, 3), ebn0_db=10, **changes):
    base = ura.Scenario([[1.0, 0.3], [0.3, 1.0]], 0.5, 128, length=32, antennas=4, noise_var=1)
    return frame_scenario(base.replace(**changes), CODE, users=users, ebn0_db=ebn0_db)


def messages(of):
    return sorted(zip(of.location.tolist(), of.bits.tolist(), strict=True))


class Told(ura.Detector):
    """Its LLRs are the real part of y."""

    _needs_scale = False

    def __init__(self, code=CODE, users=8):
        size = 2**code.section_bits
        scenario = frame_scenario(ura.Scenario([[1.0]], 0.5, size, size, 1, 1.0, real=True), code, users=users)
        super().__init__(scenario, ura.DenseCodebook(torch.eye(size)))
        self.priors = []

    def forward(self, y, *, prior=None):
        self.priors.append(prior)
        return ura.Estimate(y, y[..., 0])


def told(bits, code=CODE, strength=50.0):
    llr = torch.full((code.sections, 2**code.section_bits), -strength)
    return llr.scatter(1, code.encode(bits).T, strength)[..., None]


def random_bits(users, seed=0, code=CODE):
    return torch.rand(users, code.bits, generator=torch.Generator().manual_seed(seed)) < 0.5


def found_bits(y, detector=None, **options):
    return sorted(MessageDecoder(detector or Told(), CODE, **options)(y).bits.tolist())


def test_the_search_finds_what_scoring_every_message_finds():
    code = TreeCode(4, [0, 2, 1, 3, 4])
    metric = torch.randn(5, 16, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    index = code.encode(torch.tensor(list(itertools.product([0, 1], repeat=code.bits))))
    score, order = metric[range(5), index].sum(1).sort(descending=True)
    paths, found = _search(code, metric, 2.0, 1024)
    assert paths.equal(index[order][score > 2])
    assert torch.allclose(found, score[score > 2])
    assert len(_search(code, metric, 2.0, 7)[0]) == 7 < len(paths)


@pytest.mark.parametrize("users", [0, 1, 8, 16])
def test_perfect_llrs_give_exactly_the_messages_whatever_number_was_assumed(users):
    for seed in range(3):
        bits = random_bits(users, seed)
        assert found_bits(told(bits)) == sorted(bits.tolist())


def test_users_who_share_half_of_their_sections_are_both_found():
    bits = random_bits(4)
    bits[1, :22] = bits[0, :22]
    assert (CODE.encode(bits[0]) == CODE.encode(bits[1])).sum() >= 6
    assert found_bits(told(bits)) == sorted(bits.tolist())


@pytest.mark.parametrize("value", [-50.0, 0.0, 50.0])
def test_one_useless_slot_loses_nothing_but_does_with_a_hard_list(value):
    bits = random_bits(4)
    y = told(bits)
    y[5] = value
    assert found_bits(y) == sorted(bits.tolist())
    assert len(found_bits(y, keep=6)) < 4
    assert found_bits(told(bits), keep=6) == sorted(bits.tolist())


def test_the_score_is_the_sum_of_log_posterior_over_activity():
    found = MessageDecoder(Told(), CODE)(told(random_bits(1), strength=500.0))
    assert found.score.item() == pytest.approx(12 * math.log(128), rel=1e-3)


@pytest.mark.parametrize("kind", [ura.AMP, ura.VAMP, ura.EP, lambda *both: ura.CovarianceML(*both, 3)])
def test_any_detector_gives_the_messages_and_their_locations(kind):
    scenario = network()
    detector = kind(scenario, ura.GaussianCodebook(scenario))
    frame = FrameDataset(scenario, detector.codebook, CODE, users=[4, 3])[0]
    found = MessageDecoder(detector, CODE)(frame.y.numpy())
    assert messages(found) == messages(frame)
    assert found.score.equal(found.score.sort(descending=True).values)
    assert found.estimate.llr.shape == (12, 256)


def test_frames_with_delays_are_decoded_in_a_batch():
    scenario = network(users=(1, 1), delays=ura.Delays(paths=[0, 2]))
    detector = ura.AMP(scenario, ura.GaussianCodebook(scenario))
    frames = list(FrameDataset(scenario, detector.codebook, CODE, size=2, users=2))
    found = MessageDecoder(detector, CODE)(torch.stack([frame.y for frame in frames]))
    assert list(map(messages, found)) == list(map(messages, frames))


def test_a_later_pass_is_told_the_codewords_that_were_found_and_the_last_finds_nothing_new():
    bits, detector = random_bits(3), Told()
    assert found_bits(told(bits), detector, passes=5) == sorted(bits.tolist())
    first, second = detector.priors
    assert first is None
    assert (second > 0.9).equal(told(bits)[..., 0] > 0)


def test_decoding_again_with_priors_loses_fewer_messages():
    scenario = network(users=(8, 8), ebn0_db=3, length=24)
    detector = ura.LinearMMSE(ura.VAMP(scenario, ura.GaussianCodebook(scenario, unit_norm=True)))
    frames = FrameDataset(scenario, detector.codebook, CODE, size=3, users=[8, 8])
    once, thrice = (ura.evaluate(MessageDecoder(detector, CODE, list_size=500, passes=n), frames) for n in (1, 3))
    assert thrice.metrics["pupe"].empirical < once.metrics["pupe"].empirical


def test_evaluate_counts_missed_and_false_messages(tmp_path):
    scenario = network(ebn0_db=-2.5)
    decoder = MessageDecoder(ura.AMP(scenario, ura.GaussianCodebook(scenario)), CODE, list_size=500)
    frames = FrameDataset(scenario, decoder.codebook, CODE, size=4, users=7)
    report = ura.evaluate(decoder, frames)
    pairs = [(messages(frame), messages(decoder(frame.y))) for frame in frames]
    missed = sum(each not in listed for sent, listed in pairs for each in sent)
    false = [each not in sent for sent, listed in pairs for each in listed]
    pupe = report.metrics["pupe"]
    assert 0 < pupe.low < pupe.empirical == missed / 28 < pupe.high < 1
    assert report.metrics["false_messages"].empirical == sum(false) / len(false)
    assert "Eb/N0 -2.5" in str(report)
    report.save(tmp_path)
    assert ura.Report.load(tmp_path).metrics == report.metrics
    with pytest.raises(ura.TorchuraError, match="MessageDecoder"):
        ura.evaluate(decoder.detector, frames)
    with pytest.raises(ura.TorchuraError, match="seed=1"):
        ura.evaluate(MessageDecoder(decoder.detector, TreeCode(7, CODE.parity, seed=1)), frames)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: MessageDecoder(Told(), TreeCode(7, [0, 1, 1, 1])), "cannot serve 8 users"),
        (lambda: MessageDecoder(Told(), TreeCode(7, [0] * 5 + [7] * 9)), "list_size is 20,000"),
        (lambda: MessageDecoder(Told(), TreeCode(7, [0] + [4] * 20), list_size=10**13), "GB of memory"),
        (lambda: MessageDecoder(Told(), TreeCode(6, [0, 6])), "need 64 codewords"),
        (lambda: MessageDecoder(torch.nn.Identity(), CODE), "wraps a Detector"),
        (lambda: MessageDecoder(Told(), CODE, passes=0), "passes"),
        (lambda: MessageDecoder(ura.CovarianceML(Told().scenario, Told().codebook), CODE, passes=2), "takes a prior"),
        (lambda: MessageDecoder(Told(), CODE)(torch.zeros(11, 128, 1)), r"\[12, 128, 1\]"),
        (lambda: MessageDecoder(Told(), CODE)(torch.full((12, 128, 1), torch.nan)), "NaN"),
    ],
)
def test_what_cannot_work_is_refused(call, cause):
    with pytest.raises(ura.TorchuraError, match=cause):
        call()
