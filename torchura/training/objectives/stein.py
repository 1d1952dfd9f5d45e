"""The error of a denoiser, estimated from the received signal alone.

AMP and VAMP hand their denoiser r = x + Gaussian noise of a known variance c. For each entry of x, Stein's lemma
then gives an unbiased estimate of the squared error that needs no x:

    |η(r) − x|²  ≈  |η(r) − r|² − c + 2c·Re ∂η/∂r

The derivative is the one in the Onsager term. See Stein, "Estimation of the mean of a multivariate normal
distribution", 1981; and for its use in training, Metzler, Mousavi, Heckel and Baraniuk, "Unsupervised learning with
Stein's unbiased risk estimator", 2018.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchura._core.blocks import diagonal_of, from_diagonal
from torchura._core.errors import TorchuraError
from torchura._core.planes import for_each_column
from torchura._core.tensors import power
from torchura.denoisers.calling import denoise
from torchura.denoisers.contract import traits_of
from torchura.denoisers.noise import Noise
from torchura.detectors.detector import Detector
from torchura.detectors.estimate import Estimate, as_slots
from torchura.detectors.layers.base import observe_slots
from torchura.detectors.layers.covariance import (
    covariance_block_of,
    covariance_of_errors,
    follows_errors,
    posterior_covariance,
)
from torchura.detectors.layers.observation import Powers
from torchura.detectors.layers.spectrum import Spectrum
from torchura.detectors.layers.traffic import TrafficModel
from torchura.detectors.vamp import VAMP
from torchura.training.optimization.optimizers import is_trained, trained_beside_denoisers

_LAYERS_OF_A_SLOT = 2  # at which the gradient is taken; it then costs about as much as decoding the slot
_DIRECTION_ROUNDS = 2  # from white noise; a third moves the estimate by hundredths of a decibel


class Risk(NamedTuple):
    """Estimates of ‖X̂ − X‖² and ‖X‖², and the mean noise variance, for each slot and column of X: [slots, D·F]."""

    error: Tensor
    energy: Tensor
    noise: Tensor


def require_trainable_without_labels(detector: Detector, *, own_loss: bool) -> None:
    """Refuse what the estimate says nothing about."""
    if own_loss:
        raise TorchuraError("a loss of your own needs labels, and the data is Y alone; leave it out, or give labels")
    if is_trained(detector.codebook):
        raise TorchuraError(
            "a codebook cannot be trained from Y alone, since the recorded slots have already been sent; make it "
            "with trainable=False, or call detector.codebook.requires_grad_(False)"
        )
    if others := trained_beside_denoisers(detector):
        raise TorchuraError(
            f"without labels only denoisers can be trained, and not {others[0]}; set learn_scalars and learn_filter "
            "to false, freeze such weights with requires_grad_(False), or give labels"
        )


def stein_loss(detector: Detector, y: Tensor, step: int) -> Tensor:
    """The estimated error of a few layers of each slot of y. No gradient passes from one layer to the next.

    Each antenna's error is divided by its noise, so that weak antennas and late layers count as much as others.
    """
    detector = measuring(detector)
    with torch.no_grad():
        history = detector.decode(y, history=True).history
    if not history:
        raise gives_no_noise(detector)
    y, history = y.flatten(0, -3), tuple(map(as_slots, history))
    picks = torch.arange(len(y) * _LAYERS_OF_A_SLOT)
    slots, layers = picks // _LAYERS_OF_A_SLOT, (picks + step * len(picks)) % len(history)
    terms = []
    for layer in layers.unique().tolist():
        risk = _risk(detector, layer, history[layer], y, slots[layers == layer])
        terms.append(risk.error / risk.noise)
    return torch.cat(terms).mean() / y.shape[-2]


@torch.no_grad()
def estimated_error(detector: Detector, y: Tensor, estimate: Estimate) -> tuple[Tensor, Tensor]:
    """‖X̂ − X‖² and ‖X‖² of each slot, estimated from y [slots, L, F] and the detector's answer."""
    y = y.to(estimate.x.device)
    if (decoder := measuring(detector)) is not detector:
        estimate = decoder.decode(y)
    y, estimate = y.flatten(0, -3), as_slots(estimate)
    risk = _risk(decoder, -1, estimate, y, torch.arange(len(y)))
    return risk.error.sum(1, dtype=torch.float64), risk.energy.sum(1, dtype=torch.float64)


