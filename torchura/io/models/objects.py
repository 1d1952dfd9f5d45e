"""Objects as plain data and back, without pickle.

One of the library's objects is stored as its kind and its constructor's arguments, which later releases go on
accepting. Any other module is stored as its class and its attributes.
"""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchura._core.errors import TorchuraError
from torchura._core.tensors import from_parts, to_parts
from torchura.denoisers import BernoulliGaussian
from torchura.detectors.detector import Detector
from torchura.detectors.iterative import IterativeDetector
from torchura.io.classes import class_path, import_class, split_path
from torchura.io.configs.schema import parameters
from torchura.io.kinds import FAMILIES
from torchura.system import Channel, Codebook, Scenario
from torchura.system.geometry import Geometry

_BUILDERS: dict[str, Callable[..., Any]] = {"geometry": Geometry} | {
    f"{family}.{kind}": function
    for family, members in FAMILIES.items()
    for kind, function in members.kinds.items()
    if isinstance(function, type)
}
_KINDS = {function: kind for kind, function in _BUILDERS.items()}
_SEQUENCES = {"list": list, "tuple": tuple, "set": set}
# What nn.Module keeps for itself, apart from its parameters, buffers and children: hooks, which are not stored.
_PLUMBING = vars(nn.Module()).keys() - {
    "_parameters",
    "_buffers",
    "_modules",
    "_non_persistent_buffers_set",
    "training",
}


def is_builtin(value: Any) -> bool:
    return type(value) in _KINDS


class Encoder:
    """Lists a detector's objects in `table`, each after those it refers to, so that what is shared stays shared."""

    def __init__(self, detector: Detector) -> None:
        self._scenario = detector.scenario
        self.table: list[dict[str, Any]] = []
        self._seen: dict[int, tuple[Any, int | None]] = {}
        self.encode(detector, "detector")

    def encode(self, value: Any, where: str) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) in _SEQUENCES.values() or isinstance(value, torch.Size):
            kind = "tuple" if isinstance(value, tuple) else type(value).__name__
            return {kind: [self.encode(item, where) for item in value]}
        if type(value) in (dict, OrderedDict):
            return {
                "dict": [[self.encode(key, where), self.encode(item, f"{where}.{key}")] for key, item in value.items()]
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
        if isinstance(value, Tensor | np.ndarray):
            form = (
                "parameter" if isinstance(value, nn.Parameter) else "tensor" if isinstance(value, Tensor) else "array"
            )
            return {form: to_parts(torch.as_tensor(value).detach())}
        if isinstance(value, torch.dtype):
            return {"dtype": value}
        if is_builtin(value):
            return {"kind": _KINDS[type(value)], "options": self.encode(_options(value, self._scenario), where)}
        if isinstance(value, nn.Module | Channel):
            cls = type(value)
            attributes = {name: item for name, item in vars(value).items() if name not in _PLUMBING}
            path = f"torch.nn:{cls.__name__}" if getattr(nn, cls.__name__, None) is cls else class_path(cls)
            return {"class": path, "attributes": self.encode(attributes, where)}
        raise TorchuraError(
            f"cannot save {where}, a {type(value).__name__}: attributes must be modules, tensors, numbers, "
            "strings, scenarios or containers of those"
        )


def _options(value: Any, scenario: Scenario) -> dict[str, Any]:
    special: dict[str, Any] = {"scenario": scenario} if isinstance(value, Codebook) else {}
    if isinstance(value, IterativeDetector):
        several = isinstance(value.denoiser, nn.ModuleList)
        special = {"denoiser": value.denoisers if several else value.denoiser, "tied": True}
    if isinstance(value, BernoulliGaussian):
        special = {"covariance": from_parts(value.prior_covariance.double()) if value.full_covariance else None}
    return {name: special[name] if name in special else getattr(value, name) for name in parameters(type(value))}


def decode_table(table: list[dict[str, Any]], allowed: Mapping[str, type | None]) -> list[Any]:
    """The objects of an `Encoder`'s table. `allowed` maps a class's path to it, or to None if it may be imported."""
    if refused := sorted(
        {entry["class"] for entry in table if "class" in entry and not _is_trusted(entry["class"], allowed)}
    ):
        raise TorchuraError(
            f"it uses {', '.join(refused)}, and importing a class runs its code; if you trust it, "
            f"pass allow={refused}, or --allow {refused[0]}"
        )
    objects: list[Any] = []

    def decode(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        ((form, content),) = value.items()
        if form == "dict":
            return {decode(key): decode(item) for key, item in content}
        return objects[content] if form == "object" else _SEQUENCES[form](map(decode, content))

    for entry in table:
        if "kind" in entry:
            objects.append(_BUILDERS[entry["kind"]](**decode(entry["options"])))
        elif "class" in entry:
            objects.append(_restore(entry["class"], decode(entry["attributes"]), allowed))
        else:
            ((form, content),) = entry.items()
            objects.append(content if form == "dtype" else _TENSORS[form](from_parts(content)))
    return objects


_TENSORS: dict[str, Callable[[Tensor], Any]] = {
    "parameter": lambda tensor: nn.Parameter(tensor, requires_grad=tensor.is_floating_point() or tensor.is_complex()),
    "tensor": lambda tensor: tensor,
    "array": Tensor.numpy,
}


def dotted(path: str) -> str:
    return path.replace(":", ".")


def _is_trusted(path: str, allowed: Mapping[str, type | None]) -> bool:
    module, name = split_path(path)
    return dotted(path) in allowed or (module == "torch.nn" and isinstance(vars(nn).get(name), type))


def _restore(path: str, attributes: dict[str, Any], allowed: Mapping[str, type | None]) -> Any:
    cls = allowed.get(dotted(path)) or import_class(path)
    if not issubclass(cls, nn.Module | Channel):
        raise TorchuraError(f"{path} is neither a module nor a channel")
    instance = object.__new__(cls)
    if isinstance(instance, nn.Module):
        nn.Module.__init__(instance)
    vars(instance).update(attributes)
    return instance
