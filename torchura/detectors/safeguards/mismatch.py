"""Telling whether a slot fits the model that a detector assumes, and what is the likely cause if it does not."""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchura._core.planes import column_energy, energy_by_row, from_planes
from torchura._core.random import generator
from torchura._core.tensors import power, readable, row_energy
from torchura.detectors.estimate import Estimate
from torchura.detectors.layers.state import Iterate
from torchura.system.channels.channel import checked_draw
from torchura.system.scenario import Scenario

SIGMAS = 4.7  # chance exceeds this many standard errors once in a million
_HARMLESS_SCALE = 8.0  # gains that are wrong by less than this factor cost little
_HARMLESS_STRENGTH = 100.0  # users who are stronger than their gains are still found, until the noise grows with them
_HARMLESS_POWER = 16.0  # times the mean; shadowing that the scenario does not state can lift a slot by 12 dB
_QUIETEST = 1 / 300  # of σ², which may be 20 dB too high
_AUDIBLE = 1.3  # times σ²; a weaker residual is nearly all noise
_STRONG_RESIDUAL = 2.0  # times σ²; below that, correlated antennas alone can make the residual look so
_COMMON_SHARE = 0.15  # the mean squared correlation of two antennas' residuals, beyond chance
_SURELY_NO_NOISE = 3.0  # times the mean energy of a row's noise
_FALSE_FLAGS = 0.01  # the check flags up to this share of the slots that do follow the model
_SAMPLED_USERS = 256
_WAY_OUT = "find the scale with estimate_statistics (--estimate-statistics)"


class Evidence(NamedTuple):
    """[slots] each, a ratio of powers that is 1 where the slot fits.

    Attributes:
        power: Of y, to the mean that the scenario implies.
        users: Of the detected users, to their gains.
        interference: Of a tone, or a signal common to the antennas, that the estimate leaves, to σ².
        noise: Of the true noise to the assumed one, if the detector was not allowed to learn it, or if it
            drowns most users.
    """

    power: Tensor
    users: Tensor
    interference: Tensor
    noise: Tensor


class Decoded(NamedTuple):
    """What a Bayesian detector found in some slots.

    Attributes:
        iterate: Its answer.
        residual: Y − S X̂, as planes.
        trusted: [slots], those that have converged.
        log_odds: [slots, N], the caller's prior.
    """

    iterate: Iterate
    residual: Tensor
    trusted: Tensor
    log_odds: Tensor | None


class _Expected(NamedTuple):
    """What a scenario implies for codewords of unit energy.

    Attributes:
        signal: [F], the mean power of S X.
        loudest: [F], the most that one user adds to it.
        gain: [N], the energy of an active row.
        threshold: [N], the MAP threshold on the LLR.
        most_users: See `_most_users`.
        offset: The mean of log(a user's energy / `gain`).
        scatter: Its standard deviation.
    """

    signal: Tensor
    loudest: Tensor
    gain: Tensor
    threshold: Tensor
    most_users: Tensor
    offset: Tensor
    scatter: Tensor


_expectations: WeakKeyDictionary[Scenario, dict[tuple[torch.device, torch.dtype], _Expected]] = WeakKeyDictionary()


@torch.no_grad()
def examine(scenario: Scenario, energy: Tensor, y: Tensor, decoded: Decoded | None = None) -> Evidence:
    """The evidence on the planes y, which are scaled for codewords of unit mean `energy`.

    The power of y is judged for every detector, and that of the users if they were `decoded`. The rest is for the
    detector to fill in.
    """
    received = column_energy(y) / scenario.length
    expected, fits = _expected(scenario, received), torch.ones_like(received[:, 0])
    mean_energy = energy.mean()
    noise = (float(scenario.noise_var) / mean_energy).to(received.dtype)
    relative_energy = (energy / mean_energy).flatten().to(received.dtype) if energy.ndim else None
    users = fits
    loudest = expected.loudest if relative_energy is None else expected.loudest * relative_energy.max()
    loud, least = received > _HARMLESS_POWER * (noise + expected.signal) + loudest, noise * _QUIETEST
    if decoded is not None:
        trusted = decoded.trusted
        users, count = _users(scenario, decoded, relative_energy)
        users, left = users.where(trusted, 1), column_energy(decoded.residual) / scenario.length
        # Users of the right power vouch for the scale, and then it is only the noise that differs.
        vouched = (trusted & (count > 0) & (users == 1))[:, None]
        loud = torch.where(
            vouched, received > _HARMLESS_SCALE * (noise.maximum(left) + expected.signal) + loudest, loud
        )
        # A loud user would have been found, so what is left must be quieter.
        loud = loud | (~vouched & (received > _HARMLESS_SCALE * (noise + expected.signal)) & (2 * left > received))
        least = torch.where(vouched, 0, torch.where(trusted[:, None], noise / _HARMLESS_SCALE, least))
        users = users.where((users < 1) | (users > _HARMLESS_STRENGTH), 1)
    live = received > 0
    strange = (loud | (received < least)) & live
    ratio = received.sum(-1) / ((noise + expected.signal) * live).sum(-1).clamp_min(noise)
    wrong = (2 * strange.sum(-1) > live.sum(-1)) | (~live.any(-1) & (noise > 0))
    return Evidence(ratio.where(wrong, 1), users, fits, fits)


