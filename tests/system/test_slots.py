import pytest
import torch
from torch.utils.data import DataLoader

import torchura as ura
from tests.helpers import assert_close, batch, randn, small
from torchura.system import Delays


def test_a_slot_is_a_pure_function_of_seed_split_and_index():
    codebook = ura.GaussianCodebook(small())
    slots = ura.SlotDataset(small(), codebook, 4, seed=3)
    assert slots[2].y.equal(ura.SlotDataset(small(), codebook, 9, seed=3)[2].y)
    assert slots[2].x.equal(ura.SlotDataset(small(), ura.FourierCodebook(small()), 4, seed=3)[-2].x)
    signals = {
        ura.SlotDataset(small(), codebook, 4, seed, split=split)[index].y.sum().item()
        for seed in (0, 1, 2**32)
        for split in ("test", "train", "validation", "calibration")
        for index in (0, 1)
    }
    assert len(signals) == 24
    assert len(list(iter(slots))) == 4


def test_loader_workers_give_the_same_slots():
    slots = ura.SlotDataset(small(), ura.GaussianCodebook(small()), 4)
    loaded = torch.cat([item.y for item in DataLoader(slots, batch_size=2, num_workers=2)])
    assert loaded.equal(torch.stack([slots[index].y for index in range(4)]))


@pytest.mark.parametrize("real", [False, True])
def test_slots_follow_the_model(real):
    scenario = small(real=real)
    codebook = ura.GaussianCodebook(scenario)
    y, x, active = batch(scenario, codebook, 1000)
    assert y.is_complex() != real
    assert (y - codebook.matrix @ x).abs().square().mean() == pytest.approx(0.02, rel=0.02)
    assert not x[~active].any()
    for location, rows in enumerate((slice(60), slice(60, 100))):
        assert active[:, rows].float().mean() == pytest.approx(scenario.activity[location].item(), rel=0.06)
        powers = x[:, rows][active[:, rows]].abs().square().mean(0)
        assert_close(powers, scenario.gains[location].repeat_interleave(2), rtol=0.1)


def test_the_global_generator_is_left_alone():
    state = torch.get_rng_state()
    scenario = small(channel=ura.Fading(shadowing_db=2))
    detector = ura.AMP(scenario, ura.GaussianCodebook(scenario), 2, ura.NeuralDenoiser(scenario))
    ura.evaluate(detector, ura.SlotDataset(scenario, detector.codebook, 2))
    assert torch.get_rng_state().equal(state)


ROUGH = ura.Fading(correlation=-0.6, rician_k=2, shadowing_db=3, collisions=True)


@pytest.mark.parametrize(
    ("scenario", "sample"),
    [(small(), 0.1400627), (small(channel=ROUGH), -0.5663069), (ura.scenarios.spread(), -0.03407138)],
)
def test_a_seed_draws_what_the_first_release_drew(scenario, sample):
    assert ura.SlotDataset(scenario, ura.GaussianCodebook(scenario))[3].y[5, 1].real == pytest.approx(sample, rel=1e-5)


@pytest.mark.parametrize("delays", [None, Delays([0, 1.5], latest=2)], ids=["flat", "delays"])
@pytest.mark.parametrize("channel", [ROUGH, ura.ChannelBank(randn(2, 9, 6))], ids=["fading", "bank"])
def test_a_batch_holds_the_same_slots_and_empty_ones_too(channel, delays):
    scenario = small(channel=channel, delays=delays, activity=0.01)
    slots, indices = ura.SlotDataset(scenario, ura.GaussianCodebook(scenario)), [7, *range(6), -1]
    together = slots.batch(indices)
    assert 0 < together.active.any(1).sum() < len(indices)
    assert slots.draw(indices).rows.equal(together.active.flatten().nonzero()[:, 0])
    for part, alone in zip(together, zip(*(slots[index] for index in indices), strict=True), strict=True):
        assert_close(part, torch.stack(alone), rtol=1e-6)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_loader_workers_serve_a_codebook_on_a_gpu():
    codebook = ura.GaussianCodebook(small(), trainable=True)
    slots = ura.SlotDataset(small(), codebook, 2)
    codebook.cuda().requires_grad_(False).entries.mul_(-1)  # the workers must see this later change
    loaded = next(iter(DataLoader(slots, batch_size=2, num_workers=1)))
    assert_close(loaded.y, slots.batch([0, 1]).y.cpu(), rtol=1e-4, atol=1e-5)
