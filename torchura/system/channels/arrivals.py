"""The paths by which the users of a slot arrive, from which the simulator builds Y."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchura.system.channels.delays import Delays, carrier_turns, phases
from torchura.system.channels.tap_basis import path_taps
from torchura.system.scenario import Scenario

_BLOCK_ENTRIES = 2**20  # of phases at a time, so that many users take little memory


class Arrivals(NamedTuple):
    """The paths of J users.

    Attributes:
        paths: [J, P, F], the coefficient of each path at each antenna.
        shifts: [J, B or 1], how many samples late all of a user's paths are at each radio unit.
        carrier_errors: [J], in subcarriers.
    """

    paths: Tensor
    shifts: Tensor
    carrier_errors: Tensor

    def taps(self, scenario: Scenario) -> Tensor:
        """[J, D·F], each user's frequency response projected on the taps."""
        assert scenario.delays is not None
        size = max(1, _BLOCK_ENTRIES // (self.shifts.shape[1] * max(scenario.length, scenario.columns)))
        blocks = [
            torch.einsum("jbdp,jpbm->jdbm", path_taps(scenario.delays, scenario, shifts), paths).flatten(1)
            for paths, shifts in zip(self._by_unit().split(size), self.shifts.split(size), strict=True)
        ]
        return torch.cat(blocks)

    def signal(self, delays: Delays, codewords: Tensor, path_phases: Tensor) -> Tensor:
        """[L, F], what arrives if the users send `codewords` [L, J], given the phases [P, L] of the paths."""
        late = phases(self.shifts.mT, len(codewords)).to(self.paths.dtype) * codewords.mT
        if delays.frequency_spread and len(self.paths):
            by_user = torch.einsum("jpbm,pl,bjl->jlbm", self._by_unit(), path_phases, late).flatten(2)
            return _turned(by_user, self.carrier_errors).sum(0)
        by_path = torch.einsum("bjl,jpbm->blpm", late, self._by_unit())
        total = torch.einsum("blpm,pl->lbm", by_path, path_phases).flatten(1)
        return (
            _turned(total[None], self.carrier_errors[:1])[0] if delays.frequency_offset and len(self.paths) else total
        )

    def _by_unit(self) -> Tensor:
        return self.paths.unflatten(2, (self.shifts.shape[1], self.paths.shape[2] // self.shifts.shape[1]))


def _turned(signals: Tensor, errors: Tensor) -> Tensor:
    """Subcarriers [J, L, F] after the carrier errors [J]."""
    turns = carrier_turns(errors, signals.shape[1]).to(signals.dtype)
    return torch.fft.fft(torch.fft.ifft(signals, dim=1) * turns[..., None], dim=1)
