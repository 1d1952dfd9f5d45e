"""A learned denoiser whose weights fit any network."""

import math
from functools import partial

import torch
from torch import Tensor, nn

from torchura._core.checks import number, whole
from torchura._core.random import generator, normal
from torchura._core.tensors import readable
from torchura.denoisers.contract import Denoised
from torchura.denoisers.learned.corrected import WIDEST_LAYER, Corrections, corrected_bayes, through_sigmoid
from torchura.denoisers.location import LocationDenoiser
from torchura.denoisers.powers import Formula, denoise_by_power
from torchura.system.scenario import Scenario

_CHUNK_ENTRIES = 2**20  # of a hidden layer, so that it stays in the cache
_FEATURES = 4
_MOVING = 2  # the first features, which depend on r
_INPUT_SCALE = 0.5  # a strong link's features reach 4 to 8; halving them keeps tanh off its plateau at the start
_LLR_SCALE = 2.0  # the LLR needs corrections of tens, and Adam moves every weight at about the same pace


class SharedDenoiser(LocationDenoiser):
    """`BernoulliGaussian` with corrections from a small network that all locations and radio units share.

    No weight depends on the numbers of locations, radio units, codewords or symbols, so `transfer` carries it to
    any network. For radio unit b of a row, with p the mean of |r|²/c, a = g/c and w = a/(1 + a):

        f_b = log(1 + p), log(1 + p/(1 + a)), log(1 + a), 1        the unit's features
        s = Σ_b w_b tanh(A f_b)                                    a summary of the row
        δ_b = v · tanh(B f_b + C s)                                llr = llr_Bayes + u · tanh(D s + d) + u′ · s
        mean = sigmoid(llr + logit λ) · sigmoid(log a + δ_b) · r

    v, u and u′ start at zero, so it starts as Bayes. The Onsager term is in closed form. With delays, each tap of
    each radio unit counts as a unit. The sum over units follows Zaheer et al., "Deep Sets", 2017.

    Args:
        scenario: Gives the gains and the activity that are assumed. They are not learned.
        hidden: The width of each layer. Time grows in proportion, and on `spread` more than 8 gains nothing.
        seed: For the starting weights.
        trained_antennas: The antennas of a radio unit for which the weights are trained, a real one counting as
            half; by default the scenario's. The LLR's correction scales from there, and `transfer` keeps it.

    Example:
        >>> sum(weights.numel() for weights in ura.SharedDenoiser(ura.scenarios.spread()).parameters())
        224
    """

    prior_gains: Tensor
    trained_antennas = 0.0
    _built_in = True
    _fits_any_network = True
    _needs_only_powers = True

    def __init__(
        self, scenario: Scenario, hidden: int = 8, *, seed: int = 0, trained_antennas: float | None = None
    ) -> None:
        super().__init__(scenario, learnable=False)
        self.hidden, self.seed = whole("hidden", hidden, maximum=WIDEST_LAYER), whole("seed", seed, 0)
        if trained_antennas is not None:
            self.trained_antennas = number("trained_antennas", trained_antennas, 0, strict=True)
        self.register_buffer("prior_gains", self.scenario.gains.clone())
        self.width = self.hidden * scenario.taps * scenario.radio_units
        rng = generator(seed, "weights")

        def drawn(inputs: int) -> nn.Parameter:
            weights = normal(rng, (self.hidden, inputs), real=True) / math.sqrt(inputs)
            return nn.Parameter(weights.to(torch.get_default_dtype()))

        self.summary_weight = drawn(_FEATURES)  # A
        self.unit_weight = drawn(_FEATURES)  # B
        self.context_weight = drawn(self.hidden)  # C
        self.row_weight = drawn(self.hidden)  # D
        self.row_bias = nn.Parameter(torch.zeros(self.hidden))  # d
        self.shift_output = nn.Parameter(torch.zeros(self.hidden))  # v
        self.llr_output = nn.Parameter(torch.zeros(2, self.hidden))  # u and u′

    def _derive(self) -> None:
        super()._derive()
        self.trained_antennas = self.trained_antennas or self.scenario.antennas * (0.5 if self.scenario.real else 1.0)

    def denoise_groups(self, r: Tensor, c: Tensor, location: Tensor, log_odds: Tensor) -> Denoised:
        """See `LocationDenoiser`."""
        return denoise_by_power(self._formula(location, c.dtype), r, c, log_odds)

    def _formula(self, location: Tensor, precision: torch.dtype) -> Formula:
        gains = self.by_column(self.prior_gains[location, None].to(precision), location)
        columns = (1, self._shape[1] // self.scenario.antennas, self.scenario.antennas)
        return partial(corrected_bayes, gains, columns, self.trained_antennas, self._correct)

    def _correct(self, p: Tensor, a: Tensor) -> Corrections:
        """Without gradients, a CPU takes a few slots at a time."""
        if not readable(p) or torch.is_grad_enabled():
            return self._network(p, a)
        slots = max(1, _CHUNK_ENTRIES // (self.hidden * p[:, :, 0].numel()))
        if p.shape[-2] <= slots:
            return self._network(p, a)
        pieces = map(self._network, p.split(slots, -2), a.split(slots, -2))
        return Corrections(*(torch.cat(parts, -2) for parts in zip(*pieces, strict=True)))

    def _network(self, p: Tensor, a: Tensor) -> Corrections:
        summary_weight, unit_weight, context_weight, row_weight = (
            _INPUT_SCALE * each.to(p.dtype)
            for each in (self.summary_weight, self.unit_weight, self.context_weight, self.row_weight)
        )
        v, (u, direct_u) = self.shift_output.to(p.dtype), _LLR_SCALE * self.llr_output.to(p.dtype)
        w, heard, excess = a / (1 + a), 1 + p, 1 + a + p
        level = a.log1p()
        features = torch.stack([heard.log(), excess.log() - level, level.expand_as(p), torch.ones_like(p)])

        # Each layer holds σ(2z) = (1 + tanh z)/2, which a CPU computes several times faster than tanh z.
        first = _linear(2 * summary_weight, features).sigmoid_()
        summary = 2 * (first * w).sum(1) - w.sum(0)
        second = _linear(2 * unit_weight, features).add_(_linear(2 * context_weight, summary)[:, None]).sigmoid_()
        row = _linear(2 * row_weight, summary, 2 * self.row_bias.to(p.dtype)).sigmoid_()
        llr_shift = (_linear(2 * u[None], row) + _linear(direct_u[None], summary))[0] - u.sum()
        shift = _linear(2 * v[None], second)[0] - v.sum()

        # Back-propagation by hand, to each unit's own p alone. The slope of tanh z is 4σ(1 − σ).
        one, to_features = p.new_ones(()), 4 * summary_weight[:, :_MOVING].mT
        llr_by_summary = _linear(4 * u * row_weight.mT, through_sigmoid(one, row), direct_u)[:, None]
        second_slope = through_sigmoid(one, second)
        del features, second  # memory that is used again need not be paged in
        shift_by_summary = _linear(4 * v * context_weight.mT, second_slope)
        direct = _linear(4 * v * unit_weight[:, :_MOVING].mT, second_slope)
        del second_slope
        llr_slope = _linear(to_features, through_sigmoid(llr_by_summary, first)) * w
        shift_slope = torch.addcmul(direct, _linear(to_features, through_sigmoid(shift_by_summary, first)), w)
        llr_slope, shift_slope = (torch.addcdiv(each[0] / heard, each[1], excess) for each in (llr_slope, shift_slope))
        return Corrections(llr_shift, shift, llr_slope, shift_slope)


def _linear(weight: Tensor, inputs: Tensor, bias: Tensor | None = None) -> Tensor:
    """weight [O, I] applied along the first axis of inputs [I, ...]."""
    flat = inputs.flatten(1)
    return (weight @ flat if bias is None else torch.addmm(bias[:, None], weight, flat)).unflatten(1, inputs.shape[1:])
