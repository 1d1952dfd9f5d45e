import csv
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import sigmf

import torchura as ura
from tests.helpers import ROOT
from tests.prach.signals import FORMAT_0, noise, user
from torchura.io.iq import open_iq

CELL = FORMAT_0 | {"standard": "lte", "antennas": 2}
CONFIG = [ROOT / "configs" / "cell.yaml", *(f"cell.{key}={value}" for key, value in CELL.items())]


@pytest.fixture(scope="module")
def pairs():
    """Three occasions 2,000 samples apart from sample 100 on, the last cut short, as int16 [samples, 2, 2]."""
    cell, rng, iq = ura.PRACHCell(**CELL), np.random.default_rng(0), np.zeros((6100, 2), complex)
    for occasion, sent in enumerate([(3, 60), (), (17,)]):
        iq[100 + 2000 * occasion :][:1734] = noise(cell, rng) + sum(user(cell, rng, i, 5, 5e-6, 200) for i in sent)
    return (200 * iq[:5800]).view(float).round().astype("<i2").reshape(-1, 2, 2)


def write_sigmf(pairs, **changes):
    pairs.tofile("iq.sigmf-data")
    fields = {"datatype": "ci16_le", "sample_rate": 1.92e6, "num_channels": 2, "version": "1.2.0"} | changes
    content = {"global": {f"core:{key}": value for key, value in fields.items()}, "captures": [], "annotations": []}
    Path("iq.sigmf-meta").write_text(json.dumps(content))


def test_preambles_of_every_occasion_are_written(cli, pairs):
    write_sigmf(pairs)
    command = ("detect", *CONFIG, "--input", "iq.sigmf-meta", "--out", "run", "--offset", 100, "--period", 2000)
    assert "Occasions: 3. Preambles: 3." in cli(*command).out
    with Path("run/preambles.csv").open() as file:
        rows = [[float(cell) for cell in row.values()] for row in csv.DictReader(file)]
    expected = [[0, 100, 3, 5, 10, 5], [0, 100, 60, 5, 10, 5], [2, 4100, 17, 5, 10, 5]]
    assert np.allclose(rows, expected, rtol=0, atol=0.4)
    assert sorted(path.name for path in Path("run").iterdir()) == ["correlation.png", "preambles.csv"]
    assert "--overwrite" in cli(*command).err


def test_every_kind_of_file_gives_the_same_samples(pairs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    iq = pairs[..., 0] + 1j * pairs[..., 1]
    write_sigmf(pairs)
    sigmf.fromfile("iq.sigmf-meta").archive("packed.sigmf")
    pairs.tofile("iq.ci16"), pairs.tofile("iq.bin"), iq.astype("<c8").tofile("iq.cf32")
    np.save("pairs.npy", pairs), np.save("rows.npy", iq.T), np.savez("flat.npz", rate=1.0, a=pairs.reshape(-1, 4))
    scipy.io.savemat("pairs.mat", {"rx": pairs.T})
    paths = list(Path().iterdir())
    assert len(paths) == 10
    for path in paths:
        with open_iq(path, 2, "ci16" if path.suffix == ".bin" else None, None) as samples:
            scale = 2**15 if "sigmf" in path.suffix else 1
            assert samples.size == 5800 and np.array_equal(scale * samples.read(4000, 500), iq[4000:4500]), path


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--input", "iq.sigmf-meta", "cell.sample_rate=3.84e6"], "say cell.sample_rate=1920000"),
        (["--input", "iq.sigmf-meta", "cell.antennas=1"], "say cell.antennas=2"),
        (["--input", "iq.bin"], "--datatype cf32"),
        (["--input", "iq.bin", "--datatype", "ci16", "--offset", 5000], "too few for an occasion"),
        (["--input", "iq.bin", "--period", 0.01], "period is in samples"),
        (["--input", "real.npy"], "no imaginary part was lost"),
        (["--input", "nan.npy", "--period", 2000], "in sample 4,200"),
        (["--input", "broken.sigmf-meta"], "damaged"),
        (["--input", "iq.bin", "cell.root=3"], "cell.root: unknown key"),
        (["--input", "iq.bin", "cell.format=B4"], "cell: format in LTE must be one of 0, 1, 2, 3"),
        (["--input", "iq.bin", "--mat"], "detection.mat: unknown key"),
        (["--input", "iq.bin", "version=99"], "upgrade torchura"),
    ],
)
def test_mistakes_are_named_and_leave_no_result(cli, pairs, arguments, message):
    write_sigmf(pairs), pairs.tofile("iq.bin"), np.save("real.npy", pairs[..., 0])
    np.save("nan.npy", np.where(np.arange(5800)[:, None, None] == 4200, np.nan, pairs))
    Path("broken.sigmf-meta").write_text("{")
    status, _, err = cli("detect", *CONFIG, "--out", "run", *arguments)
    assert status == 1 and message in err
    assert not list(Path().glob("run/*"))


def test_the_timing_options_need_a_cell(cli):
    assert (
        "for the config of a PRACH cell"
        in cli("detect", "wyner", "--input", "y.npy", "--out", "run", "--offset", 0).err
    )
