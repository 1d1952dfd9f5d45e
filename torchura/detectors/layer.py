"""The numbers that one layer of an unfolded detector may learn."""

from collections.abc import Collection

import torch
from torch import Tensor, nn

SCALARS = ("step", "onsager_scale", "noise_scale", "damping")


class Layer(nn.Module):
    """One iteration's scalars. Each is stored as an offset that is 0 in the classical algorithm.

    Args:
        learned: Which are parameters, of `SCALARS` and "ridge".
    """

    def __init__(self, learned: Collection[str]) -> None:
        super().__init__()
        self.offsets = nn.ParameterDict({name: nn.Parameter(torch.zeros(())) for name in learned})

    def scale(self, name: str) -> Tensor | float:
        """A positive factor that starts at 1."""
        return self.offsets[name].exp() if name in self.offsets else 1.0

    def damp(self, new: Tensor, old: Tensor) -> Tensor:
        return new + self.offsets["damping"] * (old - new) if "damping" in self.offsets else new

    def moved(self) -> set[str]:
        """The scalars that have left their classical values."""
        return {name for name, offset in self.offsets.items() if offset.any()}
