"""The energy of the codewords, which the recursions take to be 1."""

import torch
from torch import Tensor

from torchura._core.tensors import row_energy
from torchura.system.codebooks.codebook import Codebook
from torchura.system.codebooks.ensemble import Ensemble
from torchura.system.scenario import Scenario

_MEASURED_ENTRIES = 2**22  # of a larger codebook, the first codewords stand for all
_EQUAL = 1e-3  # energies this close to their nominal value change no figure


def at_unit_energy(scenario: Scenario, codebook: Codebook) -> Scenario:
    """The same problem with the codewords scaled to unit energy."""
    return scenario.replace(noise_var=scenario.noise_var / float(codebook.energy.mean()))


@torch.no_grad()
def relative_energies(codebook: Codebook) -> Tensor | None:
    """[N], each codeword's energy over the one that detectors take it to have. None if those are the same."""
    if isinstance(codebook, Ensemble):
        return None
    count = min(codebook.size, max(1, _MEASURED_ENTRIES // codebook.length))
    measured = row_energy(codebook.columns(torch.arange(count, device=codebook.device)).mT)
    relative = (measured / codebook.energy.flatten()[:count]).cpu().double()
    return None if (relative - 1).abs().max() < _EQUAL else relative[torch.arange(codebook.size) % count]
