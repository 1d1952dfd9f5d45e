"""What training minimises."""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchura._core.checks import require
from torchura._core.errors import TorchuraError
from torchura._core.tensors import readable, to_parts
from torchura.detectors.estimate import Estimate
from torchura.system.simulation.slots import Slot
from torchura.training.options import TrainingOptions

Loss: TypeAlias = Callable[[Estimate, Slot], Tensor]


def channel_loss(estimate: Estimate, x: Tensor) -> Tensor:
    """log(‖X̂ − X‖² / ‖X‖²) over a batch x [..., N, F]: the NMSE in nepers.

    The logarithm gives every decibel the same gradient, whatever the SNR and the unit of the gains.

    Args:
        estimate: A detector's answer.
        x: The true channels.

    Example:
        >>> from torchura.training import channel_loss
        >>> x = torch.ones(3, 2)
        >>> channel_loss(ura.Estimate(0.9 * x, llr=torch.zeros(3)), x).exp()
        tensor(0.0100)
    """
    _require_same_slot_shape("x", estimate.x, x, axes=2)
    energy = to_parts(x).square().sum()
    scale = torch.where(energy > 0, energy, 1).rsqrt()  # a batch may have no active user
    return ((scale * to_parts(estimate.x - x)).square().sum() + torch.finfo(energy.dtype).eps ** 2).log()


def detection_loss(estimate: Estimate, active: Tensor) -> Tensor:
    """The cross-entropy of the LLRs against `active` [..., N], in bits, with both kinds of row weighing equally.

    A true LLR minimises it, and a detector that knows nothing has 1.

    Args:
        estimate: A detector's answer.
        active: Which codewords were sent: bools, or 0 and 1 of any dtype.

    Example:
        >>> from torchura.training import detection_loss
        >>> detection_loss(ura.Estimate(torch.zeros(3, 2), llr=torch.zeros(3)), torch.tensor([1, 0, 0]))
        tensor(1.)
    """
    _require_same_slot_shape("active", estimate.llr, active, axes=1)
    active = as_labels(active)
    cost = softplus(torch.where(active, -estimate.llr, estimate.llr))
    missed, false = ((cost * mask).sum() / mask.sum().clamp_min(1) for mask in (active, ~active))
    return (missed + false) / (2 * math.log(2))


def weighted_loss(estimate: Estimate, slot: Slot, options: TrainingOptions) -> Tensor:
    """The default loss. Slots without true channels leave only its detection term."""
    terms = []
    if options.channel_weight and has_channels(slot):
        terms.append(options.channel_weight * channel_loss(estimate, slot.x))
    if options.detection_weight:
        terms.append(options.detection_weight * detection_loss(estimate, slot.active))
    if not terms:
        raise TorchuraError("the slots have no true channels and detection_weight is zero, so there is no loss")
    return torch.stack(terms).sum()


def has_channels(slot: Slot) -> bool:
    return slot.x.shape[-1] > 0


def as_labels(active: Tensor) -> Tensor:
    if active.dtype != torch.bool and readable(active):
        require("active", active, (active == 0) | (active == 1), "be bools, or 0 and 1")
    return active.bool()


def _require_same_slot_shape(name: str, estimate: Tensor, truth: Tensor, axes: int) -> None:
    if estimate.shape[-axes:] != truth.shape[-axes:]:
        raise TorchuraError(f"{name} has shape {list(truth.shape)}, and its estimate {list(estimate.shape)}")
