"""The settings of a training run."""

from dataclasses import dataclass
from typing import Literal

from torchura._core.checks import choice, number, whole
from torchura._core.errors import TorchuraError


@dataclass(frozen=True, kw_only=True)
class TrainingOptions:
    """The settings of a training run, and the keys of a config's `training` section.

    Attributes:
        steps: Optimiser steps. Each sees fresh slots.
        batch_size: Slots in a step, on each process.
        learning_rate: Adam's, at its peak. It warms up for 2% of the steps, then falls to zero along a cosine.
        codebook_learning_rate: The same for a trainable codebook, whose entries are much smaller than 1.
        channel_weight: The weight of `channel_loss`.
        detection_weight: The weight of `detection_loss`.
        every_layer: Average the loss over all layers, and not only the last.
        schedule: "end_to_end"; or "layerwise", which adds one layer at a time over the first half of the steps.
        fit_samples: Start each `GaussianMixture` from a fit to so many true channels of each location.
        gradient_clip: The largest norm of the gradient.
        validate_every: The steps between validations, and between checkpoints.
        validation_slots: How many slots a validation takes.
        seed: For the training and validation slots.
        device: "cpu" or "cuda".
        processes: On each machine; one for each GPU with "cuda".
        machines: How many machines take part.
        workers: Loader processes that draw slots; 0 draws them in the training process.
    """

    steps: int = 500
    batch_size: int = 16
    learning_rate: float = 0.01
    codebook_learning_rate: float = 0.001
    channel_weight: float = 1.0
    detection_weight: float = 1.0
    every_layer: bool = False
    schedule: Literal["end_to_end", "layerwise"] = "end_to_end"
    fit_samples: int | None = None
    gradient_clip: float = 1.0
    validate_every: int = 100
    validation_slots: int = 64
    seed: int = 0
    device: Literal["cpu", "cuda"] = "cpu"
    processes: int = 1
    machines: int = 1
    workers: int = 0

    def __post_init__(self) -> None:
        checked: dict[str, object] = {}
        for name in ("steps", "batch_size", "validate_every", "validation_slots", "processes", "machines"):
            checked[name] = whole(name, getattr(self, name))
        for name in ("seed", "workers"):
            checked[name] = whole(name, getattr(self, name), 0)
        for name in ("learning_rate", "codebook_learning_rate", "gradient_clip"):
            checked[name] = number(name, getattr(self, name), 0, strict=True)
        for name in ("channel_weight", "detection_weight"):
            checked[name] = number(name, getattr(self, name), 0)
        if self.fit_samples is not None:
            checked["fit_samples"] = whole("fit_samples", self.fit_samples)
        choice("schedule", self.schedule, ("end_to_end", "layerwise"))
        choice("device", self.device, ("cpu", "cuda"))
        if not self.channel_weight and not self.detection_weight:
            raise TorchuraError("channel_weight and detection_weight are both zero, so there is no loss")
        # Plain numbers only: a NumPy scalar would save into a checkpoint, and then fail to load.
        vars(self).update(checked)
