"""A whole training run."""

import logging
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import Logger, TensorBoardLogger

from torchura._core.errors import TorchuraError, first_line
from torchura._core.files import PathLike
from torchura._core.locks import folder_lock
from torchura._core.logs import at_log_level
from torchura._core.memory import require_memory
from torchura._core.processes import gathered, is_first_process, leave_processes
from torchura._core.signals import requeue_on_notice
from torchura._core.tensors import in_eval_mode
from torchura.detectors.detector import Detector
from torchura.detectors.layers.traffic import require_sequences
from torchura.detectors.transfer.weights import sharing_weights
from torchura.evaluation.recorded import Recorded, RecordedSlots
from torchura.system.scenario import require_same_shape
from torchura.training.data.datamodule import SlotDataModule
from torchura.training.data.networks import ScenarioSource
from torchura.training.data.unlabelled import UnlabelledSlots
from torchura.training.module import DetectorModule, require_trainable
from torchura.training.objectives.losses import Loss
from torchura.training.objectives.mixture_fit import fit_mixtures, fitted_to_signals
from torchura.training.objectives.stein import require_trainable_without_labels
from torchura.training.optimization.optimizers import OptimizerFactory, make_optimizer
from torchura.training.options import TrainingOptions, require_options
from torchura.training.resuming.checkpoints import CHECKPOINT_FILE, Checkpoints
from torchura.training.resuming.identity import Identity
from torchura.training.trainer.callbacks import Checkpointing, Holding, Progress, Stopped
from torchura.training.trainer.placement import Placement, no_script, place, trainer_arguments

_LOG_FOLDER = "tensorboard"


