"""A stand-in for a random codebook, where only theory is wanted."""

from torch import Tensor

from torchura._core.errors import TorchuraError
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario


class Ensemble(Codebook):
    """Any codebook of independent entries at unit energy. It has no entries itself, so it takes no memory."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario.length, scenario.total_codewords, scenario.real)

    def verify(self) -> None:
        """There is nothing to measure."""

    def has_independent_entries(self) -> bool:
        return True

    def columns(self, index: Tensor) -> Tensor:
        raise TorchuraError("an ensemble of codebooks has no entries")

    multiply = multiply_adjoint = columns  # type: ignore[assignment]
