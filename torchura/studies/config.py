"""From a file, a preset or a saved model, with overrides, to a resolved config."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from torch import nn

from torchura._core.errors import TorchuraError, suggestion
from torchura._core.files import PathLike, check_version
from torchura._core.processes import find_device
from torchura._core.signatures import parameters
from torchura.evaluation.measure import evaluate
from torchura.io.configs.build import build
from torchura.io.configs.changes import KEYS, PARTS, changed_scenario, kept_arguments
from torchura.io.configs.documents import flattened, parse_override, read_document, unquoted, with_value
from torchura.io.configs.schema import Checker, canonical
from torchura.io.kinds import FAMILIES
from torchura.studies.frames import resolve_messages
from torchura.studies.presets import PRESETS, TRAINING_PRESETS
from torchura.studies.sections import Assumed, Detection, General, Recorded, Sweep, TestSlots
from torchura.system import Codebook, Scenario
from torchura.training.options import TrainingOptions

Source: TypeAlias = PathLike | Mapping[str, Any] | Scenario | nn.Module
ScenarioOf: TypeAlias = Callable[[Any], Scenario]  # from the `source` of a scenario section

EXISTING = "existing"
"""The kind of a scenario or codebook that is taken from its `source`: a saved model, or in Python an object.

A channel or delays of this kind are those that the scenario would have had, but for the keys that are given.
"""

CONFIG_VERSION = 1
_MOST_SECTION_BITS = 48  # no scenario has more codewords
_MODEL_SUFFIXES = (".pt", ".pth")
_OPTIONAL = {
    "assumed": Assumed,
    "training": TrainingOptions,
    "detection": Detection,
    "sweep": Sweep,
    "recorded": Recorded,
}
# Arguments of `evaluate` that are objects, which a config describes elsewhere or not at all.
_NOT_KEYS = ("detector", "calibration", "metrics")
_TOP_KEYS = (*parameters(General), "scenario", "codebook", "detector", "evaluation", "messages", *_OPTIONAL)
# Keys that have no effect once another is set: by that other key, the idle ones and the reason.
_OVERRULED = {
    "model": (
        ("detector", "codebook"),
        "a saved model brings its own detector and codebook; to change them, start from a config without it",
    ),
    "messages.ebn0_db": (
        tuple(f"scenario.{key}" for key in ("snr_db", "snr_rx_db", "noise_var", "power_dbm", "noise_dbm")),
        "messages.ebn0_db sets the noise; change that, or set it to null",
    ),
    "messages.users": (("scenario.activity",), "messages.users sets the activity; change that, or set it to null"),
    "messages": (("evaluation.slots",), "long messages are counted in frames; set messages.frames"),
}


def is_model(value: object) -> bool:
    """Whether this is a saved model's path, or a detector that stands for one."""
    if isinstance(value, str | os.PathLike):
        return os.fspath(value).lower().endswith(_MODEL_SUFFIXES)
    return isinstance(value, nn.Module) and not isinstance(value, Codebook)


def read_config(source: Source, overrides: Sequence[str], problems: list[str], *, training: bool) -> tuple[Any, Path]:
    """The config as written and overridden, and the folder that its paths start from."""
    folder = Path.cwd()
    document: Any
    if isinstance(source, Mapping):
        document = dict(source)
    elif isinstance(source, Scenario):
        document = {"scenario": source}
    elif is_model(source):
        document = {"model": source}
    elif (name := str(source)).lower() in PRESETS and not Path(name).is_file():
        document = PRESETS[name.lower()] | (TRAINING_PRESETS[name.lower()] if training else {})
    elif Path(name).exists():
        document, folder = read_document(Path(name), problems), Path(name).resolve().parent
        if not isinstance(document, dict):
            raise TorchuraError(
                f"{name} is not a config: it needs at least a section such as scenario: {{kind: wyner}}"
            )
    else:
        raise TorchuraError(f"'{name}' is neither a file nor a preset; {suggestion(name, PRESETS)}")
    changes = [parse_override(override, problems) for override in overrides]
    document = changed(document, [(key, _as_the_shell_means(value)) for key, value in changes])
    problems += idle_keys(document, [key for key, _ in changes])
    return document, folder


