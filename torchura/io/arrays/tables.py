"""CSV files as people save them."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from torchura._core.errors import TorchuraError
from torchura.io.arrays.cells import decimal_evidence, is_missing, is_number, is_words, parse_number
from torchura.io.arrays.columns import (
    LABEL_TITLES,
    Row,
    Shape,
    counts_up,
    has_labels,
    named_columns,
    without_notes,
    without_positions,
)
from torchura.io.arrays.matlab import OCTAVE_ADVICE
from torchura.io.text import read_text

_MOST_BYTES = 2**28
_SUMMARY_LABELS = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
# Numbers between commas or spaces, and then words, in which no mark is a delimiter.
_ENDS_IN_A_NOTE = re.compile(
    r"^([^,;\t|]*(?:, *[\d.eE+-]+)+), *[^\W\d_].*|^((?:[\d.eE+-]+ +)+[\d.eE+-]+) +[^\W\d_][^,;\t]*$"
)
_TWO_INTEGERS = re.compile(r"([+-]?\d+),(\d+)(e[+-]?\d+)?", re.IGNORECASE)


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
    """The numbers of a table, [rows, columns], without its title, header, row labels and notes.

    Args:
        path: The file.
        shape: What the table is for. Points take the columns x, y and z if there are such.
        names: What the array is called, if that is known. A vector's column is picked by them from among others.
        db: Whether the caller will convert from dB.
        header: Whether a first row of numbers is a header. Needed only where the file leaves that open.
        labels: Likewise, whether a first column of numbers holds row labels.
        decimal: Likewise, the decimal mark.
    """
    text = read_text(path, _MOST_BYTES)
    # One real matrix in Octave's text format is a table with comments. Anything more would be misread.
    if re.findall(r"(?m)^# (?:type|ndims): (.*)", text) not in ([], ["matrix"], ["scalar"]) and "# name: " in text:
        raise TorchuraError(f"{path} is in Octave's own text format; {OCTAVE_ADVICE}")
    everything, delimiter = _split(path, text, shape, decimal)
    titles, rows = _take_header(path, everything, shape, header)
    kept = without_notes(titles, rows)
    if db is None and (hint := _mentions_db(everything, rows[0].line, kept)):
        raise TorchuraError(
            f"{path}, row {hint}: the values seem to be in dB; say db: true, or db: false if they are not"
        )
    _require_whole_rows(path, titles, rows, kept)
    if shape == "matrix":
        kept = without_positions(path, titles, kept, sure=bool(names or db))
    titles = [titles[column] for column in kept] if titles else []
    rows = [Row(row.line, [row.cells[column] for column in kept]) for row in rows]

    columns = named_columns(path, titles, shape, names) or range(
        has_labels(path, titles, rows, shape, labels), len(kept)
    )
    mark = decimal or _decimal_mark(path, [row.cells[column] for row in rows for column in columns], delimiter)

    def value(row: Row, column: int) -> complex:
        try:
            return parse_number(row.cells[column], mark, bool(db))
        except ValueError as error:
            raise TorchuraError(f"{path}, row {row.line}, column {kept[column] + 1}: {error}") from None

    return np.array([[value(row, column) for column in columns] for row in rows])


def _require_whole_rows(path: Path, titles: list[str], rows: list[Row], kept: list[int]) -> None:
    """Notes at the end of a row may be absent."""
    width = max(column for column in kept if column < len(titles or rows[0].cells)) + 1
    for row in rows:
        for cell in filter(_SUMMARY_LABELS.fullmatch, (row.cells[0], *row.cells[width:])):
            raise TorchuraError(f"{path}, row {row.line}: {cell!r} seems to sum up the other rows; remove it")
        if len(row.cells) < width or any(width <= column < len(row.cells) for column in kept):
            raise TorchuraError(f"{path}, row {row.line}: it has {len(row.cells)} values, where the table has {width}")


def _split(path: Path, text: str, shape: Shape, decimal: str | None) -> tuple[list[Row], str]:
    """The rows that hold anything, without the empty columns around them; and the delimiter."""
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE)
    lines = [_uncommented(line) for line in ["", *lines[1:]]] if declared else list(map(_uncommented, lines))
    delimiter = declared[1] if declared else _delimiter(path, lines, shape, decimal)
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise TorchuraError(f"{path}, row {reader.line_num}: {error}") from None
    rows = [row for row in rows if any(row.cells)]
    if not any(is_number(cell) for row in rows for cell in row.cells):
        raise TorchuraError(f"{path} holds no numbers")
    filled = {index for row in rows for index, cell in enumerate(row.cells) if cell}
    return [Row(row.line, row.cells[min(filled) : max(filled) + 1]) for row in rows], delimiter


def _uncommented(line: str) -> str:
    """A comment is dropped, unless it may be a header, as NumPy writes them."""
    if not re.match(r"\s*(#\s|%)", line):
        return line
    text = line.strip().lstrip("#% ")
    return text if re.fullmatch(r"[a-z_]\w*([,;\t ]+[a-z_]\w*)*", text, re.IGNORECASE) and len(text.split()) < 4 else ""


def _delimiter(path: Path, lines: list[str], shape: Shape, decimal: str | None) -> str:
    """Judged by the last lines, since the first may be titles."""
    data = [line.strip(" ") for line in lines if re.search(r"\d", line)][-20:]
    bare = [_ENDS_IN_A_NOTE.sub(r"\1\2", re.sub(r'"[^"]*"', "0", line)) for line in data]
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


def _mentions_db(rows: list[Row], first_data_line: int, kept: list[int]) -> int | None:
    """The line near the top that speaks of dB, other than in a note."""
    for line, cells in rows[:4]:
        said = [cell for column, cell in enumerate(cells) if line < first_data_line or column in kept]
        if re.search(r"(?<![a-z])db(?![a-z])", " ".join(said), re.IGNORECASE):
            return line
    return None


def _take_header(path: Path, rows: list[Row], shape: Shape, header: bool | None) -> tuple[list[str], list[Row]]:
    """The column titles in lower case, if any, and the rows of data."""
    first = next(index for index, row in enumerate(rows) if any(map(is_number, row.cells)))
    above, data = rows[:first], rows[first:]
    width = _width(data[-1].cells)
    for row in above:
        lost = len(row.cells) == width and all(
            is_missing(cell) or re.match(r"[+-]?\d*[.,]\d", cell) for cell in row.cells
        )
        if lost or (len(row.cells) == width > 1 and all(map(is_missing, row.cells[1:])) and any(row.cells[1:])):
            raise TorchuraError(f"{path}, row {row.line}: {row.cells[-1]!r} is not a number")

    # Below a whole header, a row with only a label or with a garbled number is data, and must not vanish.
    if len(above) > 1 and (width == 1 or len(above[-1].cells) == sum(map(bool, above[-2].cells)) == width):
        line, cells = above[-1]
        if re.search(r"\d[.,]\d+$", cells[-1]) or (width > 1 and not any(cells[1:])):
            raise TorchuraError(f"{path}, row {line}: {cells[-1]!r} is not a number")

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


def _width(cells: list[str]) -> int:
    """The length of a row up to its last cell that is not a note."""
    return next(
        (end for end in range(len(cells), 0, -1) if cells[end - 1] and not is_words(cells[end - 1])), len(cells)
    )


def _is_numeric_header(path: Path, data: list[Row], shape: Shape, header: bool | None) -> bool:
    if header is not None:
        return header
    corner, *rest = cells = data[0].cells
    if not is_number(corner):
        return counts_up(rest) and bool(LABEL_TITLES.fullmatch(corner.lower()))
    others = [cell for row in data[1:] for cell in row.cells]
    if counts_up(cells) and len(cells) >= (3 if shape == "points" else 2) and not all(map(str.isdigit, others)):
        raise TorchuraError(
            f"{path}, row {data[0].line}: it may be a header or values; say header: true or header: false"
        )
    return False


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
