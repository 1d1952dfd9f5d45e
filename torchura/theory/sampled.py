"""Monte Carlo state evolution, for any denoiser on any true channel."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchura._core.checks import require_finite, whole
from torchura._core.errors import TorchuraError
from torchura._core.random import generator, normal
from torchura._core.tensors import pool_antennas, row_energy, signal_dtype
from torchura.denoisers.contract import Denoised, checked, wants_covariance
from torchura.detectors.iterative import IterativeDetector
from torchura.detectors.separated import SeparatedAMP
from torchura.detectors.vamp import LARGEST_SLOPE, SMALLEST_ERROR, VAMP, linear_stage
from torchura.system.channels import matrix_root
from torchura.system.scenario import Scenario, require_same_shape
from torchura.system.slots import draw_channels
from torchura.theory.decision import Decision, Rule, empirical_thresholds, parse_decision
from torchura.theory.evolution import noise_floor, vamp_load
from torchura.theory.prediction import Prediction
from torchura.theory.validity import at_unit_energy, obstacle

_SAMPLES, _REPLICAS = 2**18, 8
_BLOCK_ENTRIES, _DRAW_ENTRIES = 2**20, 2**24


class _Replica(NamedTuple):
    """One independent run. `llr` and `error` are [2, copies, N]: every row once idle and once active."""

    effective_noise: Tensor
    mse: Tensor
    power: Tensor
    llr: Tensor
    error: Tensor


@torch.no_grad()
def monte_carlo(
    detector: IterativeDetector,
    scenario: Scenario | None = None,
    *,
    decision: Decision = "equal_error",
    samples: int = _SAMPLES,
    seed: int = 0,
) -> Prediction:
    """State evolution with the detector's own denoisers, by sampling r = x + noise.

    The whole recursion runs eight times on independent samples, and their scatter gives the prediction's
    `standard_error`. Error rates below about 10 / `samples` are not resolved, and may come out as zero.

    Args:
        detector: An `AMP`, `VAMP` or `SeparatedAMP` for which state evolution holds; see `forecast`.
        scenario: The true network and channel; the detector's own by default.
        decision: As for `predict`.
        samples: At least so many active rows, and as many idle ones, in each iteration.
        seed: The same seed gives the same prediction.
    """
    scenario = (scenario or detector.scenario).detach()
    if reason := obstacle(detector, scenario):
        raise TorchuraError(f"state evolution does not hold: {reason}")
    require_same_shape(scenario, detector.scenario, "the true scenario and the detector's")
    return sample(detector, scenario, decision, samples, seed)


def sample(
    detector: IterativeDetector, scenario: Scenario, decision: Decision, samples: int = _SAMPLES, seed: int = 0
) -> Prediction:
    """The recursion itself, as if the detector's codebook were one for which it holds."""
    rule = parse_decision(decision, scenario)
    copies = math.ceil(whole("samples", samples) / _REPLICAS / scenario.total_codewords)
    scaled = at_unit_energy(scenario, detector.codebook)
    replicas = [_run(detector, scaled, copies, generator(seed, "monte_carlo", index)) for index in range(_REPLICAS)]
    return SampledPrediction(scenario, _Replica(*map(torch.stack, zip(*replicas, strict=True))), rule)


