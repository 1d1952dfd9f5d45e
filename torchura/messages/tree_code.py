"""The outer code, which ties the codewords of one message together."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchura._core.checks import Array, array, as_tensor, require, whole
from torchura._core.errors import TorchuraError
from torchura._core.random import generator
from torchura.system.scenario import Scenario

_MOST_SECTION_BITS = 30  # no codebook holds more codewords


class TreeCode:
    """Cuts a message of B bits into T sections, each of which picks one of 2^J codewords in a slot of its own.

    The index of section t is J − p_t bits of the message, most significant first, and then p_t random parity
    checks on the message bits of all earlier sections. So B = T·J − Σ p_t. The code is that of Amalladinne,
    Chamberland and Narayanan, "A Coded Compressed Sensing Scheme for Unsourced Multiple Access", 2020.

    Args:
        section_bits: J.
        parity: The profile p_t, one number from 0 to J for each section. The first is 0.
        seed: Of the parity checks.

    Attributes:
        bits: B.
        sections: T.

    Example:
        >>> code = ura.TreeCode(section_bits=4, parity=[0, 2, 4])
        >>> code.bits, code.encode([1, 0, 0, 1, 1, 1]).tolist()
        (6, [9, 13, 3])
    """

    def __init__(self, section_bits: int, parity: Sequence[int], seed: int = 0) -> None:
        self.section_bits = size = whole("section_bits", section_bits, maximum=_MOST_SECTION_BITS)
        self.seed = whole("seed", seed, 0)
        profile = array("parity", parity)
        if profile.ndim != 1 or not len(profile):
            raise TorchuraError(f"parity must list the parity bits of each section, such as [0, 3, 4], got {parity}")
        valid = (profile >= 0) & (profile <= size) & (profile % 1 == 0)
        require("parity", profile, valid, f"be whole numbers from 0 to section_bits = {size}")
        if profile[0]:
            raise TorchuraError("parity must start with 0, since the first section has no earlier bits to check")
        self.parity: list[int] = profile.long().tolist()
        self._free = [size - checks for checks in self.parity]
        self.sections, self.bits = len(self.parity), sum(self._free)

        # The code is linear: a message's indices are the XOR of the rows [B, T] of its set bits.
        self._section = torch.repeat_interleave(torch.tensor(self._free))
        self._weight = torch.cat([2 ** torch.arange(size - 1, checks - 1, -1) for checks in self.parity])
        draws = generator(self.seed, "codebook", 0).integers(
            2 ** profile.long().numpy(), size=(self.bits, len(profile))
        )
        self._rows = torch.from_numpy(draws) * (self._section[:, None] < torch.arange(self.sections))
        self._rows[torch.arange(self.bits), self._section] = self._weight

    def __repr__(self) -> str:
        return f"TreeCode(section_bits={self.section_bits}, parity={self.parity}, seed={self.seed})"

    def encode(self, bits: Array) -> Tensor:
        """From `bits` [..., B], bools or 0 and 1, to each section's codeword [..., T], counted within a location."""
        bits = as_tensor("bits", bits)
        if bits.shape[-1:] != (self.bits,):
            raise TorchuraError(f"bits must have shape [..., {self.bits}], got {list(bits.shape)}")
        require("bits", bits, (bits == 0) | (bits == 1), "be bools, or 0 and 1")
        index = bits.new_zeros(*bits.shape[:-1], self.sections, dtype=torch.long)
        for bit, row in zip(bits.bool().unbind(-1), self._rows.to(bits.device), strict=True):
            index ^= bit[..., None] * row
        return index

    def _bits_of(self, index: Tensor) -> Tensor:
        """The inverse of `encode`."""
        return (index[..., self._section] & self._weight).bool()

    def _branches(self, section: int) -> Tensor:
        """[2^(J − p), T], what each value of this section's message bits adds to the indices, by XOR."""
        table = torch.zeros(1, self.sections, dtype=torch.long)
        for row in self._rows[self._section == section]:
            table = torch.cat([table, table ^ row])
        return table

    def _wrong_paths(self, activity: float) -> list[float]:
        """After each section, the mean number of wrong paths for each true one, if the detector makes no error."""
        wrong = [0.0]
        for free in self._free[1:]:
            wrong.append((wrong[-1] * 2**free + 2**free - 1) * activity)
        return wrong


def require_code(scenario: Scenario, code: TreeCode) -> None:
    if not isinstance(code, TreeCode):
        raise TorchuraError(f"code must be a TreeCode, got {type(code).__name__}")
    if (scenario.codewords != 2**code.section_bits).any():
        raise TorchuraError(
            f"sections of {code.section_bits} bits need {2**code.section_bits:,} codewords at each location, but the "
            f"scenario has {scenario.codewords.unique().tolist()}; change its codewords, or section_bits"
        )


def users_at(activity: Tensor, code: TreeCode) -> Tensor:
    """The K users who make a codeword active with the chance λ = 1 − (1 − 2^−J)^K."""
    return torch.log1p(-activity) / torch.log1p(activity.new_tensor(-(2.0**-code.section_bits)))
