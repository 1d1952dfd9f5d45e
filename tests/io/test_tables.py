from functools import partial

import numpy as np
import pytest

import torchura as ura
from torchura.io.arrays.reader import Wanted, read_wanted

GAINS = [[1, 0.5, 0.001], [0.25, 2, 0]]
CLEAN = "1,0.5,0.001\n0.25,2,0\n"


def read(tmp_path, text, encoding="utf-8", wanted=None, **options):
    (tmp_path / "table.csv").write_bytes(text.encode(encoding))
    reader = ura.read_array if wanted is None else partial(read_wanted, wanted)
    return reader(tmp_path / "table.csv", **options).tolist()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_encoding(tmp_path, encoding, newline):
    assert read(tmp_path, f"Süd,Nörd,Est\n{CLEAN}".replace("\n", newline), encoding) == GAINS


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "1;0,5;0,001\n0,25;2;0",
        "sep=;\n1;0,5;1E-3\n0,25;2;0",
        "1\t0.5\t1e-3\n0.25\t2\t0",
        "1\t0,5\t0,001\n0,25\t2\t0",
        "  1   0.5  1e-3\n 0.25  2  0",
        " 1 , 0.5 , 1e-3 \n\n,,\n.25, 2., 0,\n".replace("0,\n", "0\n"),
        "1, 0.5, 0.001,\n0.25, 2, 0,",
        '"1","0,5","0,001"\n"0,25","2","0"',
        "Gains of 2026, measured\n\nRU 1,RU 2,RU 3\n" + CLEAN,
        "Gains;;;\nLocation;A;B;C\nhall;1;0,5;0,001\nyard;0,25;2;0",
        "hall,1,0.5,0.001\nyard,0.25,2,0",
        ",0,1,2\n0,1,0.5,0.001\n1,0.25,2,0",
        "ID,a,b,c\n17,1,0.5,0.001\n4,0.25,2,0",
        '"V1","V2","V3"\n"1",1,0.5,0.001\n"2",0.25,2,0',
        "# written 2026-01-01\n# a,b,c\n" + CLEAN,
        "1,0.5,0.001,hall\n0.25,2,0,yard",
        "1 0.5 0.001 main hall\n0.25 2 0 yard",
        "RU1;RU2;RU3;Location\n1;0,5;0,001;7\n0,25;2;0;8",
        "a,b,c\n1,0.5,0.001,hall\n0.25,2,0,yard 2",
        "a,b,c,notes\n1,0.5,0.001,3 dB lost in the cable\n0.25,2,0",
        "a,b,c,Comment\n1,0.5,0.001,\n0.25,2,0,2024",
        "a,b,c,Notes\n1,0.5,0.001,\n0.25,2,0,",
        "1,0.5,0.001\n0.25,2,0,moved; see the log, page two",
        'hall,1,0.5,0.001,"near, and in sight"\nyard,0.25,2,0,',
        "hall,indoor,1,0.5,0.001\nyard,outdoor,0.25,2,0",
        "a,remark,b,c\n1,new,0.5,0.001\n0.25,,2,0",
        "# Created by Octave 8\n# name: G\n# type: matrix\n# rows: 2\n# columns: 3\n 1 0.5 0.001\n 0.25 2 0\n",
    ],
)
def test_any_layout(tmp_path, text):
    assert read(tmp_path, text) == GAINS


@pytest.mark.parametrize(
    "text",
    [
        "0.1\n0.25",
        "0.1,0.25",
        "0,1\n0,25",
        "Activity\n0,1\n0,25",
        "10%\n25%",
        "x,y,ACTIVITY\n3,4,0.1\n5,6,0.25",
        "a,0.1\nb,0.25",
        "1,0.1\n2,0.25",
    ],
)
def test_vectors(tmp_path, text):
    assert np.ravel(read(tmp_path, text, wanted=Wanted(["activity"], "vector"))).tolist() == [0.1, 0.25]


def test_points_are_picked_by_name(tmp_path):
    assert read(tmp_path, "id,Y (m),note,X (m)\n1,2,roof,3\n2,4,,5", wanted=Wanted(layout="points")) == [[3, 2], [5, 4]]


