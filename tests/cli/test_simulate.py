from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import torchura as ura
from tests.helpers import SMALL, assert_close
from torchura.studies import simulate

CASES = {
    "plain": SMALL,
    "real, odd sizes, double": ["scenario={kind: wyner, length: 5, codewords: [2, 1], real: true}", "precision=64"],
    "taps": [*SMALL, "scenario.delays.paths=[0, 2]", "codebook=fourier"],
}


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("case", CASES)
def test_the_file_holds_the_slots_of_evaluate(cli, monkeypatch, case, suffix):
    monkeypatch.setattr(simulate, "_BATCH_BYTES", 2**13)
    flags = ["--mat"] * (suffix == "mat")
    assert cli("simulate", "wyner", *CASES[case], "--slots", 3, "--out", "data", *flags).status == 0
    stored = dict(np.load("data/test.npz")) if suffix == "npz" else scipy.io.loadmat("data/test.mat")
    experiment = ura.Experiment("wyner", CASES[case])
    slots = experiment.slots.batch(range(3))
    assert_close(stored["S"], experiment.detector.codebook.matrix, 1e-6)
    for name, expected in zip(("Y", "X", "active"), slots, strict=True):
        assert_close(stored[name] if suffix == "npz" else np.moveaxis(stored[name], -1, 0), expected, 1e-5, 1e-6)
    assert (stored["format"].item(), stored["version"].item()) == ("torchura.slots", 1)
    assert stored["config"].item() == Path("data/test_config.yaml").read_text()

    again = ura.Experiment("data/test_config.yaml", [f"recorded.test=data/test.{suffix}"])
    for read, expected in zip(again.recorded("test"), slots, strict=True):
        assert_close(read, expected, 1e-5, 1e-6)


def test_splits_differ_and_nothing_is_replaced_unasked(cli):
    command = ["simulate", "wyner", *SMALL, "--slots", 2, "--out", "data"]
    assert cli(*command).status == cli(*command, "--split", "train").status == 0
    experiment = ura.Experiment("wyner", SMALL)
    train = ura.SlotDataset(experiment.scenario, experiment.detector.codebook, 2, split="train")
    assert torch.equal(torch.from_numpy(np.load("data/train.npz")["active"]), train.batch([0, 1]).active)
    assert "--overwrite" in cli(*command).err
    assert "--overwrite" in cli(*command, "--mat", "evaluation.seed=2").err  # it would replace the other's config
    assert cli(*command, "--mat").status == cli(*command, "--overwrite").status == 0
    assert "did you mean 'train'" in cli(*command, "--split", "trian").err
    assert "2 GB" in cli(*command, "--mat", "--split", "train", "--slots", 10**7, "--overwrite").err
    assert "are free" in cli(*command, "--slots", 10**12, "--overwrite").err


def test_another_codebook_than_the_files_is_announced(cli):
    cli("simulate", "wyner", *SMALL, "codebook.seed=4", "--slots", 2, "--out", "data")
    changes = [*SMALL, "recorded.test=data/test.npz"]
    with pytest.warns(ura.TorchuraWarning, match="another codebook") as told:
        ura.Experiment("wyner", changes).recorded("test")
    advice = str(told[0].message).split()[-2:]
    assert len(ura.Experiment("wyner", [*changes, *advice]).recorded("test")) == 3


def test_an_interrupted_run_leaves_nothing(cli, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(ura.SlotDataset, "batch", interrupt)
    assert cli("simulate", "wyner", *SMALL, "--out", "data").status == 130
    assert list(Path("data").iterdir()) == []
