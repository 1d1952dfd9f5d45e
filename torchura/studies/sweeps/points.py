"""One point of a sweep."""

import json
from typing import Any, NamedTuple

from torchura._core.files import plain
from torchura.evaluation.reports.report import Report


class Point(NamedTuple):
    """One detector's report at one setting of the keys. Detectors that share a codebook have the same `codebook`."""

    detector: str
    setting: dict[str, Any]
    codebook: int
    report: Report
    trained_model: str | None = None


def cell(value: Any) -> int | float | str:
    """A key's value as one entry of a table."""
    return value if isinstance(value, int | float | str) else json.dumps(plain(value))
