"""What a trained detector is compared with."""

import copy

from torchura.detectors.iterative import IterativeDetector


def untrained(detector: IterativeDetector) -> IterativeDetector:
    """The classical detector of the same kind and depth, on the codebook as it is now."""
    codebook = detector.codebook
    if getattr(codebook, "trainable", False):
        codebook = copy.deepcopy(codebook).requires_grad_(False)
        codebook.trainable = False
    return type(detector)(detector.scenario, codebook, detector.iterations)
