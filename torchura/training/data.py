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

        def loader(slots: SlotDataset, batches: Iterable[list[int]]) -> DataLoader[Transmission]:
            return DataLoader(
                _Transmissions(slots),
                batch_sampler=batches,
                num_workers=options.workers,
                persistent_workers=options.workers > 0,  # Lightning stops these, and would abandon each epoch's own
                generator=torch.Generator(),  # without one, a loader advances the global generator
            )

        held_out, size = options.validation_slots, options.batch_size
        self._train = loader(SlotDataset(scenario, codebook, _ENDLESS, options.seed, split="train"), _StepBatches(self))
        self._validation = loader(
            SlotDataset(scenario, codebook, held_out, options.seed, split="validation"),
            [list(range(start, min(start + size, held_out))) for start in range(0, held_out, size)],
        )

    def state_dict(self) -> dict[str, int]:
        """The step reached. A resuming trainer asks for slots before it has restored its own count."""
        return {"step": max(self._resumed_at, self.trainer.global_step if self.trainer else 0)}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        """Go on from a checkpoint's step."""
        self._resumed_at = state_dict["step"]

    def train_dataloader(self) -> DataLoader[Transmission]:
        """The slots of the trainer's next steps."""
        return self._train

    def val_dataloader(self) -> DataLoader[Transmission]:
        """The same slots every time, on every process."""
        return self._validation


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
