"""Neural and unfolded AMP for unsourced random access in cell-free networks, beside its state evolution.

A `Scenario` describes the network once. `SlotDataset` simulates it, a detector such as `AMP` decodes it,
`predict` says how well that should go, and `evaluate` sets the two side by side.

The model and its theory are those of B. Çakmak, E. Gkiouzepi, M. Opper and G. Caire, "Joint Message Detection
and Channel Estimation for Unsourced Random Access in Cell-Free User-Centric Wireless Networks", arXiv:2304.12290.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from torchura._core.errors import TorchuraError, TorchuraWarning
from torchura._core.version import __version__

if TYPE_CHECKING:
    from torchura import theory, training
    from torchura.denoisers import (
        BernoulliGaussian,
        CovarianceMixture,
        Denoised,
        Denoiser,
        GaussianMixture,
        MatchedDenoiser,
        NeuralDenoiser,
        SharedDenoiser,
        Traits,
        with_jacobian,
    )
    from torchura.detectors import (
        AMP,
        EP,
        VAMP,
        AMPLayer,
        Correlator,
        CovarianceML,
        Detector,
        EPLayer,
        Estimate,
        IterativeDetector,
        LayerState,
        LinearMMSE,
        MatchingPursuit,
        Message,
        Problem,
        SeparatedAMP,
        StateEvolution,
        Unfolded,
        VAMPLayer,
        estimate_statistics,
        linear_mmse,
        transfer,
    )
    from torchura.evaluation import Interrupted, Metric, Report, calibrate, evaluate
    from torchura.exporting import ExportReport, export
    from torchura.io import load, read_array, save
    from torchura.messages import Frame, FrameDataset, MessageDecoder, MessageList, TreeCode, frame_scenario
    from torchura.prach import PRACHCell, PRACHWaveform, Preamble
    from torchura.studies import Experiment, sweep
    from torchura.system import (
        Channel,
        ChannelBank,
        Codebook,
        Delays,
        DenseCodebook,
        Fading,
        FourierCodebook,
        GaussianCodebook,
        Groups,
        Markov,
        PathLoss,
        PRACHCodebook,
        QPSKCodebook,
        Rays,
        Scenario,
        Slot,
        SlotDataset,
        Traffic,
        Users,
        ZadoffChuCodebook,
        frequency_response,
        local_scattering,
        mean_gains,
        scenarios,
    )
    from torchura.theory import Prediction, predict

__all__ = [
    "AMP",
    "EP",
    "VAMP",
    "AMPLayer",
    "BernoulliGaussian",
    "Channel",
    "ChannelBank",
    "Codebook",
    "Correlator",
    "CovarianceML",
    "CovarianceMixture",
    "Delays",
    "Denoised",
    "Denoiser",
    "DenseCodebook",
    "Detector",
    "EPLayer",
    "Estimate",
    "Experiment",
    "ExportReport",
    "Fading",
    "FourierCodebook",
    "Frame",
    "FrameDataset",
    "GaussianCodebook",
    "GaussianMixture",
    "Groups",
    "Interrupted",
    "IterativeDetector",
    "LayerState",
    "LinearMMSE",
    "Markov",
    "MatchedDenoiser",
    "MatchingPursuit",
    "Message",
    "MessageDecoder",
    "MessageList",
    "Metric",
    "NeuralDenoiser",
    "PRACHCell",
    "PRACHCodebook",
    "PRACHWaveform",
    "PathLoss",
    "Preamble",
    "Prediction",
    "Problem",
    "QPSKCodebook",
    "Rays",
    "Report",
    "Scenario",
    "SeparatedAMP",
    "SharedDenoiser",
    "Slot",
    "SlotDataset",
    "StateEvolution",
    "TorchuraError",
    "TorchuraWarning",
    "Traffic",
    "Traits",
    "TreeCode",
    "Unfolded",
    "Users",
    "VAMPLayer",
    "ZadoffChuCodebook",
    "__version__",
    "calibrate",
    "estimate_statistics",
    "evaluate",
    "export",
    "frame_scenario",
    "frequency_response",
    "linear_mmse",
    "load",
    "local_scattering",
    "mean_gains",
    "predict",
    "read_array",
    "save",
    "scenarios",
    "sweep",
    "theory",
    "training",
    "transfer",
    "with_jacobian",
]

# PyTorch takes seconds to import, and `torchura --help` should not. So each name is imported on its first use, from
# the first of these packages that exports it.
_PACKAGES = (
    "system",
    "denoisers",
    "detectors",
    "theory",
    "evaluation",
    "messages",
    "prach",
    "io",
    "studies",
    "exporting",
    "training",
)

if not TYPE_CHECKING:  # a type checker would take any misspelt name for valid

    def __getattr__(name: str) -> object:
        if name in _PACKAGES:
            return import_module(f"{__name__}.{name}")
        for package in _PACKAGES if name in __all__ else ():
            module = import_module(f"{__name__}.{package}")
            if name in module.__all__:
                globals()[name] = getattr(module, name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
