"""A small network that corrects the Bayes denoiser."""

import math
from functools import partial

import torch
from torch import Tensor, nn

from torchura._core.checks import whole
from torchura._core.random import generator, normal
from torchura.denoisers.contract import Denoised
from torchura.denoisers.learned.corrected import WIDEST_LAYER, Corrections, corrected_bayes
from torchura.denoisers.location import LocationDenoiser
from torchura.denoisers.powers import Formula, denoise_by_power
from torchura.system.scenario import Scenario


class NeuralDenoiser(LocationDenoiser):
    """`BernoulliGaussian` with corrections from a network, from r [..., N, F] to `Denoised`.

    Each location has a network of one hidden layer. It sees a row's power at each radio unit and the noise
    level, and returns δ_0 and one δ_b for each radio unit:

        llr = llr_Bayes + δ_0        w = sigmoid(log(g/c) + δ_b)        mean = sigmoid(llr + logit λ) w r

    Seeing only powers makes it equivariant to phase. The output layer starts at zero, so it starts as Bayes.
    One hidden layer gives the Onsager term in closed form, at the cost of one more product. Networks as
    denoisers in AMP go back to Metzler, Mousavi and Baraniuk, "Learned D-AMP" (2017).

    Args:
        scenario: Gives the gains and the activity that it starts from.
        hidden: The width of the hidden layer.
        seed: For the starting weights.

    Example:
        >>> scenario = ura.scenarios.wyner(length=32, codewords=16)
        >>> detector = ura.AMP(scenario, ura.GaussianCodebook(scenario), denoiser=ura.NeuralDenoiser(scenario))
    """

    prior_gains: Tensor
    _built_in = True
    _needs_only_powers = True

    def __init__(self, scenario: Scenario, hidden: int = 32, *, seed: int = 0) -> None:
        super().__init__(scenario, learnable=True)
        self.hidden, self.seed = whole("hidden", hidden, maximum=WIDEST_LAYER), whole("seed", seed, 0)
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
        return denoise_by_power(self._formula(location, c.dtype), r, c, log_odds)

    def _formula(self, location: Tensor, precision: torch.dtype) -> Formula:
        scenario = self.scenario
        gains = self.by_column(self.prior_gains[location, None].to(precision), location)
        columns = (self._shape[1] // scenario.total_antennas, scenario.radio_units, scenario.antennas)
        antennas = scenario.antennas * (0.5 if scenario.real else 1.0)
        return partial(corrected_bayes, gains, columns, antennas, partial(self._correct, location))

    def _correct(self, location: Tensor, p: Tensor, a: Tensor) -> Corrections:
        """One batched product for each layer, over all the rows that a group has in all slots."""
        power_weight, noise_weight, hidden_bias, output_weight, output_bias = (
            parameter[location].to(p.dtype).mT
            for parameter in (
                self.power_weight,
                self.noise_weight,
                self.hidden_bias,
                self.output_weight,
                self.output_bias,
            )
        )
        heard, level = 1 + p, a.log1p()
        # The hidden layer is tanh z, with z = (log(1 + p) − level/2)/2 · W_power + level/4 · W_noise + bias. It is
        # held as σ(2z) = (1 + tanh z)/2, which a CPU computes several times faster.
        offset = torch.baddbmm(2 * hidden_bias, (noise_weight - power_weight) / 2, _by_group(level))
        hidden = (power_weight @ _by_group(heard.log())).unflatten(-1, p.shape[-2:])
        hidden = (hidden + offset.unflatten(-1, level.shape[-2:])).sigmoid_().flatten(-2)
        shifts = torch.baddbmm(output_bias - output_weight.sum(-1, keepdim=True), 2 * output_weight, hidden)
        paths = torch.cat([output_weight[:, :1] * power_weight.mT, output_weight[:, 1:] * power_weight.mT], dim=1)
        slopes = (2 * paths) @ torch.addcmul(hidden, hidden, hidden, value=-1)
        shifts, slopes = (each.transpose(0, 1).unflatten(-1, p.shape[-2:]) for each in (shifts, slopes))
        llr_shift, shift = shifts.split([1, p.shape[0]])
        return Corrections(llr_shift[0], shift, *(slopes.unflatten(0, (2, -1)) / heard).unbind())


def _by_group(values: Tensor) -> Tensor:
    """From [B, G, slots, n] to [G, B, slots·n]."""
    return values.flatten(-2).transpose(0, 1)
