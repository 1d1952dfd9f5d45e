"""One iteration of expectation propagation.

Arrays are real planes with the rows last: X, R and m are [..., F, parts, N]. A value for each row and radio unit, such
as v, is [..., B, 1, 1, N], which broadcasts over planes that are split by radio unit. Where each antenna has a noise
of its own, c and p are [..., B, M, 1, N]. With delays, every tap counts as a further radio unit.

In `_advance`, which holds the equations, `setting.denoise.each_row` is η with its slope. `self.scaled` applies a
learned factor and `self.damp` the damping; classically both do nothing.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchura._core.errors import warn
from torchura._core.memory import require_memory
from torchura._core.planes import column_energy, from_planes, to_planes
from torchura._core.tensors import antenna_energy, from_parts, signal_dtype, to_parts
from torchura.denoisers.contract import traits_of
from torchura.detectors.layers.base import IterationLayer, Setting
from torchura.detectors.layers.covariance import covariance_block_of, covariance_of_errors, errors_to_follow
from torchura.detectors.layers.denoising import Denoising, noise_of_each_entry, row_activity
from torchura.detectors.layers.handover import noise_by_row
from torchura.detectors.layers.observation import Observation
from torchura.detectors.layers.operator import Operator
from torchura.detectors.layers.state import Iterate, register_memory
from torchura.system.channels.correlation import scale_blocks
from torchura.system.codebooks.codebook import Codebook
from torchura.system.codebooks.kernels import product
from torchura.system.scenario import Scenario
from torchura.system.traffic import Traffic

_LARGEST_SLOPE = 0.9  # a site's variance grows without bound as the slope nears 1
# Hard slots oscillate while their variance is near the prior's. Below this share of it, one that still falls by
# more than this factor in a step is converging.
_CONVERGING, _FAST_FALL = 0.1, 2.0
WORKING_ARRAYS = 5  # of size L×N, alive at one time
_SLOW_OPERATIONS = 1e13  # minutes of a CPU
_CHUNK_ENTRIES = 2**19  # of the L×N arrays that are worked on at once, so that they stay in the cache
_MANY_SYSTEMS, _MOST_OUTER_ENTRIES = 8, 2**20  # for which a table of all s sᴴ pays, and still fits the cache


@register_memory
class EPMemory(NamedTuple):
    """Each row's Gaussian site, with the mean m and the variance v; the last c; and the derivative of m by X."""

    m: Tensor
    v: Tensor
    c: Tensor
    gain: Tensor

    def following(self, x: Tensor, answered: Tensor) -> Self:
        return self._replace(m=self.m + _by_unit(x - answered, self.v).mul(self.gain).flatten(-4, -3))


class EPLayer(IterationLayer):
    """One iteration of expectation propagation, from y [..., L, F] and a `LayerState` to the next state.

    Each row has a Gaussian site for each radio unit, with a mean m and a variance v:

        Σ = S diag(v) Sᴴ + σ²I        q_n = s_nᴴ Σ⁻¹ s_n
        c_n = 1/q_n − v_n             r_n = m_n + s_nᴴ Σ⁻¹ (Y − S m) / q_n
        x_n = η(r_n; c_n)             p_n = the mean of η′ over the radio unit's antennas
        v_n ← c_n p_n / (1 − p_n)     m_n ← (x_n − p_n r_n) / (1 − p_n)

    It starts from m = 0 and v = λg. From a guess of X, v is as much smaller as the guess explains of Y. After another
    kind of layer, it takes its sites from the last line. A layer takes about 16·B·L²·N operations for a slot, with
    Σ in double precision.

    Args:
        scenario, codebook, denoiser, learn_scalars, traffic: As for `AMPLayer`.
        damping: The share of the old sites that the layer keeps, in [0, 1). Hard slots need about one half.
        relax_damping: Keep less of them at a radio unit whose variance is falling fast, as `EP` does by default.

    Example:
        >>> scenario = ura.scenarios.wyner(length=32, codewords=32, antennas=4)
        >>> codebook = ura.GaussianCodebook(scenario)
        >>> y, x, active = ura.SlotDataset(scenario, codebook)[0]
        >>> state = ura.AMPLayer(scenario, codebook)(y)
        >>> ura.EPLayer(scenario, codebook)(y, state).effective_noise.shape
        torch.Size([64, 8])
    """

    _noise_by_row = True
    prior_variance: Tensor

    def __init__(
        self,
        scenario: Scenario,
        codebook: Codebook,
        denoiser: nn.Module | None = None,
        damping: float = 0.0,
        learn_scalars: bool | Sequence[str] = False,
        *,
        relax_damping: bool = False,
        traffic: Traffic | nn.Module | None = None,
    ) -> None:
        super().__init__(scenario, codebook, denoiser, damping, learn_scalars, traffic=traffic)
        self.relax_damping = bool(relax_damping)

    def _advance(
        self, observation: Observation, setting: Setting, last: Iterate | None, memory: Any
    ) -> tuple[Iterate, EPMemory]:
        old = _recalled(observation, setting, last, memory)

        correlation, inverse_q, c = _cavities(observation, old)
        r = torch.addcmul(_by_unit(old.m, c), correlation, self.scaled("step", inverse_q)).flatten(-4, -3)
        told = self.scaled("noise_scale", c)
        directions, errors = _directions(observation, setting.denoise, last, r, told)
        x, llr, p = setting.denoise.each_row(observation, r, told, self._recalibration(), directions)
        new = _sites(x, r, c, self.scaled("onsager_scale", p))

        full = (
            _relaxation(observation, setting, old.v, new.v)
            if setting.relax_damping
            else torch.ones_like(old.v[..., :1])
        )
        kept = self.damp(torch.zeros_like(full), full, setting.damping)
        m = _by_unit(new.m, kept).lerp(_by_unit(old.m, kept), kept).flatten(-4, -3)
        damped = EPMemory(m, new.v.lerp(old.v, kept), new.c, new.gain * (1 - kept))
        return Iterate(x, llr, r, row_noise=_reported(observation, told), errors=errors), damped

    def _prepare(self) -> None:
        require_room(self.scenario, self._operator(), 1, 0)
        self.register_buffer("prior_variance", prior_variance(self.scenario), persistent=False)

    def _completed(self, observation: Observation) -> Observation:
        if observation.columns is not None:
            return observation
        precision = observation.s.precision if observation.y.device.type == "mps" else torch.float64
        return observation._replace(columns=Columns(observation.s, precision))

    def _setting(self, denoise: Denoising) -> Setting:
        return Setting(denoise, self.damping, prior_variance=self.prior_variance, relax_damping=self.relax_damping)

    def _untrained(self, scenario: Scenario, codebook: Codebook, denoiser: nn.Module | None) -> "EPLayer":
        return EPLayer(scenario, codebook, denoiser, self.damping, relax_damping=self.relax_damping)


