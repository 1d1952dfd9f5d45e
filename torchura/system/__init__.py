"""What is transmitted and received: scenarios, channels, codebooks and slots."""

from torchura.system import scenarios
from torchura.system.channels.bank import ChannelBank
from torchura.system.channels.channel import Channel
from torchura.system.channels.correlation import local_scattering
from torchura.system.channels.delays import Delays
from torchura.system.channels.fading import Fading
from torchura.system.channels.moments import mean_gains
from torchura.system.channels.rays import Rays
from torchura.system.codebooks.codebook import Codebook
from torchura.system.codebooks.dense import DenseCodebook, GaussianCodebook, QPSKCodebook, ZadoffChuCodebook
from torchura.system.codebooks.fourier import FourierCodebook
from torchura.system.codebooks.preambles import PRACHCodebook
from torchura.system.codebooks.tapped import frequency_response
from torchura.system.geometry import PathLoss
from torchura.system.scenario import Scenario
from torchura.system.simulation.slots import Slot, SlotDataset
from torchura.system.traffic import Groups, Markov, Traffic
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
    "Groups",
    "Markov",
    "PRACHCodebook",
    "PathLoss",
    "QPSKCodebook",
    "Rays",
    "Scenario",
    "Slot",
    "SlotDataset",
    "Traffic",
    "Users",
    "ZadoffChuCodebook",
    "frequency_response",
    "local_scattering",
    "mean_gains",
    "scenarios",
]