def measuring(detector: Detector) -> Detector:
    """The detector, if it measures its effective noise; or else VAMP on the same denoisers.

    EP infers each row's noise from its model. Where that model is wrong, so is the noise, and Stein's estimate
    is off by many decibels.
    """
    if not getattr(detector, "noise_for_each_row", False):
        return detector
    return VAMP(detector.scenario, detector.codebook, denoiser=detector.denoisers)


def _risk(detector: Detector, layer: int, estimate: Estimate, y: Tensor, slots: Tensor) -> Risk:
    if estimate.r is None or estimate.effective_noise is None or not detector.denoisers:
        raise gives_no_noise(detector)
    denoiser = getattr(detector, "_applied_denoiser", detector.denoisers.__getitem__)(layer)
    codebook, taps = detector.codebook, detector.scenario.taps
    r, c = estimate.r[slots], estimate.effective_noise[slots].tile(taps)
    log_odds = _prior_from_traffic(detector, denoiser, r, c, estimate.llr[slots])
    if codebook.energy.ndim:  # a stronger codeword has less noise, though not every denoiser can be told so
        of_rows = c[:, None] * (codebook.energy.mean() / codebook.energy).to(c.dtype)
        told = of_rows if traits_of(denoiser).some_rows else c[:, None].expand_as(of_rows)
        mean, _, slope = denoise(denoiser, r, Noise(told, "row"), log_odds=log_odds)
        noise, passed = of_rows.sum(1), (of_rows * slope.real).sum(1)
    elif (block := covariance_block_of(denoiser, detector.scenario)) and follows_errors(denoiser):
        covariance = _noise_covariance(detector, denoiser, y[slots], r, estimate.effective_noise[slots], block)
        mean, _, jacobian = denoise(denoiser, r, covariance, block=block, log_odds=log_odds)
        noise, passed = covariance.variance * r.shape[1], diagonal_of(covariance.values @ jacobian)
    else:
        mean, _, slope = denoise(denoiser, r, Noise(c, "antenna"), log_odds=log_odds)
        noise, passed = c * r.shape[1], c * slope.real
    excess = _noise_excess(detector)
    alive = y[slots].ne(0).any(1).tile(taps)
    error = power(mean - r).sum(1) + excess * (2 * passed - noise)
    return Risk(error * alive, (power(r).sum(1) - excess * noise) * alive, noise / r.shape[1])


@torch.no_grad()
def _prior_from_traffic(detector: Detector, denoiser: nn.Module, r: Tensor, c: Tensor, llr: Tensor) -> Tensor | None:
    """The log odds that a traffic model gave the rows. They show in how the `llr` differs from the denoiser's own."""
    model = next((each for each in detector.modules() if isinstance(each, TrafficModel)), None)
    if model is None:
        return None
    return model.log_odds.to(llr.dtype) + llr - denoise(denoiser, r, Noise(c, "antenna"))[1]


@torch.no_grad()
def _noise_covariance(detector: Detector, denoiser: nn.Module, y: Tensor, r: Tensor, c: Tensor, block: int) -> Noise:
    """That of the noise in r. An estimate holds only its variance c, so the directions are found again."""
    scenario, taps = detector.scenario, detector.scenario.taps
    observation = observe_slots(y, detector.codebook, scenario, Powers.of(scenario))
    level = observation.floor + observation.pooled(for_each_column(c))
    covariance = from_diagonal(c, block).to(r.dtype)
    for _ in range(_DIRECTION_ROUNDS):
        jacobian = denoise(denoiser, r, Noise(covariance, "blocks").for_taps(taps), block=block)[2]
        errors = posterior_covariance(covariance, jacobian.unflatten(1, (taps, -1)).sum(1))
        covariance = covariance_of_errors(observation, errors, level)
    return Noise(covariance, "blocks").for_taps(taps)


def gives_no_noise(detector: Detector) -> TorchuraError:
    return TorchuraError(
        "without labels, the error is estimated from each layer's denoiser, r and effective_noise, and "
        f"{type(detector).__name__} does not give them; use AMP, VAMP or EP, or give labels"
    )


def _noise_excess(detector: Detector) -> Tensor | float:
    """The true variance of the noise in r over the stated one.

    AMP takes the codewords of a random codebook to have unit energy, which they have only on average. Half a percent
    is nothing to a denoiser, but the estimate is a small difference of large terms, and moves by half a decibel.
    """
    codebook = detector.codebook
    if not codebook.is_stored or any(isinstance(each, Spectrum) for each in detector.modules()):
        return 1.0
    return (codebook.energies() / codebook.energy).mean()
