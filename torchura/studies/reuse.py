"""Using a saved model in another config."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from torchura._core.errors import TorchuraError, warn
from torchura.detectors.detector import Detector
from torchura.detectors.transfer.weights import fits_any_network, transfer
from torchura.io.classes import searching
from torchura.io.models import load
from torchura.io.models.files import Allowed
from torchura.studies.comparison import differences, same_sizes
from torchura.studies.frames import keys_of, without_decoder
from torchura.system import Codebook, Scenario
from torchura.system.scenario import require_same_shape


@dataclass
class SavedModels:
    """Opens each model of a config once. In Python, an object may stand where a file's name does."""

    folder: Path
    allow: Allowed
    _facts: dict[str, tuple[Scenario, dict[str, Any]]] = field(default_factory=dict)
    _opened: dict[str, Any] = field(default_factory=dict)

    def unopened(self) -> Self:
        """For another experiment, which may change its models. What is known of them need not be read again."""
        return replace(self, _opened={})

    def detector(self, source: Any) -> Detector:
        if isinstance(source, str) and source not in self._opened:
            with searching(self.folder):
                model = self._opened[source] = load(source, allow=self.allow)
            self._facts.setdefault(source, (model.scenario, keys_of(model)))
        detector = without_decoder(self._opened[source] if isinstance(source, str) else source)
        if not isinstance(detector, Detector):
            raise TorchuraError(f"{type(detector).__name__} is no Detector, so the config needs a scenario")
        return detector

    def scenario(self, source: Any) -> Scenario:
        if isinstance(source, str):
            return self._known(source)[0]
        return source if isinstance(source, Scenario) else self.detector(source).scenario

    def message_keys(self, source: Any) -> dict[str, Any]:
        return self._known(source)[1] if isinstance(source, str) else keys_of(source)

    def _known(self, file: str) -> tuple[Scenario, dict[str, Any]]:
        if file not in self._facts:
            self.detector(file)
        return self._facts[file]


def placed(
    model: Detector, scenario: Scenario, carry_over: bool | None, codebook: Callable[[], Codebook | None]
) -> Detector:
    """A model on the network `scenario`: carried over to it, or only told its noise level.

    Args:
        model: It may be changed.
        scenario: The network.
        carry_over: By default, only if its weights fit any network or the sizes differ.
        codebook: Gives the one to use if the model's own does not fit.
    """
    found = differences(model.scenario, scenario)
    news = f"the model was made for another network, which differs in {'; '.join(found)}."
    if carry_over is None:
        carry_over = fits_any_network(model) or not same_sizes(model.scenario, scenario)
    if found and carry_over:
        warn(f"{news} It is carried over to this one")
        fits = (model.codebook.length, model.codebook.size) == (scenario.length, scenario.total_codewords)
        return transfer(model, scenario, None if fits else codebook())
    require_same_shape(scenario, model.scenario, "with transfer: false, the config's scenario and the model's")
    if found:
        warn(f"{news} It still assumes its own; to carry it over to this one, set transfer=true")
    # The noise level is no learned quantity, and a receiver is told it wherever it runs.
    told_the_noise = model.scenario.replace(noise_var=scenario.noise_var)
    for module in model.modules():
        if isinstance(module, Detector):
            module.assume(told_the_noise)
    return model
