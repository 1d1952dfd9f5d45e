"""The true network of each training batch: one scenario or several in turn, with keys drawn from ranges."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from torchura._core.errors import TorchuraError, suggestion
from torchura._core.random import generator
from torchura.io.configs.changes import with_keys
from torchura.system.scenario import Scenario, require_same_shape

ScenarioSource: TypeAlias = Scenario | Callable[..., Scenario]

_NOISE_KEYS = ("snr_db", "snr_rx_db", "noise_var")
# What any scenario can change, beside the keys of its channel, delays and traffic.
_DIRECT_KEYS = (*_NOISE_KEYS, "activity")
_VARY = 1  # the index of these draws within the stream of training slots, whose own indices have one part


class Networks:
    """The scenarios of a run. That of a batch follows from the batch's number alone, so a run resumes exactly.

    Args:
        sources: A scenario; a function that builds one, and takes the keys of `vary`; or a list of those.
        vary: The range of each key. `noise_var` is drawn uniformly in decibels, and any other key uniformly.
        seed: For those draws.

    Attributes:
        scenarios: Each source as it is, with nothing varied.
    """

    def __init__(
        self,
        sources: ScenarioSource | Sequence[ScenarioSource],
        vary: Mapping[str, tuple[float, float]] | None = None,
        seed: int = 0,
    ) -> None:
        self._sources = list(sources) if isinstance(sources, Sequence) else [sources]
        if not self._sources:
            raise TorchuraError("the list of scenarios is empty")
        self._ranges, self._seed = dict(vary or {}), seed
        self.scenarios = [_built(source, {}) for source in self._sources]
        if len(noise_keys := [key for key in _NOISE_KEYS if key in self._ranges]) > 1:
            raise TorchuraError(f"vary has {' and '.join(noise_keys)}, which both set the noise; keep one")
        if "noise_var" in self._ranges and self._ranges["noise_var"][0] <= 0:
            raise TorchuraError("vary.noise_var must be positive, as it is drawn in decibels")
        for end in (0, 1) if self._ranges else ():  # a range that no scenario takes must fail now, and not at step 900
            for index in range(len(self._sources)):
                self._changed(index, {key: ends[end] for key, ends in self._ranges.items()})

    @property
    def fixed(self) -> bool:
        """Whether every batch has the same scenario."""
        return len(self.scenarios) == 1 and not self._ranges

    def draw(self, batch: int, rank: int = 0) -> tuple[int, Scenario]:
        """Which of `scenarios` a batch follows, and that scenario with the varied keys drawn."""
        index = batch % len(self.scenarios)
        if not self._ranges:
            return index, self.scenarios[index]
        shares = generator(self._seed, "train", _VARY, batch, rank).random(len(self._ranges))
        values = {
            key: low * (high / low) ** share if key == "noise_var" else low + share * (high - low)
            for (key, (low, high)), share in zip(self._ranges.items(), shares.tolist(), strict=True)
        }
        return index, self._changed(index, values)

    def _changed(self, index: int, values: dict[str, float]) -> Scenario:
        scenario = self.scenarios[index]
        try:
            direct = {key: value for key, value in values.items() if key in _DIRECT_KEYS or "." in key}
            if others := {key: value for key, value in values.items() if key not in direct}:
                scenario = _built(self._sources[index], others)
            scenario = with_keys(scenario, direct)
            require_same_shape(scenario, self.scenarios[index], "the varied scenarios")
            return scenario
        except TorchuraError as error:
            raise TorchuraError(f"vary: {error}") from None


def _built(source: ScenarioSource, values: dict[str, float]) -> Scenario:
    if isinstance(source, Scenario) and values:
        key = next(iter(values))
        raise TorchuraError(
            f"a finished scenario cannot vary '{key}' ({suggestion(key, _DIRECT_KEYS)}); for any other key, give "
            "as the scenario a function that takes it, such as scenarios.wyner"
        )
    if callable(source):
        try:
            inspect.signature(source).bind(**values)
        except TypeError as error:
            raise TorchuraError(f"the function that builds the scenario cannot be called: {error}") from None
    scenario = source(**values) if callable(source) else source
    if not isinstance(scenario, Scenario):
        raise TorchuraError(
            f"scenario must be a Scenario, a function that builds one, or a list of those; got {scenario!r:.60}"
        )
    return scenario.detach()
