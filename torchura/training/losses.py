"""What training minimises."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchura._core.tensors import row_energy
from torchura.detectors.estimate import Estimate


def channel_loss(estimate: Estimate, x: Tensor) -> Tensor:
    """log(‖X̂ − X‖² / ‖X‖²) over a batch x [..., N, F]: the NMSE in nepers.

    The logarithm gives every decibel the same gradient, whatever the SNR and the unit of the gains.
    """
    energy = row_energy(x).sum()
    scale = torch.where(energy > 0, energy, 1).rsqrt()  # a batch may have no active user
    return (row_energy(scale * (estimate.x - x)).sum() + torch.finfo(energy.dtype).eps ** 2).log()


def detection_loss(estimate: Estimate, active: Tensor) -> Tensor:
    """The cross-entropy of the LLRs against `active` [..., N], in bits, with both kinds of row weighing equally.

    A true LLR minimises it, and a detector that knows nothing has 1.
    """
    cost = softplus(torch.where(active, -estimate.llr, estimate.llr))
    missed, false = ((cost * mask).sum() / mask.sum().clamp_min(1) for mask in (active, ~active))
    return (missed + false) / (2 * math.log(2))
