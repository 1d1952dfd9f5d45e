"""The objects of a model file, built again. Nothing foreign is imported without permission."""

import sys
from collections.abc import Mapping
from dataclasses import is_dataclass
from enum import Enum
from typing import Any

from torch import nn

from torchura._core.errors import TorchuraError
from torchura._core.parts import Part
from torchura.io.classes import dotted, import_name, is_named_tuple, is_plain_class, split_path
from torchura.io.models.arguments import BUILDERS
from torchura.io.models.values import ACTIVATIONS, FORMS, UNPACK
from torchura.system import Channel

_STORED_PACKAGES = ("torchura.system.", "torchura.denoisers.", "torchura.detectors.")


def decode_table(table: list[dict[str, Any]], allowed: Mapping[str, Any]) -> list[Any]:
    """The objects of an `Encoder`'s table. `allowed` maps a dotted path to what it names, or to None to import it."""
    paths = sorted({entry[key] for entry in table for key in ("class", "reference") if key in entry})
    named = {path: _trusted(path) for path in paths}
    if refused := [path for path in paths if named[path] is None and dotted(path) not in allowed]:
        raise TorchuraError(
            f"it uses {', '.join(refused)}, and importing a class runs its code; if you trust it, "
            f"pass allow={refused}, or {' '.join(f'--allow {path}' for path in refused)}"
        )
    named = {path: named[path] or allowed[dotted(path)] or import_name(path) for path in paths}
    objects: list[Any] = []

    def decode(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        ((form, content),) = value.items()
        if form == "dict":
            return {decode(key): decode(item) for key, item in content}
        return objects[content] if form == "object" else FORMS[form].join([decode(part) for part in content])

    for entry in table:
        if "kind" in entry:
            objects.append(BUILDERS[entry["kind"]](**decode(entry["options"])))
        elif "reference" in entry:
            objects.append(named[entry["reference"]])
        elif "class" in entry:
            ((form, content),) = (item for item in entry.items() if item[0] != "class")
            objects.append(_restore(named[entry["class"]], form, decode(content)))
        else:
            ((form, content),) = entry.items()
            objects.append(UNPACK[form](content))
    return objects


def _trusted(path: str) -> Any:
    """What needs no permission: activations, the layers of torch.nn, and the library's modules and records."""
    module, name = split_path(path)
    if f"{module}.".startswith("torch.nn.") and module in sys.modules:
        found = vars(sys.modules[module]).get(name)
        return found if isinstance(found, type) and issubclass(found, nn.Module) else ACTIVATIONS.get(path)
    if module.startswith("torchura."):
        return _library_classes().get(name)
    return ACTIVATIONS.get(path)


def _library_classes() -> dict[str, type]:
    """By name alone, since classes have moved between modules. So the file chooses nothing that is imported."""
    modules = [each for name, each in list(sys.modules.items()) if name.startswith(_STORED_PACKAGES)]
    return {
        name: found
        for module in modules
        for name, found in vars(module).items()
        if isinstance(found, type) and found.__module__ == module.__name__
        if issubclass(found, nn.Module | Channel | tuple) or is_dataclass(found)
    }


def _restore(cls: Any, form: str, content: Any) -> Any:
    """An instance with its stored state. Its constructor is not run."""
    if form == "value" and issubclass(cls, Enum):
        return cls(content)
    if form == "items" and is_named_tuple(cls):
        return cls._make(content)
    if form != "attributes" or not is_plain_class(cls):
        raise TorchuraError(f"{cls.__name__} is not the kind of class that was saved")
    instance = object.__new__(cls)
    if isinstance(instance, nn.Module):
        (Part if isinstance(instance, Part) else nn.Module).__init__(instance)
    if not hasattr(instance, "__dict__"):
        for name, value in content.items():
            object.__setattr__(instance, name, value)
    elif hasattr(instance, "__setstate__"):
        instance.__setstate__(vars(instance) | content)
    else:
        vars(instance).update(content)
    return instance
