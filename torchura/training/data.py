"""Fresh slots for every training step."""

from collections.abc import Iterable, Iterator

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from torchura.system.codebook import Codebook
from torchura.system.scenario import Scenario
from torchura.system.slots import SlotDataset, Transmission
from torchura.training.options import TrainingOptions

_ENDLESS = 2**62


class SlotDataModule(LightningDataModule):
    """Batches of (noise [batch, L, F], x [batch, N, F], active [batch, N]), none of which is ever seen twice.

    An epoch is `validate_every` steps. The slots of a step follow from its number and the process's rank alone,
    which is why a resumed run equals an uninterrupted one. y is left for `DetectorModule` to form, so that a
    trainable codebook sends the slots that it then decodes.

    Args:
        scenario: The true network.
        codebook: Gives the precision of the slots.
        options: The sizes and the seed.
    """

    def __init__(self, scenario: Scenario, codebook: Codebook, options: TrainingOptions | None = None) -> None:
        super().__init__()
        self.options = options = options or TrainingOptions()
        self._resumed_at = 0
        self._train = _Transmissions(SlotDataset(scenario, codebook, _ENDLESS, options.seed, split="train"))
        self._validation = _Transmissions(
            SlotDataset(scenario, codebook, options.validation_slots, options.seed, split="validation")
        )

    def state_dict(self) -> dict[str, int]:
        """The step reached. A resuming trainer asks for slots before it has restored its own count."""
        return {"step": max(self._resumed_at, self.trainer.global_step if self.trainer else 0)}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        """Go on from a checkpoint's step."""
        self._resumed_at = state_dict["step"]

    def train_dataloader(self) -> DataLoader[Transmission]:
        """The slots of the trainer's next steps."""
        return self._loader(self._train, batch_sampler=_StepBatches(self))

    def val_dataloader(self) -> DataLoader[Transmission]:
        """The same slots every time, on every process."""
        slots, size = self.options.validation_slots, self.options.batch_size
        batches = [list(range(start, min(start + size, slots))) for start in range(0, slots, size)]
        return self._loader(self._validation, batch_sampler=batches)

    def _loader(self, slots: "_Transmissions", batch_sampler: Iterable[list[int]]) -> DataLoader[Transmission]:
        # Without a generator of its own, a loader advances the global one.
        return DataLoader(
            slots, batch_sampler=batch_sampler, num_workers=self.options.workers, generator=torch.Generator()
        )


class _Transmissions(Dataset[Transmission]):
    def __init__(self, slots: SlotDataset) -> None:
        self._slots = slots

    def __getitem__(self, index: int) -> Transmission:
        return self._slots.transmission(index)


class _StepBatches:
    """The slot indices of one epoch, from whichever step the trainer has reached when the epoch starts."""

    def __init__(self, data: SlotDataModule) -> None:
        self._data = data

    def __len__(self) -> int:
        options = self._data.options
        left = options.steps - self._data.state_dict()["step"]
        return left if 0 < left < options.validate_every else options.validate_every

    def __iter__(self) -> Iterator[list[int]]:
        trainer, size, first = (self._data.trainer, self._data.options.batch_size, self._data.state_dict()["step"])
        rank, processes = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        starts = ((step * processes + rank) * size for step in range(first, first + len(self)))
        return (list(range(start, start + size)) for start in starts)
