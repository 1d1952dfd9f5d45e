"""When the state evolution of AMP or VAMP holds for a stack of layers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import torch
from torch import nn

from torchura.detectors.evolution import StateEvolution
from torchura.detectors.layers.scalars import Layer
from torchura.detectors.layers.spectrum import Spectrum
from torchura.system.channels.moments import is_correlated
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario


class LayerFacts(NamedTuple):
    """What the theory asks of one layer."""

    scalars: Layer
    denoiser: nn.Module
    damping: float
    onsager_block: int | None
    traffic: nn.Module | None


def state_evolution_of(
    layers: Sequence[LayerFacts], codebook: Codebook, truth: Scenario, algorithm: Literal["amp", "vamp"]
) -> StateEvolution | str:
    """The state evolution of `algorithm`, or why the layers' settings or the codebook void it."""
    if moved := set().union(*(each.scalars.moved() for each in layers)) - {"noise_scale"}:
        return f"the detector has learned its {', '.join(sorted(moved))}"
    if any(each.damping for each in layers):
        return "the iterations are damped"
    if any(True for _ in codebook.parameters()):
        return "the codebook is trained"
    if truth.delays is not None and (truth.delays.frequency_offset or truth.delays.frequency_spread):
        return "the users have a frequency offset, which it does not model"
    if is_correlated(truth):
        if algorithm == "vamp":
            return "the theory of VAMP here is for uncorrelated antennas"
        if not all(each.onsager_block for each in layers):
            return "the antennas are correlated, and the Onsager term is diagonal (see full_onsager)"
    if codebook.energy.ndim:
        return "the codewords differ widely in energy"
    if not (algorithm == "vamp" and codebook.is_randomly_rotated) and not codebook.has_independent_entries():
        return "the codebook's entries are not independent with zero mean"
    with torch.no_grad():
        scales = [float(each.scalars.scale("noise_scale")) for each in layers]
    is_scaled = any(scale != 1 for scale in scales)
    traffic = [each.traffic for each in layers] if any(each.traffic is not None for each in layers) else None
    return StateEvolution(algorithm, [each.denoiser for each in layers], scales if is_scaled else None, traffic=traffic)


def with_spectrum(
    evolution: StateEvolution, spectrum: Spectrum, operator: Codebook, assumed: Scenario
) -> StateEvolution:
    """VAMP's state evolution also depends on the eigenvalues, and on the noise that is `assumed`."""
    basis = spectrum(operator, torch.float64)
    values = None if basis.vectors is None else basis.values[:, 0].detach().cpu()
    return replace(evolution, spectrum=values, assumed_noise_var=float(assumed.noise_var))
