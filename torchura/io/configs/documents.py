"""YAML as plain data, within limits, and dotted overrides of it."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from torchura._core.errors import TorchuraError, first_line
from torchura.io.arrays.reader import is_array_file
from torchura.io.text import read_text

MOST_BYTES = 2**20
MOST_DEPTH = 20
MOST_VALUES = 200_000

_INTEGER = re.compile(r"[+-]?\d+(_\d{3})*", re.ASCII)
_REAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_SPECIAL = {".inf": float("inf"), "+.inf": float("inf"), "-.inf": -float("inf"), ".nan": float("nan")}
_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_CONSTANTS: dict[str, Any] = _SPECIAL | _WORDS | dict.fromkeys(("", "~", "null"))


def read_document(path: Path, problems: list[str]) -> Any:
    """The content of a YAML file. Duplicate keys are added to `problems`."""
    return parse_document(read_text(path, MOST_BYTES), str(path), problems)


def parse_document(text: str, source: str, problems: list[str]) -> Any:
    # YAML forbids tabs as indentation, but editors insert them.
    hint = " (the indentation mixes tabs and spaces)" if "\n\t" in text and "\n " in text else ""
    text = text.expandtabs(4)
    try:
        return _Parser(text, source, problems).document()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        raise TorchuraError(f"{source}, line {mark.line + 1 if mark else '?'}: {error.problem}{hint}") from None
    except yaml.YAMLError as error:
        raise TorchuraError(f"{source} is not YAML: {first_line(error)}") from None


class _Parser:
    """Builds plain data from PyYAML's events.

    PyYAML's own constructor reads 1e-3 as text and 010 as 8, lets a duplicate key win, and has no limits.
    """

    def __init__(self, text: str, source: str, problems: list[str]) -> None:
        self._events = yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        self._source, self._problems = source, problems
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0

    def document(self) -> Any:
        contents = [self._node(event, 1) for event in self._events if isinstance(event, yaml.NodeEvent)]
        contents = [content for content in contents if content is not None]
        if len(contents) > 1:
            raise TorchuraError(f"{self._source} holds {len(contents)} YAML documents; a config is one")
        return contents[0] if contents else None

    def _node(self, event: Any, depth: int) -> Any:
        before = self._values
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"the alias *{event.anchor} has no finished anchor before it")
            value, size = self._anchors[event.anchor]
            self._count(event, size, depth)
            return self._copy(event, value, depth)
        self._count(event, 1, depth)
        if event.tag is not None:
            raise self._error(event, f"tags such as {event.tag} are not supported")
        if isinstance(event, yaml.ScalarEvent):
            value = event.value.strip() if event.style else _scalar(event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._node(item, depth + 1) for item in self._children()]
        else:
            value = self._mapping(depth)
        if event.anchor is not None:
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _mapping(self, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for event in self._children():
            if not isinstance(event, yaml.ScalarEvent):
                raise self._error(event, "a key must be a plain word")
            key, value = event.value.strip(), self._node(next(self._events), depth + 1)
            if key == "<<":
                for part in value if isinstance(value, list) else [value]:
                    if not isinstance(part, dict):
                        raise self._error(event, "only a mapping can be merged with <<")
                    merged = part | merged
            elif key.lower() in lines:
                self._problems.append(
                    str(self._error(event, f"duplicate key '{key}', first given on line {lines[key.lower()]}"))
                )
            else:
                own[key], lines[key.lower()] = value, _line(event)
        return {key: value for key, value in merged.items() if key.lower() not in lines} | own

    def _children(self) -> Any:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _copy(self, event: Any, value: Any, depth: int) -> Any:
        self._count(event, 0, depth)
        if isinstance(value, dict):
            return {key: self._copy(event, item, depth + 1) for key, item in value.items()}
        return [self._copy(event, item, depth + 1) for item in value] if isinstance(value, list) else value

    def _count(self, event: Any, values: int, depth: int) -> None:
        self._values += values
        if depth > MOST_DEPTH:
            raise self._error(event, f"the nesting is deeper than the limit of {MOST_DEPTH}")
        if self._values > MOST_VALUES:
            raise self._error(event, f"with aliases expanded there are more values than the limit of {MOST_VALUES:,}")

    def _error(self, event: Any, cause: str) -> TorchuraError:
        return TorchuraError(f"{self._source}, line {_line(event)}: {cause}")


def _line(event: Any) -> int:
    return event.start_mark.line + 1


def _scalar(text: str) -> Any:
    if len(text) < 100 and _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _REAL.fullmatch(text) else _CONSTANTS.get(text.lower(), text)


def unquoted(value: Any) -> Any:
    """With each text that spells a number, such as "0.1", as that number."""
    if isinstance(value, dict):
        return {key: unquoted(item) for key, item in value.items()}
    if isinstance(value, list):
        return [unquoted(item) for item in value]
    number = _scalar(value.strip()) if isinstance(value, str) else None
    return number if type(number) in (int, float) else value


def parse_override(text: str, problems: list[str]) -> tuple[str, Any]:
    """From "dotted.key=value", with the value in YAML."""
    key, equals, value = text.partition("=")
    if not equals or not all(part.strip() for part in key.split(".")):
        raise TorchuraError(f"an override must look like section.key=value, got {text!r}")
    return key.strip(), parse_document(value, f"the override of {key}", problems)


def with_value(document: Any, key: str, value: Any, absent: Mapping[str, Any]) -> Any:
    """A copy of a document with one dotted key set.

    A section given as just its kind, or its file, keeps that. In a list of sections, the key is set in each,
    or in the one whose index it starts with. A section that is not there starts empty, or as `absent` has it.
    """
    if key.count(".") >= MOST_DEPTH:
        raise TorchuraError(f"the key {key[:40]}... is deeper than the limit of {MOST_DEPTH}")
    if isinstance(document, list) and document and all(isinstance(each, dict | str) for each in document):
        first, _, rest = key.partition(".")
        if not first.isdecimal():
            return [with_value(each, key, value, absent) for each in document]
        index = int(first)
        if index >= len(document):
            raise TorchuraError(f"a key names entry {index} of a list that has {len(document)}; they count from 0")
        changed = with_value(document[index], rest, value, absent) if rest else value
        return [*document[:index], changed, *document[index + 1 :]]
    head, _, rest = key.partition(".")
    content = dict(document) if isinstance(document, dict) else {}
    if isinstance(document, str) or callable(document):
        content = {"file" if is_array_file(str(document)) else "kind": document}
    name = next((name for name in content if name.lower() == head.strip().lower()), head.strip())
    section = absent.get(name.lower()) if content.get(name) is None else content[name]
    return content | {name: with_value(section, rest, value, absent) if rest else value}


def flattened(nested: Mapping[str, Any]) -> dict[str, Any]:
    """Nested keys as dotted ones. An override such as sweep.grid.scenario.antennas=[1,2] arrives nested."""
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        inner = flattened(value) if isinstance(value, Mapping) else None
        flat |= {key: value} if inner is None else {f"{key}.{name}": item for name, item in inner.items()}
    return flat
