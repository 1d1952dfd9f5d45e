"""What `train` does beside the steps: checkpoints, stopping on a signal, and the progress bar."""

import signal
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from torch import Tensor

from torchura._core.signals import STOP_SIGNALS, StopRequest, handling
from torchura.evaluation.progress import progress_bar


class Stopped(Exception):
    """The run was told to stop, and has written its checkpoint.

    It is no KeyboardInterrupt, to which Lightning would answer by killing the other processes.
    """


class Checkpointing(Checkpoint):
    """Writes the checkpoint after each validation. On a signal, all processes end their step, write it and stop.

    Attributes:
        request: The signal that this process got.
    """

    def __init__(self, path: Path) -> None:
        self.request, self._path = StopRequest(), path
        self._handlers = ExitStack()

    @contextmanager
    def listening(self) -> Iterator[None]:
        """The block in which the trainer runs."""
        with self._handlers:
            self._listen()
            yield

    def on_sanity_check_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._listen()

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._listen()

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if not trainer.is_last_batch and (number := self._agreed_signal(trainer)):
            trainer.save_checkpoint(self._path, weights_only=False)
            self._stop(number)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        trainer.save_checkpoint(self._path, weights_only=False)
        if number := self._agreed_signal(trainer):
            self._stop(number)

    def _listen(self) -> None:
        """Called again once fitting has begun, to replace Lightning's SIGTERM handler, which hangs two processes."""
        self._handlers.enter_context(handling(STOP_SIGNALS, self.request))

    def _agreed_signal(self, trainer: Trainer) -> int:
        if trainer.world_size == 1:
            return self.request.signal
        own = torch.tensor(self.request.signal, device=trainer.strategy.root_device)
        return int(trainer.strategy.reduce(own, reduce_op="max"))

    def _stop(self, number: int) -> None:
        if number not in STOP_SIGNALS and not self.request:
            signal.raise_signal(number)  # SLURM's notice reached another process, and the first one must act on it
        raise Stopped


class Holding(Callback):
    """Keeps these weights out of the optimiser's steps."""

    def __init__(self, weights: Iterable[Tensor]) -> None:
        self._weights = list(weights)

    def on_before_optimizer_step(self, *_: Any) -> None:
        for each in self._weights:
            each.grad = None


class Progress(Callback):
    """The progress bar, which lasts as long as `stack`."""

    def __init__(self, stack: ExitStack, shown: bool) -> None:
        self._stack, self._shown, self._remark = stack, shown, ""

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        title = f"Training, resumed at step {trainer.global_step}" if trainer.global_step else "Training"
        bar = progress_bar(title, trainer.max_steps, self._shown and trainer.is_global_zero)
        self._show = self._stack.enter_context(bar)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        metrics = trainer.callback_metrics
        if "val_nmse_db" in metrics:
            self._remark = f"validation NMSE {metrics['val_nmse_db']:.2f} dB"
        elif "val_estimated_nmse_db" in metrics:
            self._remark = f"estimated NMSE {metrics['val_estimated_nmse_db']:.2f} dB"
        elif "val_loss" in metrics:
            self._remark = f"validation loss {metrics['val_loss']:.3f}"

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._show(trainer.global_step, self._remark)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._show(trainer.global_step, self._remark)
