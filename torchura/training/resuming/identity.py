"""What makes a run the same run, so that a checkpoint is never resumed by another."""

from dataclasses import asdict
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchura._core.random import generator
from torchura.detectors.detector import Detector
from torchura.detectors.estimate import Estimate
from torchura.evaluation.recorded import RecordedSlots
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario
from torchura.system.simulation.slots import Slot, draw_channels
from torchura.training.data.batches import Drawn
from torchura.training.data.datamodule import SlotDataModule
from torchura.training.objectives.losses import Loss, has_channels
from torchura.training.resuming.fingerprints import Fingerprint, differences, digest, fingerprint

_Parts: TypeAlias = dict[str, Fingerprint]

_START = "starting weights"
_CHANGED_BY_TRAINING = ("detector", _START)  # a detector may also have running statistics
_FREE_OPTIONS = ("device", "workers", "processes", "machines")  # only the number of all processes changes a run
_PROBED_USERS = 64
_PROBED_SLOTS = 4096  # of recorded data, evenly spaced: reading all of a large file would delay every start
# For each detector that was trained in this process: those parts at the start of its run, and when it stopped.
_left_by_runs: WeakKeyDictionary[Detector, tuple[_Parts, _Parts]] = WeakKeyDictionary()


class Identity:
    """A fingerprint for each part of a run. A user's parts are also known by what they do, not only what they hold.

    Args:
        detector: With its starting weights.
        data: The scenarios, the recorded slots and the options.
        processes: Over all machines.
        loss: The user's, or None.
        optimizer: The user's, or None.

    Attributes:
        parts: The fingerprints, as a checkpoint stores them.
    """

    def __init__(
        self, detector: Detector, data: SlotDataModule, processes: int, loss: Loss | None, optimizer: Optimizer | None
    ) -> None:
        self._detector, self._data, self._processes = detector, data, processes
        options = {name: value for name, value in asdict(data.options).items() if name not in _FREE_OPTIONS}
        scenarios, trains_codebook = data.networks.scenarios, bool(_trained(detector.codebook))
        self.parts = {
            "options": {name: repr(value) for name, value in (options | {"processes": processes}).items()},
            "scenario": fingerprint(scenarios if scenarios[1:] else scenarios[0]),
            "channel": fingerprint([_some_channels(each) for each in scenarios]),
            "codebook": fingerprint(None if trains_codebook else _sum_of_codewords(detector.codebook)),
            "data": fingerprint(_contents(data.data)),
            "validation_data": fingerprint(_contents(data.validation_data)),
            "loss": fingerprint(None if loss is None else _loss_on_probe(loss, detector, data)),
            "optimizer": fingerprint(None if optimizer is None else _settings(optimizer)),
            **_state(detector),
        }

    def changes_since(self, checkpoint: dict[str, Any]) -> list[str]:
        """The names of what differs from the run that wrote a checkpoint."""
        if checkpoint["version"] == 1:
            return self._changes_since_format_1(checkpoint["settings"])
        stored, changes = checkpoint["identity"], []
        for part, old in stored.items():
            paths = differences(old, self.parts.get(part, {}))
            if part == "options":
                changes += paths
            elif paths and not self._changed_by_this_run(part, checkpoint):
                changes.append(f"{part}.{paths[0]}".strip(".") if part in ("scenario", "detector") else part)
        return changes

    def continue_from(self, checkpoint: dict[str, Any]) -> None:
        """Take over how the detector was when the checkpoint's run started. Format 1 did not note that."""
        self.parts |= {part: checkpoint.get("identity", {}).get(part, {}) for part in _CHANGED_BY_TRAINING}

    def remember_detector(self) -> None:
        """Note where the run has left the detector, so that this very object may resume it."""
        start = {part: self.parts[part] for part in _CHANGED_BY_TRAINING}
        _left_by_runs[self._detector] = (start, _state(self._detector))

    def _changed_by_this_run(self, part: str, checkpoint: dict[str, Any]) -> bool:
        """Whether a part is not as it started only because the checkpoint's own run has trained it."""
        if part not in _CHANGED_BY_TRAINING:
            return False
        now, state = self.parts[part], checkpoint["state_dict"]
        start, end = _left_by_runs.get(self._detector, ({}, {}))
        if start.get(part) == checkpoint["identity"][part] and not differences(end[part], now):
            return True
        reached = {name: digest(state[key]) for name in now if (key := f"detector.{name}") in state}
        return part == _START and bool(reached) and not differences(reached, now)

    def _changes_since_format_1(self, settings: dict[str, Any]) -> list[str]:
        detector, data, codebook = self._detector, self._data, self._detector.codebook
        scenario, first = data.networks.scenarios[0], torch.zeros(1, dtype=torch.long, device=codebook.device)
        arrays = {
            "codebook": None if _trained(codebook) else codebook.columns(first).real,
            "gains": torch.cat([scenario.gains.flatten(), detector.scenario.gains.flatten()]),
            "activity": torch.cat([scenario.activity, detector.scenario.activity]),
            "noise_var": torch.tensor([scenario.noise_var, detector.scenario.noise_var], dtype=torch.float64),
        }
        ours = {
            **asdict(data.options),
            **{name: None if value is None else f"{_checksum(value):.5e}" for name, value in arrays.items()},
            "processes": self._processes // data.options.machines,
            "channel": repr(scenario.channel).partition(" object at ")[0],
            "detector": [type(detector).__name__, detector.depth, vars(detector).get("tolerance")],
            "weights": {name: list(each.shape) for name, each in detector.named_parameters()},
        }
        changes = [name for name, value in settings.items() if ours.get(name) != value]
        changes += [name for name in ("data", "loss", "optimizer") if self.parts[name] != fingerprint(None)]
        return changes + ([] if data.networks.fixed else ["vary or the list of scenarios"])


