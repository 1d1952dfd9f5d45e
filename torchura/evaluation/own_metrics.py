"""Metrics of the user's own."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

from torchura._core.checks import as_tensor
from torchura._core.errors import TorchuraError
from torchura.detectors.estimate import Estimate
from torchura.evaluation.reports.table import LABELS, SCORED
from torchura.evaluation.tally import Observed, Tally, ratios_of
from torchura.system.simulation.draws import Slot

Extra: TypeAlias = Callable[[Estimate, Slot], Any]
"""From a decoded batch to one number for each slot, whose mean is reported; or to a pair of such, for the ratio of
their sums."""


class Extras:
    """The `metrics` that `evaluate` was given."""

    def __init__(self, functions: Mapping[str, Extra] | None) -> None:
        functions = {} if functions is None else functions
        if not isinstance(functions, Mapping) or not all(
            isinstance(n, str) and callable(f) for n, f in functions.items()
        ):
            raise TorchuraError("metrics must map names to functions of (estimate, slot)")
        if taken := functions.keys() & (LABELS.keys() - SCORED):
            raise TorchuraError(f"'{min(taken)}' is a metric of the library; give yours another name")
        self._functions = dict(functions)

    def observe(self, estimate: Estimate, slot: Slot) -> dict[str, Tensor]:
        seen = {}
        for name, function in self._functions.items():
            result = function(estimate, slot)
            pair = result if isinstance(result, tuple) and len(result) == 2 else (result, np.ones(len(slot.y)))
            for part, values in zip(("sum", "weight"), pair, strict=True):
                tensor = as_tensor(f"the result of metric '{name}'", values)
                if tensor.shape != (len(slot.y),) or tensor.is_complex():
                    raise TorchuraError(
                        f"metric '{name}' must return one real number for each slot, [{len(slot.y)}], or a pair of "
                        f"such; got {tensor.dtype} {list(tensor.shape)}"
                    )
                seen[f"{part} of {name}"] = tensor.double()
        return seen

    def count(self, seen: Observed) -> Tally:
        ratios = {}
        for name in self._functions:
            values, weights = seen[f"sum of {name}"], seen[f"weight of {name}"]
            if not np.isfinite(values + weights).all():
                raise TorchuraError(
                    f"metric '{name}' returned NaN or infinity; if it is a ratio that some slots lack, return its "
                    "numerator and its denominator as a pair"
                )
            ratios[f"own {name}"] = ratios_of(seen)(values, weights)
        return Tally(ratios)

    def measured(self, tally: Tally | None) -> dict[str, tuple[Any, ...]]:
        """Each one's value and interval."""
        ratios = {} if tally is None else {name: tally[f"own {name}"] for name in self._functions}
        return {name: (ratio.value, *ratio.mean_interval(signed=True)) for name, ratio in ratios.items()}
