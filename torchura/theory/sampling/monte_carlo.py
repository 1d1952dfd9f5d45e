"""Monte Carlo state evolution, for any denoiser on any true channel."""

import math

import numpy as np
import torch
from torch import Tensor

from torchura._core.blocks import diagonal_of
from torchura._core.checks import whole
from torchura._core.errors import warn
from torchura._core.memory import require_memory
from torchura._core.random import generator, normal
from torchura._core.tensors import row_energy
from torchura.system.simulation.slots import draw_channels
from torchura.theory.decision import Rule, samples_needed
from torchura.theory.prediction import Prediction
from torchura.theory.sampling.finite_length import sample_whole_slots
from torchura.theory.sampling.recursion import Progress, Recursion, scaled
from torchura.theory.sampling.sampled_prediction import SampledPrediction, Samples
from torchura.theory.sampling.strata import independent_variance

SAMPLES = 2**18
_REPLICAS = 8
_BUDGET = 2**25  # entries that pass through the denoisers by default, which takes about half a second
_TARGET_MARGIN = 3  # times the samples that just resolve a target, which sets its rate to about 20%
_SETTLED = 0.003  # a bound on what the iterations that are skipped would change
_BYTES_PER_ENTRY = 160  # ten complex arrays of a row's two states


def sample_limit(
    recursion: Recursion, rule: Rule, samples: int | None, seed: int = 0, progress: Progress | None = None
) -> Prediction:
    """The limit of long slots, from independent replicas that have at least `samples` rows of each kind in all.

    By default there are as many as the budget allows. If the decision's target needs more, only the last iteration
    gets those, since the effective noise is known well enough without them.
    """
    if recursion.needs_whole_slots:
        return sample_whole_slots(recursion, rule, None, samples, seed, progress, finite=False)
    scenario = recursion.scenario
    if samples is None:
        samples = min(SAMPLES, max(1, _BUDGET // (2 * recursion.iterations * recursion.row_cost)))
        last = max(samples, min(SAMPLES, _TARGET_MARGIN * samples_needed(rule)))
    else:
        last = samples = whole("samples", samples)
    copies, last_copies = (math.ceil(count / _REPLICAS / scenario.total_codewords) for count in (samples, last))
    size = _BYTES_PER_ENTRY * last_copies * scenario.total_codewords * (scenario.columns + _REPLICAS)
    require_memory(size, f"Monte Carlo state evolution on {last:,} samples", "use fewer")
    replicas = []
    for index in range(_REPLICAS):
        replicas.append(_replica(recursion, copies, last_copies, generator(seed, "monte_carlo", index)))
        if progress is not None:
            progress((index + 1) / _REPLICAS)
    return SampledPrediction(recursion.truth, Samples.joined(replicas), rule, independent_variance)


def unresolved(rule: Rule, prediction: Prediction) -> str | None:
    """What to tell the user, if a prediction has too few samples for the target that set its thresholds."""
    if prediction.samples is None or prediction.samples >= samples_needed(rule):
        return None
    return (
        f"{prediction.samples:,} Monte Carlo samples cannot resolve an {rule.kind.upper()} target of "
        f"{rule.target:.3g}, so the thresholds may miss it; it needs at least {samples_needed(rule):,} samples "
        "(theory_samples in evaluate)"
    )


def warn_if_unresolved(rule: Rule, prediction: Prediction) -> Prediction:
    if doubt := unresolved(rule, prediction):
        warn(doubt)
    return prediction


def _replica(recursion: Recursion, copies: int, last_copies: int, rng: np.random.Generator) -> Samples:
    scenario = recursion.scenario
    activity = scenario.activity[scenario.row_location]
    amplitude = (torch.stack([1 - activity, activity])[:, None, :, None] / (copies * scenario.length)).sqrt()

    def weighted(rows: Tensor) -> Tensor:
        """Each row's two states, weighed by its activity."""
        return scaled(rows, amplitude).flatten(0, 2)

    def denoised(t: int, x: Tensor, noise: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        mean, llr, _ = recursion.denoise(t, (x + noise).flatten(0, 1), covariance)
        return mean.reshape(x.shape) - x, llr.reshape(x.shape[:-1])

    x, white = _draw(recursion, copies, rng)
    moment = recursion.moment(weighted(x))
    power, noises, mse = diagonal_of(moment).sum(), [], []
    for t in range(recursion.iterations):
        covariance = recursion.noise(moment).total
        noise = recursion.coloured(white, covariance)
        error, llr = denoised(t, x, noise, covariance)
        moment = recursion.moment(rows := weighted(error))
        noises.append(recursion.per_radio_unit(covariance))
        mse.append(diagonal_of(moment).sum())
        if recursion.has_settled(noises, _SETTLED):
            break
        if recursion.evolution.algorithm == "vamp":
            moment = recursion.moment(recursion.fed_back(rows, weighted(noise)))
    energy = row_energy(error)
    if last_copies > copies:
        x, white = _draw(recursion, last_copies - copies, rng)
        error, more = denoised(t, x, recursion.coloured(white, covariance), covariance)
        llr, energy = torch.cat([llr, more], dim=1), torch.cat([energy, row_energy(error)], dim=1)
    run = (recursion.by_iteration(noises), recursion.by_iteration(mse), power, llr, energy)
    equal_weights = (power.new_ones(()), power.new_ones(2))
    return Samples(*(part[None] for part in (*run, *equal_weights)))


def _draw(recursion: Recursion, copies: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Every row idle and active, [2, copies, N, D·F], and the white noise that both meet."""
    scenario, dtype = recursion.scenario, recursion.dtype
    channels = draw_channels(scenario, scenario.row_location.repeat(copies), rng).to(dtype).unflatten(0, (copies, -1))
    return torch.stack([torch.zeros_like(channels), channels]), normal(rng, channels.shape, scenario.real).to(dtype)
