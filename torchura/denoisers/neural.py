"""A small network that corrects the Bayes denoiser."""

import math

import torch
from torch import Tensor, nn

from torchura._core.checks import whole
from torchura._core.random import generator, normal
from torchura._core.tensors import power
from torchura.denoisers.base import LocationDenoiser, flushed
from torchura.denoisers.contract import Denoised
from torchura.system.scenario import Scenario


class NeuralDenoiser(LocationDenoiser):
    """`BernoulliGaussian` with corrections from a network, from r [..., N, F] to `Denoised`.

    Each location has a network of one hidden layer. It sees a row's power at each radio unit and the noise
    level, and returns δ_0 and one δ_b for each radio unit:

        llr = llr_Bayes + δ_0        w = sigmoid(log(g/c) + δ_b)        mean = sigmoid(llr + logit λ) w r

    Seeing only powers makes it equivariant to phase. The output layer starts at zero, so it starts as Bayes.
    One hidden layer gives the Onsager term in closed form, at the cost of one more product.

    Args:
        scenario: Gives the gains and the activity that it starts from.
        hidden: The width of the hidden layer.
        seed: For the starting weights.
    """

    prior_gains: Tensor

    def __init__(self, scenario: Scenario, hidden: int = 32, *, seed: int = 0) -> None:
        super().__init__(scenario, learnable=True)
        self.hidden, self.seed = whole("hidden", hidden), whole("seed", seed, 0)
        self.width = self.hidden
        locations, units = scenario.gains.shape
        weights = normal(generator(seed, "weights"), (locations, units, self.hidden), real=True) / math.sqrt(units)
        self.register_buffer("prior_gains", self.scenario.gains.clone())
        self.power_weight = nn.Parameter(weights.to(torch.get_default_dtype()))
        self.noise_weight = nn.Parameter(torch.zeros(locations, units, self.hidden))
        self.hidden_bias = nn.Parameter(torch.zeros(locations, 1, self.hidden))
        self.output_weight = nn.Parameter(torch.zeros(locations, self.hidden, 1 + units))
        self.output_bias = nn.Parameter(torch.zeros(locations, 1, 1 + units))

    def denoise_groups(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor) -> Denoised:
        """See `LocationDenoiser`."""
        half = 1.0 if r.is_complex() else 0.5
        a = self._by_unit(self.by_column(self.prior_gains[location, None].to(c.dtype), location) / c)
        snr = self._by_unit(power(r) / c)
        bayes_w = a / (1 + a)
        unit_snr = snr.mean(-1)
        shift, slope = self._correct(unit_snr, a.mean(-1).log1p(), location)
        llr_slope, w_slope = (part[..., None] / snr.shape[-1] for part in slope.chunk(2, dim=-1))

        llr = half * ((bayes_w * snr).sum((-2, -1)) - a.log1p().sum((-2, -1))) + shift[..., 0]
        posterior = flushed(torch.sigmoid(llr + log_odds))[..., None, None]
        w = torch.sigmoid(a.clamp_min(torch.finfo(a.dtype).tiny).log() + shift[..., 1:, None]) * (a > 0)
        # ∂log(π w)/∂snr, times ∂snr/∂r · r, which is snr for a complex entry and twice that for a real one.
        growth = (1 - posterior) * (half * bayes_w + llr_slope) + (1 - w) * w_slope
        shrinkage = posterior * w
        jacobian = shrinkage * (1 + growth * snr / half)
        return Denoised(self._by_tap(shrinkage) * r, llr, self._by_tap(jacobian))

    def _by_unit(self, columns: Tensor) -> Tensor:
        """From [..., D·F] to [..., B, D·M]: all that one radio unit receives."""
        return (
            columns.unflatten(-1, (-1, self.scenario.radio_units, self.scenario.antennas)).transpose(-3, -2).flatten(-2)
        )

    def _by_tap(self, units: Tensor) -> Tensor:
        return units.unflatten(-1, (-1, self.scenario.antennas)).transpose(-3, -2).flatten(-3)

    def _correct(self, snr: Tensor, level: Tensor, location: Tensor) -> tuple[Tensor, Tensor]:
        """The corrections [..., 1 + B], and the slopes of δ_0 and of δ_b in the SNR of unit b, [..., 2B]."""
        power_weight, noise_weight, hidden_bias, output_weight, output_bias = (
            parameter[location].to(snr.dtype)
            for parameter in (
                self.power_weight,
                self.noise_weight,
                self.hidden_bias,
                self.output_weight,
                self.output_bias,
            )
        )
        features = (snr.log1p() - level / 2) / 2
        hidden = torch.tanh(features @ power_weight + (level / 4 @ noise_weight + hidden_bias))
        paths = torch.cat([output_weight[..., :1] * power_weight.mT, output_weight[..., 1:] * power_weight.mT], dim=-1)
        slope = ((1 - hidden.square()) @ paths) / (2 + 2 * snr).tile(2)
        return hidden @ output_weight + output_bias, slope
