"""The part of a scenario that its channel, its delays and its traffic read."""

from collections.abc import Callable
from functools import wraps
from typing import Protocol, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchura.system.geometry import Geometry

_Part = TypeVar("_Part")
_Result = TypeVar("_Result")


class Network(Protocol):
    """A `Scenario`, as its own parts see it. They are always given the whole scenario."""

    @property
    def gains(self) -> Tensor: ...
    @property
    def activity(self) -> Tensor: ...
    @property
    def codewords(self) -> Tensor: ...
    @property
    def load(self) -> Tensor: ...
    @property
    def length(self) -> int: ...
    @property
    def locations(self) -> int: ...
    @property
    def radio_units(self) -> int: ...
    @property
    def antennas(self) -> int: ...
    @property
    def total_antennas(self) -> int: ...
    @property
    def real(self) -> bool: ...
    @property
    def geometry(self) -> Geometry | None: ...


def once_per_scenario(compute: Callable[[_Part, Network], _Result]) -> Callable[[_Part, Network], _Result]:
    """Keep the result of `compute(part, scenario)` for as long as the scenario lives. A scenario never changes."""
    results: WeakKeyDictionary[Network, tuple[_Part, _Result]] = WeakKeyDictionary()

    @wraps(compute)
    def remembered(part: _Part, scenario: Network) -> _Result:
        if scenario not in results or results[scenario][0] is not part:
            # The result outlives this call, so it must not belong to a graph or to inference mode.
            with torch.inference_mode(False), torch.no_grad():
                results[scenario] = part, compute(part, scenario)
        return results[scenario][1]

    return remembered
