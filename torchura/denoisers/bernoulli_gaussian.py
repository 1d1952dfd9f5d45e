"""The posterior mean of a row that is either zero or Gaussian."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor, nn

from torchura._core.blocks import block_diagonal, diagonal_blocks, diagonal_of, from_diagonal
from torchura._core.checks import Array, array
from torchura._core.errors import TorchuraError
from torchura._core.tensors import from_parts, pool_antennas, signal_dtype, to_parts
from torchura.denoisers import gaussian_rows
from torchura.denoisers.contract import Denoised, Form, Traits
from torchura.denoisers.location import LocationDenoiser
from torchura.system.channels.correlation import require_antenna_matrices, require_covariance
from torchura.system.channels.moments import channel_blocks, channel_covariance, is_correlated
from torchura.system.scenario import Scenario

_MOST_MATRIX_ENTRIES = 2**20  # beyond this, the U matrices of size F×F are mostly zeros that are not worth storing
_MOST_JOINT_ANTENNAS, _SYMBOLS_FOR_EACH_ANTENNA = 32, 8


class BernoulliGaussian(LocationDenoiser):
    """The Bayes-optimal denoiser of the paper's model, from r [..., N, F] and noise [..., F] to `Denoised`.

    With gain g, noise c and activity λ, for each row and antenna f:

        w = g / (g + c)        llr = Σ_f w |r|²/c − log(1 + g/c)        (half of that if real)
        π = sigmoid(llr + logit λ)        mean = π w r        ∂mean/∂r = π w + π(1−π) w² |r|²/c

    Args:
        scenario: Gives the gains and the activity.
        learnable: Make both parameters. A zero gain stays zero.
        full_covariance: Use full covariances of the channel and of the noise, which is then [..., F, F].
        covariance: E[hᴴh], [F, F] or [U, F, F], or one matrix for each radio unit, [U, B, M, M]; it implies
            `full_covariance`. By default the scenario's gains with its channel's antenna correlation.

    Example:
        >>> scenario = Scenario([[1.0]], activity=0.5, codewords=2, length=1, antennas=1, noise_var=1, real=True)
        >>> BernoulliGaussian(scenario)(torch.tensor([[0.0], [8.0]]), torch.ones(1)).mean
        tensor([[0.0000],
                [4.0000]])
    """

    prior_gains: Tensor
    prior_covariance: Tensor
    _couples_units = True

    def __init__(
        self,
        scenario: Scenario,
        *,
        learnable: bool = False,
        full_covariance: bool = False,
        covariance: Array | None = None,
    ) -> None:
        super().__init__(scenario, learnable)
        self.learnable = bool(learnable)
        self.full_covariance = bool(full_covariance) or covariance is not None
        self.register_buffer("prior_gains", self.scenario.gains.clone())
        self.log_gain_shift = nn.Parameter(torch.zeros(scenario.gains.shape)) if learnable else None
        if self.full_covariance:
            matrices = _checked_covariance(self.scenario, covariance)
            self.register_buffer("prior_covariance", to_parts(matrices).contiguous())
            antennas = scenario.antennas
            self._couples_units = matrices.ndim == 3 and bool(
                matrices.count_nonzero() > diagonal_blocks(matrices, antennas).count_nonzero()
            )
            if not self._couples_units:
                values, vectors = torch.linalg.eigh(self._prior_blocks(antennas))
                self.register_buffer("_eigenvalues", values.clamp_min(0).flatten(1), persistent=False)
                self.register_buffer("_eigenvectors", to_parts(vectors).contiguous(), persistent=False)

    @cached_property
    def traits(self) -> Traits:
        """With `full_covariance` it takes a covariance, or one for each radio unit if the channel allows that."""
        scenario = self.scenario
        if not self.full_covariance:
            return replace(super().traits, jacobian_blocks=(scenario.antennas, scenario.total_antennas))
        forms: tuple[Form, ...] = ("covariance",)
        if not self._couples_units:
            forms = ("covariance", "blocks") if suits_full_matrices(scenario) else ("blocks", "covariance")
        # Rows that are alone in their group each have matrices of their own.
        width = scenario.total_antennas * (scenario.antennas if forms[0] == "blocks" else scenario.total_antennas)
        return replace(super().traits, noise=(*forms, "row"), jacobian_blocks=(), width=4 * width // self._group_size)

    @property
    def gains(self) -> Tensor:
        """[U, B], the gains that are assumed."""
        return self.prior_gains if self.log_gain_shift is None else self.prior_gains * self.log_gain_shift.exp()

    @property
    def covariance(self) -> Tensor:
        """[U, F, F], the channel covariance that is assumed."""
        if not self.full_covariance:
            return self.gains.repeat_interleave(self.scenario.antennas, dim=1).diag_embed()
        return self._blocks(self.scenario.total_antennas)[:, 0]

    def channel_blocks(self) -> Tensor | None:
        """`covariance` in the smallest blocks that hold it; None without `full_covariance`."""
        if not self.full_covariance:
            return None
        return self._blocks(self.scenario.total_antennas if self._couples_units else self.scenario.antennas)

    def is_bayes(self, scenario: Scenario) -> bool:
        """Whether it assumes this scenario's activity and its gains or covariance."""
        if self.full_covariance:
            true = _checked_covariance(scenario, None)
            if true.ndim == 3 or self._couples_units:
                pair = self.covariance, block_diagonal(true) if true.ndim == 4 else true
            else:
                pair = self._blocks(scenario.antennas), true
        elif is_correlated(scenario):
            return False
        else:
            if self.scenario.taps != scenario.taps or not scenario.on_grid:
                return False
            pair = self.column_gains(torch.arange(scenario.locations), torch.float64), scenario.tap_gains
            pair = pair[0][:, 0, :: scenario.antennas], pair[1].flatten(1)
        # The tolerance admits a module that was cast to single precision.
        return all(
            torch.allclose(ours.cpu().to(torch.complex128), true.to(torch.complex128), rtol=1e-6, atol=0)
            for ours, true in (pair, (self.log_odds.sigmoid(), scenario.activity))
        )

    def untrained(self, scenario: Scenario) -> "BernoulliGaussian | None":
        """A full covariance is kept: the one that was given, if the network is the same, or else the scenario's."""
        if not self.full_covariance:
            return None
        own = self.scenario
        given = not is_correlated(scenario) and own.gains.shape == scenario.gains.shape
        if given and own.antennas == scenario.antennas and torch.allclose(own.gains, scenario.gains, atol=0):
            return BernoulliGaussian(scenario, covariance=from_parts(self.prior_covariance.double()))
        return BernoulliGaussian(scenario, full_covariance=True)

    def denoise_groups(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor) -> Denoised:
        """With `full_covariance`, the noise of a radio unit's antennas is taken as equal, at their mean."""
        if not self.full_covariance:
            return gaussian_rows.independent(r, c, self.column_gains(location, c.dtype), log_odds)
        antennas = self.scenario.antennas
        if self._couples_units:
            # Each row is a group of one, with a covariance of its own.
            noise = from_diagonal(c.expand(r.shape).flatten(-3, -2), r.shape[-1])
            location = location.repeat_interleave(r.shape[-2])
            log_odds = log_odds.expand(r.shape[:-1]).flatten(-2)[..., None]
            mean, llr, jacobian = self.denoise_correlated(r.flatten(-3, -2)[..., None, :], noise, location, log_odds)
            assert jacobian is not None
            return Denoised(mean.reshape(r.shape), llr.reshape(r.shape[:-1]), diagonal_of(jacobian).view(r.shape))
        values = self.get_buffer("_eigenvalues") * self._amplitudes().square()
        vectors = from_parts(self.get_buffer("_eigenvectors"))[location]
        values = values[location, None].to(c.dtype)
        return gaussian_rows.in_eigenbasis(r, pool_antennas(c, antennas), values, vectors, log_odds)

    def denoise_with_blocks(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor, block: int) -> Denoised:
        """`denoise_groups` with the Jacobian in blocks of any size."""
        return gaussian_rows.in_clusters(r, c, self.column_gains(location, c.dtype), log_odds, r.shape[-1], block)

    def denoise_correlated(self, r: Tensor, noise: Tensor, location: Tensor, log_odds: Tensor) -> Denoised:
        """`denoise_groups` for a noise covariance in blocks."""
        size = noise.shape[-1]
        if not self.full_covariance or (self._couples_units and size < r.shape[-1]):
            raise TorchuraError(f"this BernoulliGaussian takes these forms of noise: {', '.join(self.traits.noise)}")
        return gaussian_rows.correlated(r, noise, self._blocks(size)[location], log_odds)

    def column_gains(self, location: Tensor, dtype: torch.dtype) -> Tensor:
        """[G, 1, F], the gain of each column of X at `location` [G]."""
        return self.by_column(self.gains[location, None].to(dtype), location)

    def _blocks(self, size: int) -> Tensor:
        """The covariance that is assumed, as [U, F/size, size, size]."""
        if self.log_gain_shift is None:
            return self._prior_blocks(size)
        amplitude = self._amplitudes().unflatten(-1, (-1, size))
        return amplitude[..., :, None] * self._prior_blocks(size) * amplitude[..., None, :]

    def _prior_blocks(self, size: int) -> Tensor:
        stored = from_parts(self.prior_covariance)
        if stored.ndim == 3:
            return diagonal_blocks(stored, size)
        return stored if size == stored.shape[-1] else block_diagonal(stored)[:, None]

    def _amplitudes(self) -> Tensor:
        """[U, F], the factor that learning has put on each antenna's channel."""
        shift = torch.zeros_like(self.prior_gains) if self.log_gain_shift is None else self.log_gain_shift
        return (shift / 2).exp().repeat_interleave(self.scenario.antennas, dim=1)


def suits_full_matrices(scenario: Scenario) -> bool:
    """Whether F×F matrices are cheap, and a slot has enough symbols to measure one."""
    antennas = scenario.total_antennas
    return antennas <= _MOST_JOINT_ANTENNAS and scenario.length >= _SYMBOLS_FOR_EACH_ANTENNA * antennas


def _checked_covariance(scenario: Scenario, given: Array | None) -> Tensor:
    """[U, F, F], or [U, B, M, M] if it was given so or would be very large."""
    dtype = signal_dtype(torch.float64, scenario.real)
    if scenario.delays is not None:
        raise TorchuraError("full_covariance is for flat channels; with delays, use the MatchedDenoiser")
    if given is None:
        large = scenario.locations * scenario.total_antennas**2 > _MOST_MATRIX_ENTRIES
        blocks = channel_blocks(scenario) if large else None
        return (channel_covariance(scenario) if blocks is None else blocks).to(dtype)
    matrices = array("covariance", given, complex_ok=True).detach()
    require_covariance("covariance", matrices)
    require_antenna_matrices("covariance", matrices, scenario)
    return matrices.to(dtype) if matrices.ndim == 4 else matrices.to(dtype).expand(scenario.locations, -1, -1)
