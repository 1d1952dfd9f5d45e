"""Estimates of one row of X at a time, from its noisy observation."""

from torchura.denoisers.bernoulli_gaussian import BernoulliGaussian
from torchura.denoisers.calling import with_jacobian
from torchura.denoisers.contract import Denoised, Denoiser, Traits
from torchura.denoisers.directional.denoiser import CovarianceMixture
from torchura.denoisers.learned.neural import NeuralDenoiser
from torchura.denoisers.learned.shared import SharedDenoiser
from torchura.denoisers.matched.denoiser import MatchedDenoiser
from torchura.denoisers.mixture import GaussianMixture

__all__ = [
    "BernoulliGaussian",
    "CovarianceMixture",
    "Denoised",
    "Denoiser",
    "GaussianMixture",
    "MatchedDenoiser",
    "NeuralDenoiser",
    "SharedDenoiser",
    "Traits",
    "with_jacobian",
]
