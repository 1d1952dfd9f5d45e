"""The scale of the gains, the activity and the noise level, estimated from received slots."""

import math
from typing import Any

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from torchura._core.checks import Array, whole
from torchura._core.errors import TorchuraError, warn
from torchura._core.tensors import antenna_energy, at_precision
from torchura.denoisers.contract import Denoised
from torchura.denoisers.matched.denoiser import MatchedDenoiser
from torchura.detectors.amp import AMP
from torchura.detectors.detector import Detector, fitting_batch_size
from torchura.detectors.iterative.base import IterativeDetector
from torchura.detectors.switches import unchecked
from torchura.detectors.vamp import VAMP
from torchura.system.channels.moments import is_gaussian, mean_gains
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario

_PRIOR_USERS = 5.0  # a location needs about this many observed users before its own count outweighs the rest
_FEWEST_USERS = 0.5  # slots in which nobody was seen do not show that nobody ever sends
_ACTIVITY_STEPS = 10
_CONVERGED = 1e-2
_REACH = math.log(100)  # of the scale in one round: a decoding says little about gains 20 dB from its own
_SNR_DOUBT = math.log(2)  # the width of a Cauchy prior on the SNR, which decides only if hardly anyone was heard
_TRUST = 3.0  # in nats: the stated gains stay unless the slots put them about 2.5 standard errors off
# The noise's share of the power in the first round. Too little makes EP take noise for users. But where a symbol has
# more than `_BUSY` users, too much makes VAMP take users for noise, so the stated SNR is tried.
_LEAST_NOISE, _MOST_NOISE, _BUSY = 0.01, 0.5, 0.5
# With so many users a symbol, and so small a share of the symbols left free by the fit, the misfit is interference.
_CROWDED, _FEW_FREE = 0.85, 1 / 3
_MOST_ENTRIES = 2**26  # of X over all slots, which every round holds at once
_UNHEARD = 1e8  # a noise this far above the signal takes an antenna out of the posterior


