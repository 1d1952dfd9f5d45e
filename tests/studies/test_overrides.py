"""One key changes one thing, whatever it is set on."""

import pytest
import torch

import torchura as ura
from tests.helpers import small
from torchura.io.configs.changes import with_keys

KEYS = {"delays.latest": 5, "channel.shadowing_db": 1}


def rich(latest=2, shadowing_db=4):
    channel = ura.Fading(shadowing_db=shadowing_db, collisions=True, correlation=0.7)
    return small(channel=channel, delays=ura.Delays([0, 3.4, 7.7], [4, 2, 1], latest, frequency_offset=0.01))


def assert_same_slots(one, other):
    ours, theirs = (ura.SlotDataset(each, ura.GaussianCodebook(each))[0].y for each in (one, other))
    assert torch.equal(ours, theirs)


@pytest.mark.parametrize("base", ["scenario", "detector", "model", "scenario of a model", "finished"])
def test_a_nested_key_keeps_its_siblings(base, tmp_path):
    detector, path = ura.Correlator(rich(), ura.GaussianCodebook(rich())), tmp_path / "model.pt"
    ura.save(detector, path)
    if base == "finished":
        changed = with_keys(rich(), KEYS)
    else:
        source = {"scenario": rich(), "detector": detector, "model": path}.get(base, {"scenario": path})
        changed = ura.Experiment(source, [f"scenario.{key}={value}" for key, value in KEYS.items()]).scenario
    assert_same_slots(changed, rich(latest=5, shadowing_db=1))


def test_a_preset_keeps_the_parts_that_its_other_keys_give_it():
    changes = ["scenario.Delays.latest=1e-5", "scenario.channel.collisions=true", "scenario.length=839"]
    expected = ura.scenarios.prach(
        length=839, delays=ura.Delays.tdlc300(1250, 1e-5), channel=ura.Fading(shadowing_db=6, collisions=True)
    )
    assert_same_slots(ura.Experiment("prach", changes).scenario, expected)


@pytest.mark.parametrize(
    "changes",
    [["scenario.channel={collisions: true}"], ["scenario.channel.collisions=true", "scenario.channel.kind=fading"]],
)
def test_a_section_that_is_written_out_or_given_a_kind_starts_afresh(changes):
    assert repr(ura.Experiment("prach", changes).scenario.channel) == "Fading(collisions=True)"


def test_equal_powers_follow_the_paths():
    delays = ura.Experiment(small(delays=ura.Delays(latest=2)), ["scenario.delays.paths=[0, 3]"]).scenario.delays
    assert (delays.powers.tolist(), delays.latest) == ([0.5, 0.5], 2)


class Dimmed(ura.Fading):
    def __init__(self, share=0.1, **options):
        super().__init__(**options)
        self.share = share


class Forgetful(ura.Fading):
    def __init__(self, first=1, second=2):
        super().__init__()


def test_a_users_channel_keeps_its_class_and_its_arguments():
    base = small(channel=Dimmed(0.3, rician_k=2))
    channel = ura.Experiment(base, ["scenario.channel.shadowing_db=3"]).scenario.channel
    assert (type(channel), channel.share, channel.rician_k, channel.shadowing_db) == (Dimmed, 0.3, 2, 3)


@pytest.mark.parametrize(
    ("source", "change", "message"),
    [
        (small(), "scenario.channel.shadowing=3", "scenario.channel.*did you mean 'shadowing_db'"),
        (small(channel=Forgetful()), "scenario.channel.first=3", "lacks second"),
        ("prach", "scenario.delays.latest=soon", "scenario.delays.latest.*number"),
        ("spread", "scenario.channel.rician_k=1", "scenario.channel: unknown key"),
    ],
)
def test_what_cannot_be_changed_is_named(source, change, message):
    with pytest.raises(ura.TorchuraError, match=message):
        ura.Experiment(source, [change])


def test_the_keys_of_vary_may_be_nested():
    config = ura.Experiment("prach", ["training.vary.channel.shadowing_db=[0, 8]"]).config
    assert list(config["training"]["vary"]) == ["channel.shadowing_db"]
