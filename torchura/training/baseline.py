"""What a trained detector is compared with."""

import copy

from torchura.detectors.iterative import IterativeDetector
from torchura.system.dense import DenseCodebook


def untrained(detector: IterativeDetector) -> IterativeDetector:
    """The classical detector of the same kind and depth, on the codebook as it is now."""
    codebook = detector.codebook
    if isinstance(codebook, DenseCodebook) and codebook.trainable:
        codebook = copy.deepcopy(codebook).requires_grad_(False)
        codebook.trainable = False
    return type(detector)(detector.scenario, codebook, detector.iterations, full_onsager=detector.full_onsager)
