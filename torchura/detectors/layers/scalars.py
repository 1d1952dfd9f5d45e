"""The numbers that a layer may learn."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor, nn

from torchura._core.checks import choice
from torchura._core.tensors import blend
from torchura.denoisers.on_planes import Recalibration

MOST_ITERATIONS = 100_000  # far beyond any use, and the layers alone would take minutes to build
ITERATION_SCALARS = ("step", "onsager_scale", "noise_scale", "damping")
SCALARS = (*ITERATION_SCALARS, "llr_scale", "llr_bias")


class Layer(nn.Module):
    """One iteration's scalars. Each is stored as an offset that is 0 in the classical algorithm.

    Args:
        learned: Which are parameters, of `SCALARS` and "ridge".
    """

    def __init__(self, learned: Collection[str]) -> None:
        super().__init__()
        self._learned = frozenset(learned)  # a tenth of the time of asking `offsets`
        self.offsets = nn.ParameterDict({name: nn.Parameter(torch.zeros(())) for name in learned})

    def scale(self, name: str) -> Tensor | float:
        """A positive factor that starts at 1."""
        return self.offsets[name].exp() if name in self._learned else 1.0

    def scaled(self, name: str, value: Tensor) -> Tensor:
        """`value` times `scale(name)`."""
        return self.offsets[name].exp() * value if name in self._learned else value

    def damp(self, new: Tensor, old: Tensor, share: float = 0.0) -> Tensor:
        """Keep a `share` of the old value, and of what is left the share that was learned."""
        if "damping" in self._learned:
            return blend(new, old, share + (1 - share) * self.offsets["damping"])
        return blend(new, old, share) if share else new

    def moved(self) -> set[str]:
        """The scalars that have left their classical values."""
        return {name for name, offset in self.offsets.items() if offset.any()}

    def _learn(self, name: str) -> None:
        """Add one more scalar. Their order is that of the alphabet, as if all had been given at once."""
        self._learned = self._learned | {name}
        self.offsets = nn.ParameterDict({**self.offsets, name: nn.Parameter(torch.zeros(()))})

    def _recalibration(self) -> Recalibration | None:
        """The learned factor and bias on the LLR, if there is either."""
        if "llr_scale" in self._learned or "llr_bias" in self._learned:
            return self._recalibrated
        return None

    def _recalibrated(self, llr: Tensor) -> Tensor:
        llr = self.scaled("llr_scale", llr)
        return llr + self.offsets["llr_bias"] if "llr_bias" in self._learned else llr


def scalar_names(learn_scalars: bool | Sequence[str], every: tuple[str, ...]) -> tuple[str, ...]:
    """Those that are listed, in a fixed order. True stands for `every`."""
    if isinstance(learn_scalars, bool):
        return every if learn_scalars else ()
    names = [learn_scalars] if isinstance(learn_scalars, str) else learn_scalars
    chosen = {choice("learn_scalars", name, SCALARS) for name in names}
    return tuple(name for name in SCALARS if name in chosen)
