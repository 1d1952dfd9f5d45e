"""The PRACH of LTE and 5G NR, from IQ samples to preambles."""

from torchura.prach.cell import PRACHCell, Preamble
from torchura.prach.waveform import PRACHWaveform

__all__ = ["PRACHCell", "PRACHWaveform", "Preamble"]