def declared_rows(scenario: Scenario, llr: Tensor, log_odds: Tensor | None) -> tuple[Tensor, Tensor]:
    """The MAP decisions [slots, N], and whether they are far more than the activity or the prior allows [slots]."""
    if log_odds is None:
        expected = _expected(scenario, llr)
        threshold, most = expected.threshold, expected.most_users
    else:
        threshold, most = -log_odds, _most_users(scenario, log_odds)
    declared = llr > threshold
    return declared, declared.sum(-1) > most


def _most_users(scenario: Scenario, log_odds: Tensor) -> Tensor:
    """How many users a slot may seem to have, with this prior [..., N]."""
    mean = log_odds.sigmoid().sum(-1)
    most = 1.5 * mean + SIGMAS * mean.sqrt() + 2
    # False users multiply until they fill every dimension of the slot, so a smaller excess is telling there.
    filling = math.ceil(scenario.length / scenario.taps)
    telling = (1.25 * mean + SIGMAS / 2 * mean.sqrt()).clamp_min(filling - 1)
    return torch.where(mean * scenario.taps < scenario.length, most.minimum(telling), most)


def drowns_users(scenario: Scenario, noise: Tensor, assumed: Tensor) -> Tensor:
    """[slots], whether most users are weaker than this `noise` [slots], although they are not than the `assumed`."""
    expected = _expected(scenario, noise)
    gain, share = expected.gain / scenario.total_antennas, (-expected.threshold).sigmoid()
    return ((gain < noise[:, None]) & (gain > _HARMLESS_SCALE * assumed)).to(share.dtype) @ share > share.sum() / 2


def flag(estimate: Estimate, evidence: Evidence) -> None:
    """Set `mismatched`, and keep the evidence for `explanation`."""
    estimate._evidence = torch.stack(evidence, dim=-1).view(*estimate.llr.shape[:-1], -1)
    estimate.mismatched = (estimate._evidence != 1).any(-1)


def is_alarming(estimate: Estimate) -> bool:
    """Whether more slots are mismatched than chance explains. Slots of zeros among others are taken for padding."""
    flagged = estimate.mismatched
    assert flagged is not None
    if estimate._evidence is not None and flagged.any() and not (empty := estimate._evidence[..., 0] == 0).all():
        flagged = flagged & ~empty
    return int(flagged.sum()) > _FALSE_FLAGS * flagged.numel()


def explanation(estimate: Estimate) -> tuple[str, float]:
    """The commonest cause among the mismatched slots, in numbers and with the way out; and any error of scale in dB."""
    if estimate._evidence is None:
        return "Check the scenario's gains and noise_var", 0
    ratios = estimate._evidence.cpu().double().reshape(-1, len(Evidence._fields))
    cause = int((ratios != 1).sum(0).argmax())
    ratio = float(ratios[:, cause][ratios[:, cause] != 1].median())
    if not ratio:
        return "The signal is all zeros, so its power cannot be what the scenario implies; check the recording", 0
    db = 10 * math.log10(ratio)
    gap = f"{abs(db):.0f} dB {'above' if db > 0 else 'below'}"
    text = (
        f"The received power is {gap} what the scenario implies. Check that gains and noise_var are linear and not "
        f"in dB, or {_WAY_OUT}",
        f"The power of the detected users is {gap} their gains. Check the gains and noise_var, or {_WAY_OUT}",
        f"A signal that no detected user explains, such as a tone or an interferer, is {gap} noise_var. Filter it "
        "out, or check the codebook, the delays and the carrier frequency",
        f"The noise power is {gap} noise_var, or some symbols are jammed. The detector learns the noise unless "
        "`damping` or `fixed_depth` is set, but it cannot find users who are weaker than that",
    )[cause]
    return text, db if Evidence._fields[cause] in ("power", "users") else 0


