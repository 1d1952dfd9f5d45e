"""Checking a config's section against the signature of what it builds, so that each option is declared once."""

import inspect
import math
import typing
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydantic
from torch import Tensor, nn

from torchura._core.checks import Array, whole
from torchura._core.errors import TorchuraError, suggestion
from torchura._core.files import existing, plain
from torchura._core.signatures import inherited_parameters, parameters
from torchura.io.arrays.containers import is_container
from torchura.io.arrays.reader import is_array_file, read_array
from torchura.io.classes import import_name, searching
from torchura.io.configs.documents import unquoted
from torchura.io.kinds import FAMILIES, LAYER
from torchura.io.slots.recordings import LabelledFile

# Arguments that the program supplies, and a config cannot.
_SUPPLIED = frozenset({"scenario", "codebook", "geometry", "progress", "distributed"})
# Arguments of a user's class that take a section, as they do in ours.
_NESTED = ("detector", "denoiser", "channel")
# The most of each count that can be meant. They are checked here so that a config's mistakes all show at once.
_COUNTS = {
    **dict.fromkeys(("iterations", "repeat", "components", "hidden", "processes", "machines"), 10**5),
    **dict.fromkeys(("users", "radio_units", "frames", "batch_size", "calibration_slots", "validation_slots"), 10**7),
    **dict.fromkeys(("steps", "theory_samples"), 10**9),
    **dict.fromkeys(("slots", "target_errors"), 10**12),
    "seed": math.inf,
}
PREDICTED = "predicted"


@dataclass(frozen=True, kw_only=True)
class Run:
    """The keys of a layer's section beside its arguments.

    Attributes:
        repeat: How many such layers follow each other. Each has weights of its own.
        tied: Whether they share one denoiser all the same.
    """

    repeat: int = 1
    tied: bool = True


RUN_KEYS = tuple(parameters(Run))


class Checker:
    """Resolves sections: keys in lower case, defaults filled in, paths absolute. It collects every problem.

    Args:
        folder: What relative paths start from.
        problems: The list to add to.
    """

    def __init__(self, folder: Path, problems: list[str]) -> None:
        self.folder, self.problems = folder, problems

    @contextmanager
    def at(self, where: str) -> Iterator[None]:
        """Note an error as a problem of this key, and carry on."""
        try:
            yield
        except TorchuraError as error:
            self.problems += [f"{where}: {line}" for line in str(error).splitlines()]

    def mapping(self, where: str, data: Any, known: Collection[str] | None) -> dict[str, Any]:
        """The entries whose keys are known, in any letter case. None knows all."""
        if data is not None and not isinstance(data, dict):
            self.problems.append(f"{where or 'the config'}: expected keys and values, got {data!r:.60}")
            return {}
        entries, spellings = {}, {name.lower(): name for name in known or ()}
        for key, value in (data or {}).items():
            name = key if known is None else spellings.get(canonical(key))
            path = f"{where}.{key}" if where else key
            if name is None:
                self.problems.append(f"{path}: unknown key; {suggestion(canonical(key), known or ())}")
            elif name in entries:
                self.problems.append(f"{path}: duplicate key")
            else:
                entries[name] = value
        return entries

    def section(self, where: str, family: str, data: Any) -> dict[str, Any] | None:
        """A section with a `kind`, which may also be given as that kind alone. None if the kind is unusable.

        In Python, the kind may be the class or function itself.
        """
        kinds = FAMILIES[family].kinds
        entries = self.mapping(where, {"kind": data} if isinstance(data, str) or callable(data) else data, None)
        kind = next((entries.pop(key) for key in list(entries) if canonical(key) == "kind"), next(iter(kinds)))
        with self.at(f"{where}.kind"):
            foreign = is_foreign(family, kind)
            kind = kind if foreign else canonical(kind)
            return {"kind": kind} | self.options(where, entries, builder(family, kind, self.folder), foreign=foreign)
        return None

    def options(
        self,
        where: str,
        data: Any,
        *functions: Callable[..., Any],
        skip: Collection[str] = (),
        foreign: bool = False,
        defaults: bool = True,
    ) -> dict[str, Any]:
        """The keyword arguments of one or more functions. A later function's argument hides an earlier one's.

        `foreign` marks a user's class, whose arguments may share a name with ours and mean something else. Without
        `defaults`, only the keys that are given are returned.
        """
        own = {name: each for function in functions for name, each in parameters(function).items()}
        inherited = {name: each for function in functions for name, each in inherited_parameters(function).items()}
        open_ended = [name for name, each in own.items() if each.kind is each.VAR_KEYWORD]
        hidden = {*_SUPPLIED, *skip, *open_ended}
        declared = {name: each for name, each in (own | inherited).items() if name not in hidden}
        given = self.mapping(where, data, None if open_ended else declared)
        resolved = {name: value for name, value in given.items() if name not in declared}
        for name, parameter in declared.items():
            if name in given:
                with self.at(f"{where}.{name}"):
                    resolved[name] = self._value(f"{where}.{name}", parameter, given[name], foreign)
            elif name in inherited or not defaults:
                continue  # the subclass may pass a value of its own
            elif parameter.default is parameter.empty:
                self.problems.append(f"{where}.{name}: missing, and it has no default")
            elif isinstance(parameter.default, bool | int | float | str | None) or (
                isinstance(parameter.default, tuple) and not foreign
            ):
                resolved[name] = plain(parameter.default)
        return resolved

    def file(self, name: Any) -> str:
        """An existing file, relative to the config."""
        return str(existing(self.folder / Path(str(name).replace("\\", "/")).expanduser()).resolve())

    def _value(self, where: str, parameter: inspect.Parameter, value: Any, foreign: bool) -> Any:
        name, annotation = parameter.name, parameter.annotation
        if value is None and parameter.default is None:
            return None
        if takes_layers(parameter):
            return self._layers(where, value)
        if name in FAMILIES and (not foreign or (name in _NESTED and isinstance(value, str | dict | list))):
            if name == "denoiser" and isinstance(value, list):
                return [self.section(f"{where}[{index}]", name, each) for index, each in enumerate(value)]
            return self.section(where, name, value)
        names_file = isinstance(value, dict) and "file" in value and annotation is parameter.empty
        if takes_array(parameter) or names_file:
            return self._array(where, name, unquoted(value) if not isinstance(value, dict) else value)
        if annotation == LabelledFile | None:
            return self._labelled_file(where, value)
        checked = _validated(parameter, value if foreign or annotation in (str, str | None) else unquoted(value))
        if not foreign and name in _COUNTS and type(checked) is int:
            _require_count(name, checked)
        return checked

    def _layers(self, where: str, value: Any) -> list[Any]:
        """A section for each layer, or for each run of like layers."""
        entries = value if isinstance(value, list) else [value]
        return [self._layer(f"{where}[{index}]", each) for index, each in enumerate(entries)]

    def _layer(self, where: str, data: Any) -> dict[str, Any] | None:
        if isinstance(data, nn.Module):
            raise TorchuraError("a config describes each layer as a section; give a whole Unfolded as the model")
        run = {key: each for key, each in data.items() if canonical(key) in RUN_KEYS} if isinstance(data, dict) else {}
        rest = {key: each for key, each in data.items() if key not in run} if isinstance(data, dict) else data
        section = self.section(where, LAYER, rest)
        return None if section is None else section | self.options(where, run, Run)

    def _labelled_file(self, where: str, value: Any) -> dict[str, Any]:
        source = self.options(where, {"file": value} if isinstance(value, str) else value, LabelledFile)
        return {
            key: self.file(item) if key == "file" or is_container(str(item)) else item for key, item in source.items()
        }

    def _array(self, where: str, name: str, value: Any) -> Any:
        """Numbers stay as they are, and a file becomes the arguments of `read_array`."""
        if name == "noise_schedule" and canonical(value) == PREDICTED:
            return PREDICTED
        if isinstance(value, str | dict):
            source = self.options(where, {"file": value} if isinstance(value, str) else value, read_array)
            return source | {"file": self.file(source["file"])} if "file" in source else None
        return value


