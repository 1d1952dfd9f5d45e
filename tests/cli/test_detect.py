import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import torchura as ura
from tests.helpers import SMALL, assert_close, batch
from tests.io.formats import write

EXPERIMENT = ura.Experiment("wyner", SMALL)
Y, X, ACTIVE = batch(EXPERIMENT.scenario, EXPERIMENT.detector.codebook, 5)


def detect(cli, y, *arguments):
    write(Path(), "v73.mat", Y=np.asarray(y))
    return cli("detect", "wyner", *SMALL, "--input", "v73.mat", "--out", "run", *arguments)


def test_detections_equal_those_of_the_detector(cli):
    status, out, _ = detect(cli, Y.permute(1, 2, 0), "detection.batch_size=2", "--mat")
    assert (status, "detections.mat" in out) == (0, True)
    expected, stored = EXPERIMENT.detector(Y), np.load("run/detections.npz")
    assert_close(stored["x"], expected.x, rtol=0, atol=1e-4)
    assert np.array_equal(stored["active"], expected.active(EXPERIMENT.scenario))
    assert np.array_equal(scipy.io.loadmat("run/detections.mat")["x"], stored["x"])
    with Path("run/detections.csv").open() as file:
        table = list(csv.DictReader(file))
    messages = [
        (slot, *each[:2]) for slot, found in enumerate(expected.messages(EXPERIMENT.scenario)) for each in found
    ]
    assert [(int(row["slot"]), int(row["location"]), int(row["codeword"])) for row in table] == messages
    assert_close(
        [float(row["posterior"]) for row in table], expected.posterior(EXPERIMENT.scenario)[stored["active"]], rtol=1e-3
    )
    assert sorted(path.suffix for path in Path("run").iterdir()) == [".csv", ".mat", ".npz"]
    assert "--overwrite" in detect(cli, Y).err


def test_one_slot_has_no_slot_axis(cli):
    assert detect(cli, Y[0]).status == 0
    assert np.load("run/detections.npz")["llr"].shape == (96,)


def test_pilots_of_modulus_one(cli):
    pilots = EXPERIMENT.detector.codebook.matrix.sgn()
    write(Path(), "v7.mat", S=pilots.numpy())
    status, _, err = detect(
        cli, pilots @ X + (Y - EXPERIMENT.detector.codebook(X)), "codebook={kind: dense, matrix: v7.mat}"
    )
    assert (status, "warning" in err) == (0, False)
    assert np.array_equal(np.load("run/detections.npz")["active"], ACTIVE)


@pytest.mark.filterwarnings("default::torchura.TorchuraWarning")
@pytest.mark.parametrize(("factor", "direction"), [(10, "above"), (0.1, "below")])
def test_an_unexpected_power_is_warned_of(cli, factor, direction):
    status, _, err = detect(cli, factor * Y)
    assert status == 0
    assert f"dB {direction}" in err


@pytest.mark.filterwarnings("default::torchura.TorchuraWarning")
def test_mismatched_slots_are_counted_and_stored(cli):
    status, out, err = detect(cli, Y * torch.tensor([1, 100, 1, 1, 100])[:, None, None], "detection.batch_size=2")
    assert (status, "2 did not fit the model" in out, err.count("did not fit")) == (0, True, 1)
    stored = np.load("run/detections.npz")
    assert (stored["version"], stored["mismatched"].nonzero()[0].tolist()) == (3, [1, 4])
    with Path("run/detections.csv").open() as file:
        flags = [int(row["mismatched"]) for row in csv.DictReader(file)]
    assert flags == stored["mismatched"][stored["active"].nonzero()[0]].tolist()


def test_converter_counts_need_only_the_estimated_statistics(cli):
    status, _, err = detect(cli, (4000 * Y).numpy().round(), "--estimate-statistics")
    stored = np.load("run/detections.npz")
    assert (status, "warning" in err, (stored["active"] != ACTIVE.numpy()).sum() <= 2) == (0, False, True)
    assert stored["gains"][0, 0] == pytest.approx(4000**2, rel=0.3)


def test_statistics_are_estimated_on_request(cli):
    assert detect(cli, Y, "scenario.snr_db=-7", "scenario.activity=0.5", "--estimate-statistics").status == 0
    assert np.load("run/detections.npz")["noise_var"] == pytest.approx(EXPERIMENT.scenario.noise_var, rel=0.15)


def test_a_late_nan_leaves_no_result(cli):
    y = Y.repeat(8, 1, 1)
    y[-1, 0, 0] = np.nan
    assert "slot 39" in detect(cli, y).err
    assert not list(Path("run").iterdir())


def test_a_leftover_file_is_not_reported_as_written(cli):
    Path("run").mkdir()
    Path("run/detections.mat").touch()
    status, out, _ = detect(cli, Y)
    assert (status, "detections.csv" in out, "detections.mat" in out) == (0, True, False)


def test_delays_and_the_users_labels_are_written(cli):
    changes = ["scenario.snr_db=15", "scenario.activity=0.05"]
    experiment = ura.Experiment("prach", changes)
    y = torch.stack([experiment.slots[index].y for index in range(2)])
    np.save("y.npy", y)
    assert cli("detect", "prach", *changes, "--input", "y.npy", "--out", "run").status == 0
    found, estimate = np.load("run/detections.npz"), experiment.detector(y)
    assert (found["version"], found["x"].shape) == (2, (2, 64, experiment.scenario.columns))
    assert np.array_equal(found["tap_basis"], experiment.scenario.tap_basis)
    with Path("run/detections.csv").open() as file:
        delays = [float(row["delay"]) for row in csv.DictReader(file)]
    expected = experiment.detector.users(estimate).delay[estimate.active(experiment.scenario)]
    assert delays and delays == pytest.approx(expected.tolist(), abs=1e-3)
