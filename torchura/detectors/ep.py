"""Expectation propagation, for short codes and users of very unequal strength."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchura._core.errors import warn
from torchura._core.memory import require_memory
from torchura._core.tensors import from_parts, is_constant, row_energy, to_parts
from torchura.denoisers.contract import uncompiled
from torchura.detectors.estimate import Estimate
from torchura.detectors.iterative.base import IterativeDetector
from torchura.detectors.iterative.cavities import cavities
from torchura.detectors.iterative.problem import Problem
from torchura.system.scenario import Scenario

_LARGEST_SLOPE = 0.9  # a site's variance grows without bound as the slope nears 1
# Hard slots oscillate while their variance is near the prior's. Below this share of it, one that still falls by
# more than this factor in a step is converging.
_CONVERGING, _FAST_FALL = 0.1, 2.0
# With so many users for each symbol, and so many antennas for each user, a damping of one half oscillates.
_CROWDED, _MANY_ANTENNAS = 1.75, 0.5
_SINGLE_PRECISION_RANGE = 1e8  # of the strongest gain over σ²
_LEAST_SINGLE_WORK = 2**18  # L²·N; a smaller problem gains nothing from single precision
_FACTOR_PAYS = 1.25  # antennas for each symbol, from which the factor saves more than the way back costs
_WORKING_ARRAYS = 5  # of size L×N, alive at one time
_SLOW_OPERATIONS = 1e13  # minutes of a CPU


class EPState(NamedTuple):
    """Each row's Gaussian site: its mean m [slots, N, F], its variance v [slots, N, B], and the last c, like v."""

    m: Tensor
    v: Tensor
    c: Tensor


