"""The layers of an unfolded detector: their denoisers, and the numbers that each may learn."""

import copy
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchura._core.checks import choice, whole
from torchura._core.errors import TorchuraError
from torchura._core.tensors import blend

MOST_ITERATIONS = 100_000  # far beyond any use, and the layers alone would take minutes to build
SCALARS = ("step", "onsager_scale", "noise_scale", "damping")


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

    def damp(self, new: Tensor, old: Tensor, share: float = 0.0) -> Tensor:
        """Keep a `share` of the old value, and of what is left the share that was learned."""
        if "damping" in self._learned:
            return blend(new, old, share + (1 - share) * self.offsets["damping"])
        return blend(new, old, share) if share else new

    def scaled(self, name: str, value: Tensor) -> Tensor:
        """`value` times `scale(name)`."""
        return self.offsets[name].exp() * value if name in self._learned else value

    def moved(self) -> set[str]:
        """The scalars that have left their classical values."""
        return {name for name, offset in self.offsets.items() if offset.any()}


def stack_denoisers(denoiser: Any, iterations: int | None, default: int, tied: bool) -> tuple[nn.Module, int]:
    """The module that holds the denoisers, and the number of layers."""
    several = isinstance(denoiser, list | tuple | nn.ModuleList)
    denoisers = list(denoiser) if several else [denoiser]
    for each in denoisers:
        if not isinstance(each, nn.Module):
            raise TorchuraError(f"a denoiser must be an instance of nn.Module, got {each!r}")
    default = len(denoisers) if several else default
    depth = whole("iterations", default if iterations is None else iterations, maximum=MOST_ITERATIONS)
    if several and len(denoisers) != depth:
        raise TorchuraError(f"iterations is {depth}, but the sequence has {len(denoisers)} denoisers")
    if several:
        return nn.ModuleList(denoisers), depth
    return (denoisers[0] if tied else nn.ModuleList(copy.deepcopy(denoisers[0]) for _ in range(depth))), depth


def scalar_names(learn_scalars: bool | Sequence[str]) -> tuple[str, ...]:
    if isinstance(learn_scalars, bool):
        return SCALARS if learn_scalars else ()
    names = [learn_scalars] if isinstance(learn_scalars, str) else learn_scalars
    chosen = {choice("learn_scalars", name, SCALARS) for name in names}
    return tuple(name for name in SCALARS if name in chosen)
