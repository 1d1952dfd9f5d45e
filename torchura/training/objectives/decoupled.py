"""Training a denoiser on r = x + noise, with no unfolding and no codebook."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchura._core.errors import TorchuraError, warn
from torchura._core.tensors import antenna_energy, pool_antennas
from torchura.denoisers.contract import checked, noise_for
from torchura.detectors.detector import Detector
from torchura.detectors.estimate import Estimate
from torchura.system.codebooks.tapped import tapped
from torchura.system.simulation.slots import Slot
from torchura.training.objectives.losses import has_channels
from torchura.training.optimization.optimizers import is_trained, trained_beside_denoisers
from torchura.training.options import TrainingOptions

_LEAST_USERS = 32  # at one noise level: the logarithm of an error over fewer users is too noisy a loss


def suited_to(detector: Detector, options: TrainingOptions) -> TrainingOptions:
    """With no denoiser to train, a decoupled run that ends with an end-to-end phase is that phase alone."""
    if options.schedule != "decoupled":
        return options
    if any(map(is_trained, detector.denoisers)):
        left = ["the codebook"] * is_trained(detector.codebook) + trained_beside_denoisers(detector)
        if left and not options.end_to_end_share:
            warn(
                f"the decoupled schedule trains only denoisers, so {left[0]} gets no gradient and will not change; "
                "set end_to_end_share above 0, or use schedule: end_to_end"
            )
        return options
    if options.end_to_end_share:
        return replace(options, schedule="end_to_end")
    raise TorchuraError(
        "the decoupled schedule trains only denoisers, and this detector has none with parameters; "
        "give it one (such as kind: shared), or use schedule: end_to_end"
    )


def denoised_along_state_evolution(detector: Detector, slot: Slot) -> Iterator[tuple[Estimate, Slot]]:
    """Each layer's answer for some slots of a batch, at the noise level that state evolution gives that layer.

    The recursion is run by Monte Carlo, on the batch's own channels and with the denoisers as they are now:

        c ← σ² + ‖η(X + √c W) − X‖² / L,    starting from η = 0, with W white Gaussian noise

    So it holds for any channel and any denoiser, and the levels fall as the denoiser learns. No gradient
    passes from one layer to the next. σ² is measured on the batch, so recorded data serves too.
    """
    if not has_channels(slot):
        raise TorchuraError("the decoupled schedule needs the true channels X; with labels alone use end_to_end")
    scenario, denoisers, slots = detector.scenario, detector.denoisers, len(slot.x)
    users = float(scenario.activity @ scenario.codewords.double())
    share = min(slots, max(math.ceil(slots / len(denoisers)), math.ceil(_LEAST_USERS / users)))

    def level(error: Tensor) -> Tensor:
        """[F], the power that an error [slots, rows, taps·F] adds to each received symbol."""
        by_antenna = antenna_energy(error.detach()).mean(0).view(-1, scenario.total_antennas).sum(0)
        return pool_antennas(by_antenna, scenario.antennas) / scenario.length

    with torch.no_grad():
        noise = slot.y - tapped(scenario, detector.codebook)(slot.x.reshape(slots, -1, scenario.total_antennas))
    noise_var = level(noise) / detector.codebook.energy.detach().mean()
    # The floor keeps a noiseless or empty batch from dividing by zero.
    floor = noise_var + torch.finfo(noise_var.dtype).eps * float(scenario.received_power.max())
    interference = first_interference = level(slot.x)
    for layer, denoiser in enumerate(denoisers):
        chosen = torch.arange(layer * share, (layer + 1) * share, device=slot.x.device) % slots
        truth = Slot(*(part[chosen] for part in slot))
        c = (floor + interference).repeat(share, scenario.taps)
        r = truth.x + c.sqrt()[:, None, :] * torch.randn_like(truth.x)
        mean, llr, _ = checked(denoiser(r, noise_for(denoiser, None, c)), denoiser, r)
        yield Estimate(mean, llr, r, c), truth
        # An untrained denoiser can be worse than answering zero, and the levels would then run away.
        interference = level(mean - truth.x).minimum(first_interference)
