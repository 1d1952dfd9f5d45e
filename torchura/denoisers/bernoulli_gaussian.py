"""The posterior mean of a row that is either zero or Gaussian."""

import torch
from torch import Tensor, nn

from torchura._core.checks import Array, array
from torchura._core.tensors import from_parts, full_precision, power, signal_dtype, to_parts
from torchura.denoisers.base import LocationDenoiser, flushed
from torchura.denoisers.contract import Denoised
from torchura.system.channels import channel_covariance, require_antenna_matrices, require_covariance
from torchura.system.scenario import Scenario


class BernoulliGaussian(LocationDenoiser):
    """The Bayes-optimal denoiser of the paper's model, from r [..., N, F] and noise [..., F] to `Denoised`.

    With gain g, noise c and activity λ, for each row and antenna f:

        w = g / (g + c)        llr = Σ_f w |r|²/c − log(1 + g/c)        (half of that if real)
        π = sigmoid(llr + logit λ)        mean = π w r        ∂mean/∂r = π w + π(1−π) w² |r|²/c

    Args:
        scenario: Gives the gains and the activity.
        learnable: Make both parameters. A zero gain stays zero.
        full_covariance: Use full covariances of the channel and of the noise, which is then [..., F, F].
        covariance: E[hᴴh], [F, F] or [U, F, F]; it implies `full_covariance`. By default the scenario's
            gains with its channel's antenna correlation.

    Example:
        >>> scenario = Scenario([[1.0]], activity=0.5, codewords=2, length=1, antennas=1, noise_var=1, real=True)
        >>> BernoulliGaussian(scenario)(torch.tensor([[0.0], [8.0]]), torch.ones(1)).mean
        tensor([[0.0000],
                [4.0000]])
    """

    prior_gains: Tensor
    prior_covariance: Tensor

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
            given = channel_covariance(self.scenario) if covariance is None else covariance
            matrix = array("covariance", given, complex_ok=True).detach()
            require_covariance("covariance", matrix)
            require_antenna_matrices("covariance", matrix, scenario)
            matrix = matrix.to(signal_dtype(torch.float64, scenario.real)).expand(scenario.locations, -1, -1)
            self.register_buffer("prior_covariance", to_parts(matrix).contiguous())

    @property
    def gains(self) -> Tensor:
        """[U, B], the gains that are assumed."""
        return self.prior_gains if self.log_gain_shift is None else self.prior_gains * self.log_gain_shift.exp()

    @property
    def covariance(self) -> Tensor:
        """[U, F, F], the channel covariance that is assumed."""
        antennas = self.scenario.antennas
        if not self.full_covariance:
            return self.gains.repeat_interleave(antennas, dim=1).diag_embed()
        if self.log_gain_shift is None:
            return from_parts(self.prior_covariance)
        scale = (self.log_gain_shift / 2).exp().repeat_interleave(antennas, dim=1)
        return scale[:, :, None] * from_parts(self.prior_covariance) * scale[:, None, :]

    def _denoise(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor) -> Denoised:
        if self.full_covariance:
            return _correlated(r, c, self.covariance[location], log_odds)
        # A complex entry is two real ones of half the variance. That view needs the fewest passes over r.
        parts = 2 if r.is_complex() else 1
        values = to_parts(r).flatten(-2)
        c = c.repeat_interleave(parts, dim=-1)
        a = self.gains[location].to(c.dtype).repeat_interleave(parts * self.scenario.antennas, dim=-1) / c
        w = a / (1 + a)
        weight = parts * w / c
        squares = values.square()

        llr = ((weight[..., None, :] @ squares.mT)[..., 0, :] - a.log1p().sum(-1, keepdim=True)) / 2
        posterior = flushed(torch.sigmoid(llr + log_odds))
        doubt = ((posterior * (1 - posterior))[..., None, :] @ squares)[..., 0, :]
        del squares  # its memory, still in the cache, can then hold the mean
        mean = (values * w[..., None, :]).mul_(posterior[..., None])
        jacobian = (w * (posterior.sum(-1, keepdim=True) + weight * doubt)).sum(-2)
        pair = (r.shape[-1], parts)
        return Denoised(from_parts(mean.unflatten(-1, pair)), llr, jacobian.unflatten(-1, pair).mean(-1))

    def _in_blocks(self, r: Tensor, noise_var: Tensor, energy: Tensor | None, *, block: int, matrix: bool) -> Denoised:
        """The diagonal form at more cost, for detectors that need more of it.

        Each `block` of antennas is denoised alone, and the blocks' LLRs are added. With `matrix`, the Jacobian
        is [..., F, F].
        """
        r, c, location = self._group(r, noise_var, energy=energy)
        half = 0.5 if self.scenario.real else 1.0
        with full_precision(r):
            c = c[..., None, :]
            a = self.gains[location, None].to(c.dtype).repeat_interleave(self.scenario.antennas, dim=-1) / c
            w = a / (1 + a)
            q = w * power(r) / c
            llr = half * (q - a.log1p()).unflatten(-1, (-1, block)).sum(-1)
            posterior = flushed(torch.sigmoid(llr + self.log_odds[location, None, None].to(c.dtype)))
            posterior = posterior.repeat_interleave(block, dim=-1)
            mean = (posterior * w * r).flatten(-3, -2)
            if matrix:
                owner = torch.arange(r.shape[-1], device=r.device) // block
                doubt = ((1 - posterior) * w / c * r).flatten(-3, -2).mH @ mean
                jacobian = (posterior * w).sum((-3, -2)).diag_embed() + doubt * (owner[:, None] == owner)
            else:
                jacobian = (posterior * w * (1 + (1 - posterior) * q)).sum((-3, -2))
            return Denoised(mean, llr.sum(-1).flatten(-2), jacobian)


def _correlated(r: Tensor, noise: Tensor, channel: Tensor, log_odds: Tensor) -> Denoised:
    """The general form: W = (Σ + C)⁻¹Σ, mean = π r W, Jacobian = π W + π(1−π) C⁻¹ (rW)ᴴ (rW)."""
    # The F×F algebra is cheap and can be ill-conditioned, so it runs in double precision.
    wide = signal_dtype(torch.float64, not r.is_complex())
    noise, total = noise.to(wide), noise.to(wide) + channel.to(wide)
    w = torch.linalg.solve_ex(total, channel.to(wide).expand_as(total)).result
    precision = torch.linalg.inv_ex(noise).inverse
    log_ratio = torch.linalg.slogdet(total).logabsdet - torch.linalg.slogdet(noise).logabsdet

    shrunk = r @ w.to(r.dtype)
    whitened = r @ (w @ precision).to(r.dtype)
    q = (to_parts(whitened) * to_parts(r)).sum((-2, -1))
    llr = (q - log_ratio[..., None].to(q.dtype)) * (1.0 if r.is_complex() else 0.5)
    posterior = flushed(torch.sigmoid(llr + log_odds))[..., None]
    doubt = whitened.mH @ (posterior * (1 - posterior) * shrunk)
    jacobian = (posterior.sum(-2, keepdim=True) * w.to(r.dtype) + doubt).sum(-3)
    return Denoised(posterior * shrunk, llr, jacobian)
