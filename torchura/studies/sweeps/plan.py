"""The points of a sweep: an experiment for each detector and each combination of values."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import torch

from torchura._core.errors import TorchuraError
from torchura.io.configs.documents import flattened, unquoted
from torchura.studies.config import EXISTING, is_model
from torchura.studies.experiment import Experiment
from torchura.system import Codebook, Scenario

_MOST_POINTS = 100_000
_KEYS_OF_IDENTITY = ("detector", "detector.kind", "model")


class Planned(NamedTuple):
    detector: str
    setting: dict[str, Any]
    experiment: Experiment


def grid_of(key: str | None, values: Iterable[Any] | None, grid: Mapping[str, Any] | None) -> dict[str, list[Any]]:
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


def plan(experiment: Experiment, grid: dict[str, list[Any]], detectors: Any) -> list[Planned]:
    """Every point's config is checked before the first is run."""
    base = experiment.variant({"sweep": None})
    if detectors is None and any(key.lower() in _KEYS_OF_IDENTITY for key in grid):
        contenders = {"detector": base}  # the config's own name would be wrong at most points
    else:
        contenders = dict(_contenders(base, detectors))
    planned = []
    for values in itertools.product(*grid.values()):
        setting = dict(zip(grid, values, strict=True))
        for name, contender in contenders.items():
            try:
                planned.append(Planned(name, setting, contender.variant(setting)))
            except TorchuraError as error:
                where = ", ".join(f"{key}={value}" for key, value in setting.items())
                raise TorchuraError(f"sweep, {name} at {where}: {error}") from None
    return planned


def _contenders(base: Experiment, detectors: Any) -> Iterator[tuple[str, Experiment]]:
    config = base.config
    if detectors is None:
        yield _name(config["detector"] if config["model"] is None else config["model"], "model"), base
        return
    if not isinstance(detectors, Mapping):
        listed = list(detectors) if isinstance(detectors, list | tuple) else [detectors]
        detectors = {_name(each, str(each)): each for each in listed}
        if len(detectors) < len(listed):
            raise TorchuraError("two detectors of the sweep have the same name; give them as a dictionary, by name")
    if not detectors:
        raise TorchuraError("sweep.detectors is empty")
    if (model := config["model"]) is not None:  # the others take its place, in its network and on its codebook
        own = {"kind": EXISTING, "source": model}
        base = base.variant(
            {"model": None, "scenario": config["scenario"] or own, "codebook": config["codebook"] or own}
        )
    for name, each in detectors.items():
        try:
            yield str(name), base.variant({"model": each} if is_model(each) else {"detector": _as_section(each)})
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


def _as_section(detector: Any) -> Any:
    if not callable(detector) or isinstance(detector, type):
        return detector

    def built(scenario: Scenario, codebook: Codebook) -> Any:  # a config passes these by name
        return detector(scenario, codebook)

    return built
