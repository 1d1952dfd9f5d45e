"""A user's detector, codebook and channel, named in a config."""

import numpy as np
import pytest
import torch

import torchura as ura
from tests.helpers import randn
from tests.io.own_classes import Matched, ScaledAMP, Signs, Steady

OWN = "tests.io.own_classes"
SCENARIO = {"kind": "wyner", "length": 32, "codewords": 24, "snr_db": 3}


def test_a_config_builds_what_python_builds(tmp_path):
    phases = 9 * randn(32, 48, dtype=torch.float32)
    np.save(tmp_path / "phases.npy", phases)
    config = {
        "scenario": SCENARIO | {"channel": {"kind": f"{OWN}:Steady", "level": 0.5, "delays": [1, 2]}},
        "codebook": {"kind": f"{OWN}:Signs", "phases": str(tmp_path / "phases.npy")},
        "detector": {"kind": f"{OWN}:ScaledAMP", "gain": 0.9, "iterations": 3, "denoiser": {"kind": "mixture"}},
    }
    experiment = ura.Experiment(config)
    scenario = ura.scenarios.wyner(3, length=32, codewords=24, channel=Steady([1, 2], 0.5))
    expected = ScaledAMP(scenario, Signs(scenario, phases), 3, ura.GaussianMixture(scenario), gain=0.9)
    y = experiment.slots[0].y
    assert y.equal(ura.SlotDataset(scenario, expected.codebook)[0].y)
    assert experiment.detector(y).llr.equal(expected(y).llr)


def test_the_commands_take_them_from_a_config_and_from_a_model(cli):
    changes = [f"detector={OWN}:Matched", f"codebook={OWN}:Signs", f"scenario.channel={OWN}:Steady"]
    changes += ["scenario.length=32", "scenario.codewords=24"]
    experiment = ura.Experiment("wyner", changes)
    y = experiment.slots[0].y
    np.save("y.npy", y)
    ura.save(experiment.detector, "own.pt")
    assert "--allow" in cli("detect", "own.pt", "--input", "y.npy", "--out", "refused").err
    allowed = [word for cls in (Matched, Signs, Steady) for word in ("--allow", f"{OWN}:{cls.__name__}")]
    for out, source in {"a": ["wyner", *changes], "b": ["own.pt", *allowed]}.items():
        assert cli("detect", *source, "--input", "y.npy", "--out", out).status == 0
        np.testing.assert_allclose(np.load(f"{out}/detections.npz")["llr"], experiment.detector(y).llr.detach(), 1e-5)


@pytest.mark.parametrize(
    ("key", "kind", "message"),
    [("codebook", "Steady", "not a Codebook"), ("scenario.channel", "Signs", "not a Channel")],
)
def test_a_class_of_the_wrong_family_is_named(key, kind, message):
    with pytest.raises(ura.TorchuraError, match=message):
        ura.Experiment({"scenario": SCENARIO}, [f"{key}={OWN}:{kind}"])