class EP(IterativeDetector):
    """Expectation propagation, from y [..., L, F] to an `Estimate`. For each radio unit, from m = 0 and v = λg:

        Σ = S diag(v) Sᴴ + σ²I        q_n = s_nᴴ Σ⁻¹ s_n
        c_n = 1/q_n − v_n             r_n = m_n + s_nᴴ Σ⁻¹ (Y − S m) / q_n
        x_n = η(r_n; c_n)             p_n = the mean of η′ over the radio unit's antennas
        v_n ← c_n p_n / (1 − p_n)     m_n ← (x_n − p_n r_n) / (1 − p_n)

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
    _learns_noise = _denoises_by_power = True
    _has_narrow_range = False
    prior_variance: Tensor

    def prepare(self) -> None:
        """Refuse what cannot fit, before any of it is allocated."""
        scenario, codebook = self.scenario, self.operator()
        what, way_out = f"EP on {codebook.length:,} × {codebook.size:,} codewords", "use AMP or VAMP for long codes"
        require_memory(self.slot_bytes() + self._solver_bytes(), what, way_out, codebook.device)
        operations = 16 * self.iterations * scenario.radio_units * codebook.length**2 * codebook.size
        if operations > _SLOW_OPERATIONS:
            warn(f"{what} takes {operations:.0e} operations for each slot, which is minutes on a CPU; {way_out}")
        prior = (scenario.activity[:, None, None] * scenario.tap_gains)[scenario.row_location].flatten(0, 1)
        self.register_buffer("prior_variance", prior, persistent=False)
        self._derive()

    def start(self, problem: Problem) -> EPState:
        """The mean and the variance of the prior."""
        if torch.is_grad_enabled() and not problem.s.sparse and self.needs_graph(problem.y):
            systems = len(problem.y) * self.scenario.radio_units * (1 if self.checkpoint else self.iterations)
            size = systems * _WORKING_ARRAYS * 16 * problem.s.codebook.length * problem.s.codebook.size
            way_out = "use torch.no_grad(), a smaller batch, or checkpoint=True"
            require_memory(size, "the gradient of EP", way_out, problem.y.device)
        v = self._prior_variance(problem).expand(len(problem.y), -1, -1)
        return EPState(problem.zeros(), v, problem.noise_var.expand_as(v))

    def step(self, t: int, problem: Problem, state: EPState) -> tuple[Estimate, EPState]:
        """The equations above."""
        layer, (m, v, last_c) = self.layer(t), state
        correction, c = cavities(problem, m, v, last_c, self._precision(problem, state))
        r = m + layer.scaled("step", correction)
        told = layer.scaled("noise_scale", c)
        x, llr, p = self._denoise_units(t, problem, r, told)
        site = _site(x, r, c, layer.scaled("onsager_scale", p))

        kept = _kept_share(state, site, self._prior_variance(problem), relaxes=self.damping is None)
        kept = layer.damp(torch.zeros_like(kept), kept, problem.damping)
        damped = EPState(_lerp(site.m, m, kept[..., None]), site.v.lerp(v, kept), site.c)
        return Estimate(x, llr, r, _by_antenna(told, r)), damped

    def noise_level(self, estimate: Estimate, state: EPState) -> Tensor:
        """The geometric mean over the rows of the `estimate`'s effective noise. The `state` is not needed."""
        c = cast(Tensor, estimate.effective_noise).detach()
        return (c[..., :1] if c.stride(-1) == 0 else c).log().mean(-2).exp().expand(-1, c.shape[-1])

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
        entries = (
            self.codebook.size * self.scenario.total_antennas * (self.covariance_block(0) or self.denoiser_width())
        )
        return super().slot_bytes() + 6 * entries * self.codebook.energy.element_size()

    def _suited_dampings(self) -> tuple[float, ...]:
        scenario = self.scenario
        users = float(scenario.activity @ scenario.codewords.double())
        crowded = users >= _CROWDED * scenario.length and scenario.antennas >= _MANY_ANTENNAS * users
        return (0.75, 0.9) if crowded else self.dampings

    def _precision(self, problem: Problem, state: EPState) -> torch.dtype:
        """Σ has the condition number of the gains' range, and c is a small difference of large terms."""
        operator, y = problem.s.codebook, problem.y
        large = operator.length**2 * operator.size >= _LEAST_SINGLE_WORK
        fixed = is_constant(y, *state, *self.codebook.parameters(), *self.codebook.buffers())
        single = y.device.type == "mps" or (self.shortcuts and self._has_narrow_range and large and fixed)
        return problem.floor.dtype if single else torch.float64

    def _derive(self) -> None:
        super()._derive()
        strongest = float(self.scenario.gains.max()) * float(self.codebook.energy.max())
        self._has_narrow_range = strongest < _SINGLE_PRECISION_RANGE * self.assumed_noise_var

    def _denoise_units(self, t: int, problem: Problem, r: Tensor, c: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`denoise` for c [slots, N, B, 1 or M], with the slope in that shape."""
        units = r.unflatten(-1, (c.shape[-2], -1))
        if (by_power := self._by_power(t, problem)) is None:
            x, llr, slope = self.denoise(t, problem, r, _by_antenna(c, r))
            slope = cast(Tensor, slope).real.view(units.shape)
            return x, llr, slope if c.shape == slope.shape else slope.mean(-1, keepdim=True)
        rows = (len(r), self.codebook.size, -1)
        power = row_energy(units) / units.shape[-1]
        shrinkage, llr, slope = by_power(power.reshape(rows), c.reshape(rows), problem.log_odds)
        x = from_parts(to_parts(units) * shrinkage.reshape(c.shape)[..., None]).flatten(-2)
        return x, llr, slope.reshape(c.shape)

    def _by_power(self, t: int, problem: Problem) -> Any:
        """The denoiser as a function of each radio unit's power, if it is one. That spares passes over X."""
        denoiser = self._denoiser_of(t)
        plain = denoiser is uncompiled(denoiser) and not (denoiser._forward_hooks or denoiser._forward_pre_hooks)
        usable = self._denoises_by_power and self.shortcuts and plain and problem.antenna_noise is None
        return getattr(denoiser, "_by_power", None) if usable else None

    def _takes_antenna_factor(self, problem: Problem) -> bool:
        by_power = all(self._by_power(t, problem) for t in range(self.iterations))
        return by_power and self.scenario.antennas >= _FACTOR_PAYS * self.scenario.length

    def _prior_variance(self, problem: Problem) -> Tensor:
        """λg, as [N, B] or with a prior of the caller's [slots, N, B]."""
        variance = self.prior_variance.to(problem.floor.dtype)
        if problem.log_odds is None:
            return variance
        change = problem.log_odds.sigmoid() / self.scenario.activity[self.scenario.row_location].to(variance)
        return variance * change.repeat_interleave(self._taps, dim=1)[..., None]

    def _solver_bytes(self) -> int:
        codebook = self.operator()
        return 16 * codebook.length * (_WORKING_ARRAYS * codebook.size + 2 * codebook.length)


def _site(x: Tensor, r: Tensor, c: Tensor, p: Tensor) -> EPState:
    """The new m and v, for c and p [slots, N, B, 1 or M]. Antennas of unequal noise count by their precision."""
    least = c.amin(-1, keepdim=True)
    weight = least / c
    p = p if c.shape[-1] == 1 else p.sum(-1, keepdim=True) / (p + (1 - p) * weight).sum(-1, keepdim=True)
    p = p.clamp(0, _LARGEST_SLOPE)
    odds = p / (1 - p)
    return EPState(_lerp(x, r, -odds * weight), (odds * least)[..., 0], least[..., 0])


def _kept_share(old: EPState, new: EPState, prior: Tensor, *, relaxes: bool) -> Tensor:
    """[slots, 1, B], a factor on the damping. It is below 1 at each radio unit whose variance is falling fast.

    A damping of one half lets the variance fall by only 3 dB an iteration, too slowly for gains that span 100 dB.
    """
    total, before = new.v.sum(1, keepdim=True), old.v.sum(1, keepdim=True)
    if not relaxes:
        return torch.ones_like(total)
    share = (_FAST_FALL * total / before.clamp_min(torch.finfo(before.dtype).tiny)).clamp(max=1)
    return share.masked_fill(before > _CONVERGING * prior.sum(-2, keepdim=True), 1)


def _lerp(start: Tensor, end: Tensor, weight: Tensor) -> Tensor:
    """start + weight·(end − start) in one pass, for rows [slots, N, F] and a real weight [slots, N, B, 1 or M]."""
    start, end = (to_parts(each.unflatten(-1, (weight.shape[-2], -1))) for each in (start, end))
    return from_parts(start.lerp(end, weight[..., None])).flatten(-2)


def _by_antenna(c: Tensor, like: Tensor) -> Tensor:
    return c.expand(*c.shape[:-1], like.shape[-1] // c.shape[-2]).flatten(-2)