def is_foreign(family: str, kind: Any) -> bool:
    """Whether a kind names something of the user's."""
    is_path = isinstance(kind, str) and ("." in kind or ":" in kind) and not is_array_file(kind)
    return callable(kind) or (is_path and FAMILIES[family].base is not None)


def builder(family: str, kind: Any, folder: Path) -> Callable[..., Any]:
    kinds, base = FAMILIES[family]
    if callable(kind):
        return kind
    if base is not None and is_foreign(family, kind):
        with searching(folder):
            cls = import_name(kind)
        if not (isinstance(cls, type) and issubclass(cls, base)):
            bases = base if isinstance(base, tuple) else (base,)
            names = ("an nn.Module" if each is nn.Module else f"a {each.__name__}" for each in bases)
            raise TorchuraError(f"{kind} is not {' or '.join(names)}")
        return cls
    if kind not in kinds:
        raise TorchuraError(f"unknown kind '{kind}'; {suggestion(kind, kinds)}")
    return kinds[kind]


def takes_layers(parameter: inspect.Parameter) -> bool:
    return parameter.name == "layers" and parameter.annotation == Iterable[nn.Module]


def takes_array(parameter: inspect.Parameter) -> bool:
    return any(parameter.annotation in (each, each | None) for each in (Array, Tensor, np.ndarray))


def canonical(word: Any) -> str:
    return str(word).strip().lower().replace("-", "_").replace(" ", "_")


def _validated(parameter: inspect.Parameter, value: Any) -> Any:
    annotation = parameter.annotation
    if annotation is parameter.empty or isinstance(annotation, str):
        return value
    options = typing.get_args(annotation) or (annotation,)
    if isinstance(value, bool) and bool not in options:
        raise TorchuraError(f"expected a number or a word, got {value}")
    if "Literal" in str(annotation):
        value = {canonical(key): item for key, item in value.items()} if isinstance(value, dict) else value
        value = canonical(value) if isinstance(value, str) else value
    if type(value) is int and annotation in (str, str | None):
        return str(value)  # such as the variable 0 of a list of tensors
    try:
        return pydantic.TypeAdapter(annotation, config={"arbitrary_types_allowed": True}).validate_python(value)
    except pydantic.ValidationError as error:
        wishes = dict.fromkeys(each["msg"] for each in error.errors() if each["type"] != "is_instance_of")
        raise TorchuraError(
            f"{'; or '.join(wishes).replace('Input', 'it') or 'wrong type'}; got {value!r:.60}"
        ) from None
    except pydantic.PydanticUserError:
        return value  # a user's class with an annotation that cannot be checked


def _require_count(name: str, count: int) -> None:
    whole("it", count, 0 if name == "seed" else 1)
    if count > _COUNTS[name]:
        raise TorchuraError(f"{count:,} is beyond the limit of {_COUNTS[name]:,}")
