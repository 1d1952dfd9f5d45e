"""Classes by their import path, and the arguments that they take."""

import importlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import is_dataclass
from functools import reduce
from pathlib import Path
from typing import Any

from torch import nn

from torchura._core.errors import TorchuraError, first_line


def import_path(named: Callable[..., Any]) -> str:
    return f"{named.__module__}:{named.__qualname__}"


def dotted(path: str) -> str:
    return path.replace(":", ".")


def split_path(path: str) -> tuple[str, str]:
    """The module and the name in "package.module:Class" or "package.module.Class"."""
    module, _, name = path.rpartition(":" if ":" in path else ".")
    return module, name


@contextmanager
def searching(folder: Path) -> Iterator[None]:
    """Within the block, imports also look in `folder`, after the installed packages."""
    added = str(folder) not in sys.path
    if added:
        sys.path.append(str(folder))
    try:
        yield
    finally:
        if added:
            sys.path.remove(str(folder))


def import_name(path: str) -> Any:
    """Look among the installed packages, and last in the working directory."""
    module, name = split_path(path)
    try:
        with searching(Path.cwd()):
            importlib.invalidate_caches()
            return reduce(getattr, name.split("."), importlib.import_module(module))
    except (ImportError, AttributeError, ValueError, TypeError, SyntaxError) as error:
        elsewhere = module == "__main__" or "<locals>" in name
        hint = "; it was defined in a script or a function, so pass the class itself in allow" * elsewhere
        raise TorchuraError(f"cannot import {path}: {first_line(error)}{hint}") from None


def is_named_tuple(cls: type) -> bool:
    return issubclass(cls, tuple) and hasattr(cls, "_fields")


def is_plain_class(cls: type) -> bool:
    """Whether its attributes say all about an instance. A subclass of a type written in C holds more."""
    return (
        issubclass(cls, nn.Module) or is_dataclass(cls) or (cls.__new__ is object.__new__ and cls.__dictoffset__ != 0)
    )
