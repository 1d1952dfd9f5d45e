"""Slots that the user recorded, checked and put into the form of simulated ones."""

from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Annotated, Any, TypeAlias, cast

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from torchura._core.checks import as_tensor
from torchura._core.errors import TorchuraError
from torchura._core.tensors import signal_dtype
from torchura.system.scenario import Scenario
from torchura.system.simulation.slots import Slot

Recorded: TypeAlias = Annotated[Any, "recorded slots"]
"""A tuple (Y, X, active) or (Y, active) of arrays with the slots along the first axis, or any dataset of such
slots. A mapping with the keys y, active and perhaps x serves as either tuple."""

_FORMS = "a tuple (Y, X, active) or (Y, active) of arrays, or a dataset of such slots"
_MOST_STREAMED_BYTES = 2**31  # a stream has to be held in memory, and may have no end


class RecordedSlots(Dataset[Slot]):
    """Recorded data as a dataset of checked slots. Arrays are read as they are needed, and never changed.

    Where the true channels were not recorded, a slot's `x` has no columns: it is [N, 0].

    An item is a sequence if the data has an axis for that, as in Y [sequences, slots, L, F]. Otherwise, if the
    scenario's traffic has sequences, so many consecutive slots make one.

    Args:
        data: See `Recorded`. Labels are bools, or 0 and 1 of any dtype.
        scenario: Gives the shapes.
        name: What error messages call the data.
        precision: Of each real number. By default that of the signal, and at least single.

    Attributes:
        has_channels: Whether the true channels were recorded.
        sequence: The slots of an item, or None if an item is one slot.
    """

    def __init__(
        self, data: Recorded, scenario: Scenario, *, name: str = "data", precision: torch.dtype | None = None
    ) -> None:
        self.scenario, self._name, self._precision = scenario, name, precision
        if isinstance(data, DataLoader):
            raise TorchuraError(f"{name} is a DataLoader, which yields batches; pass its dataset")
        if _is_array(data) or isinstance(data, str | bytes) or not isinstance(data, Iterable | Dataset | Sized):
            raise TorchuraError(f"{name} must be {_FORMS}, got {type(data).__name__}")
        self._arrays = self._stacked(self._fields(data)) if _holds_arrays(data) else None
        indexed = isinstance(data, Sized) and hasattr(data, "__getitem__") and not isinstance(data, IterableDataset)
        self._items: Any = data if self._arrays or indexed else self._streamed(data)
        self.sequence: int | None = None
        self._joined = 1  # how many stored slots make an item
        if not len(self):
            raise TorchuraError(f"{name} is empty")
        self.has_channels = len(self._slot_fields(0)) == 3
        self._find_sequences()
        self[0]  # wrong shapes are reported before any work starts

    def __len__(self) -> int:
        return len(self._arrays[0] if self._arrays else self._items) // self._joined

    def __getitem__(self, index: int) -> Slot:
        return Slot(*(part[0] for part in self.batch([range(len(self))[index]])))

    def batch(self, indices: Sequence[int]) -> Slot:
        """The items at `indices`, stacked along a first axis, on the device that holds them."""
        if self.sequence is None or self._has_sequence_axis:
            return self._stored_batch(indices)
        slots = [self._joined * index + place for index in indices for place in range(self._joined)]
        return Slot(*(part.unflatten(0, (-1, self._joined)) for part in self._stored_batch(slots)))

    def _find_sequences(self) -> None:
        scenario, shape = self.scenario, as_tensor(f"y of {self._name}", self._slot_fields(0)[0]).shape
        is_sequence = len(shape) == 3 and shape[1:] == (scenario.length, scenario.total_antennas)
        self._has_sequence_axis = is_sequence and (shape[0] > 1 or scenario.sequence == 1)
        if self._has_sequence_axis:
            self.sequence = shape[0]
        elif scenario.sequence is not None:
            if len(self) % scenario.sequence:
                raise TorchuraError(
                    f"the {len(self):,} recorded slots are no whole sequences of {scenario.sequence}; drop the last few"
                )
            self.sequence = self._joined = scenario.sequence

    def _stored_batch(self, indices: Sequence[int]) -> Slot:
        slots = [self._shaped(index) for index in indices]
        y, *channels, active = (torch.stack(parts) for parts in zip(*slots, strict=True))
        if not (y.sum() + sum(x.sum() for x in channels)).isfinite() or not _is_mask(active).all():
            for index, slot in zip(indices, slots, strict=True):
                self._require_values(index, slot)
        if self.scenario.real and (y.is_complex() or any(x.is_complex() for x in channels)):
            raise TorchuraError(f"{self._name} is complex, but the scenario is real")
        if not self.scenario.real and not y.is_complex():
            raise TorchuraError(
                f"y of {self._name} is real ({y.dtype}), but the scenario is complex; if no imaginary part was lost "
                "on the way, make y complex or set real=True"
            )
        dtype = signal_dtype(self._precision or torch.promote_types(y.real.dtype, torch.float32), self.scenario.real)
        x = channels[0] if channels else y.new_zeros(*active.shape, 0)
        return Slot(y.to(dtype), x.to(dtype), active != 0)

    def _fields(self, item: Any) -> list[Any]:
        """(y, x, active) or (y, active), from a tuple or a mapping."""
        if isinstance(item, Mapping):
            named = {str(key).lower(): key for key in item}
            if not {"y", "active"} <= named.keys():
                raise TorchuraError(f"{self._name} needs the keys y and active, and may have x; got {list(item)!s:.80}")
            item = [item[named[key]] for key in ("y", "x", "active") if key in named]
        if not isinstance(item, tuple | list) or len(item) not in (2, 3):
            size = f" of length {len(item)}" if isinstance(item, tuple | list) else ""
            raise TorchuraError(f"{self._name} must be {_FORMS}, but it holds a {type(item).__name__}{size}")
        absent = len(item) == 3 and (item[1] is None or (_is_array(item[1]) and tuple(item[1].shape[-1:]) == (0,)))
        return [item[0], item[-1]] if absent else list(item)

    def _stacked(self, arrays: list[Any]) -> list[Any]:
        """The arrays with a slot axis, which a single slot may lack."""
        arrays = [each if _is_array(each) else as_tensor(self._name, each) for each in arrays]
        if len(arrays[-1].shape) == 1 and len(arrays[0].shape) == 2 and len(arrays[0]) == self.scenario.length:
            arrays = [as_tensor(self._name, each)[None] for each in arrays]
        if len({tuple(each.shape[:1]) for each in arrays}) > 1 or not arrays[0].shape:
            shapes = ", ".join(str(list(each.shape)) for each in arrays)
            raise TorchuraError(f"the arrays of {self._name} need the same slots along their first axis, got {shapes}")
        return arrays

    def _streamed(self, stream: Any) -> list[list[Tensor]]:
        if not isinstance(stream, Iterable):
            raise TorchuraError(f"{self._name} is a dataset without a length; give it __len__")
        slots, size = [], 0
        for item in stream:
            slots.append([as_tensor(self._name, part).clone() for part in self._fields(item)])
            size += sum(part.nbytes for part in slots[-1])
            if size > _MOST_STREAMED_BYTES:
                raise TorchuraError(
                    f"{self._name} is a stream that is still going after {len(slots):,} slots; end it sooner, or "
                    "use a dataset with __len__ and __getitem__"
                )
        return slots

    def _slot_fields(self, index: int) -> list[Any]:
        return [each[index] for each in self._arrays] if self._arrays else self._fields(self._items[index])

    def _shaped(self, index: int) -> list[Tensor]:
        scenario, fields = self.scenario, self._slot_fields(index)
        if (len(fields) == 3) != self.has_channels:
            raise TorchuraError(f"only some slots of {self._name} have true channels: slots 0 and {index} differ")
        shapes: dict[str, tuple[int, ...]] = {
            "y": (scenario.length, scenario.total_antennas),
            "x": (scenario.total_codewords, scenario.columns),
            "active": (scenario.total_codewords,),
        }
        parts = []
        for field, value in zip(self._field_names, fields, strict=True):
            what, shape = f"{field} of slot {index} of {self._name}", shapes[field]
            if self._has_sequence_axis:
                shape = (cast(int, self.sequence), *shape)
            part = as_tensor(what, value).detach()
            # Only an axis of length 1 may be missing or extra, as for a single antenna.
            if part.shape != shape and part.squeeze().shape != tuple(size for size in shape if size > 1):
                hint = "; its axes look swapped" if part.shape == shape[::-1] else ""
                raise TorchuraError(f"{what} must have shape {list(shape)}, got {list(part.shape)}{hint}")
            parts.append(part.reshape(shape))
        return parts

    def _require_values(self, index: int, slot: list[Tensor]) -> None:
        for field, part in zip(self._field_names, slot, strict=True):
            valid, rule = (
                (_is_mask(part), "be bools, or 0 and 1") if field == "active" else (part.isfinite(), "be finite")
            )
            if not valid.all():
                raise TorchuraError(
                    f"{field} of slot {index} of {self._name} must {rule}, but it holds {part[~valid][0].item():g}"
                )

    @property
    def _field_names(self) -> tuple[str, ...]:
        return ("y", "x", "active") if self.has_channels else ("y", "active")


def _is_array(value: Any) -> bool:
    """A tensor, a NumPy array, or one that stays in its file, such as h5py's."""
    return hasattr(value, "shape") and hasattr(value, "dtype")


def _holds_arrays(data: Any) -> bool:
    """Whether this is one tuple of arrays, as opposed to a sequence of slots."""
    if isinstance(data, Mapping):
        return True
    return isinstance(data, tuple | list) and len(data) > 0 and _is_array(data[0])


def _is_mask(labels: Tensor) -> Tensor:
    return (labels == 0) | (labels == 1)
