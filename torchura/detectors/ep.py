"""Expectation propagation, for short codes and users of very unequal strength."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchura._core.memory import require_memory
from torchura._core.tensors import has_values, is_constant
from torchura.denoisers.on_planes import runs_on_planes
from torchura.detectors.iterative.guarded import GuardedLayers, planes_like
from torchura.detectors.iterative.problem import planes_to_rows
from torchura.detectors.layers.base import Setting
from torchura.detectors.layers.denoising import Denoising
from torchura.detectors.layers.ep import (
    WORKING_ARRAYS,
    Columns,
    EPLayer,
    EPMemory,
    first_memory,
    prior_variance,
    require_room,
    row_noise_bytes,
)
from torchura.detectors.layers.observation import Observation
from torchura.detectors.layers.state import LayerState
from torchura.detectors.safeguards.ep_shortcuts import SettledColumns
from torchura.detectors.safeguards.screening import SparseOperator
from torchura.system.scenario import Scenario

# With so many users for each symbol, and so many antennas for each user, a damping of one half oscillates.
_CROWDED, _MANY_ANTENNAS = 1.75, 0.5
_SINGLE_PRECISION_RANGE = 1e8  # of the strongest gain over σ²
_LEAST_SINGLE_WORK = 2**18  # L²·N; a smaller problem gains nothing from single precision
_FACTOR_PAYS = 1.25  # antennas for each symbol, from which the factor saves more than the way back costs


class EPState(NamedTuple):
    """Each row's Gaussian site: its mean m [slots, N, F], its variance v [slots, N, B], and the last c, like v."""

    m: Tensor
    v: Tensor
    c: Tensor


class EP(GuardedLayers):
    """Expectation propagation, from y [..., L, F] to an `Estimate`: a stack of `EPLayer`s, with safeguards around them.

    Unlike AMP, it gives every row a noise variance of its own, which `Estimate.effective_noise` [..., N, F] holds.
    That is what decodes short codes, strong users beside weak ones, and more users than symbols, on any codebook.
    The method is from Minka, "Expectation propagation for approximate Bayesian inference" (2001).

    An iteration takes about 16·B·L²·N operations for a slot, and memory for a few L×N arrays, so it is for L up to
    a few hundred. Σ is in double precision if y is, if gains lie more than 80 dB above σ², or for gradients.

    The arguments are those of `IterativeDetector`, with 20 `iterations` by default. The default `damping` is
    0.5, and less while a slot converges fast; with many antennas and far more users than symbols it is 0.75.
    On easy problems `damping=0` needs the fewest iterations. `shortcuts=False` keeps Σ in double precision, with
    every row in it. `full_onsager` and `shrink_covariance` have no effect.

    Example:
        >>> scenario = ura.scenarios.wyner(length=32, codewords=32, antennas=4)
        >>> codebook = ura.GaussianCodebook(scenario, seed=0)
        >>> y, x, active = ura.SlotDataset(scenario, codebook, size=1, seed=1)[0]
        >>> ura.EP(scenario, codebook)(y).active(scenario).equal(active)
        True
    """

    default_iterations = 20
    dampings = (0.5, 0.8)
    noise_for_each_row = True
    _layer_kind = EPLayer
    _has_narrow_range = False
    prior_variance: Tensor

    def prepare(self) -> None:
        """Refuse what cannot fit, before any of it is allocated."""
        require_room(self.scenario, self.operator(), self.iterations, self.slot_bytes())
        self.register_buffer("prior_variance", prior_variance(self.scenario), persistent=False)
        self._derive()

    def state_evolution(self, truth: Scenario) -> str:
        """None."""
        return "no recursion follows the iterations of EP, though on long random codes it ends near AMP's fixed point"

    def untrained(self, scenario: Scenario | None = None) -> "EP":
        """EP of the same depth with the Bayes denoiser, on the codebook as it is now."""
        return EP(**self.classical_options(scenario))

    def remedy(self) -> str:
        """What EP relies on."""
        return "The likely cause is gains far from the true ones; check them, or find them with estimate_statistics."

    def slot_bytes(self) -> int:
        """A denoiser's intermediates have an axis more when each row has its own noise."""
        return super().slot_bytes() + row_noise_bytes(self.scenario, self.codebook, self._denoiser_of(0))

    def _suited_dampings(self) -> tuple[float, ...]:
        scenario = self.scenario
        users = float(scenario.activity @ scenario.codewords.double())
        crowded = users >= _CROWDED * scenario.length and scenario.antennas >= _MANY_ANTENNAS * users
        return (0.75, 0.9) if crowded else self.dampings

    def _completed(self, observation: Observation, *, inference: bool) -> Observation:
        s, y = observation.s, observation.y
        if not inference and has_values(y):
            systems = len(y) * self.scenario.radio_units * (1 if self.checkpoint else self.iterations)
            size = systems * WORKING_ARRAYS * 16 * s.codebook.length * s.size
            require_memory(
                size, "the gradient of EP", "use torch.no_grad(), a smaller batch, or checkpoint=True", y.device
            )
        # Σ has the condition number of the gains' range, and c is a small difference of large terms.
        is_large = s.codebook.length**2 * s.size >= _LEAST_SINGLE_WORK
        may_round = self.shortcuts and self._has_narrow_range and is_large and inference and is_constant(y)
        precision = s.precision if may_round or y.device.type == "mps" else torch.float64
        kind = SettledColumns if precision == torch.float32 and isinstance(s, SparseOperator) else Columns
        return observation._replace(columns=kind(s, precision))

    def _derive(self) -> None:
        super()._derive()
        strongest = float(self.scenario.gains.max()) * float(self.codebook.energy.max())
        self._has_narrow_range = strongest < _SINGLE_PRECISION_RANGE * self.assumed_noise_var

    def _takes_antenna_factor(self) -> bool:
        by_power = all(runs_on_planes(each) and each._pools_antennas for each in self._distinct_denoisers())
        return by_power and self.scenario.antennas >= _FACTOR_PAYS * self.scenario.length

    def _setting(self, t: int, denoise: Denoising, damping: float) -> Setting:
        return Setting(denoise, damping, prior_variance=self.prior_variance, relax_damping=self.damping is None)

    def _lent(self, t: int) -> dict[str, Any]:
        return super()._lent(t) | {"prior_variance": self.prior_variance, "relax_damping": self.damping is None}

    def _level(self, state: LayerState, observation: Observation) -> Tensor | None:
        if state._iterate is None or (c := state._iterate.row_noise) is None:
            return None
        level = c.detach().log().unflatten(1, (observation.s.taps, -1)).mean((1, -1), keepdim=True)[:, 0].exp()
        return level.repeat_interleave(observation.y.shape[1] // level.shape[1], dim=1)

    def _first_memory(self, observation: Observation) -> EPMemory:
        return first_memory(observation, self.prior_variance)

    def _public_state(self, memory: EPMemory, taps: int) -> EPState:
        m, v, c = (planes_to_rows(each, taps) for each in (memory.m, memory.v.squeeze(2), memory.c.squeeze(2)))
        return EPState(m, v, c)

    def _memory_of(self, state: EPState, observation: Observation) -> EPMemory:
        m, v, c = state
        y, taps = observation.y, observation.s.taps
        v, c = (planes_like(each, observation.floor, taps).unsqueeze(2) for each in (v, c))
        return EPMemory(planes_like(m, y, taps), v, c, torch.ones_like(v))
