"""The name by which configs and model files know each thing that can be built. These names never change."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torchura.denoisers import BernoulliGaussian, GaussianMixture, NeuralDenoiser
from torchura.detectors import AMP, VAMP, CovarianceML, LinearMMSE, SeparatedAMP
from torchura.system import (
    ChannelBank,
    DenseCodebook,
    Fading,
    FourierCodebook,
    GaussianCodebook,
    PathLoss,
    QPSKCodebook,
    Scenario,
    ZadoffChuCodebook,
    scenarios,
)


class Family(NamedTuple):
    """Things that can stand in for each other, by kind. The first is the default."""

    kinds: dict[str, Callable[..., Any]]
    importable: bool = False


# A keyword argument that bears one of these names takes a section of that family.
FAMILIES = {
    "scenario": Family(
        {
            "custom": Scenario,
            "positions": Scenario.from_positions,
            "wyner": scenarios.wyner,
            "hexagonal": scenarios.hexagonal,
            "spread": scenarios.spread,
        }
    ),
    "channel": Family({"fading": Fading, "bank": ChannelBank}),
    "path_loss": Family({"power_law": PathLoss}),
    "codebook": Family(
        {
            "gaussian": GaussianCodebook,
            "qpsk": QPSKCodebook,
            "fourier": FourierCodebook,
            "zadoff_chu": ZadoffChuCodebook,
            "dense": DenseCodebook,
        }
    ),
    "denoiser": Family(
        {"bernoulli_gaussian": BernoulliGaussian, "mixture": GaussianMixture, "neural": NeuralDenoiser}, importable=True
    ),
    "detector": Family(
        {"amp": AMP, "vamp": VAMP, "separated": SeparatedAMP, "covariance": CovarianceML, "lmmse": LinearMMSE}
    ),
}
