"""Fitting mixtures before the first step: to true channels, or to the users that the detector itself finds."""

from typing import Any

import torch
from torch import Tensor

from torchura._core.errors import TorchuraError
from torchura._core.memory import require_memory
from torchura._core.random import generator
from torchura._core.tensors import in_eval_mode
from torchura.denoisers import CovarianceMixture
from torchura.detectors.detector import Detector, fitting_batch_size
from torchura.detectors.estimate import as_slots
from torchura.detectors.switches import unchecked
from torchura.evaluation.recorded import RecordedSlots
from torchura.system.simulation.slots import draw_channels
from torchura.training.data.datamodule import SlotDataModule
from torchura.training.data.unlabelled import UnlabelledSlots
from torchura.training.objectives.stein import gives_no_noise, measuring
from torchura.training.optimization.optimizers import is_trained

_DECODING_ROUNDS = 3  # the second gains tenths of a decibel, and the third hundredths
_EM_ROUNDS = 12
_VECTORS_FOR_EACH_COMPONENT = 400  # more gain little, and a long recording would take hours to decode


def fitted_to_signals(detector: Detector, slots: SlotDataModule) -> list[CovarianceMixture]:
    """The mixtures that `fit_mixtures` learns from Y alone.

    They take no gradient steps afterwards. With so many weights, they would learn the noise of the recording.
    """
    if not isinstance(slots.data, UnlabelledSlots):
        return []
    return [each for each in detector.modules() if isinstance(each, CovarianceMixture) and is_trained(each)]


def fit_mixtures(detector: Detector, slots: SlotDataModule) -> None:
    """Fit each mixture to `fit_samples` channels of each location, if that option is set; or else to Y alone."""
    if from_signals := fitted_to_signals(detector, slots):
        _fit_to_signals(detector, from_signals, slots)
        return
    samples, scenario = slots.options.fit_samples, slots.networks.scenarios[0]
    mixtures: list[Any] = [module for module in detector.modules() if getattr(module, "_fits_channels", False)]
    if not mixtures or samples is None:
        return
    components, count = max(mixture.components for mixture in mixtures), samples * scenario.locations
    if all(getattr(mixture, "shared", False) for mixture in mixtures):  # the locations then pool their channels
        count = min(count, max(samples, _VECTORS_FOR_EACH_COMPONENT * components))
    require_memory(8 * (2 * scenario.columns + 3 * components) * count, "fitting the mixture", "lower fit_samples")
    if slots.data is None:
        location = torch.arange(count) * scenario.locations // count
        vectors = draw_channels(scenario, location, generator(slots.options.seed, "fit", 0))
    else:
        vectors, location = _recorded_channels(slots.data, slots.training_slots, count)
    for mixture in mixtures:
        mixture.fit(vectors, location)


def _fit_to_signals(detector: Detector, mixtures: list[CovarianceMixture], slots: SlotDataModule) -> None:
    """The r of a declared row is its channel in noise of a known variance. Each fit helps to find more."""
    assert slots.data is not None
    wanted = _VECTORS_FOR_EACH_COMPONENT * max(each.components for each in mixtures)
    pooled = all(each.shared for each in mixtures)
    for _ in range(_DECODING_ROUNDS):
        found = _declared_users(measuring(detector), slots.data, slots.training_slots, wanted, pooled)
        alike: dict[tuple[Any, ...], CovarianceMixture] = {}  # untied layers would each repeat the same fit
        for mixture in mixtures:
            first = alike.setdefault((mixture.factors.shape, mixture.seed), mixture)
            if mixture is not first:
                for own, fitted in zip(mixture.parameters(), first.parameters(), strict=True):
                    own.detach().copy_(fitted.detach())
                continue
            try:
                mixture._fit_in_noise(*found, _EM_ROUNDS)
            except TorchuraError as error:
                raise TorchuraError(f"{slots.training_slots:,} slots hold too few users: {error}") from None


@torch.no_grad()
def _declared_users(
    detector: Detector, data: RecordedSlots, slots: int, wanted: int, pooled: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Their r [K, D·F], location [K] and noise [K, B]: about `wanted` of each location, or in all if `pooled`."""
    scenario, size = detector.scenario, fitting_batch_size(detector.slot_bytes())
    parts, found = [], torch.zeros(scenario.locations, dtype=torch.long)
    for start in range(0, slots, size):
        y = data.batch(range(start, min(start + size, slots))).y
        with in_eval_mode(detector), unchecked(detector):
            estimate, y = as_slots(detector.decode(y)), y.flatten(0, -3)
        if estimate.r is None or estimate.effective_noise is None:
            raise gives_no_noise(detector)
        # A diverged slot holds no users, and an antenna that is dead for a while would spoil their channels.
        is_live = y.ne(0).any(1).cpu()
        is_usable = (is_live == is_live.any(0)).all(1)
        if estimate.diverged is not None:
            is_usable = is_usable & ~estimate.diverged.cpu()
        declared = estimate.active(scenario, detector.default_threshold()).cpu() & is_usable[:, None]
        declared = declared & (found < wanted)[scenario.row_location]
        slot, row = declared.nonzero().unbind(1)
        of_antennas = estimate.effective_noise.cpu().double().where(is_live, torch.nan)
        noise = of_antennas.unflatten(1, (-1, scenario.antennas)).nanmean(2).nan_to_num(0)
        parts.append((estimate.r.cpu()[declared], scenario.row_location[row], noise[slot]))
        found += parts[-1][1].bincount(minlength=scenario.locations)
        if (found.sum() if pooled else found.min()) >= wanted:
            break
    r, location, noise = map(torch.cat, zip(*parts, strict=True))
    return r, location, noise


def _recorded_channels(data: RecordedSlots, slots: int, wanted: int) -> tuple[Tensor, Tensor]:
    """The active rows [K, F] of the first slots, until there are enough, and their locations [K]."""
    if not data.has_channels:
        raise TorchuraError("fit_samples needs the true channels X, and the data has none")
    row_location, vectors, locations = data.scenario.row_location, [], []
    for index in range(slots):
        _, x, active = (part.cpu() for part in data[index])
        vectors.append(x[active])
        locations.append(row_location.expand_as(active)[active])
        if (wanted := wanted - len(vectors[-1])) <= 0:
            break
    return torch.cat(vectors), torch.cat(locations)