class Columns:
    """The codewords of an operator s, at the `precision` of Σ. Its condition number is the range of the gains.

    Attributes:
        s: The products.
        matrix: S, [L, D·N].
        energy: [D·N], that of each column.
    """

    def __init__(self, s: Operator, precision: torch.dtype) -> None:
        self.s = s.at(precision)
        self.matrix = self.s.matrix().unflatten(1, (-1, s.taps)).transpose(1, 2).flatten(1, 2).contiguous()
        self.energy = antenna_energy(self.matrix)
        self._table: Tensor | None = None

    def signal_covariance(self, v: Tensor, last_c: Tensor) -> Tensor:
        """S diag(v) Sᴴ, for v and the last c [systems, D·N]."""
        s = self.matrix
        has_many = not torch.compiler.is_compiling() and len(v) >= _MANY_SYSTEMS
        if has_many and len(s) * s.numel() <= _MOST_OUTER_ENTRIES:
            return from_parts(product(v, self._outer_products()).view(len(v), len(s), len(s), -1))
        return torch.cat([self._weighted_gram(*each) for each in zip(self.chunks(v), self.chunks(last_c), strict=True)])

    def chunks(self, systems: Tensor) -> Sequence[Tensor]:
        """A few systems at a time. A traced program takes all at once, so that their number stays open."""
        if torch.compiler.is_compiling():
            return [systems]
        return systems.split(max(1, _CHUNK_ENTRIES // self.matrix.numel()))

    def _outer_products(self) -> Tensor:
        """s sᴴ of each column, [D·N, L·L·parts]. It is kept unless it is part of a graph."""
        if self._table is not None:
            return self._table
        codewords = self.matrix.mT.contiguous()
        table = to_parts(codewords[:, :, None] * codewords.conj()[:, None]).flatten(1)
        self._table = None if table.requires_grad else table
        return table

    def _weighted_gram(self, v: Tensor, last_c: Tensor) -> Tensor:
        return (self.matrix * v[:, None]) @ self.matrix.mH


def prior_variance(scenario: Scenario) -> Tensor:
    """λg, [N·D, B]."""
    return (scenario.activity[:, None, None] * scenario.tap_gains)[scenario.row_location].flatten(0, 1)


def require_room(scenario: Scenario, operator: Codebook, iterations: int, slot_bytes: int) -> None:
    """Refuse a code whose systems cannot fit beside `slot_bytes`, before any is allocated, and warn of a slow one."""
    length, size = operator.length, operator.size
    what, way_out = f"EP on {length:,} × {size:,} codewords", "use AMP or VAMP for long codes"
    require_memory(slot_bytes + 16 * length * (WORKING_ARRAYS * size + 2 * length), what, way_out, operator.device)
    operations = 16 * iterations * scenario.radio_units * length**2 * size
    if operations > _SLOW_OPERATIONS:
        warn(f"{what} takes {operations:.0e} operations for each slot, which is minutes on a CPU; {way_out}")


def row_noise_bytes(scenario: Scenario, codebook: Codebook, denoiser: nn.Module) -> int:
    """What a denoiser needs more for one slot when each row has its own noise: its intermediates have another axis."""
    width = covariance_block_of(denoiser, scenario) or traits_of(denoiser).width
    return 6 * codebook.size * scenario.total_antennas * width * codebook.energy.element_size()


def first_memory(observation: Observation, prior_variance: Tensor) -> EPMemory:
    """The mean and the variance of the prior."""
    m = observation.zeros()
    v = _prior_variance(observation, prior_variance)
    v = v.expand(*m.shape[:-3], *v.shape[-4:])
    return EPMemory(m, v, observation.noise_var.expand_as(v), torch.ones_like(v[..., :1]))


def _recalled(observation: Observation, setting: Setting, last: Iterate | None, memory: Any) -> EPMemory:
    """The memory of the last EP layer, or one that stands for whatever came before."""
    if isinstance(memory, EPMemory):
        return memory
    assert setting.prior_variance is not None
    first = first_memory(observation, setting.prior_variance)
    if last is None:
        return first
    if last.r is None or (c := noise_by_row(observation, last)) is None:
        return first._replace(m=last.x, v=_variance_of_guess(observation, last.x, first.v))
    return _sites(last.x, last.r, c, setting.denoise.each_row(observation, last.r, c, None)[2])


def _cavities(observation: Observation, sites: EPMemory) -> tuple[Tensor, Tensor, Tensor]:
    """What Y and the other rows' sites say of each row: sᴴ Σ⁻¹ (Y − S m) by radio unit, 1/q, and c."""
    columns, y = observation.columns, observation.y
    s, units = columns.s, observation.scenario.radio_units
    thermal = observation.thermal.view(*y.shape[:-3], units, -1)
    noise = thermal.amin(-1, keepdim=True)

    # One system for each slot and radio unit.
    v, last_c = (_by_system(each, units).to(s.precision) for each in (sites.v, sites.c))
    # The second term keeps Σ positive definite where the noise is below the rounding error of the signal.
    loaded = noise.flatten().to(s.precision) + 4 * torch.finfo(s.precision).eps * (v.detach() @ columns.energy.detach())
    identity = torch.eye(y.shape[-1], dtype=columns.matrix.dtype, device=y.device)
    root = torch.linalg.cholesky_ex(columns.signal_covariance(v, last_c) + loaded[:, None, None] * identity).L
    whitener = torch.linalg.solve_triangular(root, identity, upper=False)
    if y.shape[-2] == 2:  # a real codebook may serve a complex signal
        whitener = whitener.to(signal_dtype(s.precision, real=False))
    inverse_q = 1 / torch.cat([_whitened_energy(s, each) for each in columns.chunks(whitener)])
    c = (inverse_q - v).maximum(loaded[:, None] / columns.energy)

    misfit = y.to(s.precision) - s.multiply(sites.m.to(s.precision))
    by_system = from_planes(misfit.reshape(v.shape[0], -1, *y.shape[-2:]))
    solved = to_planes(whitener.mH @ (whitener @ by_system)).reshape(y.shape)
    inverse_q, c = (_by_row(each, sites.v, units) for each in (inverse_q, c))
    if observation.antenna_noise is not None:
        # The quietest antenna's filter serves them all. That overstates the noise of the others a little.
        excess = (thermal / noise).tile(s.taps, 1)[..., None, None]
        c = (c * excess).clamp_max(torch.finfo(y.dtype).max / 1e3)
    return _by_unit(s.correlate(solved), c).to(y.dtype), inverse_q.to(y.dtype), c.to(y.dtype)


def _directions(
    observation: Observation, denoise: Denoising, last: Iterate | None, r: Tensor, c: Tensor
) -> tuple[Tensor | None, Tensor | None]:
    """The directions of all rows' noise, and the errors to hand on. Both are None unless those are followed."""
    if not denoise.follows_errors:
        return None, None
    of_entries = noise_of_each_entry(observation, c, observation.scenario.antennas)
    level = of_entries.mean(-1, keepdim=True).unflatten(-3, (observation.s.taps, -1)).mean(-4)

    def errors_in(noise: Tensor) -> Tensor:
        return errors_to_follow(noise, denoise(observation, r, noise, None)[2])

    errors = errors_in(level) if last is None or last.errors is None else last.errors
    covariance = covariance_of_errors(observation, errors, level)
    return scale_blocks(covariance, level.flatten(-3).rsqrt()), errors_in(covariance)


def _whitened_energy(s: Operator, whitener: Tensor) -> Tensor:
    """q [systems, D·N], the energy of each column of `whitener` S."""
    whitened = s.correlate(to_planes(whitener.mH))
    by_tap = whitened.reshape(whitener.shape[0], s.taps, -1, whitened.shape[-1])
    squares = by_tap.square() if by_tap.requires_grad else by_tap.pow_(2)
    return squares.sum(-2).flatten(1)


def _sites(x: Tensor, r: Tensor, c: Tensor, p: Tensor) -> EPMemory:
    """The last line of the equations. Antennas of unequal noise count by their precision."""
    if c.shape[-3] == 1:
        least, weight = c, None
    else:
        least = c.amin(-3, keepdim=True)
        weight = least / c
        p = p.sum(-3, keepdim=True) / (p + (1 - p) * weight).sum(-3, keepdim=True)
    p = p.clamp(0.0, _LARGEST_SLOPE)
    odds = p / (1 - p)
    pull = odds if weight is None else odds * weight
    m = _by_unit(x, c).lerp(_by_unit(r, c), -pull).flatten(-4, -3)
    return EPMemory(m, odds * least, least, 1 + pull)


def _relaxation(observation: Observation, setting: Setting, old_v: Tensor, new_v: Tensor) -> Tensor:
    """A factor on the damping. It is below 1 at each radio unit whose variance is falling fast.

    A damping of one half lets the variance fall by only 3 dB an iteration, too slowly for gains that span 100 dB.
    """
    assert setting.prior_variance is not None
    taps = observation.s.taps
    prior = _prior_variance(observation, setting.prior_variance)
    total, before, at_start = (_unit_total(each, taps) for each in (new_v, old_v, prior))
    share = (_FAST_FALL * total / before.clamp_min(torch.finfo(before.dtype).tiny)).clamp(max=1)
    return share.masked_fill(before > _CONVERGING * at_start, 1).tile(taps, 1, 1, 1)


def _prior_variance(observation: Observation, table: Tensor) -> Tensor:
    """λg from the scenario's `table` [N·D, B], with the caller's prior for λ if there is one."""
    size = observation.s.size // observation.s.taps
    variance = table.to(observation.y.dtype).to(observation.y.device).view(size, -1).mT[:, None, None]
    if observation.log_odds is None:
        return variance
    change = observation.log_odds.sigmoid() / row_activity(observation.scenario, size, variance)
    return variance * change[..., None, None, None, :]


def _variance_of_guess(observation: Observation, m: Tensor, prior: Tensor) -> Tensor:
    """The prior's variance, less by the share of the signal that the guess m explains. Its users get most of it."""
    y, taps = observation.y, observation.s.taps

    def signal_in(z: Tensor) -> Tensor:
        by_antenna = column_energy(z).view(observation.floor.shape) / y.shape[-1]
        excess = observation.pooled(by_antenna) - observation.noise_var
        # Much less signal than noise cannot be measured.
        least = observation.noise_var / y.shape[-1] ** 0.5 + observation.rounding
        return excess.maximum(least).unflatten(-3, (observation.scenario.radio_units, -1))[..., :1, :, :]

    unexplained = signal_in(y - observation.s.multiply(m)) / signal_in(y)
    spread = prior + _by_unit(m, prior).square().sum(-2, keepdim=True).mean(-3, keepdim=True)
    share = unexplained * _unit_total(prior, taps) / _unit_total(spread, taps).clamp_min(torch.finfo(y.dtype).tiny)
    return spread * share.tile(taps, 1, 1, 1)


def _reported(observation: Observation, c: Tensor) -> Tensor:
    """c as the `row_noise` of an iterate."""
    if observation.dead is None:
        return c.flatten(-4, -3)
    return noise_of_each_entry(observation, c, observation.scenario.antennas)


def _unit_total(values: Tensor, taps: int) -> Tensor:
    """The sum over the rows and taps of each radio unit, [..., B, 1, 1, 1]."""
    return values.sum(-1, keepdim=True).unflatten(-4, (taps, -1)).sum(-5)


def _by_unit(planes: Tensor, like: Tensor) -> Tensor:
    return planes.unflatten(-3, (like.shape[-4], -1))


def _by_system(values: Tensor, units: int) -> Tensor:
    """From [..., D·B, 1, 1, N] to [systems, D·N]."""
    by_tap = values.reshape(-1, values.shape[-4] // units, units, values.shape[-1])
    return by_tap.transpose(1, 2).flatten(2).flatten(0, 1)


def _by_row(values: Tensor, like: Tensor, units: int) -> Tensor:
    """The way back from `_by_system`."""
    return values.view(-1, units, like.shape[-4] // units, like.shape[-1]).transpose(1, 2).reshape(like.shape)
