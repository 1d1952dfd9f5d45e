"""A detector as plain data, without pickle. `decoding.py` is the way back.

One of the library's objects is stored as its kind and its constructor's arguments, which later releases go on
accepting. Any other object, a subclass of one of ours included, is stored as its class and its attributes.
"""

import inspect
from collections import OrderedDict
from dataclasses import fields, is_dataclass
from enum import Enum
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchura._core.errors import TorchuraError, first_line
from torchura.detectors.detector import Detector
from torchura.io.classes import import_path, is_named_tuple, is_plain_class
from torchura.io.models.arguments import KINDS, arguments_of
from torchura.io.models.values import ACTIVATIONS, FORMS, pack_array
from torchura.messages import MessageDecoder

_FORM_NAMES = {form.type: name for name, form in FORMS.items()}
# What nn.Module keeps for itself, apart from its parameters, buffers and children: hooks, which are not stored.
_HOOKS = vars(nn.Module()).keys() - {"_parameters", "_buffers", "_modules", "_non_persistent_buffers_set", "training"}


class Encoder:
    """Lists a detector's objects, each after those it refers to, so that what is shared stays shared.

    Attributes:
        table: The objects. The last is the detector.
        imports: The classes and functions that the table names, by their paths.
    """

    def __init__(self, detector: Detector | MessageDecoder) -> None:
        self._scenario = detector.scenario
        self.table: list[dict[str, Any]] = []
        self.imports: dict[str, Any] = {}
        self._seen: dict[int, tuple[Any, int | None]] = {}  # holds each object, so that its id is not reused
        self._lent: set[int] = set()  # the layers that their detector will complete after loading
        self._encode(detector, "detector")

    def _encode(self, value: Any, where: str) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or type(value) in (bool, int, float, str):
            return value
        if form := _FORM_NAMES.get(type(value)):
            return {form: [self._encode(part, where) for part in FORMS[form].parts(value)]}
        if type(value) in (dict, OrderedDict):
            items = value.items()
            return {
                "dict": [[self._encode(key, where), self._encode(item, _inside(where, key))] for key, item in items]
            }
        if id(value) not in self._seen:
            self._seen[id(value)] = value, None
            entry = self._describe(value, where)
            self._seen[id(value)] = value, len(self.table)
            self.table.append(entry)
        if (index := self._seen[id(value)][1]) is None:
            raise TorchuraError(f"cannot save {where}: it refers back to a module that holds it")
        return {"object": index}

    def _describe(self, value: Any, where: str) -> dict[str, Any]:
        if isinstance(value, Tensor) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc"):
            return pack_array(value)
        if isinstance(value, torch.dtype):
            return {"dtype": value}
        if hasattr(type(value), "_lends_to"):
            self._lent |= set(map(id, value._lends_to()))
        if id(value) in self._lent and hasattr(type(value), "_as_stored"):
            value = value._as_stored()
        elif isinstance(value, nn.Module) and vars(value).get("_borrowed"):
            raise TorchuraError(
                f"cannot save {where}: it is a layer of another detector, and only borrows that one's denoiser; build "
                "a layer of your own, or pass it to Unfolded"
            )
        if type(value) in KINDS:
            return {"kind": KINDS[type(value)], "options": self._encode(arguments_of(value, self._scenario), where)}
        for path, function in ACTIVATIONS.items():
            if value is function:
                return {"reference": path}
        if isinstance(value, type) or (inspect.isfunction(value) and "<" not in value.__qualname__):
            return {"reference": self._path(value)}
        if isinstance(value, Enum):
            return {"class": self._path(type(value)), "value": self._encode(value.value, where)}
        if is_named_tuple(type(value)):
            return {"class": self._path(type(value)), "items": self._encode(list(value), where)}
        if is_plain_class(type(value)):
            return {"class": self._path(type(value)), "attributes": self._encode(_attributes(value, where), where)}
        raise TorchuraError(
            f"cannot save {where}, a {type(value).__name__}: attributes must be modules, tensors, numbers, strings, "
            "named functions, dataclasses, or containers of those; leave others out with __getstate__"
        )

    def _path(self, named: Any) -> str:
        name = named.__name__
        path = f"torch.nn:{name}" if vars(nn).get(name) is named else import_path(named)
        self.imports[path] = named
        return path


def _attributes(value: Any, where: str) -> dict[str, Any]:
    if is_dataclass(value) and not hasattr(value, "__dict__"):
        return {each.name: getattr(value, each.name) for each in fields(value)}
    try:
        state = value.__getstate__() or {}
    except (RuntimeError, TypeError) as error:
        raise TorchuraError(f"cannot save {where}: {first_line(error)}") from None
    if not isinstance(state, dict):
        raise TorchuraError(f"cannot save {where}: the state of a {type(value).__name__} is no dictionary")
    return {name: item for name, item in state.items() if name not in _HOOKS}


def _inside(where: str, key: Any) -> str:
    return where if key in ("_modules", "_parameters", "_buffers") else f"{where}.{key}"
