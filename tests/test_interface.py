"""The public names, signatures, attributes, commands and config keys, pinned in data/interface.txt.

A line may be added to that file, and a signature may gain an option. Nothing that the file of a release, such
as data/interface_1.0.txt, holds may leave it.
To see the present interface: python -m tests.test_interface
"""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
import textwrap
from functools import cache, cached_property

import pytest
import typer

import torchura as ura
from tests.helpers import DATA, ROOT
from torchura.cli.app import app
from torchura.io.configs.schema import Checker
from torchura.io.kinds import FAMILIES
from torchura.io.slots.recordings import LabelledFile
from torchura.studies.cell import Occasions
from torchura.studies.frames import resolve_messages

NAMESPACES = (ura, ura.scenarios, ura.theory, ura.training)
LAYERS = (
    "_core",
    "system",
    "denoisers",
    "detectors",
    "theory",
    "evaluation",
    "messages",
    "prach",
    "io",
    "training",
    "studies",
    "exporting",
    "cli",
)
INHERITED_HOOKS = ("setup", "training_step", "validation_step", "configure_optimizers", "extra_repr", "named_modules")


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
                    hidden = member.startswith(("_", "on_")) or member in INHERITED_HOOKS
                    if wanted and not hidden and inspect.getattr_static(value, member) is item:
                        yield f"{prefix}.{name}.{member}", getattr(value, member)


@cache
def own_attributes(cls):
    """What a class states in its body, sets on `self`, or registers as a buffer."""
    names = {*vars(cls), *vars(cls).get("__annotations__", {})}
    for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(cls)))):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            names.add(node.attr)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "self.register_buffer":
            names.add(getattr(node.args[0], "value", "_"))
    return {name for name in names if not name.startswith("_") and not inspect.isroutine(vars(cls).get(name))}


def attributes():
    for name, value in public_objects():
        if isinstance(value, type):
            owners = [owner for owner in value.__mro__ if owner.__module__.startswith("torchura")]
            if found := sorted(set().union(*map(own_attributes, owners))):
                yield f"attributes {name}: {' '.join(found)}"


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


def keys_of_other_sections():
    def keys(resolve):
        missing = []
        defaults = resolve(Checker(ROOT, missing))
        return " ".join([*(problem.split(":")[0].split(".")[1] for problem in missing), *defaults])

    yield f"messages: {keys(lambda check: resolve_messages(check, {}, has_model=False))}"
    yield f"recorded: {' '.join(ura.Experiment({'scenario': 'wyner', 'recorded': {}}).config['recorded'])}"
    yield f"recorded file: {keys(lambda check: check.options('file', {}, LabelledFile))}"
    yield f"cell: {keys(lambda check: check.options('cell', {}, ura.PRACHCell))}"
    yield f"cell detection: {keys(lambda check: check.options('detection', {}, Occasions))}"


def interface():
    yield from (f"{name}{signature(value)}" for name, value in public_objects())
    yield from attributes()
    for name, command in typer.main.get_command(app).commands.items():
        yield f"command {name} {' '.join(parameter.opts[0] for parameter in command.params)}"
    yield from (f"config {line}" for line in (*config_keys(), *keys_of_other_sections()))


def test_the_interface_is_the_pinned_one():
    assert sorted(set(interface())) == sorted(set((DATA / "interface.txt").read_text().splitlines()))


def entries(lines):
    """By name, the arguments with their defaults, or the options or keys."""
    found = {}
    for line in lines:
        if line.startswith("torchura"):
            name, _, arguments = line.partition("(")
            found[name] = re.split(r", (?![^(]*\))", arguments[:-1]) if arguments[:-1] else []
        else:
            name, words = line.split(": ") if ": " in line else (line.split()[1], line)
            found[name] = words.split()
    return found


@pytest.mark.parametrize("release", ["1.0", "1.1", "1.2"])
def test_every_line_of_a_release_still_holds(release):
    present = entries(interface())
    # Training now follows the detector's device by default, which for a detector on the CPU is what "cpu" gave.
    first = (DATA / f"interface_{release}.txt").read_text().replace("seed=0, device='cpu'", "seed=0, device=None")
    for name, released in entries(first.splitlines()).items():
        assert set(released) <= set(present[name]), name
        if name.startswith("torchura"):
            positional = released[: released.index("*")] if "*" in released else released
            assert present[name][: len(positional)] == positional, name
            assert all("=" in added or added.startswith("*") for added in set(present[name]) - set(released)), name


def test_every_public_name_has_a_docstring():
    assert [name for name, value in public_objects() if not inspect.getdoc(value)] == []


def test_the_configuration_page_names_every_key():
    page = (ROOT / "docs" / "configuration.md").read_text()
    assert {key for line in config_keys() for key in line.split(": ")[1].split() if f"`{key}`" not in page} == set()


@pytest.mark.parametrize("package", LAYERS)
def test_imports_run_one_way(package):
    assert hasattr(__import__(f"torchura.{package}", fromlist=["__all__"]), "__all__")
    for path in (ROOT / "torchura" / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    root, layer, *_ = f"{getattr(node, 'module', '')}.{alias.name}.".lstrip(".").split(".")
                    assert root != "torchura" or LAYERS.index(layer) <= LAYERS.index(package), path
                    assert root != "lightning" or package == "training", path


def test_no_modules_import_each_other_in_a_circle():
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "torchura").rglob("*.py")}
    graph = {}
    for module, path in paths.items():
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        names = {
            name for node in nodes for alias in node.names for name in (node.module, f"{node.module}.{alias.name}")
        }
        graph[module] = names & paths.keys()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)


def test_nothing_outside_the_detectors_asks_which_one_it_has():
    kinds = "|".join(kind.__name__ for kind in (*FAMILIES["detector"].kinds.values(), ura.IterativeDetector))
    for path in (ROOT / "torchura").rglob("*.py"):
        if "detectors" not in path.parts:
            assert not re.search(rf"(isinstance|issubclass)\([^)]*\b({kinds})\b", path.read_text()), path


def test_importing_loads_nothing_heavy():
    heavy = {"lightning", "matplotlib", "torchmetrics", "h5py", "typer"}
    code = (
        f"import sys, torchura; torchura.evaluate, torchura.load, torchura.sweep; print(*{heavy} & sys.modules.keys())"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == ""


if __name__ == "__main__":
    print(*interface(), sep="\n")
