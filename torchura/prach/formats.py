"""The tables of 3GPP TS 38.211, section 6.3.3, and TS 36.211, section 5.7: a PRACH's shape in time and frequency."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

from torchura._core.checks import number, whole
from torchura._core.errors import TorchuraError
from torchura.prach.waveform import PRACHWaveform
from torchura.system.codebooks.preambles import CYCLIC_SHIFTS

BASIC_RATE = 30.72e6  # the tables count time in samples at this rate
# By format: the repetitions, the prefix, and the spacing in Hz. A short format has no spacing of its own, and its
# prefix is that at 15 kHz.
_FORMATS: dict[str, dict[str, tuple[int, int, int | None]]] = {
    "nr": {
        "0": (1, 3168, 1250),
        "1": (2, 21024, 1250),
        "2": (4, 4688, 1250),
        "3": (4, 3168, 5000),
        "A1": (2, 288, None),
        "A2": (4, 576, None),
        "A3": (6, 864, None),
        "B1": (2, 216, None),
        "B2": (4, 360, None),
        "B3": (6, 504, None),
        "B4": (12, 936, None),
        "C0": (1, 1240, None),
        "C2": (4, 2048, None),
    },
    "lte": {"0": (1, 3168, 1250), "1": (1, 21024, 1250), "2": (2, 6240, 1250), "3": (2, 21024, 1250)},
}
# The unused subcarriers k̄ below the preamble, by its length, its spacing and the carrier's spacing.
_GUARDS = {
    "nr": {
        839: {1250: {15_000: 7, 30_000: 1, 60_000: 133}, 5000: {15_000: 12, 30_000: 10, 60_000: 7}},
        139: dict.fromkeys((15_000, 30_000), dict.fromkeys((15_000, 30_000, 60_000), 2))
        | dict.fromkeys((60_000, 120_000), dict.fromkeys((60_000, 120_000), 2)),
        571: {30_000: dict.fromkeys((15_000, 30_000, 60_000), 2)},
        1151: {15_000: dict.fromkeys((15_000, 30_000, 60_000), 1)},
    },
    "lte": {839: {1250: {15_000: 13}}},
}


class Format(NamedTuple):
    """A preamble format on a carrier. The spacings are in Hz, and the prefix is in seconds."""

    length: int
    spacing: float
    carrier_spacing: float
    repetitions: int
    prefix: float
    guard: int

    def cyclic_shift(self, zero_correlation_config: int, restricted: bool) -> int:
        """N_CS."""
        shifts = CYCLIC_SHIFTS.get((self.length, int(self.spacing) if self.length == 839 else None, restricted))
        if shifts is None:
            raise TorchuraError(
                "restricted must be false for a short format; only formats 0 to 3 have a restricted set"
            )
        return shifts[index_in("zero_correlation_config", zero_correlation_config, len(shifts))]

    def waveform(
        self, sample_rate: float, carrier_prbs: int, offset_prbs: int, frequency_index: int, prefix: int | None
    ) -> PRACHWaveform:
        """For samples whose DC is the centre of the carrier."""
        ratio, sample_rate = (
            self.carrier_spacing / self.spacing,
            number("sample_rate", sample_rate, 0, 1e11, strict=True),
        )
        width = math.ceil((self.length + self.guard) / (12 * ratio))  # in resource blocks
        carrier_prbs = whole("carrier_prbs", carrier_prbs, width, 275)
        below = width * index_in("frequency_index", frequency_index, min(carrier_prbs // width, 8))
        below += index_in("offset_prbs", offset_prbs, carrier_prbs - width - below + 1)
        first = round(ratio * (12 * below - 6 * carrier_prbs)) + self.guard
        size, least = sample_rate / self.spacing, 2 * max(-first, first + self.length)
        if abs(size - round(size)) > 1e-3 or round(size) < least:
            raise TorchuraError(
                f"sample_rate must be a multiple of the spacing, {self.spacing:g} Hz, and at least "
                f"{least * self.spacing:.10g} Hz to hold the PRACH at this offset; got {sample_rate:.10g}"
            )
        prefix = round(self.prefix * sample_rate) if prefix is None else prefix
        return PRACHWaveform(self.length, round(size), prefix, first, self.repetitions)


def find_format(standard: str, name: str, length: int | None, spacing: float | None, carrier_spacing: float) -> Format:
    standard = _one_of("standard", str(standard).lower(), _FORMATS)
    name = _one_of(f"format in {standard.upper()}", str(name).upper(), _FORMATS[standard])
    repetitions, prefix, own_spacing = _FORMATS[standard][name]
    lengths = (839,) if own_spacing else (139, 571, 1151)
    length = _one_of(f"length for format {name}", lengths[0] if length is None else length, lengths)
    by_spacing = _GUARDS[standard][length]
    spacings = [own_spacing] if own_spacing else list(by_spacing)
    if spacing is None:
        spacing = carrier_spacing if carrier_spacing in spacings else spacings[0]
    spacing = _one_of(f"spacing in Hz for format {name} at length {length}", spacing, spacings)
    guards = by_spacing[spacing]
    carrier = _one_of(f"carrier_spacing in Hz for an {standard.upper()} PRACH of {spacing} Hz", carrier_spacing, guards)
    seconds = prefix / BASIC_RATE * (1 if own_spacing else 15_000 / spacing)
    return Format(length, spacing, carrier, repetitions, seconds, guards[carrier])


def index_in(name: str, value: Any, count: int) -> int:
    if isinstance(value, bool) or value not in range(count):
        raise TorchuraError(f"{name} must be a whole number from 0 to {count - 1} here, got {value!r}")
    return int(value)


def _one_of(name: str, value: Any, allowed: Collection[Any]) -> Any:
    for each in allowed:
        if each == value:
            return each
    raise TorchuraError(f"{name} must be {'one of ' * (len(allowed) > 1)}{', '.join(map(str, allowed))}; got {value!r}")
