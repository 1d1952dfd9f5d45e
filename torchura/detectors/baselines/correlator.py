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

_THRESHOLD_STEPS = 8  # the threshold hardly changes the number of looks, so a few steps settle both


class Correlator(Detector):
    """Correlate with each codeword, and look for a peak in its window of delays. From y [..., L, F] to an `Estimate`.

        profile[n, τ] = mean_f |Σ_l conj(S[l, n]) · exp(2πi·lτ/L) · Y[l, f]|² / (‖s_n‖² · noise)

    The noise is measured in each slot, as the mean of |Y|² at each radio unit, so other users count as noise.
    `Estimate.llr` holds the peak of the profile, which is a score and **not an LLR**. The place of the peak gives
    the timing offset; see `users`. With several radio units, each one's window follows its propagation delay, and
    it counts in proportion to its SNR, up to an SNR of about 1.

    Args:
        scenario: Gives the window: from the first path of the earliest user to the last path of the latest.
        codebook: S, of any kind.
        false_alarms: The mean number of false alarms that the default threshold allows in a slot of noise alone.
        oversampling: The points of the profile in each sample.
    """

    score_is_llr = False
    steering: Tensor
    window: Tensor
    offsets: Tensor
    unit_weights: Tensor
    tap_gains: Tensor
    row_location: Tensor
    row_thresholds: Tensor

    def __init__(
        self, scenario: Scenario, codebook: Codebook, *, false_alarms: float = 1e-3, oversampling: int = 4
    ) -> None:
        super().__init__(scenario, codebook)
        scenario = self.scenario
        self.false_alarms = number("false_alarms", false_alarms, 0, scenario.total_codewords, strict=True)
        self.oversampling = whole("oversampling", oversampling)
        self.tapped = None if scenario.delays is None else tapped(scenario, codebook)
        lags, window, offsets = _window(scenario, self.oversampling)
        steering = phases(lags, scenario.length).conj() @ (scenario.tap_basis + 0j) / scenario.length
        heard = scenario.gains / (scenario.gains + scenario.received_power).clamp_min(torch.finfo(lags.dtype).tiny)
        heard = heard + torch.finfo(lags.dtype).tiny
        buffers = {
            "steering": to_parts(steering.real if scenario.real else steering).contiguous(),
            "window": window,
            "offsets": offsets,
            "unit_weights": heard / heard.sum(1, keepdim=True),
            "tap_gains": scenario.tap_gains.repeat_interleave(scenario.antennas, dim=2).flatten(1),
            "row_location": scenario.row_location,
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.to(codebook.device), persistent=False)
        self._threshold = self._threshold_in_noise()
        self.register_buffer("row_thresholds", self._threshold[scenario.row_location].to(codebook.device), False)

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
            noise = pool_antennas(antenna_energy(y), scenario.antennas) / scenario.length
            noise = noise.clamp_min(torch.finfo(noise.dtype).tiny)
            energy = self.codebook.energy.to(noise.dtype)
            r = (self.tapped or self.codebook).adjoint(y).reshape(*y.shape[:-2], self.codebook.size, -1) / energy
            score = self._profile(r, noise / energy.mean()).amax(-1)
            gains = self.tap_gains[self.row_location].to(noise.dtype) * energy
            shrinkage = (
                gains / (gains + noise.tile(scenario.taps)[..., None, :]) * (score > self.row_thresholds)[..., None]
            )
        return Estimate(shrinkage * r, score, r, noise / energy.mean())

    def users(self, estimate: Estimate) -> Users:
        """The timing offset at each codeword's peak, and a count of 1 where the default threshold is met."""
        if estimate.r is None or estimate.effective_noise is None:
            raise TorchuraError("users needs the whole estimate that this detector returned")
        delay = self.offsets[self._profile(estimate.r, estimate.effective_noise).argmax(-1)]
        return Users(delay.to(estimate.llr.dtype), (estimate.llr > self.row_thresholds).long())

    def _profile(self, r: Tensor, noise: Tensor) -> Tensor:
        """[..., N, W], from the correlations r [..., N, D·F] with the taps, whose noise is [..., F]."""
        scenario, energy = self.scenario, self.codebook.energy.to(noise.dtype)
        precision = energy / energy.mean() / noise[..., None, :]
        white = r.unflatten(-1, (scenario.taps, -1)) * precision.sqrt()[..., None, :]
        at_lags = torch.einsum("td,...df->...tf", from_parts(self.steering).to(r.dtype), white)
        by_unit = power(at_lags).unflatten(-1, (-1, scenario.antennas)).mean(-1)
        window = self.window[self.row_location].expand(*by_unit.shape[:-2], -1, -1)
        return (by_unit.gather(-2, window) * self.unit_weights[self.row_location, None].to(noise.dtype)).sum(-1)

    def _threshold_in_noise(self) -> Tensor:
        """At one delay, the score over L follows a beta law. Rice's formula counts the looks that a window adds."""
        scenario = self.scenario
        antennas = (scenario.antennas * (0.5 if scenario.real else 1) / self.unit_weights.square().sum(1)).cpu().numpy()
        lags, others = len(self.offsets), antennas * max(scenario.length - 1, 1)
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
