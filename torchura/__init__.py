"""Neural and unfolded AMP for unsourced random access in cell-free networks, beside its state evolution.

A `Scenario` describes the network once. `SlotDataset` simulates it, a detector such as `AMP` decodes it,
`predict` says how well that should go, and `evaluate` sets the two side by side.

The model and its theory are those of B. Çakmak, E. Gkiouzepi, M. Opper and G. Caire, "Joint Message Detection
and Channel Estimation for Unsourced Random Access in Cell-Free User-Centric Wireless Networks", arXiv:2304.12290.
"""

from torchura import theory, training
from torchura._core.errors import TorchuraError, TorchuraWarning
from torchura._core.version import __version__
from torchura.denoisers import BernoulliGaussian, Denoised, GaussianMixture, NeuralDenoiser, with_jacobian
from torchura.detectors import (
    AMP,
    VAMP,
    CovarianceML,
    Detector,
    Estimate,
    LinearMMSE,
    Message,
    SeparatedAMP,
    estimate_statistics,
    linear_mmse,
)
from torchura.evaluation import Interrupted, Metric, Report, calibrate, evaluate
from torchura.io import load, read_array, save
from torchura.studies import Experiment
from torchura.system import (
    Channel,
    ChannelBank,
    Codebook,
    DenseCodebook,
    Fading,
    FourierCodebook,
    GaussianCodebook,
    PathLoss,
    QPSKCodebook,
    Scenario,
    Slot,
    SlotDataset,
    ZadoffChuCodebook,
    mean_gains,
    scenarios,
)
from torchura.theory import Prediction, predict

__all__ = [
    "AMP",
    "VAMP",
    "BernoulliGaussian",
    "Channel",
    "ChannelBank",
    "Codebook",
    "CovarianceML",
    "Denoised",
    "DenseCodebook",
    "Detector",
    "Estimate",
    "Experiment",
    "Fading",
    "FourierCodebook",
    "GaussianCodebook",
    "GaussianMixture",
    "Interrupted",
    "LinearMMSE",
    "Message",
    "Metric",
    "NeuralDenoiser",
    "PathLoss",
    "Prediction",
    "QPSKCodebook",
    "Report",
    "Scenario",
    "SeparatedAMP",
    "Slot",
    "SlotDataset",
    "TorchuraError",
    "TorchuraWarning",
    "ZadoffChuCodebook",
    "__version__",
    "calibrate",
    "estimate_statistics",
    "evaluate",
    "linear_mmse",
    "load",
    "mean_gains",
    "predict",
    "read_array",
    "save",
    "scenarios",
    "theory",
    "training",
    "with_jacobian",
]
