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
from torchura.system.slots import draw_channels
from torchura.theory.decision import Rule, samples_needed
from torchura.theory.prediction import Prediction
from torchura.theory.recursion import Progress, Recursion, scaled
from torchura.theory.samples import SampledPrediction, Samples

SAMPLES = 2**18
_REPLICAS = 8
_BUDGET = 2**25  # entries that pass through the denoisers by default, which takes about half a second
_ERRORS_FOR_A_TARGET = 30  # they set a rate to about 20%


def affordable_samples(recursion: Recursion, rule: Rule) -> int:
    """The default: as many as the budget allows, and more only if the decision's target needs them."""
    within_budget = _BUDGET // (2 * recursion.iterations * recursion.row_cost)
    needed = math.ceil(_ERRORS_FOR_A_TARGET / rule.target) if rule.target else 1
    return min(SAMPLES, max(within_budget, needed))


def sample_limit(
    recursion: Recursion, rule: Rule, samples: int, seed: int = 0, progress: Progress | None = None
) -> Prediction:
    """The limit of long slots, from independent replicas that have at least `samples` rows of each kind in all."""
    scenario = recursion.scenario
    copies = math.ceil(whole("samples", samples) / _REPLICAS / scenario.total_codewords)
    size = 160 * copies * scenario.total_codewords * (scenario.columns + _REPLICAS)
    require_memory(size, f"Monte Carlo state evolution on {samples:,} samples", "use fewer")
    replicas = []
    for index in range(_REPLICAS):
        replicas.append(_replica(recursion, copies, generator(seed, "monte_carlo", index)))
        if progress is not None:
            progress((index + 1) / _REPLICAS)
    return SampledPrediction(recursion.truth, Samples.joined(replicas), rule, _independent_variance)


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


def _replica(recursion: Recursion, copies: int, rng: np.random.Generator) -> Samples:
    scenario, dtype = recursion.scenario, recursion.dtype
    location = scenario.row_location
    channels = draw_channels(scenario, location.repeat(copies), rng).to(dtype).unflatten(0, (copies, -1))
    white = normal(rng, channels.shape, scenario.real).to(dtype)
    # Each row is tried both idle and active, and the two are weighed by its activity.
    x = torch.stack([torch.zeros_like(channels), channels])
    activity = scenario.activity[location]
    amplitude = (torch.stack([1 - activity, activity])[:, None, :, None] / (copies * scenario.length)).sqrt()

    def weighted(rows: Tensor) -> Tensor:
        return scaled(rows, amplitude).flatten(0, 2)

    moment = recursion.moment(weighted(x))
    power, noises, mse = diagonal_of(moment).sum(), [], []
    for t in range(recursion.iterations):
        covariance = recursion.noise(moment).total
        noise = recursion.coloured(white, covariance)
        mean, llr = recursion.denoise(t, (x + noise).flatten(0, 1), covariance)
        error = mean.reshape(x.shape) - x
        moment = recursion.moment(rows := weighted(error))
        noises.append(recursion.per_radio_unit(covariance))
        mse.append(diagonal_of(moment).sum())
        if recursion.evolution.algorithm == "vamp":
            moment = recursion.moment(recursion.fed_back(rows, weighted(noise)))
    run = (
        torch.stack(noises),
        torch.stack(mse),
        power,
        llr.reshape(x.shape[:-1]),
        row_energy(error),
        power.new_ones(()),
    )
    return Samples(*(part[None] for part in run))


def _independent_variance(terms: Tensor) -> Tensor:
    return len(terms) * terms.var(0)
