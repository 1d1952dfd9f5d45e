"""The correlating detector of a conventional random-access receiver."""

import math

import numpy as np
import torch
from scipy.special import betainccinv
from torch import Tensor

from torchura._core.checks import Array, number, whole
from torchura._core.errors import TorchuraError
from torchura._core.tensors import antenna_energy, from_parts, full_precision, pool_antennas, power, to_parts
from torchura.detectors.detector import Detector
from torchura.detectors.estimate import Estimate
from torchura.system.channels.delays import phases
from torchura.system.codebooks.codebook import Codebook
from torchura.system.codebooks.tapped import tapped
from torchura.system.scenario import Scenario
from torchura.system.users import Users

_TABLE_STEPS = 4  # of the table of thresholds, for each doubling of the antennas
_THRESHOLD_STEPS = 8  # the threshold hardly changes the number of looks, so a few steps settle both


class Correlator(Detector):
    """Correlate with each codeword, and look for a peak in its window of delays. From y [..., L, F] to an `Estimate`.

        profile[n, τ] = mean_f |Σ_l conj(S[l, n]) · exp(2πi·lτ/L) · Y[l, f]|² / (‖s_n‖² · noise)

    The noise is measured in each slot, as the mean of |Y|² at each radio unit, so other users count as noise.
    `Estimate.llr` holds the peak of the profile, which is a score and **not an LLR**. The place of the peak gives
    the timing offset; see `users`. With several radio units, each one's window follows its propagation delay, and
    it counts in proportion to its SNR, up to an SNR of about 1.

    An antenna that delivers only zeros in a slot is left out of it. The score is then scaled so that the default
    threshold keeps its false-alarm rate. The method is that of Sesia, Toufik and Baker, "LTE: The UMTS Long Term
    Evolution", 2011, in the chapter on random access.

    Args:
        scenario: Gives the window: from the first path of the earliest user to the last path of the latest.
        codebook: S, of any kind.
        false_alarms: The mean number of false alarms that the default threshold allows in a slot of noise alone.
        oversampling: The points of the profile in each sample.

    Example:
        >>> scenario = ura.Scenario([[1]], 0.1, 8, 64, antennas=2, noise_var=0.01)
        >>> codebook = ura.QPSKCodebook(scenario)
        >>> ura.Correlator(scenario, codebook)(codebook.matrix[:, [5, 5]]).active(scenario).nonzero()
        tensor([[5]])
    """

    score_is_llr = False
    _needs_scale = False
    _knows_energy = False  # a subclass that was saved without it weighs the radio units as it did then
    steering: Tensor
    window: Tensor
    offsets: Tensor
    unit_weights: Tensor
    tap_gains: Tensor
    row_location: Tensor
    row_thresholds: Tensor
    log_thresholds: Tensor

    def __init__(
        self, scenario: Scenario, codebook: Codebook, *, false_alarms: float = 1e-3, oversampling: int = 4
    ) -> None:
        super().__init__(scenario, codebook)
        self.false_alarms = number("false_alarms", false_alarms, 0, self.scenario.total_codewords, strict=True)
        self.oversampling = whole("oversampling", oversampling)
        self._knows_energy = True
        Correlator._derive(self)

    def _derive(self) -> None:
        scenario, codebook, rows = self.scenario, self.codebook, self.scenario.row_location
        self.tapped = None if scenario.delays is None else tapped(scenario, codebook)
        lags, window, offsets = _window(scenario, self.oversampling)
        steering = phases(lags, scenario.length).conj() @ (scenario.tap_basis + 0j) / scenario.length
        energies = codebook.energy.cpu().double().flatten().expand(len(rows))
        energies = energies if self._knows_energy else torch.ones_like(energies)
        gains = (
            scenario.gains
            * (energies.new_zeros(scenario.locations).index_add(0, rows, energies) / scenario.codewords)[:, None]
        )
        received, tiny = scenario.noise_var + (scenario.load * scenario.activity) @ gains, torch.finfo(gains.dtype).tiny
        heard = gains / (gains + received).clamp_min(tiny) + tiny
        weights = heard / heard.sum(1, keepdim=True)
        self._threshold = self._threshold_in_noise(scenario.antennas / weights.square().sum(1), len(offsets))
        steps = torch.arange(_TABLE_STEPS * scenario.total_antennas.bit_length() + 1, dtype=torch.float64)
        buffers = {
            "steering": to_parts(steering.real if scenario.real else steering).contiguous(),
            "window": window,
            "offsets": offsets,
            "unit_weights": weights,
            "tap_gains": scenario.tap_gains.repeat_interleave(scenario.antennas, dim=2).flatten(1),
            "row_location": rows,
            "row_thresholds": self._threshold[rows],
            "log_thresholds": self._threshold_in_noise(2 ** (steps / _TABLE_STEPS), len(offsets)).log(),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.to(codebook.device), persistent=False)

    def default_threshold(self) -> Tensor:
        """[U], at which noise alone raises about `false_alarms` false alarms a slot."""
        return self._threshold

    def untrained(self, scenario: Scenario | None = None) -> "Correlator":
        """The same detector, for `scenario` or its own."""
        return Correlator(
            scenario or self.scenario, self.codebook, false_alarms=self.false_alarms, oversampling=self.oversampling
        )

    def forward(self, y: Array) -> Estimate:
        """Decode y [..., L, F]. `Estimate.x` is the shrunk correlation where the default threshold is met."""
        y = self.received(y)
        scenario = self.scenario
        with full_precision(y):
            received = antenna_energy(y) / scenario.length
            live = (received > 0).to(received.dtype)
            noise = (
                live
                * pool_antennas(received, scenario.antennas)
                / pool_antennas(live, scenario.antennas).clamp_min(1 / scenario.antennas)
            )
            energy = self.codebook.energy.to(noise.dtype)
            r = (self.tapped or self.codebook).adjoint(y).reshape(*y.shape[:-2], self.codebook.size, -1) / energy
            score = self._profile(r, noise / energy.mean()).amax(-1)
            gains = self.tap_gains[self.row_location].to(noise.dtype) * energy
            total = gains + (noise + (1 - live)).tile(scenario.taps)[..., None, :]
            shrinkage = gains / total * (score > self.row_thresholds)[..., None]
        return Estimate(shrinkage * r, score, r, noise / energy.mean())

    def users(self, estimate: Estimate) -> Users:
        """The timing offset at each codeword's peak, and a count of 1 where the default threshold is met."""
        if estimate.r is None or estimate.effective_noise is None:
            raise TorchuraError("users needs the whole estimate that this detector returned")
        delay = self.offsets[self._profile(estimate.r, estimate.effective_noise).argmax(-1)]
        return Users(delay.to(estimate.llr.dtype), (estimate.llr > self.row_thresholds).long())

    def _profile(self, r: Tensor, noise: Tensor) -> Tensor:
        """[..., N, W], from the correlations r [..., N, D·F] with the taps, whose noise [..., F] is 0 where dead."""
        scenario, energy = self.scenario, self.codebook.energy.to(noise.dtype)
        precision = energy / energy.mean() / noise.where(noise > 0, 1)[..., None, :]
        white = r.unflatten(-1, (scenario.taps, -1)) * precision.sqrt()[..., None, :]
        at_lags = torch.einsum("td,...df->...tf", from_parts(self.steering).to(r.dtype), white)
        by_unit = power(at_lags).unflatten(-1, (-1, scenario.antennas)).mean(-1)
        window = self.window[self.row_location].expand(*by_unit.shape[:-2], -1, -1)
        return (by_unit.gather(-2, window) * self._weights(noise)[..., self.row_location, None, :]).sum(-1)

    def _weights(self, noise: Tensor) -> Tensor:
        """[..., U, B], the `unit_weights`, made up for dead antennas and the higher threshold that fewer need."""
        weights, antennas = self.unit_weights.to(noise.dtype), self.scenario.antennas
        live = (noise > 0).to(noise.dtype).unflatten(-1, (-1, antennas)).mean(-1)[..., None, :]
        left = weights * (live > 0) / (weights * live).sum(-1, keepdim=True).clamp_min(torch.finfo(noise.dtype).tiny)
        planned, actual = (
            self._log_threshold(antennas / each.sum(-1)) for each in (weights.square(), left.square() * live)
        )
        return left * (planned - actual).exp()[..., None]

    def _log_threshold(self, antennas: Tensor) -> Tensor:
        table = self.log_thresholds.to(antennas.dtype)
        place = (_TABLE_STEPS * antennas.log2()).clamp(0, len(table) - 1.5)
        return table[place.long()].lerp(table[place.long() + 1], place.frac())

    def _threshold_in_noise(self, effective_antennas: Tensor, lags: int) -> Tensor:
        """At one delay, the score over L follows a beta law. Rice's formula counts the looks that a window adds."""
        scenario = self.scenario
        antennas = effective_antennas.numpy() * (0.5 if scenario.real else 1)
        others = antennas * max(scenario.length - 1, 1)
        threshold = np.ones_like(antennas)
        for _ in range(_THRESHOLD_STEPS):
            crossings = (lags - 1) / self.oversampling * np.sqrt(math.pi / 3 * antennas * threshold)
            looks = lags if scenario.on_grid else np.minimum(lags, 1 + crossings)
            share = self.false_alarms / scenario.total_codewords / looks
            threshold = scenario.length * betainccinv(antennas, others, share)
        return torch.from_numpy(threshold)


def _window(scenario: Scenario, oversampling: int) -> tuple[Tensor, Tensor, Tensor]:
    """The delays [T] to correlate at, each location's W of them [U, W, B], and the offset that each means [W]."""
    delays, shape = scenario.delays, (scenario.locations, -1, scenario.radio_units)
    if delays is None:
        zero = torch.zeros(1, dtype=torch.float64)
        return zero, zero.long().expand(scenario.locations, 1, scenario.radio_units).contiguous(), zero
    paths, (earliest, latest) = delays.path_delays(scenario), delays.offset_range(scenario)
    if delays.are_whole(scenario):
        own = (paths + earliest).round().unique()
    else:
        steps = math.ceil((float(paths.max() - paths.min()) + latest - earliest) * oversampling)
        own = paths.min() + earliest + torch.arange(steps + 1, dtype=torch.float64) / oversampling
    travel = (delays.propagation_delays(scenario) * oversampling).round() / oversampling
    lags, index = (own[:, None] + travel[:, None]).round(decimals=6).unique(return_inverse=True)
    return lags, index.expand(shape).contiguous(), (own - paths[delays.powers.argmax()]).clamp(earliest, latest)
