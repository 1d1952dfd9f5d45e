"""The former home of these names, until their importers have moved."""
# ruff: noqa: F401

from typing import Any

from torchura.system.bank import ChannelBank
from torchura.system.channel import Channel
from torchura.system.correlation import matrix_root, require_antenna_matrices, require_covariance
from torchura.system.fading import Fading
from torchura.system.moments import channel_blocks, channel_covariance, mean_gains
from torchura.system.scenario import Scenario

_ANY = Scenario([[1]], 0.5, 1, 1, 1, 1)


def is_gaussian(channel: Any) -> bool:
    return channel.is_gaussian(_ANY)


def is_correlated(channel: Any) -> bool:
    return isinstance(channel, Fading | ChannelBank) and channel.is_correlated(_ANY)