def _users(scenario: Scenario, decoded: Decoded, codeword_energy: Tensor | None) -> tuple[Tensor, Tensor]:
    """The geometric mean of the declared users' energy over what it should be, or 1; and their number."""
    _, llr, r, antenna_noise, row_noise, _ = decoded.iterate
    assert llr is not None and r is not None
    expected = _expected(scenario, llr)
    declared, crowded = declared_rows(scenario, llr, decoded.log_odds)
    # The quietest antenna's noise stands for all, since a dead one's is enormous.
    if row_noise is not None:
        taps = r.shape[1] // scenario.total_antennas
        noise = row_noise.reshape(len(r), taps, -1, row_noise.shape[-1]).amin(2).mean(1)
    else:
        assert antenna_noise is not None
        noise = antenna_noise.amin(1).flatten(1)
        noise = noise if codeword_energy is None else noise / codeword_energy
    noise, energy = noise * r.shape[1], energy_by_row(r)
    count = declared.sum(-1)
    # Where the noise has grown with the users, only what they have beyond it shows how strong they are.
    ratio = (energy / (expected.gain + noise)).maximum((energy - _SURELY_NO_NOISE * noise) / expected.gain)
    level = ratio.log().where(declared, 0).sum(-1) / count
    limit = math.log(_HARMLESS_SCALE) + expected.offset.abs() + SIGMAS * expected.scatter / count.sqrt()
    return level.exp().where((level.abs() > limit) | (crowded & (level < expected.offset - 1)), 1), count


def peak_limit(antennas: Tensor | int) -> Tensor | float:
    """Twice the most that chance gives one bin of unit white noise, averaged over so many antennas."""
    return 2 * (1 + SIGMAS / (3 * antennas**0.5)) ** 3


def interference(residual: Tensor, noise: Tensor, users: Tensor) -> Tensor:
    """`Evidence.interference`. Noise is white over symbols and antennas; a tone is not, nor is any one other sender."""
    _, antennas, parts, length = residual.shape
    level = column_energy(residual) / length
    ratio = level.mean(-1) / noise
    if readable(ratio) and not (strong := ratio > _AUDIBLE).all():
        found = torch.ones_like(ratio)
        if not strong.any():
            return found
        return found.masked_scatter(strong, interference(residual[strong], noise, users[strong]))
    white = from_planes(residual) * level.clamp_min(torch.finfo(level.dtype).tiny).rsqrt()[:, None]
    # Every detected user has taken up one of the residual's dimensions.
    share = (1 - users / length).clamp_min(1 / length) * (parts / 2)
    peak = power(torch.fft.fft(white, dim=-2, norm="ortho")).mean(-1).amax(-1)
    tone = peak * share > peak_limit(antennas)
    common = (power(white.mH @ white / length).sum((-2, -1)) - antennas) / max(antennas * (antennas - 1), 1)
    tone = tone & (ratio > _AUDIBLE)
    return ratio.where(tone | ((common > _COMMON_SHARE + SIGMAS / (length * share)) & (ratio > _STRONG_RESIDUAL)), 1)


def _expected(scenario: Scenario, like: Tensor) -> _Expected:
    known = _expectations.setdefault(scenario, {})
    if (key := (like.device, like.dtype)) not in known:
        with torch.inference_mode(False):
            known[key] = _Expected(*(each.to(like.dtype).to(like.device) for each in _sampled(scenario)))
    return known[key]


def _sampled(scenario: Scenario) -> _Expected:
    """Shadowing, spread users and line of sight all change how far a user's energy strays, so that is measured."""
    rng, weights = generator(0, "probe"), (scenario.activity * scenario.codewords).numpy()
    location = torch.from_numpy(rng.choice(scenario.locations, _SAMPLED_USERS, p=weights / weights.sum())).sort().values
    gain = scenario.antennas * scenario.gains.sum(1)
    logs = (row_energy(checked_draw(scenario.channel, scenario, location, rng)) / gain[location]).log()
    logs = torch.cat([logs[logs.isfinite()], torch.zeros(2)])
    loudest = (logs.mean() + SIGMAS * logs.std()).exp() * scenario.gains.amax(0) / scenario.length
    signal = scenario.received_power - scenario.noise_var
    signal, loudest = (each.repeat_interleave(scenario.antennas) for each in (signal, loudest))
    rows = scenario.row_location
    log_odds = scenario.activity.logit()[rows]
    return _Expected(signal, loudest, gain[rows], -log_odds, _most_users(scenario, log_odds), logs.mean(), logs.std())