def train(
    detector: Detector,
    out: PathLike,
    options: TrainingOptions | None = None,
    *,
    scenario: ScenarioSource | Sequence[ScenarioSource] | None = None,
    resume: bool = True,
    progress: bool = False,
    data: Recorded | None = None,
    validation_data: Recorded | None = None,
    loss: Loss | None = None,
    optimizer: OptimizerFactory | None = None,
    callbacks: Callback | Iterable[Callback] = (),
    loggers: Logger | Iterable[Logger] = (),
    baseline: Detector | None = None,
) -> dict[str, float]:
    """Train a detector in place, on fresh slots or on recorded ones. It ends on the device that it trained on.

    It returns the metrics of the last validation, under the names that `DetectorModule` logs, such as "val_nmse_db".

    The layers of an iterative detector are trained as those of a network, as in Borgerding, Schniter and Rangan,
    "AMP-inspired deep networks for sparse linear inverse problems", 2017. From received signals alone, its denoisers
    are trained on Stein's unbiased estimate of their error ("Estimation of the mean of a multivariate normal
    distribution", 1981). A `CovarianceMixture` takes no steps; it is fitted to the users that the detector finds.

    Ctrl-C or SIGTERM ends the step, writes a checkpoint and raises KeyboardInterrupt.

    Args:
        detector: Any detector with parameters.
        out: The folder for checkpoint.ckpt and the TensorBoard logs.
        options: The settings.
        scenario: The true network; the detector's own by default. A list trains the same weights on each in
            turn, and validates on the first. A function that builds a scenario lets `options.vary` draw any of
            its arguments.
        resume: Go on from the checkpoint in `out`, if there is one. If False, it is replaced. Resuming is refused
            if anything about the run has changed but `device` and `workers`. Recorded data is compared on up to
            4,096 evenly spaced slots. A checkpoint of format 1 cannot tell other starting weights or channel banks.
        progress: Show a progress bar.
        data: Recorded slots to train on: a tuple (Y, X, active) or (Y, active) of arrays, or a dataset of such.
            Or Y [slots, L, F] alone, which trains only denoisers, whatever the schedule.
        validation_data: Recorded slots to validate on. By default the last tenth of `data` is held out.
        loss: `loss(estimate, slot)` gives the scalar to minimise, in place of the options' weighted sum.
        optimizer: `optimizer(parameters)` gives the optimiser, in place of Adam. Its learning rate is the peak of
            the schedule.
        callbacks: Lightning's. Their state is kept in the checkpoint.
        loggers: Lightning's, beside TensorBoard.
        baseline: What TensorBoard sets beside the detector; by default `detector.untrained()`.

    Example:
        >>> import tempfile
        >>> from torchura.training import TrainingOptions, train
        >>> scenario = ura.scenarios.wyner(snr_db=10, length=32, codewords=16)
        >>> detector = ura.AMP(scenario, ura.GaussianCodebook(scenario), 2, ura.SharedDenoiser(scenario))
        >>> y = ura.SlotDataset(scenario, detector.codebook).batch(range(40)).y
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     metrics = train(detector, folder, TrainingOptions(steps=2), data=y)
    """
    require_trainable(detector)
    options, out = require_options(options), Path(out)
    truth = detector.scenario if scenario is None else scenario
    slots = SlotDataModule(truth, detector.codebook, options, data=data, validation_data=validation_data)
    first, *others = slots.networks.scenarios
    if not others:
        require_same_shape(first, detector.scenario, "the true scenario and the detector's")
    require_sequences(detector, first.sequence if slots.data is None else slots.data.sequence, "training data")
    if isinstance(slots.data, UnlabelledSlots):
        require_trainable_without_labels(detector, own_loss=loss is not None)
    held = {each for mixture in fitted_to_signals(detector, slots) for each in mixture.parameters()}
    if held >= {each for each in detector.parameters() if each.requires_grad}:
        options = slots.options = replace(options, steps=1)  # nothing is left to train, but a step writes a checkpoint
    if baseline is None and others:  # with a list, the detector assumes each network as it is
        baseline = sharing_weights(detector, first).untrained()
    own_optimizer = None if optimizer is None else make_optimizer(detector, options, optimizer)
    factory = None if own_optimizer is None else lambda _: own_optimizer
    module = DetectorModule(detector, options, loss=loss, optimizer=factory, baseline=baseline)
    callbacks, loggers = _listed("callbacks", callbacks, Callback), _listed("loggers", loggers, Logger)
    callbacks += [Holding(held)] if held else []
    placement = place(options, detector.codebook.device)
    size = options.batch_size
    require_memory(size * detector.slot_bytes(), f"a batch of {size:,} slots", "lower batch_size", placement.device)

    detector._warnings = ()  # a long run on slots that do not fit is worth a warning, even if one came before
    if slots.data is not None and slots.validation_data is not None:
        _check_fit(detector, slots.data, size)

    with requeue_on_notice(), folder_lock(out):
        storage = Checkpoints(Identity(detector, slots, placement.processes, loss, own_optimizer))
        checkpoint = out / CHECKPOINT_FILE
        resuming = resume and checkpoint.exists()
        with _decided_by_first_process(placement) as deciding:
            if deciding and resuming:
                storage.adopt(checkpoint)
            elif deciding:
                _clear(out)
        if not resuming:
            fit_mixtures(detector, slots)
        try:
            return _fit(module, slots, placement, storage, checkpoint, resuming, callbacks, loggers, progress)
        finally:
            detector.to(placement.device)  # Lightning hands it back on the CPU
            storage.identity.remember_detector()