def test_decibels(tmp_path):
    assert read(tmp_path, "a (dB),b (dB)\n\u221210,0 dB\n-inf,20", db=True) == [[0.1, 1], [0, 100]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,0.5\n0.25", "row 2: it has 1 values"),
        ("1,0.5,1\n0.25,,1", "row 2, column 2: the cell is empty"),
        ("0.5,1\n,2", "row 2, column 1"),
        ("NaN,NaN\n1,0.5", "row 1"),
        ("a,b\n\n1,0.5\n1,o.5", "row 4, column 2: 'o.5' is not a number"),
        ("0.5x,1\n0.5,1", "row 1, column 1"),
        ("1;0,5\n0.25;2", "mixes decimal"),
        ("1,234\t2\n3\t4", "decimal"),
        ("0,5\n0,25", "decimal comma"),
        ("0,1,2\n" + CLEAN, "header: true"),
        ("1,0.5\n2,0.5\n3,0.5", "labels: true"),
        ("gain (dB)\n3\n4", "db: true"),
        ("a,b\n", "no numbers"),
        ("a,1,0.5\nb,3,0.5\nTotal,4,1", "row 3: 'Total'"),
        ("activity\nabout 0.1\n0.2", "row 2"),
        ("place,activity\nhall,about 0.1\nyard,0.2", "row 2"),
        ("place,activity\nhall,\nyard,0.2", "row 2"),
        ("1,0.5,1,hall\n0.25,2,yard", "row 2"),
        ("1,blocked,1\n0.25,blocked,2", "row 1, column 2"),
        ("RU1,RU2\n0.5,blocked\n0.25,blocked", "row 2, column 2"),
        ("0.5,5 mW\n0.25,2 mW", "row 1, column 2"),
        ("0.5,n/a\n0.25,n/a", "row 1, column 2"),
        ("0.5,1\n0.25,2,3", "row 2: it has 3 values"),
        ("1,0.5,hall\n3,0.5,yard\n4,1,Total", "row 3: 'Total'"),
        ("# name: a\n# type: matrix\n 1 2\n# name: b\n# type: matrix\n 3 4", "save -v7"),
        ("0.5,inf\n1,2", "row 1, column 2.*not finite"),
    ],
)
def test_what_is_ambiguous_or_incomplete_is_named(tmp_path, text, message):
    with pytest.raises(ura.TorchuraError, match=rf"table\.csv.*{message}"):
        read(tmp_path, text)


def test_options_settle_the_ambiguity(tmp_path):
    assert read(tmp_path, "0,5\n0,25", decimal=",") == [[0.5], [0.25]]
    assert read(tmp_path, "0,1,2\n" + CLEAN, header=True) == GAINS
    assert read(tmp_path, "1,0.5\n2,0.5\n3,0.5", labels=True) == [[0.5]] * 3


@pytest.mark.parametrize("seed", range(40))
def test_random_dialects_give_the_same_numbers(tmp_path, seed):
    rng = np.random.default_rng(seed)
    values = 10 ** rng.uniform(-12, 2, rng.integers(2, 6, 2))
    delimiter, decimal = [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ",")][rng.integers(5)]
    rows = [[" " * rng.integers(2) + repr(value).replace(".", decimal) for value in row] for row in values.tolist()]
    if rng.random() < 0.5:
        rows.insert(0, [f"RU {index}" for index in range(values.shape[1])])
    if rng.random() < 0.5:
        rows = [[f"place {index}", *row] for index, row in enumerate(rows)]
    text = "A title\n" * rng.integers(2) + "".join(delimiter.join(row) + "\n" * rng.integers(1, 3) for row in rows)
    assert read(tmp_path, text, rng.choice(["utf-8-sig", "utf-16", "cp1252"])) == values.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "user,x,y,ap1,ap2,ap3\n1,10,20,1,0.5,0.001\n2,35,4,0.25,2,0",
        "X (m);Y (m);Z (m);a;b;c\n10;20;1,5;1;0,5;0,001\n2;4;1,5;0,25;2;0",
        "a,b,c,lat,lon,activity\n1,0.5,0.001,52.5,13.3,0.1\n0.25,2,0,52.6,13.4,0.2",
    ],
)
def test_positions_beside_gains_are_no_radio_units(tmp_path, text):
    assert read(tmp_path, text, wanted=Wanted(["gains"])) == GAINS
    with pytest.warns(ura.TorchuraWarning, match="read along with the others"):
        assert len(read(tmp_path, text)[0]) > 3


def test_positions_alone_are_no_gains(tmp_path):
    assert read(tmp_path, "x,y\n3,4\n5,6") == [[3, 4], [5, 6]]
    with pytest.raises(ura.TorchuraError, match="only the columns x, y"):
        read(tmp_path, "user,x,y\n1,3,4\n2,5,6", wanted=Wanted(["gains"]))
