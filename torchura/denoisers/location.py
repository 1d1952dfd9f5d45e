"""What the built-in denoisers share: a prior for each location, applied to rows in groups."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor, nn

from torchura._core.blocks import from_diagonal, gram_blocks
from torchura._core.errors import TorchuraError
from torchura._core.tensors import full_precision, pool_antennas, power, real_dtype
from torchura.denoisers.contract import Denoised, Denoiser, Form, Traits
from torchura.system.scenario import Scenario, require_same_shape


class LocationDenoiser(Denoiser, ABC):
    """A denoiser with a sparse prior for each location. A subclass writes `denoise_groups`.

    Rows are viewed as G groups of n, with n the greatest common divisor of the codebook sizes. A group lies
    within one location, so parameters are gathered once a group and applied by a batched product.

    Attributes:
        width: See `Traits`.
    """

    full_covariance = False
    width = 0
    prior_log_odds: Tensor
    group_location: Tensor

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

    @cached_property
    def traits(self) -> Traits:
        """It takes a noise for each antenna or each row, a prior and some rows alone, and gives its Jacobian."""
        shared = Traits(("antenna", "row"), some_rows=True, gives_jacobian=True, takes_prior=True)
        return replace(shared, jacobian_blocks=(self.scenario.antennas,), width=self.width)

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
        """Denoise `r` [..., N, F] with noise variance [..., F]; see `Denoised`. `Traits` describes the options."""
        form = form or ("covariance" if self.full_covariance else "antenna")
        grouped, noise, location, assumed = self.group(r, noise_var, form, rows, energy)
        log_odds = assumed if log_odds is None else grouped_prior(log_odds, grouped)
        with full_precision(r):
            if form in ("covariance", "blocks"):
                result = self.denoise_correlated(grouped, noise, location, log_odds)
            elif block is not None:
                result = self.denoise_with_blocks(grouped, noise, location, log_odds, block)
            else:
                result = self.denoise_groups(grouped, noise, location, log_odds)
        return ungroup(result, form, block)

    def group(
        self, r: Tensor, noise_var: Tensor, form: Form, rows: Tensor | None, energy: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """From the arguments of `forward` to those of `denoise_groups`, or of `denoise_correlated`."""
        self._require_shapes(r, noise_var, rows, form)
        precision = real_dtype(r)
        if rows is None:
            location = self.group_location
            groups = (location.shape[0], self._group_size)
        else:
            groups, location = (len(rows), 1), self.group_location[rows // self._group_size]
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

        If each row has a prior of its own, log_odds is [..., G, n].

        The Jacobian is [..., G, n, F], a row each. If c has no row axis, a subclass with its own
        `denoise_with_blocks` may sum it to [..., G, 1, F].
        """

    def denoise_with_blocks(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor, block: int) -> Denoised:
        """`denoise_groups` with the Jacobian summed into one block for each radio unit, [..., B, M, M].

        This holds for a mean m·r whose factor m is common to a unit's antennas and depends on powers alone.
        A row's block is then m·I + β·rᴴr, and its diagonal gives β.
        """
        mean, llr, slope = self.denoise_groups(r, c, location, log_odds)
        assert slope is not None
        level = pool_antennas(power(r), block).clamp_min(torch.finfo(c.dtype).eps ** 2 * c)
        m = pool_antennas((mean * r.conj()).real, block) / level
        beta = (pool_antennas(slope, block) - m) / level
        outer = gram_blocks(r.flatten(-3, -2), (beta * r).flatten(-3, -2), block)
        return Denoised(mean, llr, outer + from_diagonal(m.sum((-3, -2)), block))

    def denoise_correlated(self, r: Tensor, noise: Tensor, location: Tensor, log_odds: Tensor) -> Denoised:
        """`denoise_groups` for a noise covariance in blocks [..., G or 1, F/K, K, K]. The Jacobian has a G too."""
        raise TorchuraError(f"{type(self).__name__} takes no noise covariance")

    def _require_shapes(self, r: Tensor, noise_var: Tensor, rows: Tensor | None, form: Form) -> None:
        shape = self._shape if rows is None else (len(rows), self._shape[1])
        if r.shape[-2:] != shape:
            raise TorchuraError(f"r must have shape [..., {shape[0]}, {shape[1]}], got {list(r.shape)}")
        if r.is_complex() == self.scenario.real:
            raise TorchuraError(f"r is {r.dtype}, but the scenario is {'real' if self.scenario.real else 'complex'}")
        antennas = self.scenario.antennas
        blocks = (shape[1] // antennas, antennas, antennas)
        noise = {"antenna": shape[1:], "row": shape, "covariance": shape[1:] * 2, "blocks": blocks}[form]
        if noise_var.shape[-len(noise) :] != noise or noise_var.ndim - len(noise) > r.ndim - 2:
            raise TorchuraError(f"noise_var must have shape {[*r.shape[:-2], *noise]}, got {list(noise_var.shape)}")


def grouped_prior(log_odds: Tensor, r: Tensor) -> Tensor:
    """From the prior of each row, [..., K], to [..., G, n] for rows r [..., G, n, F]."""
    shape = (*r.shape[:-3], r.shape[-3] * r.shape[-2])
    sizes = zip(reversed(log_odds.shape), reversed(shape), strict=False)
    if log_odds.shape[-1:] != shape[-1:] or log_odds.ndim > len(shape) or any(a not in (1, b) for a, b in sizes):
        raise TorchuraError(f"log_odds must have shape {list(shape)}, got {list(log_odds.shape)}")
    return log_odds.to(real_dtype(r)).expand(shape).unflatten(-1, r.shape[-3:-1])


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


def negligible(dtype: torch.dtype) -> float:
    """The probability below which a posterior is taken as zero."""
    return torch.finfo(dtype).eps ** 3


def flushed(probability: Tensor) -> Tensor:
    """Zero what is negligible. It would turn into denormal numbers, which slow a CPU's products manyfold."""
    return nn.functional.threshold(probability, negligible(probability.dtype), 0.0)