def _trained(module: nn.Module) -> dict[str, Tensor]:
    return {name: each for name, each in module.named_parameters() if each.requires_grad}


def _state(detector: Detector) -> _Parts:
    weights = {name: digest(each) for name, each in _trained(detector).items()}
    return {"detector": fingerprint(detector), _START: weights}


def _checksum(values: Tensor) -> float:
    flat = values.detach().cpu().double().flatten()
    return float(flat @ torch.linspace(1, 2, len(flat), dtype=torch.float64))


def _some_channels(scenario: Scenario) -> Tensor:
    location = torch.arange(max(_PROBED_USERS, scenario.locations)) % scenario.locations
    return draw_channels(scenario, location, generator(0, "probe"))


def _sum_of_codewords(codebook: Codebook) -> Tensor:
    weights = torch.from_numpy(generator(0, "probe").standard_normal((codebook.size, 1)))
    return codebook(weights.to(codebook.device, codebook.dtype))


def _contents(slots: RecordedSlots | None) -> dict[str, Any] | None:
    if slots is None:
        return None
    indices = range(0, len(slots), -(-len(slots) // _PROBED_SLOTS))
    sums = torch.tensor([[digest(part)["sums"][0] for part in slots[index]] for index in indices], dtype=torch.float64)
    return {"slots": len(slots), **dict(zip(Slot._fields, sums.mT, strict=True))}


def _loss_on_probe(loss: Loss, detector: Detector, data: SlotDataModule) -> Tensor | str:
    """The loss of a made-up answer, which neither renaming the function nor training the detector changes."""
    ticket = next(iter(data.val_dataloader().sampler))
    batch = data.val_dataloader().dataset[ticket]
    # The noise of a simulated batch stands in for y, which a trainable codebook would change.
    if isinstance(batch, Drawn):
        batch = batch.draw.before_codebook(batch.scenario.total_codewords)
    slot = Slot(*(part.to(detector.codebook.device) for part in batch))
    x = 0.9 * slot.x if has_channels(slot) else slot.y.new_ones(*slot.active.shape, slot.y.shape[-1])
    llr = (3 * slot.active - 2).to(x.real.dtype)
    probe = Estimate(x, llr, r=x, effective_noise=torch.ones_like(x.real[..., 0, :]))
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            return torch.as_tensor(loss(probe, slot))
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError):
        return getattr(loss, "__qualname__", type(loss).__qualname__)  # it needs more than the probe has


def _settings(optimizer: Optimizer) -> dict[str, Any]:
    groups = [group | {"params": len(group["params"])} for group in optimizer.param_groups]
    return {"class": type(optimizer).__qualname__, "groups": groups}
