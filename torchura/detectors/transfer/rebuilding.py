"""Building a detector again for another network, from the arguments that its parts keep as attributes."""

import copy
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from torchura._core.errors import TorchuraError, first_line
from torchura._core.signatures import named_parameters
from torchura.detectors.detector import Detector
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario

_Module = TypeVar("_Module", bound=nn.Module)
_Detector = TypeVar("_Detector", bound=Detector)


class Rebuilder:
    """Every module that takes a `scenario` is built anew, with its starting weights. Any other is copied.

    Attributes:
        dropped: The arguments that described the old network, such as a noise schedule, and were left out.
    """

    def __init__(self, scenario: Scenario, codebook: Codebook | None) -> None:
        self._scenario, self._codebook = scenario.detach(), codebook
        self._done: dict[int, Any] = {}  # as deepcopy keeps it, so that what was shared stays shared
        self.dropped: list[str] = []

    def codebook_like(self, codebook: Codebook) -> Codebook:
        """One of the same kind, precision and device."""
        if not _takes_scenario(codebook):
            needed = [self._scenario.length, self._scenario.total_codewords]
            raise TorchuraError(
                f"the detector's {type(codebook).__name__} does not fit; give a codebook of shape {needed}"
            )
        return self._built(codebook).to(codebook.device, codebook.energy.dtype)

    def detector_like(self, detector: _Detector) -> _Detector:
        """One of the same kind on the new codebook."""
        # A user's module draws its weights from the global generator, and must draw the same ones every time.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            built = self._built(detector)
        if not _takes_scenario(detector) and built.scenario is not self._scenario:
            raise TorchuraError(
                f"{type(detector).__name__} cannot be built for another network: it takes no `scenario`"
            )
        return built.to(built.codebook.device)

    def _moved(self, value: Any) -> Any:
        if isinstance(value, Scenario | Codebook):
            return self._scenario if isinstance(value, Scenario) else self._codebook
        if isinstance(value, nn.ModuleList | list):
            return [self._moved(each) for each in value]
        if not isinstance(value, nn.Module):
            return value
        if id(value) not in self._done:
            if _takes_scenario(value) or isinstance(value, Detector):
                self._done[id(value)] = self._built(value)
            else:
                for part in list(value.modules())[1:]:
                    if isinstance(part, Codebook) or _takes_scenario(part):
                        self._done[id(part)] = self._moved(part)
                copy.deepcopy(value, self._done)
        return self._done[id(value)]

    def _built(self, module: _Module) -> _Module:
        kind = type(module).__name__
        arguments: dict[str, Any] = {}
        special: dict[str, Any] = {}
        if hasattr(module, "_arguments_for"):
            special, lost = cast(Any, module)._arguments_for(self._scenario)
            self.dropped += lost
        for name, parameter in named_parameters(type(module)).items():
            optional = parameter.default is not parameter.empty
            if name == "scenario":
                arguments[name] = self._scenario
            elif name in special:
                arguments[name] = special[name]
            elif not hasattr(module, name):
                if not optional:
                    raise TorchuraError(f"{kind} cannot be built again: keep its argument `{name}` as self.{name}")
            elif not isinstance(value := getattr(module, name), Tensor):
                arguments[name] = self._moved(value)
            elif not optional:
                arguments[name] = value.detach().clone()
            elif parameter.default is None and not isinstance(value, nn.Parameter):
                self.dropped.append(name)
        try:
            return type(module)(**arguments)
        except TypeError as error:
            raise TorchuraError(f"{kind} cannot be built again from its attributes: {first_line(error)}") from None


def _takes_scenario(module: nn.Module) -> bool:
    return "scenario" in named_parameters(type(module))
