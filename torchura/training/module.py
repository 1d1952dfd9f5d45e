"""A detector as a LightningModule."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from torchura._core.errors import TorchuraError, first_line
from torchura._core.random import generator
from torchura.detectors.detector import Detector
from torchura.detectors.estimate import Estimate
from torchura.detectors.switches import at_stated_depth, unchecked
from torchura.detectors.transfer.weights import sharing_weights
from torchura.evaluation.intervals import Ratio
from torchura.evaluation.tally import Tally, count_batch
from torchura.system.simulation.draws import Slot, one_after_another
from torchura.training import dashboard
from torchura.training.data.batches import Batch, Drawn, received
from torchura.training.data.datamodule import SlotDataModule
from torchura.training.data.unlabelled import UnlabelledSlots, has_labels
from torchura.training.objectives.decoupled import denoised_along_state_evolution, suited_to
from torchura.training.objectives.losses import Loss, has_channels, weighted_loss
from torchura.training.objectives.stein import estimated_error, require_trainable_without_labels, stein_loss
from torchura.training.optimization.optimizers import (
    OptimizerFactory,
    make_optimizer,
    make_scheduler,
    trained_beside_denoisers,
)
from torchura.training.optimization.schedules import Schedule
from torchura.training.options import TrainingOptions, require_options

# How torch words the failure of a second derivative.
_SECOND_DERIVATIVE = ("differentiate twice", "derivative for", "double backward", "double-backward")


class DetectorModule(LightningModule):
    """Trains a detector on the batches of a `SlotDataModule`, or on batches of (y, x, active), (y, active) or y.

    It logs `train_loss`, and `val_loss`, `val_nmse_db`, `val_md`, `val_fa` and `val_equal_error`. Without
    labels it logs `val_estimated_nmse_db`, and `val_loss` is the same in nepers. With a TensorBoard logger it also
    shows them against the untrained detector, and draws the curves. The schedule
    spans the trainer's `max_steps` or `max_epochs`, and `options.steps` only if it has neither.

    Args:
        detector: Any detector with parameters. It is trained in place.
        options: The loss, the schedule and the optimiser.
        loss: As for `train`.
        optimizer: As for `train`.
        baseline: As for `train`.

    Example:
        >>> from torchura.training import DetectorModule
        >>> scenario = ura.scenarios.wyner(length=16, codewords=8)
        >>> detector = ura.AMP(scenario, ura.GaussianCodebook(scenario), 3, learn_scalars=True)
        >>> module = DetectorModule(detector)  # for lightning.Trainer(...).fit(module, your_loader)
    """

    def __init__(
        self,
        detector: Detector,
        options: TrainingOptions | None = None,
        *,
        loss: Loss | None = None,
        optimizer: OptimizerFactory | None = None,
        baseline: Detector | None = None,
    ) -> None:
        super().__init__()
        self.detector = require_trainable(detector)
        if loss is not None and not callable(loss):
            raise TorchuraError(f"loss must be a function loss(estimate, slot), got {type(loss).__name__}")
        self.options = suited_to(detector, require_options(options))
        # As a partial, a loss that is a module does not become a submodule, whose weights would be trained.
        self._loss_function = partial(weighted_loss, options=self.options) if loss is None else partial(loss)
        self._optimizer_factory, self._has_own_loss = optimizer, loss is not None
        # In plain containers these are no submodules, so they stay out of checkpoints and of DDP.
        baseline = detector.untrained() if baseline is None else baseline
        self._baselines = {} if baseline is None else {"untrained": baseline}
        self._on_network = [self.detector]
        self._schedule = Schedule(self.options, self.options.steps)
        self._tallies: dict[str, Tally] = {}
        self._loss = torch.zeros(())
        self._validated = self._without_labels = False

    def forward(self, y: Tensor) -> Estimate:
        """Decode `y` [..., L, F]."""
        return self.detector(y)

    def setup(self, stage: str) -> None:
        if self.trainer.precision not in ("32-true", "64-true"):
            raise TorchuraError(
                f"precision must be 32 or 64, got {self.trainer.precision}: 16 bits lose complex signals"
            )
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        self._without_labels = isinstance(data, SlotDataModule) and isinstance(data.data, UnlabelledSlots)
        if isinstance(data, SlotDataModule) and len(data.networks.scenarios) > 1:
            self._on_network = [sharing_weights(self.detector, each) for each in data.networks.scenarios]

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        with self._seeded(batch_idx), self._detector_for(batch) as detector:
            slot = received(detector.codebook, batch)
            if not has_labels(slot):
                require_trainable_without_labels(detector, own_loss=self._has_own_loss)
                loss = stein_loss(detector, slot.y, self.global_step)
            elif self.global_step % self._schedule.steps < self._schedule.decoupled_steps:
                loss = self._mean_loss(list(denoised_along_state_evolution(detector, one_after_another(slot))))
            else:
                depth = self._schedule.depth(self.global_step, detector.depth)
                loss = self._objective(detector.decode(slot.y, depth=depth, history=self.options.every_layer), slot)
        if not loss.requires_grad and self.options.schedule != "layerwise":  # whose first layers may have none
            raise TorchuraError(
                "the loss does not depend on any parameter of the detector; keep it in autograd's graph"
            )
        self._loss = loss.detach()
        self.log("train_loss", self._loss, batch_size=len(slot.y))
        # Every parameter gets a gradient, if only zero, so that DDP and shallow stages need no special case.
        return loss + 0 * torch.cat([each.flatten()[:1].real for each in self.parameters() if each.requires_grad]).sum()

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        """Lightning's backward pass, with a way out if a denoiser has no second derivative."""
        try:
            super().backward(loss, *args, **kwargs)
        except RuntimeError as error:
            if not self.detector.denoisers or not any(words in str(error) for words in _SECOND_DERIVATIVE):
                raise
            names = " or ".join(sorted({type(each).__name__ for each in self.detector.denoisers}))
            decoupled = "; or train the denoiser alone, with schedule='decoupled' and end_to_end_share=0"
            raise TorchuraError(
                f"{names} cannot be differentiated twice ({first_line(error)}), which training through its Jacobian "
                "needs. Replace that operation, or return the Jacobian in Denoised"
                + ("" if self._without_labels else decoupled)
            ) from None

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), self.options.gradient_clip, foreach=True)
        broken = ~(self._loss.isfinite() & norm.isfinite())
        # All processes must stop together, or the others would wait for ever.
        if self.trainer.strategy.reduce(broken.float(), reduce_op="sum"):
            raise TorchuraError(
                f"the loss or its gradient is not finite at step {self.global_step + 1}; "
                "lower the learning_rate, or check the denoiser and the loss"
            )

    def on_validation_epoch_start(self) -> None:
        self._tallies.pop("trained", None)
        for baseline in self._baselines.values():
            baseline.to(self.device).eval()

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        fixed = needs_fixed_depth(self.detector)
        with self._detector_for(batch) as trained:
            # The baseline never changes, so it is measured once.
            for name, detector in ({"trained": trained} | ({} if self._validated else self._baselines)).items():
                with unchecked(detector), at_stated_depth(detector) if fixed else nullcontext():
                    tally = self._measured(detector, received(detector.codebook, batch))
                self._tallies[name] = self._tallies[name] + tally if name in self._tallies else tally

    def on_validation_epoch_end(self) -> None:
        values = dashboard.scalars(self._tallies["trained"])
        self.log_dict({f"val_{name}": value for name, value in values.items()}, sync_dist=True)
        if self.trainer.sanity_checking and self.trainer.num_sanity_val_steps != math.inf:
            self._tallies.clear()  # they cover only some of the slots
            return
        for logger in self.loggers if self.trainer.is_global_zero else ():
            if isinstance(logger, TensorBoardLogger):
                dashboard.show(logger.experiment, self.global_step, dict(sorted(self._tallies.items())))
        self._validated = True

    def configure_optimizers(self) -> Any:
        self._schedule = Schedule(self.options, self._planned_steps())
        optimizer = make_optimizer(self.detector, self.options, self._optimizer_factory)
        scheduler = make_scheduler(self.detector, optimizer, self._schedule)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def _planned_steps(self) -> int:
        trainer = self._trainer
        if trainer is not None and trainer.max_steps > 0:
            return trainer.max_steps
        planned = math.inf if trainer is None or trainer.max_epochs == -1 else trainer.estimated_stepping_batches
        return int(planned) if 0 < planned < math.inf else self.options.steps

    @contextmanager
    def _seeded(self, batch_idx: int) -> Iterator[None]:
        """Seeding each step makes dropout and the decoupled noise resume exactly, too."""
        accumulated = batch_idx % self.trainer.accumulate_grad_batches
        key = (self.global_step, self.global_rank, *([accumulated] if accumulated else []))
        seed = int(generator(self.options.seed, "weights", *key).integers(2**32))
        gpus = [self.device] if self.device.type == "cuda" else []
        with torch.random.fork_rng(devices=gpus):
            for source in (torch.default_generator, *(torch.cuda.default_generators[gpu.index] for gpu in gpus)):
                source.manual_seed(seed)
            yield

    @contextmanager
    def _detector_for(self, batch: Batch) -> Iterator[Detector]:
        """The detector on the batch's network. Like any receiver, it is told the noise level."""
        network = batch.network if isinstance(batch, Drawn) else None
        detector = self._on_network[network or 0]
        if detector is not self.detector:
            detector.to(self.device, self.detector.codebook.energy.dtype).train(self.detector.training)
        if not isinstance(batch, Drawn) or network is None:
            yield detector
            return
        assumed = detector.scenario
        detector.assume(assumed.replace(noise_var=batch.scenario.noise_var))
        try:
            yield detector
        finally:
            detector.assume(assumed)

    def _measured(self, detector: Detector, slot: Slot) -> Tally:
        truth = slot.x if has_channels(slot) else None
        estimate = detector.decode(slot.y, truth=truth, history=self.options.every_layer)
        if detector not in self._baselines.values():  # it would only repeat the trained one's warnings
            detector.check_answer(estimate)
        tally = Tally({})
        if has_labels(slot):
            declared = estimate.active(detector.scenario, detector.default_threshold())
            tally = count_batch(detector.scenario, estimate, slot.x, slot.active, declared)
            tally.ratios["loss"] = Ratio.of(self._objective(estimate, slot).expand(len(slot.y)).cpu().numpy(), 1)
        if self._without_labels or not has_labels(slot):
            error, energy = estimated_error(detector, slot.y, estimate)
            tally.ratios["estimated_nmse"] = Ratio.of(error.cpu().numpy(), energy.cpu().numpy())
        return tally

    def _objective(self, estimate: Estimate, slot: Slot) -> Tensor:
        layers = estimate.history if self.options.every_layer and estimate.history else (estimate,)
        return self._mean_loss([(layer, slot) for layer in layers])

    def _mean_loss(self, pairs: list[tuple[Estimate, Slot]]) -> Tensor:
        terms = [self._loss_function(estimate, slot) for estimate, slot in pairs]
        for term in terms:
            if not isinstance(term, Tensor) or term.numel() != 1 or not term.is_floating_point():
                got = f"{term.dtype} of shape {list(term.shape)}" if isinstance(term, Tensor) else type(term).__name__
                raise TorchuraError(f"the loss must return one real number as a tensor, got {got}")
        return torch.stack(terms).mean()


def needs_fixed_depth(detector: Detector) -> bool:
    """Whether it and its untrained form must be held to their stated depth to be compared.

    Learned layers show fewer signs of trouble than classical ones, so they would be decoded again less often.
    """
    return bool(trained_beside_denoisers(detector))


def require_trainable(detector: object) -> Detector:
    if not isinstance(detector, Detector):
        raise TorchuraError(f"only a Detector can be trained, not {type(detector).__name__}; subclass ura.Detector")
    if not any(parameter.requires_grad for parameter in detector.parameters()):
        raise TorchuraError(
            "the detector has no parameters to train; give it learn_scalars, a learnable denoiser "
            "(such as kind: shared) or a trainable codebook"
        )
    return detector
