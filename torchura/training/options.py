"""The settings of a training run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from torchura._core.checks import array, choice, number, whole
from torchura._core.errors import TorchuraError

# The least and the most of each count. No run reaches these upper ends, so a larger value is a slip of the hand.
_COUNTS = {
    "steps": (1, 10**7),
    "batch_size": (1, 10**6),
    "validation_slots": (1, 10**6),
    "fit_samples": (1, 10**7),
    "processes": (1, 1024),
    "machines": (1, 10**4),
    "workers": (0, 1024),
}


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
        schedule: "end_to_end" trains through the whole detector. "layerwise" does too, but adds one layer at a time
            over the first half of the steps. "decoupled" trains only the denoiser, on r = x + noise.
            Recordings without labels have a method of their own, which ignores the schedule and the loss's weights.
        end_to_end_share: The share of the steps, at the end of a decoupled run, that train the whole detector.
            The denoiser then has a tenth of the learning rate.
        vary: Keys of the scenario to draw anew for each step, each with its range: {"snr_db": (-15, -5)}. The
            draws are uniform, those of `noise_var` in decibels. The detector is told each step's noise level and
            nothing else. Validation takes the first scenario, with nothing varied.
        fit_samples: Start each mixture from a fit to so many true channels of each location. Shared
            components take fewer of each where there are many. Recordings without labels ignore it.
        gradient_clip: The largest norm of the gradient.
        validate_every: The steps between validations, and between checkpoints.
        validation_slots: How many slots a validation takes.
        seed: For the training and validation slots.
        device: "cpu" or "cuda". By default, where the detector is.
        processes: On each machine; one for each GPU with "cuda".
        machines: How many machines take part.
        workers: Loader processes that draw slots; 0 draws them in the training process.

    Example:
        >>> from torchura.training import TrainingOptions
        >>> TrainingOptions(steps=600, schedule="decoupled", vary={"snr_db": [-15, -5]}).vary
        {'snr_db': (-15.0, -5.0)}
    """

    steps: int = 500
    batch_size: int = 16
    learning_rate: float = 0.01
    codebook_learning_rate: float = 0.001
    channel_weight: float = 1.0
    detection_weight: float = 1.0
    every_layer: bool = False
    schedule: Literal["end_to_end", "layerwise", "decoupled"] = "end_to_end"
    fit_samples: int | None = None
    gradient_clip: float = 1.0
    validate_every: int = 100
    validation_slots: int = 64
    seed: int = 0
    device: Literal["cpu", "cuda"] | None = None
    processes: int = 1
    machines: int = 1
    workers: int = 0
    end_to_end_share: float = 0.0
    vary: dict[str, tuple[float, float]] | None = None

    def __post_init__(self) -> None:
        checked: dict[str, object] = {
            "validate_every": whole("validate_every", self.validate_every),
            "seed": whole("seed", self.seed, 0),
            "end_to_end_share": number("end_to_end_share", self.end_to_end_share, 0, 1),
            "every_layer": bool(self.every_layer),
            "vary": _ranges(self.vary),
        }
        for name, (least, most) in _COUNTS.items():
            if name != "fit_samples" or self.fit_samples is not None:
                checked[name] = whole(name, getattr(self, name), least, maximum=most)
        for name in ("learning_rate", "codebook_learning_rate", "gradient_clip"):
            checked[name] = number(name, getattr(self, name), 0, strict=True)
        for name in ("channel_weight", "detection_weight"):
            checked[name] = number(name, getattr(self, name), 0)
        choice("schedule", self.schedule, ("end_to_end", "layerwise", "decoupled"))
        if self.device is not None:
            choice("device", self.device, ("cpu", "cuda"))
        if not self.channel_weight and not self.detection_weight:
            raise TorchuraError("channel_weight and detection_weight are both zero, so there is no loss")
        # Plain numbers only: a NumPy scalar would save into a checkpoint, and then fail to load.
        vars(self).update(checked)


def require_options(options: object) -> TrainingOptions:
    if options is not None and not isinstance(options, TrainingOptions):
        raise TorchuraError(f"options must be TrainingOptions, got {type(options).__name__}")
    return options or TrainingOptions()


def _ranges(vary: Any) -> dict[str, tuple[float, float]] | None:
    if vary is not None and not isinstance(vary, Mapping):
        raise TorchuraError(f"vary must map keys to ranges, such as {{'snr_db': (-15, -5)}}, got {vary!r:.60}")
    ranges = {}
    for key, given in (vary or {}).items():
        ends = array(f"vary.{key}", given)
        if ends.shape != (2,) or ends[0] > ends[1]:
            raise TorchuraError(f"vary.{key} must be a range [lowest, highest], got {given!r:.60}")
        ranges[str(key).lower().removeprefix("scenario.")] = (float(ends[0]), float(ends[1]))
    return dict(sorted(ranges.items())) or None
