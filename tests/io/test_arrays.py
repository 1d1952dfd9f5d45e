import io
import os
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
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


@pytest.mark.parametrize(
    "name", [*(name for name in WRITERS if name != "a.h5"), "a.csv", "a.yaml", "model.pt", "report.json"]
)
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


def test_plain_hdf5_has_groups_and_many_names_for_the_complex_parts(tmp_path):
    counts = np.round(100 * SLOTS)
    for fields, kind in (("I,Q", ">i2"), ("re,im", "f4"), ("r,i", "i4")):
        with h5py.File(tmp_path / "a.hdf5", "w") as file:
            file["run/rx"] = np.rec.fromarrays([counts.real.astype(kind), counts.imag.astype(kind)], names=fields)
            file["run/again"], file["note"], file["nothing"] = file["run"], "text", h5py.Empty("f")
        for variable in ("run.rx", "/run/rx"):
            assert np.array_equal(slots_in(tmp_path / "a.hdf5", variable=variable), counts)


def test_a_list_of_tensors_is_a_stack_of_slots(tmp_path):
    torch.save({"Y": [torch.tensor(slot) for slot in SLOTS]}, tmp_path / "a.pt")
    assert np.array_equal(slots_in(tmp_path / "a.pt"), SLOTS)


def overstated(path):
    """Write a small file that declares an array Y of hundreds of megabytes."""
    if path.name in ("a.npy", "a.npz"):
        content = io.BytesIO()
        np.lib.format.write_array_header_1_0(content, {"descr": "<f8", "fortran_order": False, "shape": (6000, 6000)})
        path.write_bytes(content.getvalue())
        if path.name == "a.npz":
            with zipfile.ZipFile(path, "w") as archive:
                archive.writestr("Y.npy", content.getvalue())
    elif path.name == "header.npy":
        path.write_bytes(np.lib.format.magic(2, 0) + struct.pack("<I", 3 * 10**8) + bytes(100))
    elif path.name == "a.pt":
        torch.save({"Y": torch.zeros(1, dtype=torch.int8).expand(9000, 9000)}, path)
    elif path.name in ("a.h5", "v73.mat"):
        with h5py.File(path, "w") as file:
            file.create_dataset("Y", (6000, 6000), "f8", chunks=(100, 100))
    elif path.name == "v4.mat":
        path.write_bytes(struct.pack("<5i", 0, 6000, 6000, 0, 2) + b"Y\0" + bytes(64))
    else:
        head = struct.pack("<4I2I2i2H4s2I", 6, 8, 6, 0, 5, 8, 2, 2, 1, 1, b"Y", 9, 2**24)
        packed = zlib.compress(struct.pack("<II", 14, len(head) + 2**24) + head + bytes(2**24), 1)
        path.write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed)


@pytest.mark.parametrize("name", ["a.npy", "header.npy", "a.npz", "a.pt", "a.h5", "v4.mat", "v7.mat", "v73.mat"])
def test_a_declared_size_is_checked_before_it_is_allocated(tmp_path, name):
    overstated(tmp_path / name)
    tracemalloc.start()
    try:
        with pytest.raises(ura.TorchuraError, match="damaged"):
            ura.read_array(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_matlab_version_4(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"Y": SLOTS[0], "S": scipy.sparse.eye(3)}, format="4")
    assert np.array_equal(ura.read_array(tmp_path / "a.mat", variable="Y"), SLOTS[0])
    assert np.array_equal(ura.read_array(tmp_path / "a.mat", variable="S"), np.eye(3))
