"""From a file, a preset or a saved model, with overrides, to a resolved config."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchura._core.errors import TorchuraError, suggestion
from torchura._core.files import PathLike, check_version
from torchura._core.processes import find_device
from torchura.evaluation.measure import evaluate
from torchura.io.classes import parameters
from torchura.io.configs.build import build
from torchura.io.configs.documents import parse_override, read_document, with_value
from torchura.io.configs.schema import Checker
from torchura.io.kinds import FAMILIES
from torchura.studies.presets import PRESETS, TRAINING_PRESETS
from torchura.studies.sections import Assumed, Detection, General, Recorded, Sweep, TestSlots
from torchura.training.options import TrainingOptions

MODEL_IS_WHOLE = "a saved model brings its own detector and codebook"
_VERSION = 1
_MODEL_SUFFIXES = (".pt", ".pth")
_BUILT = ("scenario", "codebook", "detector")
_OPTIONAL = {
    "assumed": Assumed,
    "training": TrainingOptions,
    "detection": Detection,
    "sweep": Sweep,
    "recorded": Recorded,
}
# Arguments of `evaluate` that are objects, which a config describes elsewhere or not at all.
_NOT_KEYS = ("detector", "calibration", "metrics")
_TOP_KEYS = (*parameters(General), *_BUILT, "evaluation", *_OPTIONAL)


def is_model_file(name: object) -> bool:
    return isinstance(name, str) and name.lower().endswith(_MODEL_SUFFIXES)


def is_part_of_model(key: str) -> bool:
    return key.lower().partition(".")[0] in ("detector", "codebook")


def read_config(
    source: PathLike | Mapping[str, Any], overrides: Sequence[str], problems: list[str], *, training: bool
) -> tuple[Any, Path]:
    """The config as written and overridden, and the folder that its paths start from."""
    folder, name = Path.cwd(), str(source)
    document: Any
    if isinstance(source, Mapping):
        document = dict(source)
    elif name.lower() in PRESETS and not Path(name).is_file():
        document = PRESETS[name.lower()] | (TRAINING_PRESETS[name.lower()] if training else {})
    elif is_model_file(name):
        document = {"model": name}
    elif Path(name).exists():
        document, folder = read_document(Path(name), problems), Path(name).resolve().parent
        if not isinstance(document, dict):
            raise TorchuraError(
                f"{name} is not a config: it needs at least a section such as scenario: {{kind: wyner}}"
            )
    else:
        raise TorchuraError(f"'{name}' is neither a file nor a preset; {suggestion(name, PRESETS)}")
    changes = [parse_override(override, problems) for override in overrides]
    for key, value in changes:
        # A file named on the command line is where the shell says it is.
        if isinstance(value, str) and Path(value).suffix and Path(value).is_file():
            value = str(Path(value).resolve())
        document = with_value(document, key, value)
    if any(name.lower() == "model" and value for name, value in document.items()):
        problems += [f"{key}: {MODEL_IS_WHOLE}" for key, _ in changes if is_part_of_model(key)]
    return document, folder


def resolve_config(document: Any, folder: Path, problems: list[str]) -> dict[str, Any]:
    """Every key checked and every default filled in. All problems are raised together."""
    check = Checker(folder, problems)
    given = check.mapping("", document, _TOP_KEYS)
    check_version(given.get("version", _VERSION), "config", _VERSION, "the config")
    config = check.options("config", {name: given[name] for name in parameters(General) if name in given}, General)

    if has_model := config.get("model") is not None:
        with check.at("model"):
            config["model"] = check.file(config["model"])
    elif given.get("scenario") is None:
        problems.append("scenario: missing; a config needs one, such as scenario: {kind: wyner}")
    for name in _BUILT:
        needed = given.get(name) is not None if name == "scenario" else not has_model
        config[name] = check.section(name, name, given.get(name)) if needed else None
    config["evaluation"] = check.options("evaluation", given.get("evaluation"), evaluate, TestSlots, skip=_NOT_KEYS)
    for name, options in _OPTIONAL.items():
        config[name] = None if given.get(name) is None else check.options(name, given[name], options)

    _check_values(config, check)
    if problems:
        lines = list(dict.fromkeys(problems))
        raise TorchuraError(
            lines[0] if len(lines) == 1 else "\n  ".join([f"the config has {len(lines)} problems:", *lines])
        )
    return config


def _check_values(config: dict[str, Any], check: Checker) -> None:
    """Try what is cheap to build, so that a wrong value is reported together with a wrong key."""
    scenario = config["scenario"]
    if scenario is not None and not any(
        problem.startswith(("scenario.channel", "scenario.path_loss")) for problem in check.problems
    ):
        required = parameters(FAMILIES["scenario"].kinds[scenario["kind"]]).values()
        if all(scenario.get(each.name) is not None for each in required if each.default is each.empty):
            with check.at("scenario"):
                build("scenario", scenario, check.folder)
    if config["training"] is not None:
        with check.at("training"):
            TrainingOptions(**config["training"])
    for name in ("evaluation", "detection"):
        if (device := (config[name] or {}).get("device")) is not None:
            with check.at(f"{name}.device"):
                find_device(device)
