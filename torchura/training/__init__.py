"""Training on Lightning, and metrics for your own loops. Each name is imported when it is first used."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchura.training.data.datamodule import SlotDataModule
    from torchura.training.metrics import NMSE, FalseAlarmRate, MissedDetectionRate
    from torchura.training.module import DetectorModule
    from torchura.training.objectives.losses import channel_loss, detection_loss
    from torchura.training.options import TrainingOptions
    from torchura.training.run import train

__all__ = [
    "NMSE",
    "DetectorModule",
    "FalseAlarmRate",
    "MissedDetectionRate",
    "SlotDataModule",
    "TrainingOptions",
    "channel_loss",
    "detection_loss",
    "train",
]

_HOMES = {
    "SlotDataModule": "data.datamodule",
    "channel_loss": "objectives.losses",
    "detection_loss": "objectives.losses",
    "NMSE": "metrics",
    "FalseAlarmRate": "metrics",
    "MissedDetectionRate": "metrics",
    "DetectorModule": "module",
    "TrainingOptions": "options",
    "train": "run",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