def _run(detector: IterativeDetector, scenario: Scenario, copies: int, rng: np.random.Generator) -> _Replica:
    location = scenario.row_location
    dtype = signal_dtype(detector.codebook.energy.dtype, scenario.real)
    # In blocks, since a correlated channel can take a matrix for each row.
    blocks = location.repeat(copies).split(max(1, _DRAW_ENTRIES // scenario.total_antennas**2))
    channels = torch.cat([draw_channels(scenario, block, rng).to(dtype) for block in blocks]).unflatten(0, (copies, -1))
    # Each row is tried both idle and active, and the two are weighed by its activity.
    x = torch.stack([torch.zeros_like(channels), channels])
    activity = scenario.activity[location]
    weight = (torch.stack([1 - activity, activity])[:, None, :, None] / (copies * scenario.length)).sqrt()
    weight = weight.to(x.real.dtype)
    white = normal(rng, channels.shape, scenario.real).to(dtype)
    load = scenario.load.sum()

    def moment(left: Tensor, right: Tensor) -> Tensor:
        """Σ_u α_u E[leftᴴ right], [F, F]."""
        rows = ((weight * side).flatten(0, 2) for side in (left, right))
        return (next(rows).mH @ next(rows)).to(signal_dtype(torch.float64, scenario.real))

    error = moment(x, x)
    power, noises, errors = error.trace().real, [], []
    for t in range(detector.iterations):
        covariance = _next_noise(detector, scenario, error)
        noise = white @ matrix_root(covariance).to(dtype)
        mean, llr = _denoise(detector, t, x + noise, covariance)
        error = moment(mean - x, mean - x)
        require_finite("the denoiser's error in Monte Carlo state evolution", error)
        noises.append(covariance.diagonal().real.view(-1, scenario.antennas).mean(-1))
        errors.append(error.trace().real)
        if isinstance(detector, VAMP):
            # By Stein's lemma the mean slope p is the regression of the error on the noise.
            c = covariance.diagonal().real
            p = (moment(noise, mean - x).diagonal().real / (load * c)).clamp(0, LARGEST_SLOPE)
            extrinsic = (mean - x - p.to(weight.dtype) * noise) / (1 - p).to(weight.dtype)
            error = moment(extrinsic, extrinsic)
    return _Replica(torch.stack(noises), torch.stack(errors), power, llr, row_energy(mean - x))


def _next_noise(detector: IterativeDetector, scenario: Scenario, error: Tensor) -> Tensor:
    """The covariance [F, F] of the effective noise, from Σ_u α_u times that of the previous error."""
    identity = torch.eye(len(error), dtype=error.dtype)
    thermal = (scenario.noise_var + noise_floor(scenario)) * identity
    if not isinstance(detector, VAMP):
        return error + thermal
    assert detector.spectrum is not None
    v = error / scenario.load.sum()
    e = detector.spectrum(detector.codebook, torch.float64).values.cpu()
    # The filter follows the noise that the detector assumes, and what it lets through follows the true one.
    load = vamp_load(scenario)
    assumed = at_unit_energy(detector.scenario, detector.codebook).noise_var + noise_floor(scenario)
    measured = pool_antennas(v.diagonal().real, scenario.antennas) + (scenario.noise_var - assumed) / e.mean()
    gain, _ = linear_stage(
        e, measured.clamp_min(SMALLEST_ERROR * assumed / e.mean())[None], assumed.expand(1, len(v)), load
    )
    leak = 1 - e * gain
    return (v * (leak.mT @ leak / len(e) + load - 1) + thermal * (gain.mT @ (e * gain)) / len(e)) / load


def _denoise(detector: IterativeDetector, t: int, r: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Layer t's denoiser on r [2, copies, N, F], told of the noise as the detector would tell it."""
    denoiser, device = detector.denoisers[t], detector.codebook.device
    c = pool_antennas(covariance.diagonal().real, detector.scenario.antennas)
    if (schedule := getattr(detector, "noise_schedule", None)) is not None:
        c = schedule[t].repeat_interleave(detector.scenario.antennas)
    if wants_covariance(denoiser):
        c = (covariance if schedule is None else c.diag_embed()).to(device, r.dtype)
    else:
        c = c.to(device, r.real.dtype)
    c = detector._layer(t).scale("noise_scale") * c

    def apply(block: Tensor) -> Denoised:
        block, noise = block.to(device), c.expand(len(block), *c.shape)
        if isinstance(detector, SeparatedAMP):
            return detector._denoise(t, block, noise)
        return checked(denoiser(block, noise), denoiser, block)  # no Jacobian has to be derived here

    blocks = [apply(block) for block in r.flatten(0, 1).split(max(1, _BLOCK_ENTRIES // r[0, 0].numel()))]
    mean, llr = torch.cat([each.mean for each in blocks]), torch.cat([each.llr for each in blocks])
    return mean.cpu().view(r.shape), llr.cpu().view(r.shape[:-1])


class SampledPrediction(Prediction):
    """From the samples of all replicas, stacked along a first axis."""

    def __init__(self, scenario: Scenario, replicas: _Replica, rule: Rule) -> None:
        super().__init__(scenario, replicas.effective_noise.mean(0), replicas.mse.mean(0))
        self._power, self._llr, self._location = replicas.power.mean(), replicas.llr, scenario.row_location
        active = torch.tensor([False, True])[:, None, None].expand_as(self._llr)
        samples = (self._llr.flatten(), active.flatten(), self._location.expand_as(self._llr).flatten())
        self._threshold = empirical_thresholds(rule, *samples, scenario.locations)

        declared = self._llr > self._threshold[self._location]
        activity = scenario.activity[self._location]
        prior = torch.stack([1 - activity, activity])[:, None]
        self._declared = self._by_location(declared.double().mean((0, 2)))
        mass, energy = (prior * declared).sum((2, 3)), (prior * declared * replicas.error).sum((2, 3))
        conditional = energy.sum(0) / mass.sum(0)
        self._conditional = [value if value.isfinite() else None for value in conditional]

        rate = mass / (prior.sum((1, 2)) * declared.shape[2])
        deviation = (energy - conditional * mass) / mass.mean(0)
        scatter = {"effective_noise": replicas.effective_noise, "mse": replicas.mse, "fa": rate[:, 0], "md": rate[:, 1]}
        scatter |= {"power_false_alarm": deviation[:, 0], "mse_detected": deviation[:, 1]}
        spread = {name: values.std(0) / math.sqrt(_REPLICAS) for name, values in scatter.items()}
        self.standard_error = {name: value for name, value in spread.items() if value.isfinite().all()}

    @property
    def threshold(self) -> Tensor:
        return self._threshold

    @property
    def md_by_location(self) -> Tensor:
        return 1 - self._declared[1]

    @property
    def fa_by_location(self) -> Tensor:
        return self._declared[0]

    @property
    def mse_detected(self) -> Tensor | None:
        return self._conditional[1]

    @property
    def power_false_alarm(self) -> Tensor | None:
        return self._conditional[0]

    @property
    def nmse(self) -> Tensor:
        return self.mse / self._power

    def _by_location(self, rows: Tensor) -> Tensor:
        sums = rows.new_zeros(*rows.shape[:-1], self.scenario.locations).index_add(-1, self._location, rows)
        return sums / self.scenario.codewords

    def _rates_at(self, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        llr = self._llr.double().permute(1, 3, 0, 2).flatten(2).sort().values
        below = torch.searchsorted(llr.contiguous(), thresholds[self._location].repeat(2, 1, 1), right=True)
        idle, active = self._by_location(below.mT.double() / llr.shape[-1]).mT
        return active, 1 - idle
