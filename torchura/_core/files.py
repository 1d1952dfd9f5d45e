"""The one way to write a file, and the header that every stored format carries."""

import csv
import json
import math
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from torchura._core.errors import TorchuraError

PathLike: TypeAlias = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the block succeeds."""
    path = Path(path)
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch.touch()
    except OSError as error:
        raise TorchuraError(f"cannot write {path}: {error.strerror}") from None
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def plain(value: Any) -> Any:
    """Nested data as strict JSON holds it: lists for arrays, and null for what is not finite."""
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def write_json(path: PathLike, content: dict[str, Any]) -> None:
    with atomic(path) as scratch:
        scratch.write_text(json.dumps(plain(content), indent=1, allow_nan=False) + "\n", encoding="utf-8")


def write_csv(path: PathLike, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, columns))
        writer.writerows(map(_inert, row) for row in rows)


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    risky = isinstance(cell, str) and (cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(("\t", "\r")))
    return f"'{cell}" if risky else cell


def existing(path: PathLike) -> Path:
    path = Path(path)
    if not path.is_file():
        raise TorchuraError(f"{path} is a folder, not a file" if path.is_dir() else f"{path} does not exist")
    return path


def header(kind: str, version: int) -> dict[str, Any]:
    return {"format": f"torchura.{kind}", "version": version}


def check_header(content: Any, kind: str, newest: int, path: PathLike) -> None:
    if not isinstance(content, dict) or content.get("format") != f"torchura.{kind}":
        raise TorchuraError(f"{path} is not a torchura {kind}")
    check_version(content.get("version"), kind, newest, path)


def check_version(version: Any, kind: str, newest: int, path: PathLike) -> None:
    if type(version) is not int or version < 1:
        raise TorchuraError(f"{path} has no valid {kind} format version: got {version!r}")
    if version > newest:
        raise TorchuraError(
            f"{path} has {kind} format version {version}, newer than the {newest} that this release reads; "
            "upgrade torchura"
        )
