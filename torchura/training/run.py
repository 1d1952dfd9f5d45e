"""A whole training run."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import rank_zero_only

from torchura._core.errors import TorchuraError
from torchura._core.files import PathLike
from torchura._core.random import generator
from torchura.denoisers.mixture import GaussianMixture
from torchura.detectors.iterative import IterativeDetector
from torchura.evaluation.batches import find_device
from torchura.evaluation.progress import progress_bar
from torchura.system.scenario import Scenario, require_same_shape
from torchura.system.slots import draw_channels
from torchura.training.checkpoints import CHECKPOINT_FILE, Checkpoints
from torchura.training.data import SlotDataModule
from torchura.training.module import DetectorModule
from torchura.training.options import TrainingOptions

_LOG_FOLDER = "tensorboard"


def train(
    detector: IterativeDetector,
    out: PathLike,
    options: TrainingOptions | None = None,
    *,
    scenario: Scenario | None = None,
    resume: bool = True,
    progress: bool = False,
) -> None:
    """Train a detector in place, on fresh slots.

    Args:
        detector: An `AMP`, `VAMP` or `SeparatedAMP` with parameters.
        out: The folder for checkpoint.ckpt and the TensorBoard logs.
        options: The settings.
        scenario: The true network; the detector's own by default.
        resume: Go on from the checkpoint in `out`, if there is one. If False, it is replaced.
        progress: Show a progress bar.
    """
    module = DetectorModule(detector, options)
    options, scenario, out = module.options, (scenario or detector.scenario).detach(), Path(out)
    require_same_shape(scenario, detector.scenario, "the true scenario and the detector's")
    find_device(options.device)
    checkpoint, storage = out / CHECKPOINT_FILE, Checkpoints(_settings(detector, scenario, options))
    resuming = resume and checkpoint.exists()
    if resuming:
        storage.load_checkpoint(checkpoint)  # refuse a foreign one before any process is started
    else:
        _clear(out)
        _fit_mixtures(detector, scenario, options)

    several = options.processes * options.machines > 1
    with _quiet_lightning(), ExitStack() as stack:
        saver = ModelCheckpoint(out, checkpoint.stem, enable_version_counter=False, save_on_train_epoch_end=True)
        trainer = Trainer(
            accelerator=options.device,
            devices=options.processes,
            num_nodes=options.machines,
            # The buffers are constant, and a codebook among them can be hundreds of megabytes.
            strategy=DDPStrategy(broadcast_buffers=False) if several else "auto",
            max_steps=options.steps,
            max_epochs=-1,  # a resumed run counts an epoch too many, so only steps can be trusted
            reload_dataloaders_every_n_epochs=1,  # the last epoch may be shorter
            num_sanity_val_steps=-1,
            log_every_n_steps=min(10, options.validate_every, options.steps),
            logger=TensorBoardLogger(out, name=_LOG_FOLDER, version="", default_hp_metric=False),
            callbacks=[saver, _Progress(stack, options.steps, progress)],
            plugins=[storage],
            use_distributed_sampler=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        data = SlotDataModule(scenario, detector.codebook, options)
        try:
            trainer.fit(module.train(), datamodule=data, ckpt_path=checkpoint if resuming else None)
        except TorchuraError as error:
            kept = (
                f"the last good checkpoint is {checkpoint}" if checkpoint.exists() else "no checkpoint was written yet"
            )
            raise TorchuraError(f"training stopped: {error}; {kept}") from None
        except SystemExit:
            if trainer.interrupted:  # Lightning's answer to Ctrl-C, which would end a notebook's kernel
                raise KeyboardInterrupt from None
            raise


@rank_zero_only
def _clear(out: Path) -> None:
    (out / CHECKPOINT_FILE).unlink(missing_ok=True)
    for log in (out / _LOG_FOLDER).glob("events.out.tfevents.*"):
        log.unlink()


def _fit_mixtures(detector: IterativeDetector, scenario: Scenario, options: TrainingOptions) -> None:
    mixtures = [module for module in detector.modules() if isinstance(module, GaussianMixture)]
    if not mixtures or options.fit_samples is None:
        return
    location = torch.arange(scenario.locations).repeat_interleave(options.fit_samples)
    vectors = draw_channels(scenario, location, generator(options.seed, "fit", 0))
    for mixture in mixtures:
        mixture.fit(vectors, location)


def _settings(detector: IterativeDetector, scenario: Scenario, options: TrainingOptions) -> dict[str, Any]:
    """What must stay the same for a run to be the same run. Sums stand in for arrays."""
    first = detector.codebook.columns(torch.zeros(1, dtype=torch.long, device=detector.codebook.device))
    fingerprints = {
        "codebook": None if getattr(detector.codebook, "trainable", False) else first.real,
        "gains": torch.cat([scenario.gains, detector.scenario.gains]),
        "activity": torch.cat([scenario.activity, detector.scenario.activity]),
        "noise_var": torch.tensor([scenario.noise_var, detector.scenario.noise_var], dtype=torch.float64),
    }
    return {
        **{name: value for name, value in asdict(options).items() if name not in ("device", "workers")},
        **{name: None if value is None else f"{_checksum(value):.5e}" for name, value in fingerprints.items()},
        "channel": repr(scenario.channel).partition(" object at ")[0],
        "detector": [type(detector).__name__, detector.iterations, detector.tolerance],
        "weights": {name: list(each.shape) for name, each in detector.named_parameters()},
    }


def _checksum(values: torch.Tensor) -> float:
    flat = values.detach().cpu().double().flatten()
    return float(flat @ torch.linspace(1, 2, len(flat), dtype=torch.float64))


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Lightning's advice is about choices that are made here, and that a user of `train` cannot act on."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


class _Progress(Callback):
    def __init__(self, stack: ExitStack, steps: int, shown: bool) -> None:
        self._stack, self._steps, self._shown = stack, steps, shown

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        title = f"Training, resumed at step {trainer.global_step}" if trainer.global_step else "Training"
        self._show = self._stack.enter_context(progress_bar(title, self._steps, self._shown and trainer.is_global_zero))

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        nmse = trainer.callback_metrics.get("val_nmse_db")
        self._show(trainer.global_step, "" if nmse is None else f"validation NMSE {nmse:.2f} dB")
