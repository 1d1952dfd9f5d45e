"""When state evolution describes a detector."""

import torch
from torch import Tensor, nn

from torchura._core.errors import TorchuraError
from torchura._core.random import generator, normal
from torchura._core.tensors import power
from torchura.denoisers.base import takes_rows
from torchura.denoisers.bernoulli_gaussian import BernoulliGaussian
from torchura.denoisers.contract import wants_covariance
from torchura.detectors.iterative import IterativeDetector
from torchura.detectors.vamp import VAMP
from torchura.system.channels import channel_covariance, is_correlated, is_gaussian
from torchura.system.codebook import Codebook
from torchura.system.dense import GaussianCodebook, QPSKCodebook
from torchura.system.fourier import FourierCodebook
from torchura.system.scenario import Scenario

_PROBES = 64


class Ensemble(Codebook):
    """Stands for any codebook of independent entries, where only theory is wanted. It has no entries itself."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario.length, scenario.total_codewords, scenario.real)

    def columns(self, index: Tensor) -> Tensor:
        raise TorchuraError("an ensemble of codebooks has no entries")

    multiply = multiply_adjoint = columns  # type: ignore[assignment]


def obstacle(detector: nn.Module, truth: Scenario) -> str | None:
    """Why state evolution does not hold for a detector, or None if it does."""
    if not isinstance(detector, IterativeDetector):
        return f"{type(detector).__name__} is not a message-passing detector"
    codebook = detector.codebook
    if getattr(detector, "learn_filter", False):
        return "the detector has a learned filter"
    if moved := _moved_scalars(detector) - {"noise_scale"}:
        return f"the detector has learned its {', '.join(sorted(moved))}"
    if getattr(codebook, "trainable", False):
        return "the codebook is trained"
    if is_correlated(truth.channel):
        if isinstance(detector, VAMP):
            return "the theory of VAMP here is for uncorrelated antennas"
        if not all(map(detector._couples_antennas, range(detector.iterations))):
            return "the antennas are correlated, and the Onsager term is diagonal (see full_onsager)"
    if codebook.energy.ndim:
        return "the codewords differ widely in energy"
    if isinstance(detector, VAMP) and isinstance(codebook, FourierCodebook):
        return None
    return None if _looks_independent(codebook) else "the codebook's entries are not independent with zero mean"


def is_bayes(detector: IterativeDetector, truth: Scenario) -> bool:
    """Whether every layer is the Bayes denoiser of the true model, so that the closed forms apply."""
    if not is_gaussian(truth.channel) or _moved_scalars(detector):
        return False
    if isinstance(detector, VAMP) and detector.scenario.noise_var != truth.noise_var:
        return False
    return all(_matches(denoiser, truth) for denoiser in set(detector.denoisers))


def at_unit_energy(scenario: Scenario, codebook: Codebook) -> Scenario:
    """The same problem with the codewords scaled to unit energy."""
    return scenario.replace(noise_var=scenario.noise_var / float(codebook.energy.mean()))


def _moved_scalars(detector: IterativeDetector) -> set[str]:
    return set().union(*(detector._layer(t).moved() for t in range(detector.iterations)))


def _matches(denoiser: nn.Module, truth: Scenario) -> bool:
    if not isinstance(denoiser, BernoulliGaussian) or not takes_rows(denoiser):
        return False
    if wants_covariance(denoiser):
        pair = denoiser.covariance, channel_covariance(truth)
    elif is_correlated(truth.channel):
        return False
    else:
        pair = denoiser.gains, truth.gains
    # The tolerance admits a module that was cast to single precision.
    return all(
        torch.allclose(ours.cpu().to(torch.complex128), true.to(torch.complex128), rtol=1e-6, atol=0)
        for ours, true in (pair, (denoiser.log_odds.sigmoid(), truth.activity))
    )


@torch.no_grad()
def _looks_independent(codebook: Codebook) -> bool:
    """With independent entries the eigenvalues of S Sᴴ have mean and variance N/L. Random probes measure that."""
    if isinstance(codebook, GaussianCodebook | QPSKCodebook | Ensemble):
        return True
    if isinstance(codebook, FourierCodebook):
        return False
    probes = normal(generator(0, "probe"), (codebook.length, _PROBES), codebook.real)
    probes = probes.to(codebook.device, codebook.dtype)
    load = codebook.size / codebook.length
    variance = power(codebook(codebook.adjoint(probes)) / codebook.energy - load * probes).mean()
    return bool(abs(variance / load - 1) < 0.15 + 4 / min(codebook.length, codebook.size))
