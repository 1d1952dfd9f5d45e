"""A detector as a LightningModule."""

import math
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from torchura._core.errors import TorchuraError
from torchura._core.random import generator
from torchura._core.tensors import at_precision
from torchura.detectors.estimate import Estimate
from torchura.detectors.iterative import IterativeDetector
from torchura.evaluation.intervals import Ratio
from torchura.evaluation.tally import Tally, count_batch
from torchura.system.slots import Slot, Transmission
from torchura.training import dashboard
from torchura.training.baseline import untrained
from torchura.training.losses import channel_loss, detection_loss
from torchura.training.options import TrainingOptions

_WARM_UP = 0.02


class DetectorModule(LightningModule):
    """Trains a detector on the batches of a `SlotDataModule`, or on batches of `Slot`.

    It logs `train_loss`, and `val_loss`, `val_nmse_db`, `val_md`, `val_fa` and `val_equal_error`. With a
    TensorBoard logger it also shows them against the untrained detector, and draws the curves.

    Args:
        detector: An `AMP`, `VAMP` or `SeparatedAMP` with parameters. It is trained in place.
        options: The loss, the schedule and the optimiser.
    """

    def __init__(self, detector: IterativeDetector, options: TrainingOptions | None = None) -> None:
        super().__init__()
        self.detector, self.options = require_trainable(detector), options or TrainingOptions()
        # In a tuple the baseline is no submodule, so it stays out of checkpoints and of DDP.
        self._baseline = (untrained(detector),)
        self._tallies: dict[str, Tally] = {}
        self._loss = torch.zeros(())
        self._validated = False

    def forward(self, y: Tensor) -> Estimate:
        """Decode y [..., L, F]."""
        return self.detector(y)

    def setup(self, stage: str) -> None:
        if self.trainer.precision not in ("32-true", "64-true"):
            raise TorchuraError(
                f"precision must be 32 or 64, got {self.trainer.precision}: 16 bits lose complex signals"
            )

    def training_step(self, batch: Slot | Transmission, batch_idx: int) -> Tensor:
        options, layers = self.options, self.detector.iterations
        if options.schedule == "layerwise":
            layers = min(layers, 1 + 2 * layers * self.global_step // options.steps)
        slot = _received(self.detector, batch)
        # Seeding each step makes a denoiser with dropout resume exactly, too.
        seed = int(generator(options.seed, "weights", self.global_step, self.global_rank).integers(2**32))
        gpus = [self.device] if self.device.type == "cuda" else []
        with torch.random.fork_rng(devices=gpus):
            for source in (torch.default_generator, *(torch.cuda.default_generators[gpu.index] for gpu in gpus)):
                source.manual_seed(seed)
            loss = self._objective(self.detector(slot.y, iterations=layers, history=options.every_layer), slot)
        self._loss = loss.detach()
        self.log("train_loss", self._loss, batch_size=len(slot.y))
        # Every parameter gets a gradient, if only zero, so that DDP and shallow stages need no special case.
        return loss + 0 * sum(each.flatten()[0].real for each in self.parameters() if each.requires_grad)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), self.options.gradient_clip)
        broken = ~(self._loss.isfinite() & norm.isfinite())
        # All processes must stop together, or the others would wait for ever.
        if self.trainer.strategy.reduce(broken.float(), reduce_op="sum"):
            raise TorchuraError(
                f"the loss or its gradient is not finite at step {self.global_step + 1}; "
                "lower the learning_rate, or check the denoiser"
            )

    def on_validation_epoch_start(self) -> None:
        self._tallies.pop("trained", None)
        self._baseline[0].to(self.device)

    def validation_step(self, batch: Slot | Transmission, batch_idx: int) -> None:
        detectors = {"trained": self.detector} | ({} if self._validated else {"untrained": self._baseline[0]})
        for name, detector in detectors.items():
            slot = _received(detector, batch)
            estimate = detector(slot.y, history=self.options.every_layer, truth=slot.x)
            declared = estimate.active(detector.scenario)
            tally = count_batch(detector.scenario, estimate, slot.x, slot.active, declared)
            tally.ratios["loss"] = Ratio.of(self._objective(estimate, slot).expand(len(slot.y)).cpu().numpy(), 1)
            self._tallies[name] = self._tallies[name] + tally if name in self._tallies else tally

    def on_validation_epoch_end(self) -> None:
        values = dashboard.scalars(self._tallies["trained"])
        self.log_dict({f"val_{name}": value for name, value in values.items()}, sync_dist=True)
        complete = not self.trainer.sanity_checking or self.trainer.num_sanity_val_steps == math.inf
        if complete and isinstance(self.logger, TensorBoardLogger) and self.trainer.is_global_zero:
            if not self._validated:
                dashboard.lay_out(self.logger.experiment)
            dashboard.show(self.logger.experiment, self.global_step, dict(sorted(self._tallies.items())))
        self._validated |= complete
        if not self._validated:
            self._tallies.clear()

    def configure_optimizers(self) -> Any:
        options, entries = self.options, list(self.detector.codebook.parameters())
        rest = [each for each in self.parameters() if not any(each is entry for entry in entries)]
        groups: list[dict[str, Any]] = [{"params": rest}, {"params": entries, "lr": options.codebook_learning_rate}]
        optimizer = torch.optim.Adam([group for group in groups if group["params"]], lr=options.learning_rate)

        def factor(step: int) -> float:
            warm = min(1, (step + 1) / max(1, _WARM_UP * options.steps))
            return warm * (1 + math.cos(math.pi * min(1, step / options.steps))) / 2

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def _objective(self, estimate: Estimate, slot: Slot) -> Tensor:
        options = self.options
        layers = estimate.history if options.every_layer and estimate.history else (estimate,)
        terms = [
            options.channel_weight * channel_loss(layer, slot.x)
            + options.detection_weight * detection_loss(layer, slot.active)
            for layer in layers
        ]
        return torch.stack(terms).mean()


def require_trainable(detector: object) -> IterativeDetector:
    if not isinstance(detector, IterativeDetector):
        raise TorchuraError(f"only AMP, VAMP and SeparatedAMP can be trained, not {type(detector).__name__}")
    if not any(parameter.requires_grad for parameter in detector.parameters()):
        raise TorchuraError(
            "the detector has no parameters to train; give it learn_scalars, a learnable denoiser "
            "(such as kind: mixture) or a trainable codebook"
        )
    return detector


def _received(detector: IterativeDetector, batch: Slot | Transmission) -> Slot:
    """At the detector's precision: Lightning's own cast skips complex batches."""
    signal, x, active = batch
    precision = detector.codebook.energy.dtype
    signal, x = at_precision(signal, precision), at_precision(x, precision)
    return Slot(detector.codebook(x) + signal if isinstance(batch, Transmission) else signal, x, active)
