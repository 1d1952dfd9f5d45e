"""Estimates of one row of X at a time, from its noisy observation."""

from torchura.denoisers.bernoulli_gaussian import BernoulliGaussian
from torchura.denoisers.contract import Denoised, Denoiser, Traits
from torchura.denoisers.matched import MatchedDenoiser
from torchura.denoisers.mixture import GaussianMixture
from torchura.denoisers.neural import NeuralDenoiser
from torchura.denoisers.onsager import with_jacobian
from torchura.denoisers.shared import SharedDenoiser

__all__ = [
    "BernoulliGaussian",
    "Denoised",
    "Denoiser",
    "GaussianMixture",
    "MatchedDenoiser",
    "NeuralDenoiser",
    "SharedDenoiser",
    "Traits",
    "with_jacobian",
]
