"""What a scenario's true channel is like. With delays, these describe the sum over all paths."""

from torch import Tensor

from torchura._core.blocks import block_diagonal
from torchura.system.channels.correlation import scale_blocks
from torchura.system.scenario import Scenario


def mean_gains(scenario: Scenario) -> Tensor:
    """The true mean power of an active codeword of a `scenario` at each radio unit, [U, B].

    It is what a fair Bernoulli-Gaussian baseline assumes: `scenario.replace(gains=mean_gains(scenario))`.
    For a `Channel` of your own it is measured on samples, unless the channel states it.

    Example:
        >>> ura.mean_gains(ura.scenarios.wyner(channel=ura.Fading(count_law=[0.5, 0.5]))).tolist()
        [[1.5, 0.75], [0.75, 1.5]]
    """
    return scenario.channel.mean_gains(scenario)


def channel_covariance(scenario: Scenario) -> Tensor:
    """E[hᴴh] of an active codeword, [U, F, F]: the scenario's gains with the channel's correlation."""
    return block_diagonal(_with_gains(scenario))


def channel_blocks(scenario: Scenario) -> Tensor | None:
    """The same as one block for each radio unit, [U, B, M, M]; or None if radio units are coupled."""
    blocks = _with_gains(scenario)
    return blocks if blocks.shape[-1] == scenario.antennas else None


def is_gaussian(scenario: Scenario) -> bool:
    """Whether active rows are exactly Gaussian, with `channel_covariance` and independent taps."""
    return scenario.on_grid and scenario.channel.is_gaussian(scenario)


def is_correlated(scenario: Scenario) -> bool:
    """Whether the antennas are correlated by design, or in samples by more than a line of sight would make them."""
    return scenario.channel.is_correlated(scenario)


def _with_gains(scenario: Scenario) -> Tensor:
    amplitude = scenario.gains.sqrt().repeat_interleave(scenario.antennas, dim=1)
    return scale_blocks(scenario.channel.antenna_correlation(scenario), amplitude)
