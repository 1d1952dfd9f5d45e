"""Recordings that hold the received signal alone."""

from collections.abc import Mapping, Sequence, Sized
from typing import Any

import torch
from torch.utils.data import Dataset

from torchura._core.errors import TorchuraError
from torchura.evaluation.recorded import Recorded, RecordedSlots
from torchura.system.scenario import Scenario
from torchura.system.simulation.slots import Slot


class UnlabelledSlots(RecordedSlots):
    """Signals [slots, L, F], or a dataset of them, checked as any recording is. A slot's `active` is empty."""

    def __init__(self, signals: Any, scenario: Scenario, **options: Any) -> None:
        super().__init__(_WithBlankLabels(signals, scenario), scenario, **options)

    def batch(self, indices: Sequence[int]) -> Slot:
        y, x, blank = super().batch(indices)
        return Slot(y, x, blank[..., :0])


def open_slots(data: Recorded, scenario: Scenario, **options: Any) -> RecordedSlots:
    """Recorded slots with or without labels. Those without are Y, (Y,) or {"y": Y}, or a dataset of such slots."""
    signals = _signal_in(data)
    if signals is not None:
        if len(signals.shape) < 2 or tuple(signals.shape) == (scenario.length, scenario.total_antennas):
            raise TorchuraError(f"Y must have shape [slots, length, antennas], got {list(signals.shape)}")
        return UnlabelledSlots(signals, scenario, **options)
    indexed = isinstance(data, Sized) and hasattr(data, "__getitem__") and not isinstance(data, Mapping | tuple)
    # A list of two or three arrays of unlike shapes is (Y, active) or (Y, X, active).
    first = [_signal_in(data[index]) for index in range(min(3, len(data)))] if indexed else []
    if first and all(each is not None and each.shape == first[0].shape for each in first):
        return UnlabelledSlots(data, scenario, **options)
    return RecordedSlots(data, scenario, **options)


def has_labels(slot: Slot) -> bool:
    return slot.active.shape[-1] > 0


def _signal_in(item: Any) -> Any:
    """The array that an item is, or holds and nothing else; otherwise None."""
    if isinstance(item, Mapping) and [str(key).lower() for key in item] == ["y"]:
        item = list(item.values())
    if isinstance(item, tuple | list) and len(item) == 1:
        item = item[0]
    return item if hasattr(item, "shape") and hasattr(item, "dtype") else None


class _WithBlankLabels(Dataset[Any]):
    def __init__(self, signals: Any, scenario: Scenario) -> None:
        self._signals, self._blank = signals, torch.zeros(scenario.total_codewords, dtype=torch.bool)
        self._slot_shape = (scenario.length, scenario.total_antennas)

    def __len__(self) -> int:
        return len(self._signals)

    def __getitem__(self, index: int) -> Any:
        signal = _signal_in(item := self._signals[index])
        if signal is None:
            return item
        is_sequence = len(signal.shape) == 3 and signal.shape[0] > 1 and tuple(signal.shape[1:]) == self._slot_shape
        return signal, self._blank.expand(signal.shape[0], -1) if is_sequence else self._blank
