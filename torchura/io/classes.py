"""Users' own classes, by import path."""

import importlib
import sys
from collections.abc import Sequence
from functools import reduce
from pathlib import Path

from torchura._core.errors import TorchuraError, first_line


def class_path(cls: type) -> str:
    return f"{cls.__module__}:{cls.__qualname__}"


def split_path(path: str) -> tuple[str, str]:
    """The module and the name in "package.module:Class" or "package.module.Class"."""
    module, _, name = path.rpartition(":" if ":" in path else ".")
    return module, name


def import_class(path: str, folders: Sequence[Path] = ()) -> type:
    """Look among the installed packages, then in `folders` and the working directory."""
    module, name = split_path(path)
    added = [str(folder) for folder in (*folders, Path.cwd()) if str(folder) not in sys.path]
    sys.path.extend(added)
    try:
        importlib.invalidate_caches()
        found: object = reduce(getattr, name.split("."), importlib.import_module(module))
    except (ImportError, AttributeError, ValueError, TypeError, SyntaxError) as error:
        raise TorchuraError(f"cannot import {path}: {first_line(error)}") from None
    finally:
        sys.path[:] = [entry for entry in sys.path if entry not in added]
    if not isinstance(found, type):
        raise TorchuraError(f"{path} is not a class")
    return found
