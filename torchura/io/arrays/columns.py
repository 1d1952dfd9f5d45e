"""Which columns of a table hold its numbers, and which hold labels or notes."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from torchura._core.errors import TorchuraError, warn
from torchura.io.arrays.cells import is_missing, is_number, is_words

LABEL_TITLES = re.compile(
    r"|#|u|id|index|idx|no\.?|nr\.?|name|label|row|loc|location|user|tile|zone|unnamed: 0|.*[ _]id|.*[/\\].*"
)
_NOTE_TITLES = re.compile(r"(notes?|comments?|remarks?|description|notiz|kommentar|bemerkung)(en)?\b.*")
_COORDINATE_TITLES = re.compile(
    r"((pos|position|user|ue)[ _.]?)?[xyz](pos|[\s_(\[/]\D*)?|(lat|lon|lng)(g?itude|g)?\b.*"
)
_VECTOR_TITLES = re.compile(r"(activity|lambda|codewords)\b.*")

Shape = Literal["vector", "matrix", "points"]


class Row(NamedTuple):
    line: int
    cells: list[str]


def without_notes(titles: list[str], rows: list[Row]) -> list[int]:
    """The columns that are neither notes nor labels in words. The first is left to `has_labels`.

    Between columns of numbers, only a title can mark a column as notes. Leaving out one that is merely unreadable
    would shift the others to the wrong radio units.
    """
    width = max(len(titles), *(len(row.cells) for row in rows))
    stems = [re.sub(r"\d+", "", title) for title in titles]

    def is_text(column: int, outer: bool) -> bool:
        title = titles[column] if column < len(titles) else ""
        cells = [row.cells[column] for row in rows if column < len(row.cells) and row.cells[column]]
        if _NOTE_TITLES.fullmatch(title):
            return True
        if title and stems.count(stems[column]) > 1:  # RU 3 beside RU 2
            return False
        if title and "/" not in title and LABEL_TITLES.fullmatch(title):
            return all(cell.isdigit() or not is_number(cell) for cell in cells)
        words = any(map(is_words, cells)) and all(is_words(cell) or is_missing(cell) for cell in cells)
        return (words and (outer or bool(title))) or (outer and not cells and not title)

    first, last = 1, width - 1
    while last > 0 and is_text(last, outer=True):
        last -= 1
    while first < last and is_text(first - 1, outer=True) and is_text(first, outer=True):
        first += 1
    return [0, *(column for column in range(first, last + 1) if not is_text(column, outer=False))]


def without_positions(path: Path, titles: list[str], kept: list[int], sure: bool) -> list[int]:
    """The `kept` columns of a matrix, less those that give a location's position or activity in the same table.

    Unless it is `sure` that they are not wanted, they stay.
    """
    titled = {column: titles[column] for column in kept if column < len(titles)}
    places = [column for column, title in titled.items() if _COORDINATE_TITLES.fullmatch(title)]
    places = places if len(places) > 1 else []
    aside = places + [column for column, title in titled.items() if _VECTOR_TITLES.fullmatch(title)]
    values = [column for column, title in titled.items() if column not in aside and not LABEL_TITLES.fullmatch(title)]
    named = ", ".join(titled[column] for column in aside)
    if sure and places and not values:
        raise TorchuraError(f"{path} has only the columns {named}, which describe locations; rename any that do not")
    if not sure and places and len(values) > 1:
        warn(f"the columns {named} of {path} are read along with the others; leave them out if those are gains")
    return [column for column in kept if column not in aside] if sure and values else kept


def named_columns(path: Path, titles: list[str], shape: Shape, names: Sequence[str]) -> list[int]:
    bare = [re.split(r"[\s_(\[]", title)[0] for title in titles]
    wanted = {"points": ("x", "y", "z"), "vector": [name.lower() for name in names], "matrix": ()}[shape]
    for name in wanted:
        if bare.count(name) > 1:
            raise TorchuraError(f"{path}: several columns are called {name}")
    found = [bare.index(name) for name in wanted if name in bare]
    return found[:1] if shape == "vector" else found if len(found) > 1 else []


def has_labels(path: Path, titles: list[str], rows: list[Row], shape: Shape, labels: bool | None) -> bool:
    column = [row.cells[0] for row in rows]
    if labels is not None or len(rows[0].cells) == 1:
        return bool(labels) and len(rows[0].cells) > 1
    if not any(is_number(cell) or (cell and is_missing(cell)) or re.match(r"[+-]?\d*[.,]\d", cell) for cell in column):
        return True
    if titles and LABEL_TITLES.fullmatch(titles[0]) and all(cell.isdigit() or not is_number(cell) for cell in column):
        return True
    if not counts_up(column) or len(column) < 2:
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


def counts_up(cells: list[str]) -> bool:
    return bool(cells) and any(cells == [str(start + index) for index in range(len(cells))] for start in (0, 1))
