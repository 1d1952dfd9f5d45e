"""The slots of each training step and each validation."""

from collections.abc import Iterator, Sequence
from typing import Any

from lightning.pytorch import LightningDataModule
from torch import Generator
from torch.utils.data import DataLoader, DistributedSampler

from torchura._core.errors import TorchuraError
from torchura.evaluation.recorded import Recorded, RecordedSlots
from torchura.system.codebooks.codebook import Codebook
from torchura.training.data.batches import RecordedBatches, SimulatedBatches, Ticket
from torchura.training.data.networks import Networks, ScenarioSource
from torchura.training.data.unlabelled import open_slots
from torchura.training.options import TrainingOptions, require_options

_HELD_OUT_SHARE = 0.1


class SlotDataModule(LightningDataModule):
    """Batches of (noise [batch, L, F], x [batch, N, F], active [batch, N]), none of which is ever seen twice.

    An epoch is `validate_every` optimiser steps. The slots of a batch follow from its number and the process's
    rank alone, which is why a resumed run equals an uninterrupted one. y is left for `DetectorModule` to form,
    so that a trainable codebook sends the slots that it then decodes.

    Args:
        scenario: The true network, or several; see `train`.
        codebook: Gives the precision of the slots.
        options: The sizes, the ranges and the seed.
        data: Recorded slots to train on instead, as for `train`. Batches are then (y, x, active), in which what
            was not recorded is empty. Every pass over the data has an order of its own.
        validation_data: Recorded slots to validate on. With `data` alone, its last tenth is held out for that,
            up to `validation_slots`.

    Attributes:
        networks: The true scenarios.
        data: The recorded slots, checked; or None.
        validation_data: The same.
        training_slots: How many of the first slots of `data` are trained on.

    Example:
        >>> from torchura.training import SlotDataModule
        >>> scenario = ura.scenarios.wyner(length=16, codewords=8)
        >>> noise, x, active = next(iter(SlotDataModule(scenario, ura.GaussianCodebook(scenario)).train_dataloader()))
        >>> x.shape
        torch.Size([16, 16, 4])
    """

    def __init__(
        self,
        scenario: ScenarioSource | Sequence[ScenarioSource],
        codebook: Codebook,
        options: TrainingOptions | None = None,
        *,
        data: Recorded | None = None,
        validation_data: Recorded | None = None,
    ) -> None:
        super().__init__()
        self.options = options = require_options(options)
        self.networks = Networks(scenario, options.vary, options.seed)
        self._resumed = {"step": 0, "batches": 0}
        first, precision = self.networks.scenarios[0], codebook.energy.dtype
        self.data, self.validation_data = (
            None if given is None else open_slots(given, first, name=name, precision=precision)
            for name, given in (("data", data), ("validation_data", validation_data))
        )
        if self.data is not None and not self.networks.fixed:
            raise TorchuraError("recorded data cannot be varied; drop `vary` and all but one scenario, or the data")
        self.training_slots = 0 if self.data is None else len(self.data)
        if self.data is not None and self.validation_data is None:
            self.training_slots -= held_out_slots(len(self.data), options)

        training: Any = SimulatedBatches(self.networks, codebook, options.seed, "train")
        if self.data is not None:
            training = RecordedBatches(self.data, range(self.training_slots), options.seed)
        validation: Any = SimulatedBatches(Networks(first), codebook, options.seed, "validation")
        held_out = options.validation_slots
        if self.validation_data or self.data:
            recorded, indices = self._held_out()
            validation, held_out = RecordedBatches(recorded, indices), len(indices)
        self._train = self._loader(training, _TrainingTickets(self))
        self._validation = self._loader(validation, _ValidationTickets(held_out, options.batch_size))

    def state_dict(self) -> dict[str, int]:
        """The step reached, and the batches used. A resuming trainer asks for slots before it has its own counts."""
        if self.trainer is None or self.trainer.global_step < self._resumed["step"]:
            return dict(self._resumed)
        return {"step": self.trainer.global_step, "batches": self.trainer.fit_loop.total_batch_idx + 1}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        """Go on from a checkpoint's step."""
        self._resumed = {"batches": state_dict["step"]} | state_dict  # format 1 has only the step

    def train_dataloader(self) -> DataLoader[Any]:
        """The slots of the trainer's next steps."""
        return self._train

    def val_dataloader(self) -> DataLoader[Any]:
        """The same slots every time, on every process."""
        return self._validation

    def _held_out(self) -> tuple[RecordedSlots, range]:
        """The recording that validation takes, and which of its slots."""
        recorded = self.validation_data or self.data
        assert recorded is not None
        return recorded, range(self.training_slots if self.validation_data is None else 0, len(recorded))

    def _loader(self, batches: Any, tickets: "_Tickets") -> DataLoader[Any]:
        return DataLoader(
            batches,
            batch_size=None,
            sampler=tickets,
            num_workers=self.options.workers,
            persistent_workers=self.options.workers > 0,  # Lightning stops these, and would abandon each epoch's own
            generator=Generator(),  # without one, a loader advances the global generator
        )


def held_out_slots(recorded: int, options: TrainingOptions) -> int:
    """How many of the last recorded slots serve for validation, when none were given for it."""
    if recorded < 2:
        raise TorchuraError("data has a single slot, which leaves none for validation; give validation_data")
    return max(1, min(options.validation_slots, int(_HELD_OUT_SHARE * recorded)))


class _Tickets(DistributedSampler[Ticket]):
    """A sampler that minds the processes itself. Being a DistributedSampler keeps Lightning from replacing it."""

    def __init__(self) -> None:
        super().__init__([], num_replicas=1, rank=0, shuffle=False)  # type: ignore[arg-type]


class _TrainingTickets(_Tickets):
    """The batches of one epoch, from wherever the trainer is when the epoch starts or resumes."""

    def __init__(self, data: SlotDataModule) -> None:
        super().__init__()
        self._data = data

    def __len__(self) -> int:
        trainer, options, step = self._data.trainer, self._data.options, self._data.state_dict()["step"]
        left = options.steps
        if trainer and trainer.max_steps > step:
            left = trainer.max_steps - (step - step % options.validate_every)
        return min(left, options.validate_every) * (trainer.accumulate_grad_batches if trainer else 1)

    def __iter__(self) -> Iterator[Ticket]:
        trainer, size, first = self._data.trainer, self._data.options.batch_size, self._data.state_dict()["batches"]
        rank, processes = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        numbers = range(first, first + len(self))
        return (Ticket(number, rank, (number * processes + rank) * size, size) for number in numbers)


class _ValidationTickets(_Tickets):
    def __init__(self, slots: int, size: int) -> None:
        super().__init__()
        self._tickets = [Ticket(0, 0, start, min(size, slots - start)) for start in range(0, slots, size)]

    def __len__(self) -> int:
        return len(self._tickets)

    def __iter__(self) -> Iterator[Ticket]:
        return iter(self._tickets)
