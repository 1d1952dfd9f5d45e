"""Learned pilots, denoisers with attention, and the terms of the comparison with the untrained detector."""

import pytest
import torch
from torch import nn

import torchura as ura
from tests.helpers import ROOT, assert_close, small
from tests.training.parts import ONE_STEP, SCENARIO, shared
from torchura.training import TrainingOptions, channel_loss, train

pytestmark = pytest.mark.filterwarnings("ignore:.*diverged")


@pytest.mark.parametrize(
    "delays", [None, ura.Delays(paths=[0, 0.4], powers=[1, 0.5], latest=1.5)], ids=["flat", "taps"]
)
def test_the_gradient_through_transmit_equals_finite_differences(delays):
    scenario = small(delays=delays)
    codebook = ura.GaussianCodebook(scenario, trainable=True).double()
    detector = ura.AMP(scenario, codebook, 2, ura.BernoulliGaussian(scenario), damping=0).double()
    slots = ura.SlotDataset(scenario, codebook)

    def loss():
        y, x, _ = slots.transmit([0, 1])
        return channel_loss(detector(y), x)

    assert_close(slots.transmit([0, 1]).y.detach(), slots.batch([0, 1]).y.numpy(), rtol=1e-9)
    (gradient,) = torch.autograd.grad(loss(), codebook.entries)
    direction = torch.randn(gradient.shape, dtype=gradient.dtype, generator=torch.Generator().manual_seed(0))
    ends = []
    for change in (1e-7, -2e-7):
        codebook.entries.data += change * direction
        ends.append(loss().item())
    assert (gradient * direction).sum().item() == pytest.approx((ends[0] - ends[1]) / 2e-7, rel=1e-4)


def test_the_decoupled_schedule_says_what_it_leaves_untrained(tmp_path):
    def with_pilots():
        return ura.AMP(SCENARIO, ura.GaussianCodebook(SCENARIO, trainable=True), 2, ura.SharedDenoiser(SCENARIO))

    for detector, name in ((with_pilots(), "the codebook"), (shared(learn_scalars=True), "layers.0")):
        with pytest.warns(ura.TorchuraWarning, match=f"{name}.* gets no gradient"):
            train(detector, tmp_path, TrainingOptions(**ONE_STEP, schedule="decoupled"), resume=False)
    options = TrainingOptions(**ONE_STEP | {"steps": 2}, schedule="decoupled", end_to_end_share=0.5)
    train(detector := with_pilots(), tmp_path, options, resume=False)
    assert not detector.codebook.matrix.equal(with_pilots().codebook.matrix)


def test_recorded_slots_say_that_they_cannot_train_the_senders_pilots(tmp_path):
    detector = ura.AMP(SCENARIO, ura.GaussianCodebook(SCENARIO, trainable=True), 2)
    data = tuple(ura.SlotDataset(SCENARIO, detector.codebook).batch(range(4)))
    with pytest.warns(ura.TorchuraWarning, match="leaves out the transmitter"):
        train(detector, tmp_path, TrainingOptions(**ONE_STEP), data=data)


def test_the_pilots_config_soon_beats_its_starting_pilots(tmp_path):
    changes = ["training.steps=40", "training.batch_size=32", "training.validation_slots=1", "detector.iterations=4"]
    experiment = ura.Experiment(ROOT / "configs" / "learned_pilots.yaml", [*changes, "evaluation.slots=256"])
    start = experiment.evaluate().metrics["nmse"].empirical
    report = experiment.train(tmp_path, formats=())
    assert report.untrained.metrics["nmse"].empirical == pytest.approx(start, rel=1e-4)
    assert report.metrics["nmse"].empirical < 0.95 * start


@pytest.mark.parametrize(
    ("scalars", "asked", "fixed"), [(False, False, False), (False, True, True), (True, False, True)]
)
@pytest.mark.filterwarnings("ignore:.*did not fit")  # what an unconverged slot leaves can look like an interferer
def test_both_sides_of_the_report_are_decoded_again_by_one_rule(tmp_path, scalars, asked, fixed):
    config = {
        "scenario": {"kind": "wyner", "length": 12, "codewords": 16, "snr_db": 10},
        "detector": {"iterations": 6, "denoiser": "shared", "learn_scalars": scalars},
        "training": ONE_STEP,
        "evaluation": {"slots": 128, "decision": "map", "theory": False, "fixed_depth": asked},
    }
    report = ura.Experiment(config).train(tmp_path, formats=())
    for side in (report, report.untrained):
        assert side.fixed_depth == fixed and (side.counts["rescued"] == 0) == fixed


class Attending(nn.Module):
    """Each antenna of a row attends to the others."""

    def __init__(self):
        super().__init__()
        self.embed, self.head = nn.Linear(1, 4), nn.Linear(4, 1)
        self.attention = nn.MultiheadAttention(4, 2, batch_first=True)

    def forward(self, r, noise_var):
        snr = (r * r.conj()).real / noise_var[..., None, :]
        tokens = self.embed(snr.log1p().reshape(-1, r.shape[-1], 1))
        shift = self.head(self.attention(tokens, tokens, tokens, need_weights=False)[0]).view(r.shape)
        llr = (snr + shift).sum(-1) - 12
        return ura.Denoised(llr.sigmoid()[..., None] * r, llr)


@pytest.mark.parametrize(
    ("kind", "schedule"),
    [(ura.AMP, "end_to_end"), (ura.VAMP, "layerwise"), (ura.EP, "end_to_end"), (ura.AMP, "decoupled"), (ura.AMP, None)],
)
def test_a_denoiser_with_attention_trains(tmp_path, kind, schedule):
    scenario = ura.scenarios.wyner(10, length=24, codewords=8, antennas=1)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        detector = kind(scenario, ura.GaussianCodebook(scenario), 2, Attending())
    before = detector.denoiser.attention.in_proj_weight.detach().clone()
    data = None if schedule else ura.SlotDataset(scenario, detector.codebook).batch(range(4)).y
    train(detector, tmp_path, TrainingOptions(**ONE_STEP | {"steps": 2}, schedule=schedule or "end_to_end"), data=data)
    assert (detector.denoiser.attention.in_proj_weight - before).abs().max() > 1e-3
