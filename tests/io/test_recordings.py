import numpy as np
import pytest
import torch

import torchura as ura
from tests.helpers import batch, small
from tests.io.formats import write
from torchura.io.slots.recordings import LabelledFile

SLOTS = batch(small(), ura.GaussianCodebook(small()), 5)
Y, X, ACTIVE = (part.numpy() for part in SLOTS)


def read(path, scenario=None, **options):
    return LabelledFile(file=str(path), **options).read(scenario or small())


def same(found, expected):
    return all(ours.dtype == theirs.dtype and ours.equal(theirs) for ours, theirs in zip(found, expected, strict=True))


@pytest.mark.parametrize("name", ["a.npz", "a.pt", "a.h5", "v7.mat", "v73.mat"])
def test_labelled_slots_in_every_layout(tmp_path, name):
    assert same(read(write(tmp_path, name, Y=Y, X=X, active=ACTIVE)), SLOTS)
    assert same(read(write(tmp_path, name, y=Y, H=X)), SLOTS)
    last = {"rx": np.moveaxis(Y, 0, 2), "labels": ACTIVE.T.astype(float), "estimate": np.moveaxis(X, 0, 2)}
    assert same(read(write(tmp_path, name, **last)), (SLOTS.y, SLOTS.active))


def test_the_truth_is_taken_from_the_signals_own_struct(tmp_path):
    path = write(tmp_path, "v7.mat", first={"Y": -Y, "active": ~ACTIVE}, second={"Y": Y, "active": ACTIVE})
    assert same(read(path, y="second.Y"), (SLOTS.y, SLOTS.active))


def test_each_array_may_have_a_file_of_its_own(tmp_path):
    np.save(tmp_path / "sent.npy", ACTIVE.astype(np.uint8))
    assert same(read(write(tmp_path, "a.npy", y=Y), active=str(tmp_path / "sent.npy")), (SLOTS.y, SLOTS.active))


def test_one_antenna_needs_no_axis(tmp_path):
    scenario = small(gains=[[1], [0.5]], antennas=1)
    y, _, active = batch(scenario, ura.GaussianCodebook(scenario), 5)
    for stored in (y[..., 0], y[..., 0].T):
        assert same(read(write(tmp_path, "a.npz", Y=stored.numpy(), A=active.numpy()), scenario), (y, active))
    square = write(tmp_path, "a.npz", Y=y[:5, :5, 0].numpy(), A=active.numpy())
    with pytest.raises(ura.TorchuraError, match="--slot-axis"):
        read(square, scenario.replace(length=5))
    assert torch.equal(read(square, scenario.replace(length=5), slot_axis="last")[0][..., 0], y[:5, :5, 0].T)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"sent": ACTIVE}, r"does not say which codewords were sent.*sent \[5, 100\]"),
        ({"active": 2 * ACTIVE}, "0 or 1"),
        ({"active": ACTIVE[:4]}, "4 slots, but the signal has 5"),
        ({"X": X[:, :, :3]}, r"\[codewords, antennas\] = \[100, 6\]"),
    ],
)
def test_a_wrong_truth_is_named(tmp_path, arrays, message):
    with pytest.raises(ura.TorchuraError, match=message):
        read(write(tmp_path, "a.npz", Y=Y, **arrays))


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "v7.mat"])
def test_a_signal_without_labels_is_read_alone(tmp_path, name):
    file = LabelledFile(file=str(write(tmp_path, name, Y=Y)))
    assert same(file.read(small(), need_labels=False), (SLOTS.y,))
    with pytest.raises(ura.TorchuraError, match="does not say which codewords were sent"):
        file.read(small())


def test_labels_under_another_name_are_not_passed_over_in_silence(tmp_path):
    file = LabelledFile(file=str(write(tmp_path, "a.npz", Y=Y, sent=ACTIVE)))
    with pytest.warns(ura.TorchuraWarning, match=r"Y is used alone.*sent \[5, 100\]"):
        assert same(file.read(small(), need_labels=False), (SLOTS.y,))


def test_the_channels_of_all_users_are_not_taken_for_x(tmp_path):
    everyone = np.where(ACTIVE[..., None], X, 1 + 1j).astype(X.dtype)
    assert same(read(write(tmp_path, "a.npz", Y=Y, H=everyone, active=ACTIVE)), SLOTS)
    with pytest.raises(ura.TorchuraError, match="those of all users"):
        read(write(tmp_path, "a.npz", Y=Y, H=everyone))


def in_cells(slots):
    array = np.empty((len(slots), 1), object)
    array[:, 0] = list(slots)
    return array


@pytest.mark.parametrize("name", ["v5.mat", "v7.mat", "v73.mat"])
def test_a_cell_of_slots(tmp_path, name):
    labels = in_cells(ACTIVE[:, None])
    assert same(read(write(tmp_path, name, Y=in_cells(Y), X=in_cells(X).T, x=X[-1], active=labels)), SLOTS)
    assert same(read(write(tmp_path, name, run={"rx": in_cells(Y), "active": ACTIVE.T})), (SLOTS.y, SLOTS.active))
    assert same(read(write(tmp_path, name, Y=in_cells(Y), X=np.moveaxis(X, 0, 2)), slot_axis="last"), SLOTS)
    assert same(read(write(tmp_path, name, Y=in_cells(Y), A=ACTIVE[2:3]), y="Y{3}"), (SLOTS.y[2:3], SLOTS.active[2:3]))
    for slots in ([*Y[:2], Y[2, :9], *Y[3:]], [Y[0], Y[1, :9]]):
        with pytest.raises(ura.TorchuraError, match=r"Y\{\d\} is \[9, 6\], unlike the \[64, 6\]"):
            read(write(tmp_path, name, Y=in_cells(slots), active=labels))


@pytest.mark.parametrize(("name", "axis"), [("a.npz", 0), ("v5.mat", -1)])
def test_a_simulated_file_says_where_its_slot_axis_is(tmp_path, name, axis):
    scenario = small(length=6, codewords=3)
    slots = batch(scenario, ura.GaussianCodebook(scenario), 6)
    arrays = {key: part.movedim(0, axis).numpy() for key, part in zip(("Y", "X", "active"), slots, strict=True)}
    arrays |= {"format": "torchura.slots", "slot_axis": axis}
    assert same(read(write(tmp_path, name, **arrays, version=1), scenario), slots)
    with pytest.raises(ura.TorchuraError, match="upgrade torchura"):
        read(write(tmp_path, name, **arrays, version=2), scenario)