def _fit(
    module: DetectorModule,
    slots: SlotDataModule,
    placement: Placement,
    storage: Checkpoints,
    checkpoint: Path,
    resuming: bool,
    callbacks: list[Callback],
    loggers: list[Logger],
    progress: bool,
) -> dict[str, float]:
    options, out, checkpointing = module.options, checkpoint.parent, Checkpointing(checkpoint)
    arguments = trainer_arguments(placement, options)
    arguments["plugins"].append(storage)
    with _quiet_lightning(), ExitStack() as stack:
        try:
            trainer = Trainer(
                **arguments,
                default_root_dir=out,
                max_steps=options.steps,
                max_epochs=-1,  # a resumed run counts an epoch too many, so only steps can be trusted
                reload_dataloaders_every_n_epochs=1,  # the last epoch may be shorter
                num_sanity_val_steps=-1,
                log_every_n_steps=min(10, options.validate_every, options.steps),
                logger=[TensorBoardLogger(out, name=_LOG_FOLDER, version="", default_hp_metric=False), *loggers],
                callbacks=[*callbacks, checkpointing, Progress(stack, progress)],
                enable_progress_bar=any(isinstance(each, ProgressBar) for each in callbacks),
                enable_model_summary=False,
            )
        except MisconfigurationException as error:
            raise no_script() if "interactive" in str(error) else TorchuraError(first_line(error)) from None
        try:
            with checkpointing.listening():
                trainer.fit(module.train(), datamodule=slots, ckpt_path=checkpoint if resuming else None)
                if "val_loss" not in trainer.callback_metrics and not checkpointing.request:
                    trainer.validate(module, datamodule=slots, verbose=False)  # the run had finished before
        except TorchuraError as error:
            kept = (
                f"the last good checkpoint is {checkpoint}" if checkpoint.exists() else "no checkpoint was written yet"
            )
            raise TorchuraError(f"training stopped: {error}; {kept}") from None
        except (Stopped, SystemExit, RuntimeError, OSError, EOFError) as error:
            # SystemExit is Lightning's answer to a KeyboardInterrupt, and would end a notebook's kernel. The
            # other errors, after a signal, are from a loader worker or another process that the signal has ended.
            if not (isinstance(error, Stopped) or checkpointing.request or _is_ctrl_c(error)):
                raise
            if placement.processes > 1 and placement.launch is None:
                leave_processes()
                if trainer.local_rank:
                    raise SystemExit(0) from None  # at any other status, Lightning kills the first process
            raise KeyboardInterrupt from None
    if checkpointing.request:
        raise KeyboardInterrupt
    return {name: float(value) for name, value in trainer.callback_metrics.items() if name.startswith("val_")}


@torch.no_grad()
def _check_fit(detector: Detector, data: RecordedSlots, slots: int) -> None:
    """Warn if the first training slots do not fit the detector's model. Validation does so for its own."""
    with in_eval_mode(detector):
        detector.check_answer(detector.decode(data.batch(range(min(slots, len(data)))).y))


def _is_ctrl_c(error: BaseException) -> bool:
    return isinstance(error, SystemExit) and isinstance(error.__context__, KeyboardInterrupt)


def _listed(name: str, given: Any, kind: type) -> list[Any]:
    parts = list(given) if isinstance(given, Iterable) else [] if given is None else [given]
    for each in parts:
        if not isinstance(each, kind):
            raise TorchuraError(f"{name} must be instances of Lightning's {kind.__name__}, got {each!r:.60}")
    return parts


@contextmanager
def _decided_by_first_process(placement: Placement) -> Iterator[bool]:
    """Yield whether this process decides. Its refusal is raised on all that run, so that none is left waiting."""
    refusal = None
    try:
        yield is_first_process()
    except TorchuraError as error:
        refusal = str(error)
    if refusal := refusal if placement.launch is None else gathered(refusal)[0]:
        raise TorchuraError(refusal)


def _clear(out: Path) -> None:
    (out / CHECKPOINT_FILE).unlink(missing_ok=True)
    for log in (out / _LOG_FOLDER).rglob("events.out.tfevents.*"):
        log.unlink()


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Lightning's advice is about choices that are made here, and that a user of `train` cannot act on."""
    loggers = ("lightning.pytorch", "lightning.fabric")
    with warnings.catch_warnings(), at_log_level(loggers, logging.WARNING):
        warnings.filterwarnings("ignore", module="lightning")
        warnings.filterwarnings("ignore", ".*broadcast_buffers")  # its successor is not in every torch that we support
        yield
