"""Random numbers that are a pure function of a seed, and leave the global generators alone."""

import math

import numpy as np
import torch
from torch import Tensor

from torchura._core.checks import whole

# A stream's place in this tuple is part of what a seed means. Only append.
_STREAMS = ("test", "train", "validation", "calibration", "codebook", "weights", "monte_carlo", "fit", "probe")


def generator(seed: int, stream: str, *index: int) -> np.random.Generator:
    """Independent for every distinct (seed, stream, index)."""
    key = (_STREAMS.index(stream), *index)
    return np.random.default_rng(np.random.SeedSequence(whole("seed", seed, 0), spawn_key=key))


def normal(rng: np.random.Generator, shape: tuple[int, ...], real: bool) -> Tensor:
    """Gaussian entries of variance 1 in all, in double precision."""
    if real:
        return torch.from_numpy(rng.standard_normal(shape))
    return torch.from_numpy((rng.standard_normal((*shape, 2)) * math.sqrt(0.5)).view(np.complex128)[..., 0])
