"""The one way from a resolved section to the object that it describes."""

import math
from pathlib import Path
from typing import Any

import torch

from torchura._core.errors import TorchuraError, first_line
from torchura.io.arrays.reader import Wanted, read_wanted
from torchura.io.configs.schema import PREDICTED, builder, is_import_path, parameters
from torchura.io.kinds import FAMILIES
from torchura.system.scenario import Scenario
from torchura.theory.choice import algorithm_of
from torchura.theory.prediction import predict
from torchura.theory.validity import at_unit_energy


def build(family: str, section: dict[str, Any], folder: Path, **supplied: Any) -> Any:
    """`supplied` holds what was built before, the scenario and the codebook. Each builder takes what it needs."""
    kind = section["kind"]
    function = builder(family, kind, folder)
    arguments = {name: value for name, value in supplied.items() if name in parameters(function)}
    for name, value in section.items():
        if name in FAMILIES and value is not None:
            built = [build(name, each, folder, **supplied) for each in (value if isinstance(value, list) else [value])]
            arguments[name] = built if isinstance(value, list) else built[0]
        elif name != "kind":
            arguments[name] = load_value(name, value, supplied.get("scenario"))
    if section.get("noise_schedule") == PREDICTED:
        scenario = at_unit_energy(supplied["scenario"], supplied["codebook"])
        measuring = function(**arguments | {"noise_schedule": None})
        prediction = predict(scenario, measuring.iterations, algorithm=algorithm_of(measuring))
        arguments["noise_schedule"] = prediction.effective_noise
    if not is_import_path(family, kind):
        return function(**arguments)
    # A user's module draws its weights from the global generator. A config must still always mean the same.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        try:
            return function(**arguments)
        except TypeError as error:
            raise TorchuraError(f"cannot build {kind}: {first_line(error)}") from None


def load_value(name: str, value: Any, scenario: Scenario | None) -> Any:
    """Read the array that a key names, if it names one."""
    if isinstance(value, dict) and value.keys() >= {"file", "transpose"}:
        return read_wanted(_wanted(name, scenario), **value)
    return value


def _wanted(name: str, scenario: Scenario | None) -> Wanted:
    if name == "matrix" and scenario is not None:
        size = (scenario.length, scenario.total_codewords)
        return Wanted(["S", name, "codebook"], fits=lambda shape: shape == size)
    if name in ("activity", "codewords", "location", "torus"):
        names = [name, "lambda"] if name == "activity" else [name]
        return Wanted(names, "vector", lambda shape: math.prod(shape) == max(shape, default=1))
    if name in ("locations", "radio_units"):
        return Wanted([name], "points", lambda shape: len(shape) == 2 and shape[1] <= 3 < math.prod(shape) + 2)
    aliases = {"gains": ["G"], "vectors": ["H", "channels"]}.get(name, [])
    return Wanted([name, *aliases], fits=lambda shape: len(shape) > 1 and math.prod(shape[:-1]) > 1 and shape[-1] > 1)
