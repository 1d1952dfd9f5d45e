"""What is transmitted and received: scenarios, channels, codebooks and slots."""

from torchura.system import scenarios
from torchura.system.bank import ChannelBank
from torchura.system.channel import Channel
from torchura.system.codebook import Codebook
from torchura.system.correlation import local_scattering
from torchura.system.delays import Delays
from torchura.system.dense import DenseCodebook, GaussianCodebook, QPSKCodebook, ZadoffChuCodebook
from torchura.system.fading import Fading
from torchura.system.fourier import FourierCodebook
from torchura.system.geometry import PathLoss
from torchura.system.moments import mean_gains
from torchura.system.prach import PRACHCodebook
from torchura.system.scenario import Scenario
from torchura.system.slots import Slot, SlotDataset
from torchura.system.taps import frequency_response
from torchura.system.users import Users

__all__ = [
    "Channel",
    "ChannelBank",
    "Codebook",
    "Delays",
    "DenseCodebook",
    "Fading",
    "FourierCodebook",
    "GaussianCodebook",
    "PRACHCodebook",
    "PathLoss",
    "QPSKCodebook",
    "Scenario",
    "Slot",
    "SlotDataset",
    "Users",
    "ZadoffChuCodebook",
    "frequency_response",
    "local_scattering",
    "mean_gains",
    "scenarios",
]
