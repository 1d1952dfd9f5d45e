"""The points of a sweep: an experiment for each detector and each combination of values."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch

from torchura._core.checks import choice
from torchura._core.errors import TorchuraError, warn
from torchura.io.configs.documents import flattened, unquoted
from torchura.studies.config import EXISTING, is_model
from torchura.studies.experiment import Experiment
from torchura.studies.sections import Sweep
from torchura.system import Codebook, Scenario
from torchura.theory.of_detector import Theory

_MOST_POINTS = 100_000
_KEYS_OF_IDENTITY = ("detector", "detector.kind", "model")
_OWN_SECTIONS = ("codebook", "training")  # an entry of `detectors` may change these for itself


class Planned(NamedTuple):
    detector: str
    setting: dict[str, Any]
    experiment: Experiment
    trains: bool = False

    @property
    def curve(self) -> str:
        """The same for all points that differ only in the first key."""
        return repr([self.detector, *list(self.setting.values())[1:]])


def _grid(key: str | None, values: Iterable[Any] | None, grid: Mapping[str, Any] | None) -> dict[str, list[Any]]:
    if (key is None) != (values is None) or (key is None and not grid):
        raise TorchuraError(
            "sweep: missing a key or its values; give both, as in sweep.key=scenario.snr_db 'sweep.values=[-15,-10]'"
        )
    given = flattened({**({} if key is None else {key: values}), **(grid or {})})
    axes = {name: _listed(name, each) for name, each in given.items()}
    if (size := math.prod(map(len, axes.values()))) > _MOST_POINTS:
        raise TorchuraError(f"the sweep has {size:,} points, beyond the limit of {_MOST_POINTS:,}")
    return axes


def _listed(key: str, values: Any) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TorchuraError(f"the values of {key} must be a list, got {values!r:.60}")
    if not (listed := list(itertools.islice(values, _MOST_POINTS + 1))):
        raise TorchuraError(f"sweep.values is empty for {key}")
    return [unquoted(each.tolist() if hasattr(each, "tolist") else each) for each in listed]


def plan(experiment: Experiment, options: Sweep) -> list[list[Planned]]:
    """The detectors at each setting. Every point's config is checked before the first is run."""
    grid, base = _grid(options.key, options.values, options.grid), experiment.variant({"sweep": None})
    if options.detectors is None and any(key.lower() in _KEYS_OF_IDENTITY for key in grid):
        contenders = {"detector": base}  # the config's own name would be wrong at most points
    else:
        contenders = dict(_contenders(base, options.detectors))
    settings = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    planned = [[_planned(name, each, setting) for name, each in contenders.items()] for setting in settings]
    for each in planned[0][1:]:  # a detector that cannot be built, or cannot decide so, must not fail after the others
        with _blamed(each.detector, each.setting):
            Theory(each.experiment.detector_for_theory()).rule(each.experiment.config["evaluation"]["decision"])
    trained = _trained(planned[0], options.train)
    return [[each._replace(trains=each.detector in trained) for each in together] for together in planned]


def _planned(name: str, contender: Experiment, setting: dict[str, Any]) -> Planned:
    with _blamed(name, setting):
        return Planned(name, setting, contender.variant(setting))


@contextmanager
def _blamed(name: str, setting: dict[str, Any]) -> Iterator[None]:
    try:
        yield
    except TorchuraError as error:
        where = ", ".join(f"{key}={value}" for key, value in setting.items())
        raise TorchuraError(f"sweep, {name} at {where}: {error}") from None


def _trained(together: list[Planned], train: Any) -> list[str]:
    """The names of the detectors to train."""
    if not train:
        return []
    names = tuple(each.detector for each in together)
    asked = names if train is True else [choice("sweep.train", str(name), names) for name in _several(train)]
    able = [
        each.detector
        for each in together
        if each.detector in asked and any(weight.requires_grad for weight in each.experiment.detector.parameters())
    ]
    if not able or (train is not True and set(asked) - set(able)):
        raise TorchuraError(
            f"sweep.train: there is nothing to train in {', '.join(name for name in asked if name not in able)}; "
            "set learn_scalars, a denoiser with weights, or a trainable codebook"
        )
    return able


def _several(given: Any) -> list[Any]:
    """A list, one item, or names separated by commas."""
    if isinstance(given, str) and not is_model(given):
        return [name.strip() for name in given.split(",")]
    return list(given) if isinstance(given, list | tuple) else [given]


def _contenders(base: Experiment, detectors: Any) -> Iterator[tuple[str, Experiment]]:
    config = base.config
    if detectors is None:
        yield _name(config["detector"] if config["model"] is None else config["model"], "model"), base
        return
    if not isinstance(detectors, Mapping):
        listed = _several(detectors)
        detectors = {_name(each, str(each)): each for each in listed}
        if len(detectors) < len(listed):
            raise TorchuraError("two detectors of the sweep have the same name; give them as a dictionary, by name")
    if not detectors:
        raise TorchuraError("sweep.detectors is empty")
    if idle := [each for each in base._overrides if each.lower().startswith(("detector.", "detector="))]:
        warn(f"{idle[0]} has no effect, as each of the sweep's detectors is a whole section; set it in those")
    if (model := config["model"]) is not None:  # the others take its place, in its network and on its codebook
        own = {"kind": EXISTING, "source": model}
        kept = {"scenario": config["scenario"] or own, "codebook": config["codebook"] or own}
        base = base.variant(kept | {"model": None, "messages": base._messages or None})
    for name, each in detectors.items():
        try:
            yield str(name), base.variant(_changes(each))
        except TorchuraError as error:
            raise TorchuraError(f"sweep, {name}: {error}") from None


def _name(detector: Any, file_name: str) -> str:
    if isinstance(detector, Mapping):
        detector = detector.get("kind", "amp")
    if isinstance(detector, torch.nn.Module):
        return type(detector).__name__
    if callable(detector):
        return getattr(detector, "__name__", "detector")
    return file_name if is_model(detector) else str(detector)


def _changes(entry: Any) -> dict[str, Any]:
    """The keys of the config that an entry of `detectors` sets."""
    if is_model(entry):
        return {"model": entry}
    if isinstance(entry, Mapping):
        own = {key: value for key, value in entry.items() if key.lower() in _OWN_SECTIONS}
        whole = {key: value for key, value in own.items() if not isinstance(value, Mapping) or "kind" in value}
        section = {key: value for key, value in entry.items() if key not in own}
        return {"detector": section} | whole | flattened({key: own[key] for key in own if key not in whole})
    if not callable(entry) or isinstance(entry, type):
        return {"detector": entry}

    def built(scenario: Scenario, codebook: Codebook) -> Any:  # a config passes these by name
        return entry(scenario, codebook)

    return {"detector": built}
