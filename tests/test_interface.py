"""The public names, signatures, commands and config keys, pinned in data/interface.txt.

A line may be added to that file, and a signature may gain an option. Nothing may leave it.
To see the present interface: python -m tests.test_interface
"""

import ast
import inspect
import subprocess
import sys
from functools import cached_property

import pytest
import typer

import torchura as ura
from tests.helpers import DATA, ROOT
from torchura.cli.app import app
from torchura.io.kinds import FAMILIES
from torchura.io.schema import Checker

NAMESPACES = (ura, ura.scenarios, ura.theory, ura.training)
LAYERS = ("_core", "system", "denoisers", "detectors", "theory", "evaluation", "io", "training", "studies", "cli")
LIGHTNING_HOOKS = ("setup", "training_step", "validation_step", "configure_optimizers", "extra_repr")


def public_objects():
    for namespace in NAMESPACES:
        prefix = namespace.__name__.replace(".system", "")
        for name in sorted(namespace.__all__):
            value = getattr(namespace, name)
            if callable(value):
                yield f"{prefix}.{name}", value
            for owner in value.__mro__ if isinstance(value, type) else ():
                if not owner.__module__.startswith("torchura"):
                    continue
                for member, item in vars(owner).items():
                    wanted = isinstance(item, property | cached_property | classmethod) or inspect.isfunction(item)
                    hidden = member.startswith(("_", "on_")) or member in LIGHTNING_HOOKS
                    if wanted and not hidden and inspect.getattr_static(value, member) is item:
                        yield f"{prefix}.{name}.{member}", getattr(value, member)


def signature(value):
    if not callable(value) or (isinstance(value, type) and issubclass(value, BaseException)):
        return ""
    parameters = inspect.signature(value).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def config_keys():
    for family, members in FAMILIES.items():
        for kind, function in members.kinds.items():
            missing = []
            defaults = Checker(ROOT, missing).options(family, {}, function)
            required = [problem.split(":")[0].split(".")[1] for problem in missing]
            yield f"{family} kind={kind}: {' '.join([*required, *defaults])}"
    sections = {"assumed": {}, "training": {}, "detection": {}, "sweep": {"key": "a", "values": []}}
    config = ura.Experiment({"scenario": "wyner", **sections}).config
    yield f"top: {' '.join(config)}"
    for section in ("evaluation", *sections):
        yield f"{section}: {' '.join(config[section])}"


def interface():
    yield from (f"{name}{signature(value)}" for name, value in public_objects())
    for name, command in typer.main.get_command(app).commands.items():
        yield f"command {name} {' '.join(parameter.opts[0] for parameter in command.params)}"
    yield from (f"config {line}" for line in config_keys())


def test_the_interface_is_the_pinned_one():
    assert list(interface()) == (DATA / "interface.txt").read_text().splitlines()


def test_every_public_name_has_a_docstring():
    assert [name for name, value in public_objects() if not inspect.getdoc(value)] == []


def test_the_configuration_page_names_every_key():
    page = (ROOT / "docs" / "configuration.md").read_text()
    assert {key for line in config_keys() for key in line.split(": ")[1].split() if f"`{key}`" not in page} == set()


@pytest.mark.parametrize("package", LAYERS)
def test_imports_run_one_way(package):
    assert hasattr(__import__(f"torchura.{package}", fromlist=["__all__"]), "__all__")
    for path in (ROOT / "torchura" / package).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    root, layer, *_ = f"{getattr(node, 'module', '')}.{alias.name}.".lstrip(".").split(".")
                    assert root != "torchura" or LAYERS.index(layer) <= LAYERS.index(package), path
                    assert root != "lightning" or package == "training", path


def test_importing_loads_nothing_heavy():
    heavy = {"lightning", "matplotlib", "torchmetrics", "h5py", "typer"}
    code = f"import sys, torchura; print(*{heavy} & sys.modules.keys())"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == ""


if __name__ == "__main__":
    print(*interface(), sep="\n")
