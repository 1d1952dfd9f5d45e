"""Modules from a received signal to an `Estimate`."""

from torchura.detectors.amp import AMP
from torchura.detectors.correlator import Correlator
from torchura.detectors.covariance import CovarianceML
from torchura.detectors.detector import Detector
from torchura.detectors.ep import EP
from torchura.detectors.estimate import Estimate, Message
from torchura.detectors.evolution import StateEvolution
from torchura.detectors.iterative import IterativeDetector
from torchura.detectors.linear import LinearMMSE, linear_mmse
from torchura.detectors.products import Problem
from torchura.detectors.separated import SeparatedAMP
from torchura.detectors.statistics import estimate_statistics
from torchura.detectors.transfer import transfer
from torchura.detectors.vamp import VAMP

__all__ = [
    "AMP",
    "EP",
    "VAMP",
    "Correlator",
    "CovarianceML",
    "Detector",
    "Estimate",
    "IterativeDetector",
    "LinearMMSE",
    "Message",
    "Problem",
    "SeparatedAMP",
    "StateEvolution",
    "estimate_statistics",
    "linear_mmse",
    "transfer",
]
