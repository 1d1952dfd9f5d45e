import os
import struct

import numpy as np
import pytest
import scipy.sparse
import torch

import torchura as ura
from tests.helpers import DATA, randn, small
from tests.io.formats import WRITERS, write
from torchura.io.slots.recordings import open_recording

SLOTS = randn(5, 64, 6).numpy()


def slots_in(path, scenario=None, variable=None, slot_axis=None, transpose=False):
    with open_recording(path, scenario or small(), variable, slot_axis, transpose) as recording:
        return torch.cat([recording.read(start, 2, torch.complex128) for start in range(0, recording.size, 2)]).numpy()


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_keeps_axes_and_imaginary_parts(tmp_path, name):
    assert np.array_equal(ura.read_array(write(tmp_path, name, S=SLOTS, scale=np.ones((1, 1)))), SLOTS)
    assert np.array_equal(slots_in(write(tmp_path, name, y=SLOTS, other=2 * SLOTS)), SLOTS)
    assert np.array_equal(slots_in(write(tmp_path, name, rx=SLOTS.transpose(1, 2, 0), S=np.ones((3, 3)))), SLOTS)
    assert np.array_equal(slots_in(write(tmp_path, name, Y=SLOTS[0])), SLOTS[:1])
    assert np.array_equal(slots_in(write(tmp_path, name, Y=SLOTS.transpose(0, 2, 1)), transpose=True), SLOTS)


def test_the_reader_does_not_guess(tmp_path):
    path = write(tmp_path, "a.npz", first=SLOTS, second=2 * SLOTS)
    with pytest.raises(ura.TorchuraError, match=r"several variables.*--variable"):
        slots_in(path)
    assert np.array_equal(slots_in(path, variable="second"), 2 * SLOTS)

    cube = randn(6, 6, 6).numpy()
    path = write(tmp_path, "a.npy", y=cube)
    with pytest.raises(ura.TorchuraError, match="--slot-axis"):
        slots_in(path, small(length=6))
    assert np.array_equal(slots_in(path, small(length=6), slot_axis="last"), cube.transpose(2, 0, 1))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (SLOTS[0].T, "--transpose"),
        (SLOTS.real, "imaginary part"),
        (np.where(SLOTS[3, 2, 1] == SLOTS, np.nan, SLOTS), "slot 3, symbol 2"),
    ],
    ids=["swapped", "real", "nan"],
)
def test_bad_signals_are_named(tmp_path, values, message):
    with pytest.raises(ura.TorchuraError, match=message):
        slots_in(write(tmp_path, "a.npy", y=values))


class Trap:
    def __init__(self, folder):
        self.folder = str(folder)

    def __reduce__(self):
        return os.mkdir, (self.folder,)


def test_nothing_is_unpickled(tmp_path):
    trap = np.array([Trap(tmp_path / "sprung")], dtype=object)
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "a.npz", Y=trap)
    torch.save({"Y": trap[0]}, tmp_path / "a.pt")
    for reader, name in [
        (ura.read_array, "a.npy"),
        (ura.read_array, "a.npz"),
        (ura.read_array, "a.pt"),
        (ura.load, "a.pt"),
    ]:
        with pytest.raises(ura.TorchuraError, match="objects"):
            reader(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csc_matrix])
def test_a_wrong_type_code_in_a_matlab_file_is_an_error_and_no_crash(tmp_path, layout):
    values = SLOTS[0, :2, :2].astype(np.complex128)
    path = write(tmp_path, "v5.mat", note="text", Y=layout(values))
    assert np.array_equal(ura.read_array(path), values)
    four_doubles = struct.pack("=II", 9, 32)
    path.write_bytes(path.read_bytes().replace(four_doubles, struct.pack("=II", 8, 32)))
    with pytest.raises(ura.TorchuraError, match="unknown data type"):
        ura.read_array(path)


def damaged(content, rng):
    data = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        data[rng.integers(len(data))] = rng.integers(256)
    return bytes(data[: rng.integers(len(data))] if rng.random() < 0.3 else data)


@pytest.mark.parametrize("name", [*WRITERS, "a.csv", "a.yaml", "model.pt", "report.json"])
def test_a_damaged_file_opens_or_gets_one_line(tmp_path, name):
    path, reader = tmp_path / name, ura.read_array
    if name in WRITERS:
        write(tmp_path, name, Y=SLOTS[0, :2, :2])
    elif name == "a.csv":
        path.write_text('title\nplace;a;b\n"hall";1;0,5\nyard;0,25;2e-3\n')
    elif name == "a.yaml":
        path.write_text("scenario: &a {kind: wyner, activity: [0.1, 2e-1]}\ndetector:\n  iterations: 3\n")
        reader = ura.Experiment
    else:
        path.write_bytes((DATA / "v1" / name).read_bytes())
        reader = ura.load if name == "model.pt" else ura.Report.load
    content, rng, messages = path.read_bytes(), np.random.default_rng(0), []
    for _ in range(150):
        path.write_bytes(damaged(content, rng))
        try:
            reader(path)
        except ura.TorchuraError as error:
            messages.append(str(error))
    assert messages
    assert name == "a.yaml" or all(name in message and "\n" not in message for message in messages)
