"""The numbers in the cells of a table, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

_NUMBER = re.compile(
    r"([+-]?(?:\d(?:[\d.,']| (?=\d{3}\b))*|[.,]\d+)(?:[ed][+-]?\d+)?|[+-]?inf(?:inity)?) ?(%|db)?",
    re.IGNORECASE | re.ASCII,
)
_COMPLEX = re.compile(r"\(?[+-]?[\d.,][\d.,e+\- ]*[ij]\)?", re.IGNORECASE | re.ASCII)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}' ]\d{{3}})+") for mark in ",."}
_LIKE_A_NUMBER = re.compile(r"[^\w\s]{0,2} ?(\w?[.,]\d|\d+[.,]\d).{0,12}|[^\w\s]{0,2} ?\d\S*( \S{1,3})?")
_MISSING = re.compile(r"|-+|\?|na|nan|n/a|null|none|#.*", re.IGNORECASE)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _COMPLEX.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_words(cell: str) -> bool:
    """Whether a cell is plainly text: not a number, with or without a unit or a slip of the finger, and not a gap."""
    return cell.startswith("# ") or not (is_number(cell) or is_missing(cell) or _LIKE_A_NUMBER.fullmatch(cell))


def decimal_evidence(cells: Iterable[str]) -> dict[str, str]:
    """For each of "." and ",": a cell in which it must be the decimal mark. Under "?": a cell such as 1,234."""
    evidence: dict[str, str] = {}
    for cell in cells:
        point, comma = cell.rfind("."), cell.rfind(",")
        if point == comma or not is_number(cell):
            continue
        mark = "." if point > comma else ","
        if not _GROUPED[mark].fullmatch(cell):
            evidence.setdefault(mark, cell)
        elif mark == ",":
            evidence.setdefault("?", cell)
    return evidence


def parse_number(cell: str, decimal: str, db: bool) -> complex:
    """Raise ValueError, with the cause, for a cell that holds no number."""
    if is_missing(cell):
        raise ValueError(f"the value is missing ({cell!r})" if cell else "the cell is empty")
    match = _NUMBER.fullmatch(cell)
    unit = (match[2] or "").lower() if match else ""
    if unit == "db" and not db:
        raise ValueError(f"{cell!r} is in dB; say so with db: true")
    if "inf" in cell.lower() and match and not (db and cell.startswith("-")):
        raise ValueError(f"{cell!r} is not finite")
    try:
        if match is None:
            if not _COMPLEX.fullmatch(cell):
                raise ValueError
            return complex(cell.lower().replace(" ", "").replace("i", "j").replace(decimal, "."))
        whole, mark, fraction = match[1].lower().replace("d", "e").partition(decimal)
        separator = "," if decimal == "." else "."
        if _GROUPED[separator].fullmatch(whole):
            whole = whole.replace(separator, "").replace("'", "").replace(" ", "")
        if separator in whole:
            raise ValueError
        return float(whole + "." * bool(mark) + fraction + "e-2" * (unit == "%"))
    except ValueError:
        raise ValueError(f"{cell[:40]!r} is not a number") from None
