"""Expectation propagation, for short codes and users of very unequal strength."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchura._core.errors import warn
from torchura._core.memory import require_memory
from torchura._core.tensors import antenna_energy, at_precision, from_parts, row_energy, scaled, to_parts
from torchura.detectors.estimate import Estimate
from torchura.detectors.iterative.base import IterativeDetector
from torchura.detectors.iterative.problem import Problem
from torchura.system.scenario import Scenario

_LARGEST_SLOPE = 0.9  # a site's variance grows without bound as the slope nears 1
# Hard slots oscillate while their variance is near the prior's. Below this share of it, one that still falls by
# more than this factor in a step is converging.
_CONVERGING, _FAST_FALL = 0.1, 2.0
_CHUNK_ENTRIES = 2**19  # of the L×N arrays that are solved at once, so that they stay in the cache
_WORKING_ARRAYS = 5  # of that size, alive at one time
_MANY_UNITS, _MOST_OUTER_ENTRIES = 8, 2**20  # for which a table of all s sᴴ pays, and still fits the cache
_SLOW_OPERATIONS = 1e13  # minutes of a CPU


class EPState(NamedTuple):
    """Each row's Gaussian site: its mean m [slots, N, F], and its variance v [slots, N, B] at each radio unit."""

    m: Tensor
    v: Tensor


class EP(IterativeDetector):
    """Expectation propagation, from y [..., L, F] to an `Estimate`. For each radio unit, from m = 0 and v = λg:

        Σ = S diag(v) Sᴴ + σ²I        q_n = s_nᴴ Σ⁻¹ s_n
        c_n = 1/q_n − v_n             r_n = m_n + s_nᴴ Σ⁻¹ (Y − S m) / q_n
        x_n = η(r_n; c_n)             p_n = the mean of η′ over the radio unit's antennas
        v_n ← c_n p_n / (1 − p_n)     m_n ← (x_n − p_n r_n) / (1 − p_n)

    Unlike AMP, it gives every row a noise variance of its own, which `Estimate.effective_noise` [..., N, F] holds.
    That is what decodes short codes, strong users beside weak ones, and more users than symbols, on any codebook.
    It needs the scenario's `noise_var`.

    An iteration takes about 12·B·L²·N operations for a slot, in double precision whatever the precision of y,
    and memory for a few L×N arrays. So it is for L up to a few hundred.

    The arguments are those of `IterativeDetector`, with 20 `iterations` by default. The default `damping` is
    0.5, and less while a slot converges fast. On easy problems `damping=0` needs the fewest iterations.
    `full_onsager` and `shrink_covariance` have no effect.

    Example:
        >>> import torchura as ura
        >>> scenario = ura.scenarios.wyner(length=32, codewords=32, antennas=4)
        >>> codebook = ura.GaussianCodebook(scenario, seed=0)
        >>> y, x, active = ura.SlotDataset(scenario, codebook, size=1, seed=1)[0]
        >>> EP(scenario, codebook)(y).active(scenario).equal(active)
        True
    """

    default_iterations = 20
    dampings = (0.5, 0.8)
    noise_for_each_row = True
    _learns_noise = True
    prior_variance: Tensor

    def prepare(self) -> None:
        """Refuse what cannot fit, before any of it is allocated."""
        scenario, codebook = self.scenario, self.operator()
        what, way_out = f"EP on {codebook.length:,} × {codebook.size:,} codewords", "use AMP or VAMP for long codes"
        require_memory(self.slot_bytes() + self._solver_bytes(), what, way_out, codebook.device)
        operations = 12 * self.iterations * scenario.radio_units * codebook.length**2 * codebook.size
        if operations > _SLOW_OPERATIONS:
            warn(f"{what} takes {operations:.0e} operations for each slot, which is minutes on a CPU; {way_out}")
        prior = (scenario.activity[:, None, None] * scenario.tap_gains)[scenario.row_location].flatten(0, 1)
        self.register_buffer("prior_variance", prior, persistent=False)

    def start(self, problem: Problem) -> EPState:
        """The mean and the variance of the prior."""
        if torch.is_grad_enabled() and not problem.s.sparse and self.needs_graph(problem.y):
            systems = len(problem.y) * self.scenario.radio_units * (1 if self.checkpoint else self.iterations)
            size = systems * _WORKING_ARRAYS * 16 * problem.s.codebook.length * problem.s.codebook.size
            way_out = "use torch.no_grad(), a smaller batch, or checkpoint=True"
            require_memory(size, "the gradient of EP", way_out, problem.y.device)
        return EPState(problem.zeros(), self._prior_variance(problem).expand(len(problem.y), -1, -1))

    def step(self, t: int, problem: Problem, state: EPState) -> tuple[Estimate, EPState]:
        """The equations above."""
        layer, antennas, (m, v) = self.layer(t), self.scenario.antennas, state
        noise = problem._thermal.unflatten(-1, (-1, antennas))
        least = noise.amin(-1)
        correction, c = _cavities(problem.s.matrix(), problem.y, m, v, least)
        c = c[..., None] * (noise / least[..., None])[:, None]
        r = m + layer.scaled("step", correction)
        told = layer.scaled("noise_scale", c).flatten(-2)
        x, llr, slope = self.denoise(t, problem, r, told)
        assert slope is not None
        p = layer.scaled("onsager_scale", slope.real.unflatten(-1, (-1, antennas)))
        weight = c.amin(-1, keepdim=True) / c
        p = (p.sum(-1) / (p + (1 - p) * weight).sum(-1)).clamp(0, _LARGEST_SLOPE)
        v = c.amin(-1) * p / (1 - p)
        site = EPState(x + (v[..., None] / c).flatten(-2) * (x - r), v)
        kept = state if self.damping is not None else _relaxed(state, site, self._prior_variance(problem), antennas)
        damped = (layer.damp(new, old, problem.damping) for new, old in zip(site, kept, strict=True))
        return Estimate(x, llr, r, told), EPState(*damped)

    def state_evolution(self, truth: Scenario) -> str:
        """None."""
        return "no recursion follows the iterations of EP, though on long random codes it ends near AMP's fixed point"

    def untrained(self, scenario: Scenario | None = None) -> "EP":
        """EP of the same depth with the Bayes denoiser, on the codebook as it is now."""
        return EP(**self.classical_options(scenario))

    def remedy(self) -> str:
        """What EP relies on."""
        return (
            "The likely cause is a noise_var or gains far from the true ones; check them, or estimate the noise "
            "with estimate_statistics."
        )

    def slot_bytes(self) -> int:
        """A denoiser's intermediates have an axis more when each row has its own noise."""
        entries = (
            self.codebook.size * self.scenario.total_antennas * (self.covariance_block(0) or self.denoiser_width())
        )
        return super().slot_bytes() + 6 * entries * self.codebook.energy.element_size()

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


