"""What all detectors share: a scenario, a codebook, and the checks on a received signal."""

import math

import torch
from torch import Tensor

from torchura._core.checks import Array, as_tensor, require_finite
from torchura._core.errors import TorchuraError
from torchura._core.memory import keep_heap_warm, require_memory
from torchura._core.tensors import RealStateModule, antenna_energy, pool_antennas, readable, real_dtype
from torchura.system.codebook import Codebook, require_fit
from torchura.system.scenario import Scenario

_BATCH_BYTES = 2**28
_LARGEST_BATCH = 32


class Detector(RealStateModule):
    """A module from received slots y [..., L, F] to an `Estimate`, computed at the precision of y.

    Attributes:
        scenario: The network that the detector assumes.
        codebook: The codebook, a submodule.
    """

    def __init__(self, scenario: Scenario, codebook: Codebook) -> None:
        super().__init__()
        require_fit(scenario, codebook)
        self.codebook = codebook
        self._assume(scenario)

    def _assume(self, scenario: Scenario) -> None:
        self.scenario = scenario.detach()
        # Plain numbers, so that forward reads no tensor of the scenario and can be traced.
        self._signal_level = float((self.scenario.received_power - self.scenario.noise_var).max())
        self._noise_var = float(self.scenario.noise_var)

    def _slot_bytes(self) -> int:
        """Roughly the memory that decoding one slot takes, without gradients."""
        return working_bytes(self.scenario, self.codebook)

    def _received(self, y: Array) -> Tensor:
        y = as_tensor("y", y)
        scenario = self.scenario
        shape = (scenario.length, scenario.total_antennas)
        if y.shape[-2:] != shape:
            hint = "; its last two axes look swapped" if y.shape[-2:] == shape[::-1] else ""
            raise TorchuraError(
                f"y must have shape [..., length, antennas] = [..., {shape[0]}, {shape[1]}], got {list(y.shape)}{hint}"
            )
        if y.is_complex() and scenario.real:
            raise TorchuraError("y is complex, but the scenario is real")
        if not y.is_complex() and not scenario.real:
            raise TorchuraError(
                f"y is real ({y.dtype}), but the scenario is complex; if no imaginary part was lost on the way, "
                "make y complex or set real=True"
            )
        y = y.to(torch.promote_types(y.dtype, torch.float32))
        level = self._signal_level + self._noise_var
        if real_dtype(y) == torch.float32 and not 1e-28 < level < 1e28:
            raise TorchuraError(f"powers near {level:.0e} are beyond single precision; rescale, or use double")
        if readable(y):
            slots = math.prod(y.shape[:-2])
            if not slots:
                raise TorchuraError(f"y holds no slot: its shape is {list(y.shape)}")
            require_memory(slots * self._slot_bytes(), f"decoding {slots:,} slots at once", "use smaller batches")
            keep_heap_warm()
            require_finite("y", y)
            require_finite("the power of y", antenna_energy(y))
        return y

    def _unit_power(self, z: Tensor) -> Tensor:
        """The mean of |z|² over the symbols and each radio unit's antennas, [..., F]."""
        return pool_antennas(antenna_energy(z), self.scenario.antennas) / z.shape[-2]


def working_bytes(scenario: Scenario, codebook: Codebook, width: int = 0) -> int:
    """A dozen complex arrays like X and Y, and a few real ones of `width` columns for the denoiser."""
    entries = 24 * (codebook.size + codebook.length) * scenario.total_antennas + 5 * codebook.size * width
    return entries * codebook.energy.element_size()


def fitting_batch_size(slot_bytes: int) -> int:
    """It depends on the problem alone, so that every process and machine forms the same batches."""
    return max(1, min(_LARGEST_BATCH, _BATCH_BYTES // slot_bytes))
