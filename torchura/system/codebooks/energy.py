"""The energies of codewords, and how much of their scatter a detector must know of."""

import math

import torch
from torch import Tensor

_HARMLESS_SCATTER = 0.02  # energies this close together change no result visibly
_SIGMAS = 4.5  # a Gaussian codebook's own scatter is hardly ever this many standard errors off


def nominal_energy(energies: Tensor, length: int, real: bool) -> Tensor:
    """What a detector divides out of codewords with these `energies` [N, 1]: one value, or all of them.

    Scatter that a Gaussian codebook also has is left alone, as the paper leaves it. AMP diverges on any more.
    """
    mean, size = energies.mean(), len(energies)
    gaussian = math.sqrt((2 if real else 1) / length)
    relative = energies / mean
    # The cube root of a χ² variable is nearly normal, with a third of its relative deviation.
    deviations = (relative ** (1 / 3) - 1).abs().max() / (gaussian / 3)
    outlier = deviations > math.sqrt(2 * math.log(size)) + _SIGMAS / 2
    scattered = relative.std(correction=0) > gaussian * (1 + _SIGMAS / math.sqrt(2 * size))
    # Chance gives neighbours unrelated energies, and a difference between locations does not.
    excess = relative - 1
    patterned = (excess[1:] * excess[:-1]).sum() > _SIGMAS / math.sqrt(size) * excess.square().sum()
    if (outlier or scattered or patterned) and excess.abs().max() > _HARMLESS_SCATTER:
        return energies
    near_unit = abs(mean - 1) < max(_HARMLESS_SCATTER, 4 * math.sqrt(2 / length / size))
    return torch.ones_like(mean) if near_unit else mean
