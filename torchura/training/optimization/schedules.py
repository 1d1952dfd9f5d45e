"""What each step of a run trains, and at which learning rate."""

import math
from dataclasses import dataclass

from torchura.training.options import TrainingOptions

_WARM_UP = 0.02  # of a phase: Adam's first steps are full-sized, before it has seen how noisy the gradient is
_REFINING = 0.1  # of its rate, for a denoiser that the decoupled phase has trained; the full rate would undo that


@dataclass(frozen=True)
class Schedule:
    """The options' schedule, laid over `steps` steps."""

    options: TrainingOptions
    steps: int

    @property
    def decoupled_steps(self) -> int:
        """How many of the first steps train the denoiser alone."""
        if self.options.schedule != "decoupled":
            return 0
        return self.steps - math.ceil(round(self.options.end_to_end_share * self.steps, 6))

    def depth(self, step: int, layers: int | None) -> int | None:
        """How many layers a step runs. None is all."""
        if layers is None or self.options.schedule != "layerwise":
            return None
        return min(layers, 1 + 2 * layers * step // self.steps)

    def rate(self, step: int, *, of_denoiser: bool) -> float:
        """The share of the peak learning rate. Each phase warms up, and then falls to zero along a cosine."""
        step, first_phase = step % self.steps, self.decoupled_steps  # a trainer with no end goes round again
        if step < first_phase:
            return _cosine(step, first_phase)
        return _cosine(step - first_phase, self.steps - first_phase) * (_REFINING if first_phase and of_denoiser else 1)


def _cosine(step: int, steps: int) -> float:
    warm = min(1, (step + 1) / max(1, _WARM_UP * steps))
    return warm * (1 + math.cos(math.pi * step / steps)) / 2
