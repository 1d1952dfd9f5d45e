"""The downlink rate, measured on decoded slots."""

import torch
from torch import Tensor

from torchura._core.tensors import at_precision, power
from torchura.evaluation.intervals import Ratio
from torchura.evaluation.tally import Tally
from torchura.system.scenario import Scenario
from torchura.theory.downlink import clusters, rate_in_bits


def count_downlink(
    scenario: Scenario, estimate: Tensor, x: Tensor, active: Tensor, declared: Tensor, size: int, dynamic: bool
) -> dict[str, Ratio]:
    """Beamform along the estimate of every declared message, true or not, and tally what the true ones receive."""
    location, static = scenario.row_location, clusters(scenario.gains, size)
    received = torch.zeros(len(x), 4, scenario.locations, dtype=torch.float64)
    radiated = torch.zeros(len(x), dtype=torch.float64)
    for slot, mask in enumerate(declared):
        beams, channels = (at_precision(each[slot, mask].cpu(), torch.float64) for each in (estimate, x))
        where, real_user = location[mask.cpu()], active[slot, mask].cpu()
        strength = power(beams).unflatten(-1, (scenario.radio_units, scenario.antennas)).sum(-1)
        beams = beams * (clusters(strength, size) if dynamic else static[where]).repeat_interleave(
            scenario.antennas, -1
        )
        useful = (channels * beams.conj()).sum(-1).to(torch.complex128)
        total = (channels @ (beams.mH @ beams) * channels.conj()).sum(-1).real
        received[slot].index_add_(1, where, torch.stack([real_user.double(), useful.real, useful.imag, total]))
        radiated[slot] = power(beams).sum()
    return {
        "downlink_received": Ratio.of(received[:, 1:].numpy(), received[:, :1].numpy()),
        "downlink_scale": Ratio.of(active.sum(-1).cpu().numpy() / scenario.length, radiated.numpy()),
    }


def measured_rates(scenario: Scenario, tally: Tally) -> Tensor:
    """[U], the use-and-then-forget rate: all but the mean useful gain counts as noise. NaN where nobody was served."""
    real, imag, total = torch.from_numpy(tally["downlink_received"].value)
    signal = real.square() + imag.square()
    noise = scenario.noise_var / torch.as_tensor(tally["downlink_scale"].value)
    return rate_in_bits(scenario, signal, total - signal + noise)
