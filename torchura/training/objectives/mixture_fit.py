"""Starting a mixture from a fit to true channels."""

from typing import Any

import torch
from torch import Tensor

from torchura._core.errors import TorchuraError
from torchura._core.memory import require_memory
from torchura._core.random import generator
from torchura.detectors.detector import Detector
from torchura.evaluation.recorded import RecordedSlots
from torchura.system.simulation.slots import draw_channels
from torchura.training.data.datamodule import SlotDataModule


def fit_mixtures(detector: Detector, slots: SlotDataModule) -> None:
    """Fit each `GaussianMixture` to `fit_samples` channels of each location, if that option is set."""
    samples, scenario = slots.options.fit_samples, slots.networks.scenarios[0]
    mixtures: list[Any] = [module for module in detector.modules() if getattr(module, "_fits_channels", False)]
    if not mixtures or samples is None:
        return
    width = 2 * scenario.columns + 3 * max(mixture.components for mixture in mixtures)
    require_memory(8 * width * samples * scenario.locations, "fitting the mixture", "lower fit_samples")
    if slots.data is None:
        location = torch.arange(scenario.locations).repeat_interleave(samples)
        vectors = draw_channels(scenario, location, generator(slots.options.seed, "fit", 0))
    else:
        vectors, location = _recorded_channels(slots.data, slots.training_slots, samples * scenario.locations)
    for mixture in mixtures:
        mixture.fit(vectors, location)


def _recorded_channels(data: RecordedSlots, slots: int, wanted: int) -> tuple[Tensor, Tensor]:
    """The active rows [K, F] of the first slots, until there are enough, and their locations [K]."""
    if not data.has_channels:
        raise TorchuraError("fit_samples needs the true channels X, and the data has none")
    row_location, vectors, locations = data.scenario.row_location, [], []
    for index in range(slots):
        _, x, active = (part.cpu() for part in data[index])
        vectors.append(x[active])
        locations.append(row_location[active])
        if (wanted := wanted - len(vectors[-1])) <= 0:
            break
    return torch.cat(vectors), torch.cat(locations)
