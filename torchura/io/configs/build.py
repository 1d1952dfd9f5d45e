"""The one way from a resolved section to the object that it describes."""

import inspect
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from torchura._core.checks import as_tensor
from torchura._core.errors import TorchuraError, first_line
from torchura._core.signatures import named_parameters
from torchura.detectors.detector import Detector
from torchura.io.arrays.reader import Wanted, read_wanted
from torchura.io.configs.schema import PREDICTED, RUN_KEYS, builder, is_foreign, takes_array, takes_layers
from torchura.io.kinds import FAMILIES, LAYER
from torchura.system.scenario import Scenario
from torchura.theory import predict
from torchura.theory.codewords import at_unit_energy


def build(family: str, section: dict[str, Any], folder: Path, seed: int = 0, /, **supplied: Any) -> Any:
    """`supplied` holds what was built before, the scenario and the codebook. Each builder takes what it needs.

    A user's module draws its weights with the `seed`.
    """
    kind = section["kind"]
    function, foreign = builder(family, kind, folder), is_foreign(family, kind)
    declared = named_parameters(function)
    arguments = {name: value for name, value in supplied.items() if name in declared}
    given = build_arguments({name: value for name, value in section.items() if name != "kind"}, folder, **supplied)
    if "layers" in given and "layers" in declared and takes_layers(declared["layers"]):
        given["layers"] = _layers(section["layers"], folder, **supplied)
    for name, value in given.items():
        arguments[name] = _as_declared(declared[name], value) if foreign and name in declared else value
    if section.get("noise_schedule") == PREDICTED:
        measuring = function(**arguments | {"noise_schedule": None})
        arguments["noise_schedule"] = _predicted_noise(measuring)
    if not foreign:
        return function(**arguments)
    # A user's module draws its weights from the global generator. A config must still always mean the same.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        try:
            return function(**arguments)
        except TypeError as error:
            raise TorchuraError(f"cannot build {kind}: {first_line(error)}") from None


def build_arguments(options: dict[str, Any], folder: Path, **supplied: Any) -> dict[str, Any]:
    """Resolved options, with their sections built and their files read."""
    arguments = {}
    for name, value in options.items():
        if name in FAMILIES and _is_section(value):
            arguments[name] = build(name, value, folder, **supplied)
        elif name in FAMILIES and isinstance(value, list) and all(map(_is_section, value)):
            arguments[name] = [build(name, each, folder, **supplied) for each in value]
        else:
            arguments[name] = load_value(name, value, supplied.get("scenario"))
    return arguments


def _layers(sections: list[dict[str, Any]], folder: Path, **supplied: Any) -> list[nn.Module]:
    layers: list[nn.Module] = []
    for run in sections:
        section = {name: value for name, value in run.items() if name not in RUN_KEYS}
        for index in range(run["repeat"]):
            if index == 1 and run["tied"] and "denoiser" in section and hasattr(layers[-1], "denoiser"):
                section["denoiser"] = layers[-1].denoiser
            layers.append(build(LAYER, section, folder, len(layers), **supplied))
    return layers


def _is_section(value: Any) -> bool:
    return isinstance(value, dict) and "kind" in value


def _as_declared(parameter: inspect.Parameter, value: Any) -> Any:
    """An array reaches a user's class as a tensor, unless its annotation asks for NumPy."""
    if value is None or not (takes_array(parameter) or isinstance(value, np.ndarray)):
        return value
    if parameter.annotation in (np.ndarray, np.ndarray | None):
        return np.asarray(value)
    return as_tensor(parameter.name, value)


def _predicted_noise(detector: Detector) -> torch.Tensor:
    evolution = detector.state_evolution(detector.scenario)
    algorithm = "amp" if isinstance(evolution, str) else evolution.algorithm
    scenario = at_unit_energy(detector.scenario, detector.codebook)
    return predict(scenario, len(detector.denoisers), algorithm=algorithm).effective_noise


def load_value(name: str, value: Any, scenario: Scenario | None) -> Any:
    """Read the array that a key names, if it names one."""
    if isinstance(value, dict) and value.keys() >= {"file", "transpose"}:
        return read_wanted(_wanted(name, scenario), **value)
    return value


def _wanted(name: str, scenario: Scenario | None) -> Wanted:
    if name == "matrix" and scenario is not None:
        size = (scenario.length, scenario.total_codewords)
        return Wanted(["S", name, "codebook"], fits=lambda shape: shape == size)
    if name in ("activity", "codewords", "location", "torus", "users", "paths", "powers"):
        names = [name, "lambda"] if name == "activity" else [name]
        return Wanted(names, "vector", lambda shape: math.prod(shape) == max(shape, default=1))
    if name in ("locations", "radio_units"):
        return Wanted([name], "points", lambda shape: len(shape) == 2 and shape[1] <= 3 < math.prod(shape) + 2)
    aliases = {"gains": ["G"], "vectors": ["H", "channels"]}.get(name, [])
    return Wanted([name, *aliases], fits=lambda shape: len(shape) > 1 and math.prod(shape[:-1]) > 1 and shape[-1] > 1)
