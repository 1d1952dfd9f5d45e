"""Decoding with products in bfloat16, for those slots in which their rounding does not matter."""

from dataclasses import replace

import torch
from torch import Tensor

from torchura.detectors.estimate import Estimate
from torchura.detectors.iterative import decoding
from torchura.detectors.iterative import effective_noise as noise
from torchura.detectors.iterative.decoding import Algorithm, Receiver
from torchura.detectors.iterative.iterate import combine
from torchura.system.codebooks.codebook import Codebook

# Rounding S, X and their product to bfloat16 adds about 1e-5 of the received power. That is a hundredth of an
# effective noise of this share of it.
_LEAST_NOISE_SHARE = 1e-3


def decode(
    fast: Codebook, algorithm: Algorithm, receiver: Receiver, y: Tensor, truth: Tensor | None, history: bool
) -> Estimate:
    """`decoding.decode` with the `fast` operator. A slot whose noise nears the rounding error is decoded without."""
    if receiver.noise_var < _LEAST_NOISE_SHARE * receiver.signal_power:  # nearly every slot would be
        return decoding.decode(algorithm, receiver, y, truth, history)
    estimate = decoding.decode(algorithm, replace(receiver, operator=fast), y, truth, history)
    assert estimate.effective_noise is not None and estimate.rescued is not None
    least = _LEAST_NOISE_SHARE * noise.unit_power(y, receiver.antennas) / fast.energy.mean()
    slots = (estimate.effective_noise < least).any(-1).cpu().nonzero()[:, 0].to(y.device)
    if not len(slots):
        return estimate
    exact = decoding.decode(algorithm, receiver, y[slots], None if truth is None else truth[slots], history)
    assert exact.rescued is not None
    result = combine(lambda whole, part: torch.index_copy(whole, 0, slots, part), estimate, exact)
    result.rescued = estimate.rescued.index_copy(0, slots, exact.rescued)
    return result
