"""Holding detectors back for a while, in this thread alone. Other threads may be decoding with the same ones."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import nn

_switched_off: ContextVar[frozenset[tuple[str, int]]] = ContextVar("switched_off", default=frozenset())


class Switch:
    """An attribute that can be set like any other, and that reads as False within a block that has switched it off."""

    def __init__(self, name: str, default: bool = True) -> None:
        self._name, self._default = name, default

    def __get__(self, module: nn.Module | None, owner: Any = None) -> bool:
        if module is None:
            return self._default
        if not torch.compiler.is_compiling() and (self._name, id(module)) in _switched_off.get():
            return False
        return module.__dict__.get(self._name, self._default)

    def __set__(self, module: nn.Module, value: bool) -> None:
        module.__dict__[self._name] = value


def at_stated_depth(module: nn.Module) -> AbstractContextManager[None]:
    """Within the block, no detector in `module` decodes a slot again."""
    return _switching_off(module, "rescue")


def unchecked(module: nn.Module) -> AbstractContextManager[None]:
    """Within the block, the detectors in `module` set their flags, and leave `check_answer` to the caller."""
    return _switching_off(module, "_checks_answers")


@contextmanager
def _switching_off(module: nn.Module, name: str) -> Iterator[None]:
    token = _switched_off.set(_switched_off.get() | {(name, id(each)) for each in module.modules()})
    try:
        yield
    finally:
        _switched_off.reset(token)
