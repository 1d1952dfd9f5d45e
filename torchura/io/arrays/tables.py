"""CSV files as people save them."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from torchura._core.errors import TorchuraError
from torchura.io.arrays.cells import decimal_evidence, is_missing, is_number, parse_number
from torchura.io.text import read_text

_MOST_BYTES = 2**28
_LABEL_TITLES = re.compile(
    r"|#|u|id|index|idx|no\.?|nr\.?|name|label|row|loc|location|user|tile|zone|unnamed: 0|.*[ _]id|.*[/\\].*"
)
_SUMMARY_LABELS = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_TWO_INTEGERS = re.compile(r"([+-]?\d+),(\d+)(e[+-]?\d+)?", re.IGNORECASE)

Shape = Literal["vector", "matrix", "points"]


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(
    path: Path,
    shape: Shape,
    names: Sequence[str],
    *,
    db: bool | None = None,
    header: bool | None = None,
    labels: bool | None = None,
    decimal: Literal[".", ","] | None = None,
) -> np.ndarray:
    """The numbers of a table, [rows, columns], without its title, header and row labels.

    Args:
        path: The file.
        shape: What the table is for. Points take the columns x, y and z if there are such.
        names: The titles by which a vector's column is picked from among others.
        db: Whether the caller will convert from dB.
        header: Whether a first row of numbers is a header. Needed only where the file leaves that open.
        labels: Likewise, whether a first column of numbers holds row labels.
        decimal: Likewise, the decimal mark.
    """
    rows, delimiter = _split(path, read_text(path, _MOST_BYTES), shape, decimal)
    if db is None and (hint := _mentions_db(rows)):
        raise TorchuraError(
            f"{path}, row {hint}: the values seem to be in dB; say db: true, or db: false if they are not"
        )
    titles, rows = _take_header(path, rows, shape, header)
    width = len(titles) if titles else len(rows[0].cells)
    for row in rows:
        if _SUMMARY_LABELS.fullmatch(row.cells[0]):
            raise TorchuraError(f"{path}, row {row.line}: {row.cells[0]!r} seems to sum up the other rows; remove it")
        if len(row.cells) != width:
            raise TorchuraError(f"{path}, row {row.line}: it has {len(row.cells)} values, where the table has {width}")

    columns = _named_columns(path, titles, shape, names) or range(_has_labels(path, titles, rows, shape, labels), width)
    mark = decimal or _decimal_mark(path, [row.cells[column] for row in rows for column in columns], delimiter)

    def value(row: _Row, column: int) -> complex:
        try:
            return parse_number(row.cells[column], mark, bool(db))
        except ValueError as error:
            raise TorchuraError(f"{path}, row {row.line}, column {column + 1}: {error}") from None

    return np.array([[value(row, column) for column in columns] for row in rows])


def _split(path: Path, text: str, shape: Shape, decimal: str | None) -> tuple[list[_Row], str]:
    """The rows that hold anything, without the empty columns around them; and the delimiter."""
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE)
    lines = [_uncommented(line) for line in ["", *lines[1:]]] if declared else list(map(_uncommented, lines))
    delimiter = declared[1] if declared else _delimiter(path, lines, shape, decimal)
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [_Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise TorchuraError(f"{path}, row {reader.line_num}: {error}") from None
    rows = [row for row in rows if any(row.cells)]
    if not any(is_number(cell) for row in rows for cell in row.cells):
        raise TorchuraError(f"{path} holds no numbers")
    filled = {index for row in rows for index, cell in enumerate(row.cells) if cell}
    return [_Row(row.line, row.cells[min(filled) : max(filled) + 1]) for row in rows], delimiter


def _uncommented(line: str) -> str:
    """A comment is dropped, unless it may be a header, as NumPy writes them."""
    if not re.match(r"\s*(#\s|%)", line):
        return line
    text = line.strip().lstrip("#% ")
    return text if re.fullmatch(r"[a-z_]\w*([,;\t ]+[a-z_]\w*)*", text, re.IGNORECASE) and len(text.split()) < 4 else ""


def _delimiter(path: Path, lines: list[str], shape: Shape, decimal: str | None) -> str:
    """Judged by the last lines, since the first may be titles."""
    data = [line.strip(" ") for line in lines if re.search(r"\d", line)][-20:]
    bare = [re.sub(r'"[^"]*"', "0", line) for line in data]
    for mark in ";\t|":
        found = sum(mark in line.strip("\t") for line in bare)
        if found > len(bare) / 2 or any(mark in line for line in bare[-1:] if mark != "\t"):
            return mark
    last = bare[-1].strip() if bare else ""
    first, *rest = last.split() or [""]
    numbers = [word for word in (first, *rest) if is_number(word) and word.strip(",") == word]
    if rest and numbers[-len(rest) :] == rest and (first in numbers or "," not in first):
        return " "

    # A single column with decimal commas looks like two columns of whole numbers.
    numeric = [line for line in data if not re.search(r"[a-df-z]", line, re.IGNORECASE)]
    pairs = [_TWO_INTEGERS.fullmatch(line) for line in numeric if "," in line]
    titled = any("," in line for line in lines if line.strip(" ") not in numeric)
    if pairs and all(pairs) and decimal != "." and shape != "points":
        if decimal == "," or (shape == "vector" and not titled and len(numeric) > 1):
            return ";"
        if not titled and all(pair and pair[1] in ("0", "-0") for pair in pairs):
            raise TorchuraError(
                f"{path}: {numeric[0]!r} may be one number with a decimal comma, or two; "
                "say decimal: ',' or decimal: '.'"
            )
    return ","


def _mentions_db(rows: list[_Row]) -> int | None:
    return next(
        (row.line for row in rows[:4] if re.search(r"(?<![a-z])db(?![a-z])", " ".join(row.cells), re.IGNORECASE)), None
    )


def _take_header(path: Path, rows: list[_Row], shape: Shape, header: bool | None) -> tuple[list[str], list[_Row]]:
    """The column titles in lower case, if any, and the rows of data."""
    first = next(index for index, row in enumerate(rows) if any(map(is_number, row.cells)))
    above, data = rows[:first], rows[first:]
    width = len(data[-1].cells)
    for row in above:
        lost = len(row.cells) == width and all(
            is_missing(cell) or re.match(r"[+-]?\d*[.,]\d", cell) for cell in row.cells
        )
        if lost or (len(row.cells) == width > 1 and all(map(is_missing, row.cells[1:])) and any(row.cells[1:])):
            raise TorchuraError(f"{path}, row {row.line}: {row.cells[-1]!r} is not a number")

    if width == 1 and len(above) > 1 and re.search(r"\d[.,]\d+$", above[-1].cells[0]):
        raise TorchuraError(f"{path}, row {above[-1].line}: {above[-1].cells[0]!r} is not a number")

    titles = above[-1].cells if above else []
    if width > 1 and sum(map(bool, titles)) < max(2, width - 1) and not (width == 2 and titles[1:] and titles[1]):
        titles = []  # a title line, not a header
    if not titles and len(data) > 1 and _is_numeric_header(path, data, shape, header):
        titles, data = data[0].cells, data[1:]
    if len(titles) == width - 1 > 0:
        titles = ["", *titles]  # R leaves out the title of its row labels
    elif len(titles) > width and not all(len(row.cells) == len(titles) for row in data[:1]) and width == 1:
        titles = []
    return [title.lower() for title in titles], data


def _is_numeric_header(path: Path, data: list[_Row], shape: Shape, header: bool | None) -> bool:
    if header is not None:
        return header
    corner, *rest = cells = data[0].cells
    if not is_number(corner):
        return _counts_up(rest) and bool(_LABEL_TITLES.fullmatch(corner.lower()))
    others = [cell for row in data[1:] for cell in row.cells]
    if _counts_up(cells) and len(cells) >= (3 if shape == "points" else 2) and not all(map(str.isdigit, others)):
        raise TorchuraError(
            f"{path}, row {data[0].line}: it may be a header or values; say header: true or header: false"
        )
    return False


def _named_columns(path: Path, titles: list[str], shape: Shape, names: Sequence[str]) -> list[int]:
    bare = [re.split(r"[\s_(\[]", title)[0] for title in titles]
    wanted = {"points": ("x", "y", "z"), "vector": [name.lower() for name in names], "matrix": ()}[shape]
    for name in wanted:
        if bare.count(name) > 1:
            raise TorchuraError(f"{path}: several columns are called {name}")
    found = [bare.index(name) for name in wanted if name in bare]
    return found[:1] if shape == "vector" else found if len(found) > 1 else []


def _has_labels(path: Path, titles: list[str], rows: list[_Row], shape: Shape, labels: bool | None) -> bool:
    column = [row.cells[0] for row in rows]
    if labels is not None or len(rows[0].cells) == 1:
        return bool(labels) and len(rows[0].cells) > 1
    if not any(is_number(cell) or (cell and is_missing(cell)) or re.match(r"[+-]?\d*[.,]\d", cell) for cell in column):
        return True
    if titles and _LABEL_TITLES.fullmatch(titles[0]) and all(cell.isdigit() or not is_number(cell) for cell in column):
        return True
    if not _counts_up(column) or len(column) < 2:
        return False
    if shape == "vector" and len(rows[0].cells) == 2:
        return True
    like_the_rest = bool(titles) and re.sub(r"\d+", "", titles[0]) == re.sub(r"\d+", "", titles[1])
    if not like_the_rest and (titles or (len(column) > 2 and (shape != "points" or len(rows[0].cells) > 2))):
        raise TorchuraError(
            f"{path}, row {rows[0].line}: the first column may be row labels or values; "
            "say labels: true or labels: false"
        )
    return False


def _counts_up(cells: list[str]) -> bool:
    return bool(cells) and any(cells == [str(start + index) for index in range(len(cells))] for start in (0, 1))


def _decimal_mark(path: Path, cells: list[str], delimiter: str) -> str:
    evidence = decimal_evidence(cells)
    if "." in evidence and "," in evidence:
        raise TorchuraError(f"{path} mixes decimal points and commas: {evidence['.']!r} and {evidence[',']!r}")
    if "." in evidence or "," in evidence:
        return "." if "." in evidence else ","
    if "?" in evidence and delimiter != ";":
        raise TorchuraError(
            f"{path}: the comma in {evidence['?']!r} may mark decimals or thousands; say decimal: ',' or '.'"
        )
    return "," if "?" in evidence else "."