def changed(document: dict[str, Any], changes: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """A copy of a config with some dotted keys set."""
    document = _spelt_out(document)
    for key, value in changes:
        parts = PARTS if key.lower().startswith("scenario.") else ()
        document = _spelt_out(with_value(document, key, value, {name: {"kind": EXISTING} for name in parts}))
    return document


def idle_keys(document: dict[str, Any], keys: Iterable[str]) -> list[str]:
    """A problem for each of these keys that another key of the config would leave without effect."""
    return [
        f"{key}: {reason}"
        for key in keys
        for ruling, (idle, reason) in _OVERRULED.items()
        if f"{key.lower()}.".startswith(tuple(f"{each}." for each in idle)) and _is_set(document, ruling)
    ]


def _is_set(section: Any, key: str) -> bool:
    for name in key.split("."):
        entries = section.items() if isinstance(section, dict) else ()
        section = next((value for each, value in entries if canonical(each) == name), None)
    return section is not None


def _as_the_shell_means(value: Any) -> Any:
    """A file named on the command line is looked for in the working directory first."""
    is_file = isinstance(value, str) and Path(value).suffix and os.path.isfile(value)  # noqa: PTH113
    return str(Path(value).resolve()) if is_file else value


def _spelt_out(document: dict[str, Any]) -> dict[str, Any]:
    """With `scenario: model.pt`, and the like, as a section in which further keys can be set."""
    return {
        name: {"kind": EXISTING, "source": value}
        if name.lower() in ("scenario", "codebook") and (is_model(value) or isinstance(value, Scenario | Codebook))
        else value
        for name, value in document.items()
    }


def resolve_config(document: Any, folder: Path, problems: list[str], scenario_of: ScenarioOf) -> dict[str, Any]:
    """Every key checked and every default filled in. All problems are raised together."""
    if any(name.lower() == "cell" for name in document):
        raise TorchuraError("this config describes a PRACH cell, which is for `torchura detect CONFIG --input FILE`")
    check = Checker(folder, problems)
    given = check.mapping("", document, _TOP_KEYS)
    check_version(unquoted(given.get("version", CONFIG_VERSION)), "config", CONFIG_VERSION, "the config")
    general = {name: given[name] for name in parameters(General) if name in given and name != "model"}
    config = check.options("config", general, General)

    model = config["model"] = _source(check, "model", given.get("model"))
    messages = None if given.get("messages") is None else resolve_messages(check, given["messages"], model is not None)
    scenario = given.get("scenario") if messages is None or model else _with_stand_ins(given.get("scenario"), messages)
    if isinstance(scenario, list) and scenario:
        config["scenario"] = [
            _scenario(check, f"scenario[{index}]", each, model, scenario_of) for index, each in enumerate(scenario)
        ]
    elif scenario is not None:
        config["scenario"] = _scenario(check, "scenario", scenario, model, scenario_of)
    else:
        config["scenario"] = None
        if given.get("model") is None:
            problems.append("scenario: missing; a config needs one, such as scenario: {kind: wyner}")
    # Beside a model, a codebook is needed only if the model's own does not fit the scenario.
    codebook = given.get("codebook")
    config["codebook"] = _codebook(check, codebook) if codebook is not None or model is None else None
    config["detector"] = check.section("detector", "detector", given.get("detector")) if model is None else None
    config["evaluation"] = check.options("evaluation", given.get("evaluation"), evaluate, TestSlots, skip=_NOT_KEYS)
    if isinstance(training := given.get("training"), dict):  # the keys of `vary` may be dotted, and so arrive nested
        given["training"] = {key: flattened(each) if isinstance(each, dict) else each for key, each in training.items()}
    for name, options in _OPTIONAL.items():
        config[name] = None if given.get(name) is None else check.options(name, given[name], options)
    config["messages"] = messages

    _check_options(config, check)
    raise_problems(problems)
    return config


def raise_problems(problems: list[str]) -> None:
    if problems:
        lines = list(dict.fromkeys(problems))
        raise TorchuraError(
            lines[0] if len(lines) == 1 else "\n  ".join([f"the config has {len(lines)} problems:", *lines])
        )


def _with_stand_ins(scenario: Any, messages: dict[str, Any]) -> Any:
    """A scenario may leave out the codewords, and the activity and noise that `messages` replaces in any case."""
    if not isinstance(scenario, dict | str):
        return scenario
    section = {"kind": scenario} if isinstance(scenario, str) else {canonical(key): it for key, it in scenario.items()}
    builder = FAMILIES["scenario"].kinds.get(canonical(section.get("kind", "custom")))
    if builder is None or not 0 < messages.get("section_bits", 0) < _MOST_SECTION_BITS:
        return scenario
    stand_ins = {"codewords": 2 ** messages["section_bits"]}
    if messages.get("users") is not None and "activity" in _required(builder):
        stand_ins["activity"] = 0.5
    if messages.get("ebn0_db") is not None and "snr_rx_db" not in section:
        stand_ins["noise_var"] = 1
    return {key: value for key, value in stand_ins.items() if key in parameters(builder)} | section


def _source(check: Checker, where: str, value: Any) -> Any:
    if value is None or isinstance(value, nn.Module | Scenario):
        return value
    with check.at(where):
        return check.file(value)
    return value


def _scenario(check: Checker, where: str, data: Any, model: Any, scenario_of: ScenarioOf) -> dict[str, Any] | None:
    entries = {key.lower(): value for key, value in data.items()} if isinstance(data, dict) else {"kind": data}
    inherited = {name: entries.pop(name) for name in PARTS if _is_existing(entries.get(name))}
    whole = "kind" in entries or entries.keys() >= _required(Scenario)
    base = None
    if entries.get("kind") != EXISTING and (whole or model is None):
        section = check.section(where, "scenario", entries if inherited else data)
        base = _try_building(check, where, section)
    else:
        section = _existing_scenario(check, where, entries, model)
        if inherited and not check.problems:
            base = scenario_of(section["source"])
    if section is None or base is None or not inherited:
        return section
    for name, changes in inherited.items():
        if name not in section:
            check.problems.append(f"{where}.{name}: unknown key; {suggestion(name, section)}")
            continue
        with check.at(f"{where}.{name}"):
            section[name] = check.section(f"{where}.{name}", name, _written_out(name, getattr(base, name), changes))
    if section["kind"] != EXISTING:
        _try_building(check, where, section)
    return section


def _existing_scenario(check: Checker, where: str, entries: dict[str, Any], model: Any) -> dict[str, Any]:
    source = _source(check, where, entries.pop("source", model))
    if source is None:
        check.problems.append(f"{where}.source: missing; name a saved model")
    for key in entries.keys() - {"kind", *KEYS}:
        check.problems.append(
            f"{where}.{key}: of a saved model's scenario, or one given as an object, only {', '.join(KEYS)} can be "
            f"changed; otherwise write the whole scenario, as in scenario.kind=wyner scenario.{key}=..."
        )
    known = {key: value for key, value in entries.items() if key in KEYS}
    return {"kind": EXISTING, "source": source} | check.options(where, known, changed_scenario)


def _written_out(family: str, part: Any, section: dict[str, Any]) -> dict[str, Any]:
    """The whole section of a scenario's channel or delays, with the keys of `section` in place of its own."""
    changes = {canonical(key): value for key, value in section.items() if key != "kind"}
    if part is None:
        return changes
    kind = next((name for name, builder in FAMILIES[family].kinds.items() if builder is type(part)), type(part))
    return {"kind": kind} | kept_arguments(part, changes) | changes


def _is_existing(section: Any) -> bool:
    return isinstance(section, dict) and section.get("kind") == EXISTING


def _codebook(check: Checker, data: Any) -> dict[str, Any] | None:
    if not _is_existing(data):
        return check.section("codebook", "codebook", data)
    source = check.mapping("codebook", data, ["kind", "source"]).get("source")
    if source is None:
        check.problems.append("codebook.source: missing; name a saved model")
    return {"kind": EXISTING, "source": _source(check, "codebook", source)}


def _required(builder: Any) -> set[str]:
    return {name for name, each in parameters(builder).items() if each.default is each.empty}


def _try_building(check: Checker, where: str, section: dict[str, Any] | None) -> Scenario | None:
    """A scenario is cheap to build, so a wrong value can be reported together with a wrong key."""
    nested = tuple(f"{where}.{family}" for family in FAMILIES)
    if section is None or any(problem.startswith(nested) for problem in check.problems):
        return None
    if all(section.get(name) is not None for name in _required(FAMILIES["scenario"].kinds[section["kind"]])):
        with check.at(where):
            return build("scenario", section, check.folder)
    return None


def _check_options(config: dict[str, Any], check: Checker) -> None:
    if config["training"] is not None:
        with check.at("training"):
            TrainingOptions(**config["training"])
    for name in ("evaluation", "detection"):
        if (device := (config[name] or {}).get("device")) is not None:
            with check.at(f"{name}.device"):
                find_device(device)
