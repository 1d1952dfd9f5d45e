"""Where a sweep's folder keeps each point: under a name that follows from all that decides its result."""

import hashlib
import inspect
import json
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchura._core.files import plain
from torchura.io.classes import import_path, split_path
from torchura.studies.sweeps.plan import Planned

_WITHOUT_EFFECT = ("device", "workers", "detection")
# Keys that release 1.1 lacked, at the value that means what it did. They are left out, so that its folders resume.
_ADDED = {"fixed_depth": False, "rare": False, "frequency_spread": 0, "restricted": False, "capped": True}


def report_file(out: Path, point: Planned, theory_only: bool) -> Path:
    config = point.experiment.config
    training = (config["training"] or {}) if point.trains else None
    return out / "points" / f"{_fingerprint([config | {'training': training}, theory_only])}.json"


def training_folder(out: Path, point: Planned) -> Path:
    """Points that differ only in how they are evaluated share one."""
    return out / "models" / _fingerprint(point.experiment.config | {"evaluation": None})


def _fingerprint(content: Any) -> str:
    return hashlib.sha256(json.dumps(plain(_settled(content)), sort_keys=True).encode()).hexdigest()[:16]


def _settled(value: Any, key: str = "") -> Any:
    """With the content of the files, and of the users' modules, in place of their names."""
    if isinstance(value, dict):
        return {name: _settled(item, name) for name, item in value.items() if _counts(name, item)}
    if isinstance(value, list):
        return [_settled(item) for item in value]
    if key == "kind":
        value = import_path(value) if callable(value) else value
        if (module := sys.modules.get(split_path(value)[0])) is not None:
            with suppress(OSError, TypeError):  # a module may have no source
                return [value, inspect.getsource(module)]
    if isinstance(value, str) and Path(value).is_absolute() and Path(value).is_file():
        with Path(value).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    return value


def _counts(key: str, value: Any) -> bool:
    return value is not None and key not in _WITHOUT_EFFECT and not (key in _ADDED and value == _ADDED[key])
