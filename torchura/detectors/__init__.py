"""Modules from a received signal to an `Estimate`."""

from torchura.detectors.amp import AMP
from torchura.detectors.baselines.correlator import Correlator
from torchura.detectors.baselines.covariance_ml import CovarianceML
from torchura.detectors.baselines.linear_mmse import LinearMMSE, linear_mmse
from torchura.detectors.detector import Detector
from torchura.detectors.ep import EP
from torchura.detectors.estimate import Estimate, Message
from torchura.detectors.evolution import StateEvolution
from torchura.detectors.iterative.base import IterativeDetector
from torchura.detectors.iterative.problem import Problem
from torchura.detectors.layers.amp import AMPLayer
from torchura.detectors.layers.ep import EPLayer
from torchura.detectors.layers.state import LayerState
from torchura.detectors.layers.vamp import VAMPLayer
from torchura.detectors.pursuit import MatchingPursuit
from torchura.detectors.separated_amp import SeparatedAMP
from torchura.detectors.statistics import estimate_statistics
from torchura.detectors.transfer.weights import transfer
from torchura.detectors.unfolded import Unfolded
from torchura.detectors.vamp import VAMP

__all__ = [
    "AMP",
    "EP",
    "VAMP",
    "AMPLayer",
    "Correlator",
    "CovarianceML",
    "Detector",
    "EPLayer",
    "Estimate",
    "IterativeDetector",
    "LayerState",
    "LinearMMSE",
    "MatchingPursuit",
    "Message",
    "Problem",
    "SeparatedAMP",
    "StateEvolution",
    "Unfolded",
    "VAMPLayer",
    "estimate_statistics",
    "linear_mmse",
    "transfer",
]
