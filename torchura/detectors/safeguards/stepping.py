"""What is added to each step of an attempt. Each addition is a function from a step to a step."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchura._core.planes import column_energy
from torchura._core.tensors import has_values
from torchura.detectors.layers.observation import Observation
from torchura.detectors.safeguards.answer import Answer, select
from torchura.detectors.safeguards.learned_noise import with_learned_noise


class Steps(Protocol):
    """What the safeguards stand around. Its state is its own, with the slots along the first axis."""

    def start(self, observation: Observation, damping: float) -> Any:
        """The first state. None stands for a start from nothing."""

    def step(self, t: int, observation: Observation, state: Any, damping: float) -> tuple[Answer, Any]:
        """Iteration t."""

    def sparse_array(self, state: Any) -> Tensor:
        """For screening: as planes, the state's one array that has a row for each codeword."""

    def with_sparse_array(self, state: Any, planes: Tensor) -> Any:
        """The state with another such array."""


class Progress(NamedTuple):
    """An attempt between two steps.

    Attributes:
        observation: As the next step will see it.
        state: The algorithm's.
        answer: That of the last step.
        settled: [slots], those that have been stopped by a tolerance.
        finished: Whether no further step is needed.
    """

    observation: Observation
    state: Any
    answer: Answer | None = None
    settled: Tensor | None = None
    finished: bool = False


Step: TypeAlias = Callable[[int, Progress], Progress]


def checkpointed(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call it, and again in the backward pass in place of keeping its intermediate results."""
    if not torch.is_grad_enabled():
        return function(*arguments)
    return checkpoint(function, *arguments, use_reentrant=False)


def plain_step(steps: Steps, damping: float) -> Step:
    def step(t: int, progress: Progress) -> Progress:
        answer, state = steps.step(t, progress.observation, progress.state, damping)
        return Progress(progress.observation, state, answer, progress.settled)

    return step


def learning_the_noise(inner: Step, given: Observation) -> Step:
    """After each step, measure the noise that it leaves of the `given` observation."""

    def step(t: int, progress: Progress) -> Progress:
        progress = inner(t, progress)
        assert progress.answer is not None
        return progress._replace(observation=with_learned_noise(given, progress.answer.iterate))

    return step


def repeated(inner: Step, count: int) -> Step:
    """Take `count` steps for each layer but the first, which an algorithm may treat as its start."""

    def step(t: int, progress: Progress) -> Progress:
        for _ in range(count if t else 1):
            progress = inner(t, progress)
        return progress

    return step


def stopping(inner: Step, tolerance: float, damping: float) -> Step:
    """Hold each slot once it has settled, so that no slot's answer depends on the others."""

    def step(t: int, before: Progress) -> Progress:
        after = inner(t, before)
        assert after.answer is not None
        answer = after.answer.numbered()
        if before.answer is None or before.settled is None:
            settled = _next_gain(after.observation, answer, answer.iterate.x, damping) <= tolerance
        else:
            answer = select(before.settled, before.answer, answer)
            change = answer.iterate.x - before.answer.iterate.x
            settled = before.settled | (_next_gain(after.observation, answer, change, damping) <= tolerance)
        # A slot that has settled keeps the state that led to its answer.
        state = after.state if before.state is None else select(settled, before.state, after.state)
        finished = has_values(settled) and bool(settled.all())  # this waits for a GPU
        return Progress(after.observation, state, answer, settled, finished)

    return step


def _next_gain(observation: Observation, answer: Answer, change: Tensor, damping: float) -> Tensor:
    """[slots], the share of the effective noise that another step would remove. By state evolution that is ‖ΔX‖²/L."""
    level = observation.thermal if answer.level is None else answer.level.detach()
    energy = column_energy(change.detach()).unflatten(-1, (observation.s.taps, -1)).sum(-2)
    return (energy / (observation.y.shape[-1] * (1 - damping) ** 2) / level.flatten(1)).mean(-1)
