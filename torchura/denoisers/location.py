"""What the built-in denoisers share: a prior for each location, applied to rows in groups."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchura._core.blocks import diagonal_of, from_diagonal, gram_blocks
from torchura._core.errors import TorchuraError
from torchura._core.parts import kept_property
from torchura._core.tensors import full_precision, pool_antennas, power, real_dtype, scaled
from torchura.denoisers.contract import Denoised, Denoiser, Form, Traits
from torchura.denoisers.powers import Formula, inverse
from torchura.system.scenario import Scenario, require_same_shape

_GROUP_COST = 16  # a group's parameters take about as long to prepare as so many rows take to denoise


class LocationDenoiser(Denoiser, ABC):
    """A denoiser with a sparse prior for each location. A subclass writes `denoise_groups`.

    Rows are viewed as G groups of n. A group lies within one location, so parameters are gathered once a group
    and applied by a batched product. n is the greatest common divisor of the codebook sizes; where that is small,
    the built-in denoisers pad each location with idle rows instead.

    Attributes:
        width: See `Traits`.
    """

    _rests_on: ClassVar = {
        "_built_in": ("group", "denoise_groups", "denoise_with_blocks", "denoise_correlated"),
        **dict.fromkeys(["denoise_with_blocks", "denoise_correlated", "_denoise_units"], ("denoise_groups",)),
        "_needs_only_powers": ("forward", "group", "denoise_groups"),
        "_pools_antennas": ("column_gains", "by_column"),
    }
    _built_in = False  # whether the formula is ours: `jacobian_blocks` holds for it, and an idle row adds nothing
    _needs_only_powers = False  # whether its `_formula` is all that `forward` does
    _pools_antennas = False  # whether each radio unit's mean power is enough for it, through `_pooled_formula`
    _fits_any_network = False  # whether no weight belongs to a location or a radio unit
    full_covariance = False
    width = 0
    prior_log_odds: Tensor
    group_location: Tensor
    _padded_rows: Tensor | None
    _padded_places: Tensor

    def __init__(self, scenario: Scenario, learnable: bool) -> None:
        super().__init__()
        self.scenario = scenario = scenario.detach()
        self._shape = (scenario.total_codewords, scenario.columns)
        self._group_size = math.gcd(*scenario.codewords.tolist())
        groups = torch.repeat_interleave(scenario.codewords // self._group_size)
        self.register_buffer("group_location", groups, persistent=False)
        # The scenario stays in double precision, and what is learned is a departure from it, starting at 0.
        self.register_buffer("prior_log_odds", scenario.activity.logit())
        self.log_odds_shift = nn.Parameter(torch.zeros(scenario.locations)) if learnable else None
        if scenario.delays is not None:
            shares = scenario.replace(gains=torch.ones_like(scenario.gains)).tap_gains
            self.register_buffer("tap_shares", shares, persistent=False)
        self._derive()

    def _derive(self) -> None:
        vars(self).pop("traits", None)
        rows = _padded_rows(self.scenario.codewords) if self._built_in else None
        places = None if rows is None else (rows.flatten() >= 0).nonzero()[:, 0]
        for name, index in (("_padded_rows", rows), ("_padded_places", places)):
            self.register_buffer(name, None if index is None else index.to(self.group_location), persistent=False)

    @kept_property
    def traits(self) -> Traits:
        """It takes a noise for each antenna or each row, a prior and some rows alone, and gives its Jacobian."""
        return self._diagonal_traits()

    def _diagonal_traits(self) -> Traits:
        blocks = self._block_sizes() if self._built_in or self._has("denoise_with_blocks") else ()
        shared = Traits(("antenna", "row"), some_rows=True, gives_jacobian=True, takes_prior=True)
        return replace(shared, jacobian_blocks=blocks, width=self.width)

    @property
    def log_odds(self) -> Tensor:
        """[U], the logit of the activity that is assumed."""
        return self.prior_log_odds if self.log_odds_shift is None else self.prior_log_odds + self.log_odds_shift

    def by_column(self, gains: Tensor, location: Tensor) -> Tensor:
        """From `gains` [G, K, B] at `location` [G] to those of each column of X, [G, K, D·F]."""
        if self.scenario.delays is not None:
            gains = (gains[:, :, None] * self.get_buffer("tap_shares")[location, None].to(gains.dtype)).flatten(2)
        return gains.repeat_interleave(self.scenario.antennas, dim=-1)

    def check(self, scenario: Scenario) -> None:
        """The scenario must have the sizes of the denoiser's own."""
        require_same_shape(scenario, self.scenario, "the scenarios of the detector and its denoiser")

    def forward(
        self,
        r: Tensor,
        noise_var: Tensor,
        *,
        rows: Tensor | None = None,
        energy: Tensor | None = None,
        form: Form | None = None,
        block: int | None = None,
        log_odds: Tensor | None = None,
    ) -> Denoised:
        """Denoise `r` [..., N, F] in noise of the variance `noise_var` [..., F]; see `Denoised`.

        `Traits` describes the options `rows`, `energy`, `form`, `block` and `log_odds`.
        """
        form = form or ("covariance" if self.full_covariance and self._has("denoise_correlated") else "antenna")
        grouped, noise, location, assumed = self.group(r, noise_var, form, rows, energy)
        log_odds = grouped_prior(log_odds, assumed, grouped)
        padded = self._padded_rows if rows is None and energy is None and form != "row" else None
        if padded is not None:
            log_odds = log_odds.expand(grouped.shape[:-1]).flatten(-2)[..., padded].masked_fill(padded < 0, -math.inf)
            grouped, location = r[..., padded, :], location[padded[:, 0] // self._group_size]
        with full_precision(r):
            if form in ("covariance", "blocks"):
                result = self.denoise_correlated(grouped, noise, location, log_odds)
            elif block is not None:
                result = self.denoise_with_blocks(grouped, noise, location, log_odds, block)
            else:
                result = self.denoise_groups(grouped, noise, location, log_odds)
        mean, llr, jacobian = ungroup(result, form, block)
        if padded is not None:
            mean, llr = mean.index_select(-2, self._padded_places), llr.index_select(-1, self._padded_places)
        return Denoised(mean, llr, jacobian)

    def group(
        self, r: Tensor, noise_var: Tensor, form: Form, rows: Tensor | None, energy: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """From the arguments of `forward` to those of `denoise_groups`, or of `denoise_correlated`."""
        require_shapes(self.scenario, self._shape if rows is None else (len(rows), self._shape[1]), r, noise_var, form)
        precision = real_dtype(r)
        if rows is None:
            location = self.group_location
            groups = (location.shape[0], self._group_size)
        else:
            groups, location = (rows.shape[0], 1), self.group_location[rows // self._group_size]
        if form in ("covariance", "blocks"):
            noise = (noise_var.unsqueeze(-3) if form == "covariance" else noise_var).unsqueeze(-4)
            if energy is not None:
                groups, location = (len(energy), 1), location.repeat_interleave(groups[1])
                noise = noise / energy.to(precision).view(-1, 1, 1, 1)
        else:
            noise = noise_var.to(precision)
            noise = noise.unflatten(-2, groups) if form == "row" else noise[..., None, None, :]
            noise = noise if energy is None else noise / energy.to(precision).view(*groups, 1)
        return r.unflatten(-2, groups), noise, location, self.log_odds[location, None].to(precision)

    @abstractmethod
    def denoise_groups(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor) -> Denoised:
        """Denoise r [..., G, n, F] in noise c [..., G or 1, n or 1, F], given location [G] and log_odds [G, 1].

        If each row has a prior of its own, log_odds is [..., G, n]. The Jacobian is [..., G, n, F], a row each.
        """

    def denoise_with_blocks(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor, block: int) -> Denoised:
        """`denoise_groups` with the Jacobian summed into blocks, [..., F/block, block, block]."""
        mean, llr, slope = self.denoise_groups(r, c, location, log_odds)
        return Denoised(mean, llr, jacobian_blocks(r, c, mean, slope, block))

    def denoise_correlated(self, r: Tensor, noise: Tensor, location: Tensor, log_odds: Tensor) -> Denoised:
        """`denoise_groups` for a noise covariance in blocks [..., G or 1, F/K, K, K]. The Jacobian has a G too."""
        raise TorchuraError(f"{type(self).__name__} takes no noise covariance: it has no denoise_correlated of its own")

    def _formula(self, location: Tensor, precision: torch.dtype) -> Formula:
        """The denoiser as a function of powers, for groups of rows at `location` [G]."""
        raise NotImplementedError

    def _pooled_formula(self, location: Tensor, precision: torch.dtype) -> Formula:
        """The same with one column for each tap and radio unit."""
        raise NotImplementedError

    def _denoise_units(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor) -> Denoised:
        """`denoise_groups` for each radio unit alone, with the LLRs added. The other units are drowned in noise."""
        units = torch.eye(self.scenario.radio_units, dtype=torch.bool, device=r.device)
        own = units.repeat_interleave(self.scenario.antennas, dim=1)[:, None, None]
        r, c, log_odds = r.unsqueeze(-4), c.unsqueeze(-4), log_odds.unsqueeze(-3)
        drowned = (c.detach() + self.scenario.gains.max()) / torch.finfo(c.dtype).eps
        mean, llr, slope = self.denoise_groups(r * own, c.where(own, drowned), location, log_odds)
        assert slope is not None
        return Denoised((mean * own).sum(-4), llr.sum(-3), (slope * own).sum(-4))

    @property
    def _has_location_weights(self) -> bool:
        return not self._fits_any_network and any(True for _ in self.parameters())

    def _rows_in_a_group(self) -> int:
        padded = self._buffers.get("_padded_rows")  # loading may ask for the traits before it derives
        return self._group_size if padded is None else padded.shape[1]

    def _block_sizes(self) -> tuple[int, ...]:
        return (self.scenario.antennas,)

    def _has(self, method: str) -> bool:
        """Whether its class has a version of the method that still holds, in place of the plain one here."""
        return getattr(type(self), method) is not getattr(LocationDenoiser, method)


def require_shapes(scenario: Scenario, shape: tuple[int, int], r: Tensor, noise_var: Tensor, form: Form) -> None:
    """Refuse an r that is not [..., *shape], and a noise that does not have this `form` for it."""
    if r.shape[-2:] != shape:
        raise TorchuraError(f"r must have shape [..., {shape[0]}, {shape[1]}], got {list(r.shape)}")
    if r.is_complex() == scenario.real:
        raise TorchuraError(f"r is {r.dtype}, but the scenario is {'real' if scenario.real else 'complex'}")
    antennas = scenario.antennas
    blocks = (shape[1] // antennas, antennas, antennas)
    noise = {"antenna": shape[1:], "row": shape, "covariance": shape[1:] * 2, "blocks": blocks}[form]
    if noise_var.shape[-len(noise) :] != noise or noise_var.ndim - len(noise) > r.ndim - 2:
        raise TorchuraError(f"noise_var must have shape {[*r.shape[:-2], *noise]}, got {list(noise_var.shape)}")


def _padded_rows(sizes: Tensor) -> Tensor | None:
    """[G, n], the row of X at each place of padded groups, or −1. None unless padding halves the work."""
    divisor = math.gcd(*sizes.tolist())
    lengths = {divisor, *sizes.tolist(), *(2**exponent for exponent in range(4, 12))}
    work = {n: int((sizes / n).ceil().sum()) * (n + _GROUP_COST) for n in sorted(lengths)}
    n = min(work, key=work.__getitem__)
    if 2 * work[n] > work[divisor]:
        return None
    rows = torch.arange(int(sizes.sum())).split(sizes.tolist())
    return torch.cat([nn.functional.pad(each, (0, -len(each) % n), value=-1) for each in rows]).view(-1, n)


def grouped_prior(log_odds: Tensor | None, assumed: Tensor, r: Tensor) -> Tensor:
    """From the prior of each row, [..., K], to [..., G, n] for rows r [..., G, n, F]. Without one, the `assumed`."""
    if log_odds is None:
        return assumed
    shape = (*r.shape[:-3], r.shape[-3] * r.shape[-2])
    return checked_log_odds(log_odds, shape).to(real_dtype(r)).unflatten(-1, r.shape[-3:-1])


def checked_log_odds(log_odds: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The prior of each row, expanded to this `shape`."""
    sizes = zip(reversed(log_odds.shape), reversed(shape), strict=False)
    if log_odds.shape[-1:] != shape[-1:] or log_odds.ndim > len(shape) or any(a not in (1, b) for a, b in sizes):
        raise TorchuraError(f"log_odds must have shape {list(shape)}, got {list(log_odds.shape)}")
    return log_odds.expand(shape)


def ungroup(result: Denoised, form: Form, block: int | None) -> Denoised:
    """From the result for groups of rows to that of `forward`."""
    mean, llr, jacobian = result
    assert jacobian is not None
    if form == "row":
        jacobian = jacobian.flatten(-3, -2)
    elif form != "antenna":
        jacobian = jacobian.sum(-4) if form == "blocks" else jacobian.sum((-4, -3))
    elif block is None:
        jacobian = jacobian.sum((-3, -2))
    return Denoised(mean.flatten(-3, -2), llr.flatten(-2), jacobian)


def jacobian_blocks(r: Tensor, c: Tensor, mean: Tensor, slope: Tensor | None, size: int) -> Tensor:
    """The Jacobian's blocks [..., F/size, size, size], summed over rows [..., G, n, F], from its diagonal `slope`.

    If the mean is m·r and m depends on powers alone, a row adds diag(m) + β·(mean/c)ᴴ mean, whose trace gives β.
    That is exact for the Bayes denoiser, and for any other whose m is the same at a block's live antennas.
    """
    assert slope is not None
    precision = inverse(c)
    kept = (mean * r.conj()).real * precision
    excess = pool_antennas(slope * (power(r) * precision) - kept, size)
    beta = excess / (pool_antennas(kept.square(), size) + torch.finfo(c.dtype).eps ** 2)
    return with_diagonal(scaled(mean, precision), scaled(mean, beta), slope, size)


def with_diagonal(left: Tensor, right: Tensor, slope: Tensor, size: int) -> Tensor:
    """The blocks of leftᴴ right, with the sum of `slope` on their diagonal, over rows [..., G, n, F]."""
    outer = gram_blocks(left.flatten(-3, -2), right.flatten(-3, -2), size)
    return outer + from_diagonal(slope.sum((-3, -2)) - diagonal_of(outer), size)
