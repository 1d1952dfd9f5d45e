"""What the built-in denoisers share: a prior for each location, applied to rows in groups."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from torchura._core.errors import TorchuraError
from torchura._core.tensors import RealStateModule, full_precision, real_dtype
from torchura.denoisers.contract import Denoised
from torchura.system.scenario import Scenario


class LocationDenoiser(RealStateModule, ABC):
    """A denoiser with a sparse prior for each location.

    Rows are viewed as G groups of n, with n the greatest common divisor of the codebook sizes. A group lies
    within one location, so parameters are gathered once a group and applied by a batched product.
    """

    full_covariance = False
    _row_width = 0  # the columns of its largest intermediate, beyond those of r
    prior_log_odds: Tensor
    group_location: Tensor

    def __init__(self, scenario: Scenario, learnable: bool) -> None:
        super().__init__()
        self.scenario = scenario = scenario.detach()
        self._shape = (scenario.total_codewords, scenario.total_antennas)
        self._group_size = math.gcd(*scenario.codewords.tolist())
        groups = torch.repeat_interleave(scenario.codewords // self._group_size)
        self.register_buffer("group_location", groups, persistent=False)
        # The scenario stays in double precision, and what is learned is a departure from it, starting at 0.
        self.register_buffer("prior_log_odds", scenario.activity.logit())
        self.log_odds_shift = nn.Parameter(torch.zeros(scenario.locations)) if learnable else None

    @property
    def log_odds(self) -> Tensor:
        """[U], the logit of the activity that is assumed."""
        return self.prior_log_odds if self.log_odds_shift is None else self.prior_log_odds + self.log_odds_shift

    def forward(
        self, r: Tensor, noise_var: Tensor, *, rows: Tensor | None = None, energy: Tensor | None = None
    ) -> Denoised:
        """Denoise `r` [..., N, F] with noise variance [..., F]; see `Denoised`.

        Args:
            rows: [K], if `r` holds only these rows of X.
            energy: [N, 1] (or [K, 1]), if the noise of each row is `noise_var / energy`.
        """
        grouped, noise, location = self._group(r, noise_var, rows, energy)
        with full_precision(r):
            log_odds = self.log_odds[location, None].to(real_dtype(r))
            mean, llr, jacobian = self._denoise(grouped, noise, location, log_odds)
        return Denoised(mean.flatten(-3, -2), llr.flatten(-2), jacobian)

    @abstractmethod
    def _denoise(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor) -> Denoised:
        """Denoise r [..., G, n, F] in noise c [..., G or 1, F], given location [G] and log_odds [G, 1]."""

    def _group(
        self, r: Tensor, noise_var: Tensor, rows: Tensor | None = None, energy: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        shape = self._shape if rows is None else (len(rows), self._shape[1])
        if r.shape[-2:] != shape:
            raise TorchuraError(f"r must have shape [..., {shape[0]}, {shape[1]}], got {list(r.shape)}")
        if r.is_complex() == self.scenario.real:
            raise TorchuraError(f"r is {r.dtype}, but the scenario is {'real' if self.scenario.real else 'complex'}")
        axes = 2 if self.full_covariance else 1
        if noise_var.shape[-axes:] != shape[1:] * axes or noise_var.ndim - axes > r.ndim - 2:
            raise TorchuraError(
                f"noise_var must have shape {[*r.shape[:-2], *shape[1:] * axes]}, got {list(noise_var.shape)}"
            )

        noise = noise_var.to(r.dtype if self.full_covariance else real_dtype(r)).unsqueeze(-axes - 1)
        if rows is None and energy is None:
            return r.unflatten(-2, (len(self.group_location), self._group_size)), noise, self.group_location
        if rows is None:
            rows = torch.arange(shape[0], device=r.device)
        if energy is not None:
            noise = noise / energy.to(real_dtype(r)).reshape(-1, *[1] * axes)
        return r.unsqueeze(-2), noise, self.group_location[rows // self._group_size]


def takes_rows(denoiser: nn.Module) -> bool:
    """Whether `forward` is the one above, with its `rows` and `energy`, and not a subclass's own."""
    return type(denoiser).forward is LocationDenoiser.forward


def negligible(dtype: torch.dtype) -> float:
    """The probability below which a posterior is taken as zero."""
    return torch.finfo(dtype).eps ** 3


def flushed(probability: Tensor) -> Tensor:
    """Zero what is negligible. It would turn into denormal numbers, which slow a CPU's products manyfold."""
    return nn.functional.threshold(probability, negligible(probability.dtype), 0.0)
