"""The library's own objects, as their kind and their constructor's arguments."""

from collections.abc import Callable
from typing import Any

from torchura._core.signatures import parameters
from torchura.io.kinds import FAMILIES
from torchura.messages import MessageDecoder, TreeCode
from torchura.system import Codebook, Scenario
from torchura.system.geometry import Geometry

BUILDERS: dict[str, Callable[..., Any]] = {
    "geometry": Geometry,
    "tree_code": TreeCode,
    "message_decoder": MessageDecoder,
} | {
    f"{family}.{kind}": function
    for family, members in FAMILIES.items()
    for kind, function in members.kinds.items()
    if isinstance(function, type)
}
KINDS = {function: kind for kind, function in BUILDERS.items()}


def arguments_of(value: Any, scenario: Scenario) -> dict[str, Any]:
    """What builds `value` again, before its weights are set. Most arguments are attributes of the same name."""
    special: dict[str, Any] = {"tied": True}  # untied denoisers are already a list of copies
    if isinstance(value, Codebook):
        special["scenario"] = _scenario_for(value, scenario)
    special |= value._arguments() if hasattr(value, "_arguments") else {}
    return {name: special[name] if name in special else getattr(value, name) for name in parameters(type(value))}


def _scenario_for(codebook: Codebook, scenario: Scenario) -> Scenario:
    """A codebook keeps no scenario. The detector's serves, unless the codebook is real in a complex one, say."""
    if (codebook.length, codebook.size, codebook.real) == (scenario.length, scenario.total_codewords, scenario.real):
        return scenario
    return Scenario([[1.0]], 0.5, codebook.size, codebook.length, antennas=1, noise_var=1.0, real=codebook.real)
