"""The optimiser of a run, and the scheduler of its learning rates."""

from collections.abc import Callable
from typing import Any, TypeAlias

from torch import nn
from torch.optim import Adam, Optimizer
from torch.optim.lr_scheduler import LambdaLR

from torchura._core.errors import TorchuraError
from torchura.detectors.detector import Detector
from torchura.training.optimization.schedules import Schedule
from torchura.training.options import TrainingOptions

OptimizerFactory: TypeAlias = Callable[[list[nn.Parameter]], Optimizer]


def make_optimizer(detector: Detector, options: TrainingOptions, factory: OptimizerFactory | None) -> Optimizer:
    """The user's, or Adam with a group of parameters for each learning rate."""
    if factory is not None:
        if not callable(factory):
            raise TorchuraError("optimizer must be a function of the parameters, such as lambda p: torch.optim.SGD(p)")
        optimizer = factory([each for each in detector.parameters() if each.requires_grad])
        if not isinstance(optimizer, Optimizer):
            raise TorchuraError(f"optimizer(parameters) must return a torch optimiser, got {type(optimizer).__name__}")
        return optimizer
    entries = {id(each) for each in detector.codebook.parameters()}
    apart = _of_denoisers(detector) if options.schedule == "decoupled" else set()
    parameters = list(detector.parameters())
    groups: list[dict[str, Any]] = [
        {"params": [each for each in parameters if id(each) not in entries | apart]},
        {"params": [each for each in parameters if id(each) in entries], "lr": options.codebook_learning_rate},
        {"params": [each for each in parameters if id(each) in apart - entries]},
    ]
    return Adam([group for group in groups if group["params"]], lr=options.learning_rate, foreach=True)


def make_scheduler(detector: Detector, optimizer: Optimizer, schedule: Schedule) -> LambdaLR:
    of_denoisers = _of_denoisers(detector)

    def rate(parameters: list[nn.Parameter]) -> Callable[[int], float]:
        of_denoiser = any(id(each) in of_denoisers for each in parameters)
        return lambda step: schedule.rate(step, of_denoiser=of_denoiser)

    return LambdaLR(optimizer, [rate(group["params"]) for group in optimizer.param_groups])


def is_trained(module: nn.Module) -> bool:
    return any(each.requires_grad for each in module.parameters())


def trained_beside_denoisers(detector: Detector) -> list[str]:
    """The names of the trained weights that are neither a denoiser's nor the codebook's: scalars, filters and so on."""
    known = _of_denoisers(detector) | {id(each) for each in detector.codebook.parameters()}
    return [name for name, each in detector.named_parameters() if each.requires_grad and id(each) not in known]


def _of_denoisers(detector: Detector) -> set[int]:
    return {id(each) for denoiser in detector.denoisers for each in denoiser.parameters()}
