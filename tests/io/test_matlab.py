import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.sparse

import torchura as ura
from tests.helpers import randn
from tests.io.formats import write
from torchura.io.arrays.matlab import v5

VERSIONS = ["v5.mat", "v7.mat", "v73.mat"]
Y = randn(3, 2).numpy()


def cells(rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for index in np.ndindex(array.shape):
        array[index] = rows[index[0]][index[1]]
    return array


def element(code, content):
    return struct.pack("=II", code, len(content)) + content + bytes(-len(content) % 8)


def matrix(kind, *parts):
    return element(14, element(6, struct.pack("=II", kind, 0)) + b"".join(parts))


def doubles_as_bytes(name, values):
    """A double array that is stored in one byte for each value, as MATLAB does for small whole numbers."""
    return matrix(6, element(5, struct.pack("=ii", 1, len(values))), element(1, name), element(2, bytes(values)))


def an_object(name, kind):
    return matrix(17, element(1, name), element(1, b"MCOS"), element(1, kind), doubles_as_bytes(b"", [1, 2]))


@pytest.mark.parametrize("version", VERSIONS)
def test_arrays_inside_structs_and_cells(tmp_path, version):
    runs = np.empty((1, 2), [("Y", object)])
    runs["Y"] = cells([[2 * Y, 3 * Y]])
    grid = cells([[4 * Y, 5 * Y], [6 * Y, {"inner": 7 * Y}]])
    path = write(tmp_path, version, results={"Y": Y, "more": {"deep": 8 * Y}}, runs=runs, grid=grid)
    factors = {"results.Y": 1, "results(1).Y": 1, "results.more.deep": 8, "runs(2).Y": 3, "runs(1, 1).Y": 2}
    for name, factor in (factors | {"grid{2}": 6, "grid{1,2}": 5, "grid{2,2}.inner": 7}).items():
        assert np.array_equal(ura.read_array(path, variable=name), factor * Y), name
    with pytest.raises(ura.TorchuraError, match=r"did you mean 'results\.Y'.*runs\(2\)\.Y \[3, 2\]"):
        ura.read_array(path, variable="result.Y")
    with pytest.raises(ura.TorchuraError, match=r"is a struct.*results\.more\.deep"):
        ura.read_array(path, variable="results")


@pytest.mark.parametrize("version", VERSIONS)
def test_a_struct_is_searched_only_if_nothing_outside_it_fits(tmp_path, version):
    assert np.array_equal(ura.read_array(write(tmp_path, version, S=Y, old={"S": 2 * Y})), Y)
    assert np.array_equal(ura.read_array(write(tmp_path, version, snr=np.ones((1, 1)), old={"S": 2 * Y})), 2 * Y)


@pytest.mark.parametrize("version", VERSIONS)
def test_an_array_has_its_declared_class(tmp_path, version):
    sparse = np.array([[0, 2j, 0], [1, 0, 0]])
    arrays = {"flags": Y.real > 0, "short": np.int16([[1, -2]]), "single": Y.astype(np.complex64)}
    path = write(tmp_path, version, **arrays, sparse=scipy.sparse.csc_matrix(sparse))
    for name, expected in (arrays | {"sparse": sparse}).items():
        np.testing.assert_array_equal(ura.read_array(path, variable=name), expected, strict=True)


def test_objects_and_their_internal_bytes_are_skipped(tmp_path):
    path = write(tmp_path, "v7.mat", Y=Y)
    header, signal = path.read_bytes()[:128], path.read_bytes()[128:]
    objects = an_object(b"note", b"string") + an_object(b"log", b"table") + doubles_as_bytes(b"", range(9))
    path.write_bytes(header + objects + signal)
    assert np.array_equal(ura.read_array(path), Y)
    with pytest.raises(ura.TorchuraError, match=r"log in .* is a table"):
        ura.read_array(path, variable="log")
    path.write_bytes(header + objects)
    with pytest.raises(ura.TorchuraError, match=r"no numeric array, only note \(string\), log \(table\)"):
        ura.read_array(path)


def test_objects_of_version_73_are_skipped(tmp_path):
    path = write(tmp_path, "v73.mat", Y=Y)
    with h5py.File(path, "r+") as file:
        file["note"] = np.arange(6, dtype=np.uint32)[None]
        file["note"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
        file["#subsystem#/MCOS"] = np.ones((4, 4))
    assert np.array_equal(ura.read_array(path), Y)


def test_small_whole_doubles_do_not_wrap(tmp_path):
    path = write(tmp_path, "v5.mat")
    path.write_bytes(path.read_bytes() + doubles_as_bytes(b"a", [1, 3]))
    assert (100 * ura.read_array(path)).tolist() == [[100.0, 300.0]]


def test_a_changed_value_fails_the_checksum(tmp_path):
    path = write(tmp_path, "v7.mat", Y=Y)
    path.write_bytes(path.read_bytes()[:-1] + bytes([path.read_bytes()[-1] ^ 1]))
    with pytest.raises(ura.TorchuraError, match="damaged"):
        ura.read_array(path)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("# Created by Octave 9\n# name: Y\n# type: matrix\n 1 2\n", "Octave.*save -v7"),
        (" 1.0e+00 2.0e+00\n", "-ascii"),
    ],
)
def test_text_called_mat_is_told_how_to_save(tmp_path, text, advice):
    (tmp_path / "a.mat").write_text(text)
    with pytest.raises(ura.TorchuraError, match=advice):
        ura.read_array(tmp_path / "a.mat")


@pytest.mark.parametrize("variable", ["results.Y", None])
def test_a_large_cell_beside_the_array_is_not_listed(tmp_path, monkeypatch, variable):
    def holder(kind, name, shape, *parts):
        return matrix(kind, element(5, struct.pack("=ii", *shape)), element(1, name), *parts)

    log = holder(1, b"", (1500, 1000), element(14, b"") * 1500 * 1000)
    fields = element(5, struct.pack("=i", 4)), element(1, b"log\0Y\0\0\0")
    packed = zlib.compress(holder(2, b"results", (1, 1), *fields, log, doubles_as_bytes(b"", [1, 3])), 1)
    path = write(tmp_path, "v7.mat")
    path.write_bytes(path.read_bytes() + struct.pack("=II", 15, len(packed)) + packed)
    tags, tag = [], v5._Reader.tag
    monkeypatch.setattr(v5._Reader, "tag", lambda reader: tags.append(1) or tag(reader))
    assert ura.read_array(path, variable=variable).tolist() == [[1, 3]]
    assert len(tags) < 10


def test_a_compressed_cell_is_read_in_a_few_passes(tmp_path, monkeypatch):
    path = write(tmp_path, "v7.mat", Y=cells([[index * Y for index in range(50)]]))
    passes, start = [], zlib.decompressobj
    monkeypatch.setattr(zlib, "decompressobj", lambda: passes.append(1) or start())
    assert np.array_equal(ura.read_array(path, variable="Y"), np.arange(50)[:, None, None] * Y)
    assert len(passes) < 5
