"""The API reference has every public name, and each entry explains its arguments and has an example that runs."""

import doctest
import importlib
import inspect
import re
from operator import attrgetter

import pytest
import torch
import yaml

import torchura as ura
from tests.helpers import ROOT

TOPICS = yaml.safe_load((ROOT / "docs" / "site" / "reference.yml").read_text())
NAMES = [name for names in TOPICS.values() for name in names]
WITH_EXAMPLES = [path for path in sorted((ROOT / "torchura").rglob("*.py")) if ">>>" in path.read_text()]
# Like the named tuples, these only hold values. The example is with whatever returns or takes them.
RECORDS = {"ExportReport", "MessageList", "Metric", "Problem", "StateEvolution", "Traits"}


def find(name):
    return attrgetter(name)(ura)


def public():
    spaces = (ura, ura.scenarios, ura.theory, ura.training)
    return {each for space in spaces for name in space.__all__ if callable(each := getattr(space, name))}


def is_a(thing, kinds):
    return inspect.isclass(thing) and issubclass(thing, kinds)


def unexplained(thing):
    """The arguments that neither its docstring nor that of a base class names."""
    text = "\n".join(each.__doc__ or "" for each in getattr(thing, "__mro__", [thing]))
    named = " ".join(re.findall(r"^ +((?:\**\w+, )*\**\w+):", text, re.MULTILINE) + re.findall(r"`[^`]+`", text))
    return set(inspect.signature(thing).parameters) - {"self", "args", "kwargs", *re.findall(r"\w+", named)}


def test_every_public_name_is_under_exactly_one_topic():
    listed = list(map(find, NAMES))
    assert len(set(listed)) == len(listed)
    assert public() - set(listed) == set()


def test_every_entry_explains_its_arguments():
    entries = [each for each in public() if not is_a(each, BaseException)]
    assert {each.__name__: unexplained(each) for each in entries if unexplained(each)} == {}


def test_every_entry_has_an_example():
    without = {
        each.__name__ for each in public() if ">>>" not in each.__doc__ and not is_a(each, (tuple, BaseException))
    }
    assert without <= RECORDS


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: path.name)
def test_docstring_examples_are_right(path, tmp_path, monkeypatch):
    """Those of the reference run as a reader pastes them. The others may also use the names of their module."""
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    entries = tuple(f"{each.__module__}.{each.__name__}." for each in public())
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(module):
        own = {"__name__": "__main__"} if f"{example.name}.".startswith(entries) else example.globs
        example.globs = own | {"torch": torch, "ura": ura}
        runner.run(example)
    assert (runner.failures, runner.tries > 0) == (0, True)
