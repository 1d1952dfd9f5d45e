"""The posterior mean of a row that is either zero or Gaussian."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchura._core.blocks import block_diagonal, diagonal_blocks, diagonal_of, from_diagonal
from torchura._core.checks import Array, array
from torchura._core.errors import TorchuraError
from torchura._core.parts import kept_property
from torchura._core.tensors import at_precision, from_parts, scaled, signal_dtype, to_parts
from torchura.denoisers.contract import Denoised, Form, Traits
from torchura.denoisers.correlated import Eigenmodes, correlated_posterior, rotated
from torchura.denoisers.location import LocationDenoiser, with_diagonal
from torchura.denoisers.powers import Formula, IfActive, denoise_by_power, inverse
from torchura.denoisers.separated import ByRadioUnit
from torchura.system.channels.correlation import require_antenna_matrices, require_covariance
from torchura.system.channels.moments import channel_blocks, channel_covariance, is_correlated
from torchura.system.scenario import Scenario

_MOST_MATRIX_ENTRIES = 2**20  # beyond this, the U matrices of size F×F are mostly zeros that are not worth storing
_MOST_JOINT_ANTENNAS, _SYMBOLS_FOR_EACH_ANTENNA = 32, 8


def bayes(g: Tensor, power: Tensor, c: Tensor, count: Tensor | float) -> IfActive:
    """The `Formula` for the gains g [C, G, 1]:

    w = g / (g + c)        q = w |r|²/c        llr = Σ_columns count · (q − log(1 + g/c))
    """
    precision = inverse(c)
    w = g / (g + c)
    q = power * (w * precision)
    log_ratio = (g * precision).log1p()
    if isinstance(count, Tensor):
        return IfActive((count * (q - log_ratio)).sum(-3, keepdim=True), w, q)
    llr = q.sum(-3, keepdim=True) - log_ratio.sum(-3, keepdim=True)
    return IfActive(llr if count == 1 else count * llr, w, q)


def _denoised(r: Tensor, c: Tensor, g: Tensor, log_odds: Tensor) -> Denoised:
    """For the gains g [..., G, 1, C]."""
    return denoise_by_power(partial(bayes, g.movedim(-1, -3)), r, c, log_odds)


class BernoulliGaussian(LocationDenoiser):
    """The posterior mean of a row that is zero or Gaussian, from r [..., N, F] and noise [..., F] to `Denoised`.

    Each entry of r is shrunk by g/(g + c), for its gain g and noise c, and by the chance that its row is active. This
    is the denoiser of Çakmak, Gkiouzepi, Opper and Caire, "Joint Message Detection and Channel Estimation for
    Unsourced Random Access in Cell-Free User-Centric Wireless Networks", arXiv:2304.12290.

    Args:
        scenario: Gives the gains and the activity.
        learnable: Make both parameters. A zero gain stays zero.
        full_covariance: Use full covariances of the channel and of the noise, which is then [..., F, F].
        covariance: E[hᴴh], [F, F] or [U, F, F], or one matrix for each radio unit, [U, B, M, M]; it implies
            `full_covariance`. By default the scenario's gains with its channel's antenna correlation.

    Example:
        >>> scenario = ura.Scenario([[1.0]], activity=0.5, codewords=2, length=1, antennas=1, noise_var=1, real=True)
        >>> ura.BernoulliGaussian(scenario)(torch.tensor([[0.0], [8.0]]), torch.ones(1)).mean
        tensor([[0.0000],
                [4.0000]])
    """

    prior_gains: Tensor
    prior_covariance: Tensor
    _built_in = True
    _needs_only_powers = True
    _pools_antennas = True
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
            self._couples_units = False
            self._derive()

    def _derive(self) -> None:
        super()._derive()
        if not self.full_covariance or "_couples_units" not in vars(self):  # release 1.0 always coupled the units
            return
        stored, blocks = from_parts(self.prior_covariance), self._prior_blocks(self.scenario.antennas)
        self._couples_units = bool(stored.count_nonzero() > blocks.count_nonzero())
        values, vectors = torch.linalg.eigh(at_precision(blocks.cpu(), torch.float64))
        for name, value in (("_eigenvalues", values.clamp_min(0).flatten(1)), ("_eigenvectors", to_parts(vectors))):
            self.register_buffer(name, value.contiguous().to(self.prior_covariance), persistent=False)

    @kept_property
    def traits(self) -> Traits:
        """With `full_covariance` it takes a covariance, or one for each radio unit if the channel allows that."""
        scenario = self.scenario
        if not (self.full_covariance and self._has("denoise_correlated")):
            return self._diagonal_traits()
        forms: tuple[Form, ...] = ("covariance",)
        if not self._couples_units:
            forms = ("covariance", "blocks") if suits_full_matrices(scenario) else ("blocks", "covariance")
        # Each group of rows has matrices of its own.
        entries = scenario.total_antennas * (scenario.antennas if forms[0] == "blocks" else scenario.total_antennas)
        width = 4 * entries // self._rows_in_a_group()
        return replace(self._diagonal_traits(), noise=(*forms, "row"), jacobian_blocks=(), width=width)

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
        return self._blocks(self._block_size) if self.full_covariance else None

    def is_bayes(self, scenario: Scenario) -> bool:
        """Whether it assumes this scenario's activity and its gains or covariance."""
        if self.full_covariance:
            gains_agree = _agree(self._blocks(self._block_size), _checked_covariance(scenario))
        elif is_correlated(scenario) or self.scenario.taps != scenario.taps or not scenario.on_grid:
            return False
        else:
            gains = self.column_gains(torch.arange(scenario.locations), torch.float64)
            gains_agree = _agree(gains[:, 0, :: scenario.antennas], scenario.tap_gains.flatten(1))
        return gains_agree and _agree(self.log_odds.sigmoid(), scenario.activity)

    def untrained(self, scenario: Scenario) -> "BernoulliGaussian | None":
        """A full covariance is kept: the one that was given, if the network is the same, or else the scenario's."""
        if not self.full_covariance:
            return None
        if self._same_network(scenario) and not is_correlated(scenario):
            return BernoulliGaussian(scenario, **self._arguments())
        return BernoulliGaussian(scenario, full_covariance=True)

    def denoise_groups(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor) -> Denoised:
        """See `LocationDenoiser`. With `full_covariance`, antennas of equal noise share their radio unit's slope."""
        if not self.full_covariance:
            return denoise_by_power(self._formula(location, c.dtype), r, c, log_odds)
        # A subclass that has only replaced `denoise_correlated` gets that formula here too.
        kind = type(self) if type(self).denoise_groups is BernoulliGaussian.denoise_groups else BernoulliGaussian
        if self._couples_units or kind.denoise_correlated is not BernoulliGaussian.denoise_correlated:
            noise = from_diagonal(c.expand(r.shape).flatten(-3, -2), r.shape[-1])  # each row is a group of one
            location, log_odds = location.repeat_interleave(r.shape[-2]), log_odds.expand(r.shape[:-1]).flatten(-2)
            rows = r.flatten(-3, -2)[..., None, :]
            mean, llr, jacobian = kind.denoise_correlated(self, rows, noise, location, log_odds[..., None])
            assert jacobian is not None
            return Denoised(mean.reshape(r.shape), llr.reshape(r.shape[:-1]), diagonal_of(jacobian).view(r.shape))
        values = (self.get_buffer("_eigenvalues") * self._amplitudes().square())[location, None].to(c.dtype)
        modes = Eigenmodes(values, from_parts(self.get_buffer("_eigenvectors"))[location, None].to(r.dtype), c)
        mean, llr, slope = _denoised(rotated(r, modes.forth), modes.noise, values * modes.strength, log_odds)
        assert slope is not None
        return modes.at_antennas(mean, llr, slope)

    def denoise_with_blocks(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor, block: int) -> Denoised:
        """`denoise_groups` with the Jacobian in blocks of any size. Off the diagonal it is (1 − π) (r w/c)ᴴ mean."""
        g, precision = self.column_gains(location, c.dtype), inverse(c)
        mean, llr, slope = _denoised(r, c, g, log_odds)
        assert slope is not None
        doubt = torch.sigmoid(-llr - log_odds)[..., None] * (g * precision / (1 + g * precision) * precision)
        return Denoised(mean, llr, with_diagonal(scaled(r, doubt), mean, slope, block))

    def denoise_correlated(self, r: Tensor, noise: Tensor, location: Tensor, log_odds: Tensor) -> Denoised:
        """`denoise_groups` for a noise covariance in blocks."""
        size = noise.shape[-1]
        if not self.full_covariance or (self._couples_units and size < r.shape[-1]):
            raise TorchuraError(f"this BernoulliGaussian takes these forms of noise: {', '.join(self.traits.noise)}")
        return correlated_posterior(r, noise, self._blocks(size)[location], log_odds)

    def column_gains(self, location: Tensor, dtype: torch.dtype) -> Tensor:
        """[G, 1, F], the gain of each column of X at `location` [G]."""
        return self.by_column(self.gains.index_select(0, location).to(dtype).unsqueeze(1), location)

    def _formula(self, location: Tensor, precision: torch.dtype) -> Formula:
        return partial(bayes, self.column_gains(location, precision).permute(2, 0, 1).contiguous())

    def _pooled_formula(self, location: Tensor, precision: torch.dtype) -> Formula:
        gains = self.column_gains(location, precision)[..., :: self.scenario.antennas]
        return partial(bayes, gains.permute(2, 0, 1).contiguous())

    def _denoise_units(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor) -> Denoised:
        r, c, g = (x.unflatten(-1, (-1, self.scenario.antennas)) for x in (r, c, self.column_gains(location, c.dtype)))
        mean, llr, slope = _denoised(r, c, g, log_odds[..., None])
        assert slope is not None
        return Denoised(mean.flatten(-2), llr.sum(-1), slope.flatten(-2))

    def _untrained_blocks(self) -> Tensor | None:
        return self._prior_blocks(self._block_size) if self.full_covariance else None

    def _by_radio_unit(self) -> ByRadioUnit | None:
        """The denoiser of radio units that do not cooperate, or None if it cannot be split."""
        return ByRadioUnit(self) if self.traits.some_rows and not self.full_covariance else None

    def _block_sizes(self) -> tuple[int, ...]:
        return self.scenario.antennas, self.scenario.total_antennas

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments that its attributes do not give back."""
        return {"covariance": from_parts(self.prior_covariance.cpu().double()) if self.full_covariance else None}

    def _arguments_for(self, scenario: Scenario) -> tuple[dict[str, Any], list[str]]:
        """`_arguments` for another network, and those that are lost. A given covariance holds while the gains do."""
        if not self.full_covariance or _agree(from_parts(self.prior_covariance), _checked_covariance(self.scenario)):
            return {"covariance": None}, []
        return (self._arguments(), []) if self._same_network(scenario) else ({"covariance": None}, ["covariance"])

    def _same_network(self, scenario: Scenario) -> bool:
        return self.scenario.antennas == scenario.antennas and _agree(self.scenario.gains, scenario.gains)

    @property
    def _block_size(self) -> int:
        return self.scenario.total_antennas if self._couples_units else self.scenario.antennas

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


def _agree(one: Tensor, other: Tensor) -> bool:
    """To single precision, which a module may have been cast to. Either may be a covariance in blocks."""
    if one.shape != other.shape:
        one, other = (block_diagonal(each) if each.ndim == 4 else each for each in (one, other))
    one, other = (each.cpu().to(torch.complex128) for each in (one, other))
    return one.shape == other.shape and torch.allclose(one, other, rtol=1e-6, atol=0)


def _checked_covariance(scenario: Scenario, given: Array | None = None) -> Tensor:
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
