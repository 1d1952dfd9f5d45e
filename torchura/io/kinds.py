"""The name by which configs and model files know each thing that can be built. These names never change."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import nn

from torchura.denoisers import BernoulliGaussian, CovarianceMixture, GaussianMixture, MatchedDenoiser, NeuralDenoiser
from torchura.denoisers.learned.shared import SharedDenoiser
from torchura.detectors import (
    AMP,
    EP,
    VAMP,
    AMPLayer,
    Correlator,
    CovarianceML,
    EPLayer,
    LinearMMSE,
    MatchingPursuit,
    SeparatedAMP,
    Unfolded,
    VAMPLayer,
)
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
    Traffic,
    ZadoffChuCodebook,
    scenarios,
)


class Family(NamedTuple):
    """Things that can stand in for each other.

    Attributes:
        kinds: What builds each, by name. The first is the default.
        base: If a config may also name a user's class as "module:Class", the bases of which it needs one.
    """

    kinds: dict[str, Callable[..., Any]]
    base: type | tuple[type, ...] | None = None


LAYER = "unfolded_layer"  # the family of the items of an argument that takes a sequence of modules

# A keyword argument that bears one of these names takes a section of that family.
FAMILIES = {
    "scenario": Family(
        {
            "custom": Scenario,
            "positions": Scenario.from_positions,
            "wyner": scenarios.wyner,
            "hexagonal": scenarios.hexagonal,
            "spread": scenarios.spread,
            "prach": scenarios.prach,
            "one_cell": scenarios.one_cell,
            "cell_free": scenarios.cell_free,
        }
    ),
    "channel": Family({"fading": Fading, "bank": ChannelBank, "rays": Rays}, Channel),
    "delays": Family({"custom": Delays, "tdlc300": Delays.tdlc300, "exponential": Delays.exponential}),
    "traffic": Family({"markov": Markov, "groups": Groups}, (Traffic, nn.Module)),
    "path_loss": Family({"power_law": PathLoss}),
    "codebook": Family(
        {
            "gaussian": GaussianCodebook,
            "qpsk": QPSKCodebook,
            "fourier": FourierCodebook,
            "zadoff_chu": ZadoffChuCodebook,
            "prach": PRACHCodebook,
            "dense": DenseCodebook,
        },
        Codebook,
    ),
    "denoiser": Family(
        {
            "bernoulli_gaussian": BernoulliGaussian,
            "mixture": GaussianMixture,
            "neural": NeuralDenoiser,
            "matched": MatchedDenoiser,
            "shared": SharedDenoiser,
            "covariance_mixture": CovarianceMixture,
        },
        nn.Module,
    ),
    "detector": Family(
        {
            "amp": AMP,
            "vamp": VAMP,
            "ep": EP,
            "separated": SeparatedAMP,
            "covariance": CovarianceML,
            "lmmse": LinearMMSE,
            "correlator": Correlator,
            "pursuit": MatchingPursuit,
            "unfolded": Unfolded,
        },
        nn.Module,
    ),
    LAYER: Family({"amp": AMPLayer, "vamp": VAMPLayer, "ep": EPLayer}, nn.Module),
}
