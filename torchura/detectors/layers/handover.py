"""Going on from another kind of layer.

Every layer ends in a denoiser, so it leaves r, its noise c and the mean x. The next kind also needs the slope
p = ∂η/∂r there, and takes that from its own denoiser.
"""

from torch import Tensor

from torchura._core.errors import TorchuraError
from torchura._core.planes import diagonal, over_taps
from torchura.detectors.layers.denoising import Denoising
from torchura.detectors.layers.observation import Observation
from torchura.detectors.layers.state import Iterate


def summed_slope(observation: Observation, denoise: Denoising, last: Iterate) -> Tensor | None:
    """Σ_rows p for each antenna, [..., F, 1, 1]. None if the `last` iterate is only a guess of X."""
    c = noise_by_row(observation, last)
    if last.r is None or c is None:
        return None
    if last.noise is not None:
        return diagonal(denoise(observation, last.r, last.noise, None)[2])
    slope = denoise.for_rows(observation).each_row(observation, last.r, c, None)[2]
    of_antennas = slope.sum(-1, keepdim=True).expand(*c.shape[:-3], observation.scenario.antennas, 1, 1)
    return of_antennas.flatten(-4, -3).unflatten(-3, (observation.s.taps, -1)).sum(-4)


def noise_by_row(observation: Observation, last: Iterate) -> Tensor | None:
    """The noise of r for each row and radio unit, [..., D·B, 1, 1, N]. None if the `last` iterate has none."""
    s, antennas = observation.s, observation.y.shape[-3]
    if last.row_noise is not None:
        c = last.row_noise
    elif last.noise is None:
        return None
    elif last.noise.shape[-3] != antennas:
        raise TorchuraError(f"the state's effective_noise must have {antennas} antennas, got {last.noise.shape[-3]}")
    else:
        c = over_taps(last.noise if s.energy is None else last.noise / s.energy, s.taps)
    by_unit = c.unflatten(-3, (s.taps * observation.scenario.radio_units, -1))
    least = by_unit.amin(-3, keepdim=True)  # a dead antenna's is huge
    return least.expand(*least.shape[:-1], last.x.shape[-1])
