"""Long messages in configs, commands and sweeps."""

import json
from pathlib import Path

import pytest

import torchura as ura
from torchura.messages import FrameDataset, MessageDecoder, TreeCode

PARITY = [0, 3, 3, 5, 5]  # 9 bits
CONFIG = {
    "scenario": {"gains": [[1]], "length": 12, "antennas": 4},
    "codebook": "qpsk",
    "detector": {"kind": "ep", "iterations": 3},
    "messages": {
        "section_bits": 5,
        "parity": PARITY,
        "seed": 2,
        "users": 3,
        "ebn0_db": 0,
        "frames": 3,
        "list_size": 99,
    },
}


def by_hand(ebn0_db=0, users=3):
    scenario = ura.Scenario([[1]], 1 - (31 / 32) ** users, 32, 12, 4, noise_var=5 / 9 / 10 ** (ebn0_db / 10))
    decoder = MessageDecoder(ura.EP(scenario, ura.QPSKCodebook(scenario), 3), TreeCode(5, PARITY, 2), list_size=99)
    frames = FrameDataset(scenario, decoder.codebook, decoder.code, 3, users)
    return decoder, ura.evaluate(decoder, frames).metrics


def test_the_command_gives_what_evaluate_gives(cli):
    Path("config.yaml").write_text(json.dumps(CONFIG))
    assert "Eb/N0 0.00 dB" in cli("evaluate", "config.yaml").out
    metrics = ura.Experiment("config.yaml").evaluate().metrics
    assert metrics == by_hand()[1]
    assert 0 < metrics["pupe"].low < metrics["pupe"].empirical < metrics["pupe"].high


@pytest.mark.parametrize("base", ["config", "decoder", "decoder and kinds"])
def test_a_sweep_sets_the_noise_and_the_activity(base, tmp_path):
    ura.save(by_hand()[0], tmp_path / "decoder.pt")
    source = {"config": CONFIG, "decoder": tmp_path / "decoder.pt"}.get(base) or by_hand()[0]
    detectors = [CONFIG["detector"]] if base == "decoder and kinds" else None
    users = 3 if base == "decoder" else 2  # a model keeps the activity that it was made for
    grid = {"messages.ebn0_db": [-2, 20, 30], "messages.users": [users]}
    hard, easy = ura.sweep(source, grid, detectors=detectors, overrides=["messages.frames=3"], floor=0.1)
    assert hard["pupe_empirical"] == by_hand(-2, users)[1]["pupe"].empirical > 0.1 > easy["pupe_empirical"]


def test_eb_n0_counts_the_energy_of_the_codewords():
    strong = ura.DenseCodebook(2 * by_hand()[0].codebook.matrix)
    assert ura.Experiment(CONFIG | {"codebook": strong}).scenario.noise_var == pytest.approx(4 * 5 / 9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("scenario.noise_var=2", "messages.ebn0_db sets the noise"),
        ("scenario.activity=0.2", "messages.users sets the activity"),
        ("evaluation.slots=8", "messages.frames"),
        ("messages.lists=3", "did you mean 'list_size'"),
        ("scenario.codewords=30", "32"),
    ],
)
def test_keys_that_cannot_act_are_refused(change, message):
    with pytest.raises(ura.TorchuraError, match=message):
        ura.Experiment(CONFIG, [change]).evaluate()