@torch.no_grad()
def estimate_statistics(
    scenario: Scenario,
    codebook: Codebook,
    y: Array,
    *,
    detector: type[IterativeDetector] = AMP,
    iterations: int = 20,
    rounds: int = 30,
) -> Scenario:
    r"""The scenario with the `activity`, the `noise_var` and the overall scale of the `gains` that best explain y.

    Each round decodes the slots, which turns them into rows $r_n$ of X in Gaussian noise. It then chooses the factor
    $a$ on all gains and the activities $\lambda$ that maximise the likelihood of those rows, and measures the noise:

    $$\sum_n \log\left(1 - \lambda_n + \lambda_n e^{\mathrm{llr}(r_n; a)}\right), \qquad
    \sigma^2 = \frac{\|Y - S X\|^2}{L - \sum_n \eta'(r_n)}$$

    These are the fixed points of expectation-maximisation around AMP (Vila and Schniter,
    "Expectation-Maximization Gaussian-Mixture Approximate Message Passing", 2013).

    The first round starts from the power of y, so y may be in any units. The scenario decides only what the slots
    leave open: gains that fit are kept exactly, locations with few observed users keep their share of the activity,
    and the SNR is kept if nobody was heard, or if users leave no symbols to measure the noise on.
    Antennas that deliver only zeros in a slot are left out.

    Args:
        scenario: Gives the ratios of the gains, the channel and the delays.
        codebook: S.
        y: [..., L, F], one slot or several. Of very many, only the first are used: 2²⁶ entries of X in all.
        detector: `AMP`, or `VAMP` or `EP` for a codebook that needs it.
        iterations: Of each decoding.
        rounds: At most so many; fewer once no estimate moves by 1%.

    Example:
        >>> scenario = ura.scenarios.wyner(length=64, codewords=64, activity=0.1)
        >>> codebook = ura.GaussianCodebook(scenario)
        >>> counts = 1000 * ura.SlotDataset(scenario, codebook).batch(range(8)).y
        >>> found = ura.estimate_statistics(scenario, codebook, counts)
        >>> round(10 * found.gains.max().log10().item())
        60
    """
    if not (isinstance(detector, type) and issubclass(detector, IterativeDetector)):
        raise TorchuraError(f"detector must be the class AMP, VAMP or EP, got {detector!r:.60}")
    stated, rounds = scenario.detach(), whole("rounds", rounds)
    slots = Detector(stated, codebook).received(y).reshape(-1, stated.length, stated.total_antennas)
    slots = slots[: max(1, _MOST_ENTRIES // (stated.total_codewords * stated.columns))]
    slots = slots[slots.flatten(1).any(1)]

    activity, (scale, noise_var) = stated.activity, _first_guess(stated, codebook, slots)
    visited: list[Tensor] = []
    for _ in range(rounds):
        # The signal is scaled rather than the gains, which some channels do not read.
        assumed = stated.replace(activity=activity, noise_var=noise_var / scale, traffic=None)
        denoiser = None if is_gaussian(assumed) else MatchedDenoiser(assumed)
        options: dict[str, Any] = {"tolerance": 1e-4} | ({} if denoiser is None else {"denoiser": denoiser})
        rows = _Decoupled(detector(assumed, codebook, iterations, **options), slots * scale**-0.5)
        visited.append(torch.cat([activity.new_tensor([scale, noise_var]), activity]))
        factor, activity = _likeliest(rows, stated, scale)
        scale, noise_var = scale * factor, scale * rows.noise_var
        if rows.free_share < _FEW_FREE and _users_a_symbol(stated, activity) > _CROWDED:
            noise_var = min(noise_var, scale * float(stated.noise_var))
        now = torch.cat([activity.new_tensor([scale, noise_var]), activity])
        if any(now.allclose(each, rtol=_CONVERGED, atol=0) for each in visited):  # at rest, or going in a circle
            break
    return _amplified(stated.replace(activity=activity, noise_var=noise_var), scale)


def statistics_for(detector: Detector, y: Array) -> Scenario:
    """`estimate_statistics` with the classical form of the iteration in `detector`, or else with VAMP."""
    classical = next((each.untrained() for each in detector.modules() if isinstance(each, IterativeDetector)), None)
    kind = type(classical) if isinstance(classical, IterativeDetector) else VAMP
    return estimate_statistics(detector.scenario, detector.codebook, y, detector=kind)


def _first_guess(scenario: Scenario, codebook: Codebook, slots: Tensor) -> tuple[float, float]:
    """The scale and the noise that give the measured power."""
    power = antenna_energy(at_precision(slots, torch.float64)).cpu().unflatten(1, (-1, scenario.antennas))
    power = power.sum((0, 2)) / (power > 0).sum((0, 2)) / scenario.length
    sent = scenario.activity[scenario.row_location] * codebook.energy.cpu().double().flatten()
    signal = sent @ mean_gains(scenario)[scenario.row_location] / scenario.length
    live = (power > 0) & (signal > 0)
    if not live.any():
        raise TorchuraError("y is all zero where the scenario has a gain, so there are no statistics to estimate")
    power, signal = power[live], signal[live]
    least = _LEAST_NOISE if _users_a_symbol(scenario, scenario.activity) > _BUSY else _MOST_NOISE
    noise_var = (power * (scenario.noise_var / (scenario.noise_var + signal)).clamp(least, _MOST_NOISE)).min()
    return ((power - noise_var) / signal).median().item(), noise_var.item()


def _users_a_symbol(scenario: Scenario, activity: Tensor) -> float:
    """Each tap of a user counts as one."""
    return float(activity @ scenario.load) * scenario.taps


class _Decoupled:
    """Decoded slots, as rows of X in Gaussian noise.

    Attributes:
        noise_var: The variance of the noise in Y, by what the decoding leaves unexplained.
        free_share: The share of the symbols on which that is measured.
    """

    def __init__(self, detector: IterativeDetector, slots: Tensor) -> None:
        scenario, energy = detector.scenario, detector.codebook.energy
        self.scenario, self._denoiser = scenario, detector.denoisers[-1]
        self._options: dict[str, Any] = {"energy": energy / energy.mean() if energy.ndim else None}
        self._batches: list[tuple[Tensor, Tensor]] = []
        weighted = total = most = 0.0
        for y in slots.split(fitting_batch_size(detector.slot_bytes())):
            with unchecked(detector):  # the statistics are known to be wrong so far
                estimate = detector(y)
            r, c, live = estimate.r, estimate.effective_noise, y.any(-2)
            if r is None or c is None:
                raise TorchuraError(f"{type(detector).__name__} returns no r and effective_noise to estimate from")
            heard = live.tile(scenario.taps)
            if c.ndim == r.ndim:
                self._options, heard = {"form": "row"}, heard[:, None]
            c = (c if c.ndim == r.ndim else c.tile(scenario.taps)).where(heard, _UNHEARD * float(scenario.gains.max()))
            self._batches.append((r, c))

            slope = self._denoise(r, c).jacobian
            assert slope is not None
            slope, c = (each.double().reshape(len(y), -1, y.shape[-1]) for each in (slope.real, c))
            freedom = (scenario.length - slope.sum(1)).clamp_min(1)
            # An antenna's measurement of the noise has a variance proportional to c², so it is weighed by the inverse.
            weight = live * c.log().mean(1).mul(-2).exp()
            misfit = y - detector.operator()(estimate.x.reshape(len(y), -1, y.shape[-1]))
            weighted += (weight * antenna_energy(misfit)).sum().item()
            total += (weight * freedom).sum().item()
            most += scenario.length * weight.sum().item()
        self.noise_var, self.free_share = weighted / total, total / most

    def llr(self, factor: float) -> Tensor:
        """[slots, N], had the gains been `factor` times as large."""
        # A strong user's LLR is its SNR plus a term of order 1, and only that term depends on the gains.
        wide = ((at_precision(r, torch.float64), c.double()) for r, c in self._batches)
        return torch.cat([self._denoise(r * factor**-0.5, c / factor).llr for r, c in wide]).cpu()

    def _denoise(self, r: Tensor, c: Tensor) -> Denoised:
        return self._denoiser(r, c, **self._options)


def _likeliest(rows: _Decoupled, stated: Scenario, scale: float) -> tuple[float, Tensor]:
    """The factor on the present `scale`, and the activity [U], of the highest posterior."""
    as_stated = -math.log(scale)
    at_stated_snr = math.log(rows.noise_var / float(stated.noise_var)) if stated.noise_var and rows.noise_var else None
    tried: list[tuple[float, float, Tensor]] = []

    def cost(log_factor: float) -> float:
        activity, likelihood = _fit_activity(rows.llr(math.exp(log_factor)), rows.scenario.activity, stated)
        doubt = 0 if at_stated_snr is None else math.log1p(((log_factor - at_stated_snr) / _SNR_DOUBT) ** 2)
        tried.append((doubt - likelihood - _TRUST * (log_factor == as_stated), log_factor, activity))
        return tried[-1][0]

    minimize_scalar(cost, bounds=(-_REACH, _REACH), options={"xatol": _CONVERGED / 2})
    for log_factor in {as_stated, at_stated_snr or 0.0}:
        cost(log_factor)
    _, log_factor, activity = min(tried, key=lambda each: each[0])
    return math.exp(log_factor), activity


def _fit_activity(llr: Tensor, activity: Tensor, stated: Scenario) -> tuple[Tensor, float]:
    """The activity [U] for LLRs [slots, N] by expectation-maximisation, and the log-likelihood that it reaches."""
    location, trials = stated.row_location, len(llr) * stated.codewords
    for _ in range(_ACTIVITY_STEPS):
        users = torch.zeros_like(activity).index_add(0, location, (llr + activity.logit()[location]).sigmoid().sum(0))
        shared = stated.activity * users.sum().clamp_min(_FEWEST_USERS) / (stated.activity * trials).sum()
        activity = ((users + _PRIOR_USERS) / (trials + _PRIOR_USERS / shared.clamp(max=0.99))).clamp(max=0.99)
    return activity, float(torch.logaddexp((-activity).log1p()[location], activity.log()[location] + llr).sum())


def _amplified(scenario: Scenario, scale: float) -> Scenario:
    """The scenario with every channel `scale` times as strong, wherever that channel's strength is set."""
    if math.isclose(scale, 1):
        return scenario
    geometry = scenario.geometry
    if geometry is not None and scenario.channel.is_spread(scenario):
        geometry = geometry._amplified(scale)
    louder = scenario.replace(
        gains=scale * scenario.gains, geometry=geometry, channel=scenario.channel._amplified(scale)
    )
    if not 0.9 < mean_gains(louder).sum() / mean_gains(scenario).sum() / scale < 1.1:
        warn(
            f"the gains were scaled by {scale:.3g}, but {type(scenario.channel).__name__} does not follow them, so a "
            f"MatchedDenoiser and simulated slots keep the old scale; divide y by {scale**0.5:.3g} for those"
        )
    return louder