def _relaxed(old: EPState, new: EPState, prior: Tensor, antennas: int) -> EPState:
    """The old sites, moved toward the new ones at each radio unit whose variance is falling fast.

    A damping of one half lets the variance fall by only 3 dB an iteration, too slowly for gains that span 100 dB.
    """
    total, before = new.v.sum(1, keepdim=True), old.v.sum(1, keepdim=True)
    share = (_FAST_FALL * total / before.clamp_min(torch.finfo(before.dtype).tiny)).clamp(max=1)
    share = share.masked_fill(before > _CONVERGING * prior.sum(-2, keepdim=True), 1)
    return EPState(new.m + scaled(old.m - new.m, share.repeat_interleave(antennas, dim=-1)), new.v.lerp(old.v, share))


def _cavities(s: Tensor, y: Tensor, m: Tensor, v: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """r − m [slots, N, F] and c [slots, N, B], for σ² [slots, B].

    Σ has the condition number of the gains' range, and c is a small difference of large terms. Both are beyond
    single precision.
    """
    slots, _, units = v.shape
    wide_y, wide_m = (at_precision(each, torch.float64) for each in (y, m))
    s = s.to(wide_y.dtype)
    misfit = wide_y - (s @ wide_m.transpose(0, 1).flatten(1)).unflatten(1, (slots, -1)).transpose(0, 1)
    # One system for each slot and radio unit.
    systems = (misfit.unflatten(-1, (units, -1)).transpose(1, 2), v.mT.double(), noise.double())
    chunks = (each.flatten(0, 1).split(max(1, _CHUNK_ENTRIES // s.numel())) for each in systems)
    tabulated = units >= _MANY_UNITS and len(s) * s.numel() <= _MOST_OUTER_ENTRIES
    outer = to_parts(s.mT[:, :, None] * s.mH[:, None]).contiguous() if tabulated else None
    solved = [_solve(s, outer, *chunk) for chunk in zip(*chunks, strict=True)]
    correction, c = (torch.cat(parts).unflatten(0, (slots, units)) for parts in zip(*solved, strict=True))
    return correction.transpose(1, 2).flatten(2).to(y.dtype), c.mT.to(v.dtype)


def _solve(s: Tensor, outer: Tensor | None, misfit: Tensor, v: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """For systems with Y − S m [systems, L, M], v [systems, N] and σ² [systems]. `outer` may hold each s sᴴ."""
    energy = antenna_energy(s)
    # The second term keeps Σ positive definite where the noise is below the rounding error of the signal.
    noise = noise + 4 * torch.finfo(v.dtype).eps * (v.detach() @ energy.detach())
    identity = torch.eye(len(s), dtype=v.dtype, device=s.device)
    signal = (s * v[:, None]) @ s.mH if outer is None else from_parts(torch.tensordot(v, outer, dims=1))
    root = torch.linalg.cholesky_ex(signal + noise[:, None, None] * identity).L
    whitened = torch.linalg.solve_triangular(root, s.expand(len(v), -1, -1), upper=False)
    inverse_q = 1 / row_energy(whitened.mT)
    matched = whitened.mH @ torch.linalg.solve_triangular(root, misfit, upper=False)
    return matched * inverse_q[..., None], (inverse_q - v).maximum(noise[:, None] / energy)
