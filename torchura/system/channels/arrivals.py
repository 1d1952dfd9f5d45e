"""The paths by which the users of a slot arrive, from which the simulator builds Y."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.tensors import real_dtype
from torchura.system.channels.delays import phases
from torchura.system.channels.tap_basis import path_taps
from torchura.system.scenario import Scenario

_BLOCK_ENTRIES = 2**20  # of phases at a time, so that many users take little memory


class Arrivals(NamedTuple):
    """The paths of J users.

    Attributes:
        paths: [J, P, F], the coefficient of each path at each antenna.
        shifts: [J, B or 1], how many samples late all of a user's paths are at each radio unit.
    """

    paths: Tensor
    shifts: Tensor

    def taps(self, scenario: Scenario) -> Tensor:
        """[J, D·F], each user's frequency response projected on the taps."""
        assert scenario.delays is not None
        size = max(1, _BLOCK_ENTRIES // (self.shifts.shape[1] * max(scenario.length, scenario.columns)))
        blocks = [
            torch.einsum("jbdp,jpbm->jdbm", path_taps(scenario.delays, scenario, shifts), paths).flatten(1)
            for paths, shifts in zip(self._by_unit().split(size), self.shifts.split(size), strict=True)
        ]
        return torch.cat(blocks)

    def signal(self, codewords: Tensor, path_phases: Tensor) -> Tensor:
        """[L, F], what arrives if the users send `codewords` [L, J], given the phases [P, L] of the paths."""
        late = phases(self.shifts.mT, len(codewords)).to(self.paths.dtype) * codewords.mT
        by_path = torch.einsum("bjl,jpbm->blpm", late, self._by_unit())
        return torch.einsum("blpm,pl->lbm", by_path, path_phases).flatten(1)

    def _by_unit(self) -> Tensor:
        return self.paths.unflatten(2, (self.shifts.shape[1], self.paths.shape[2] // self.shifts.shape[1]))


def with_frequency_offset(scenario: Scenario, signal: Tensor) -> Tensor:
    """Subcarriers [..., L, F] after a carrier offset, which turns the phase steadily through the symbol."""
    delays = scenario.delays
    if delays is None or not delays.frequency_offset:
        return signal
    # The phase is zero in the middle of the symbol, so that the channel keeps its meaning.
    time = (torch.arange(scenario.length, dtype=real_dtype(signal), device=signal.device) + 0.5) / scenario.length - 0.5
    turn = torch.exp(2j * math.pi * delays.frequency_offset / (delays.subcarrier_spacing or 1) * time)
    return torch.fft.fft(torch.fft.ifft(signal, dim=-2) * turn[:, None], dim=-2)
