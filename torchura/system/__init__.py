"""What is transmitted and received: scenarios, channels, codebooks and slots."""

from torchura.system import scenarios
from torchura.system.channels import Channel, ChannelBank, Fading, mean_gains
from torchura.system.codebook import Codebook
from torchura.system.dense import DenseCodebook, GaussianCodebook, QPSKCodebook, ZadoffChuCodebook
from torchura.system.fourier import FourierCodebook
from torchura.system.geometry import PathLoss
from torchura.system.scenario import Scenario
from torchura.system.slots import Slot, SlotDataset

__all__ = [
    "Channel",
    "ChannelBank",
    "Codebook",
    "DenseCodebook",
    "Fading",
    "FourierCodebook",
    "GaussianCodebook",
    "PathLoss",
    "QPSKCodebook",
    "Scenario",
    "Slot",
    "SlotDataset",
    "ZadoffChuCodebook",
    "mean_gains",
    "scenarios",
]
