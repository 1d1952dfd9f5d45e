"""Running a detector's public `start` and `step`, which a user may have written or extended."""

from typing import Any, Protocol

from torch import Tensor

from torchura._core.errors import TorchuraError
from torchura._core.planes import for_each_column
from torchura.detectors.estimate import Estimate
from torchura.detectors.iterative.problem import Problem, planes_to_rows, problem_of, rows_to_planes
from torchura.detectors.layers.observation import Observation
from torchura.detectors.layers.state import Iterate
from torchura.detectors.safeguards.answer import Answer
from torchura.detectors.safeguards.stepping import checkpointed


class _HasSteps(Protocol):
    sparse_field: str | None
    checkpoint: bool

    def start(self, problem: Problem) -> Any: ...

    def step(self, t: int, problem: Problem, state: Any) -> tuple[Estimate, Any]: ...

    def noise_level(self, estimate: Estimate, state: Any) -> Tensor | None: ...


class OwnSteps:
    """The `Steps` of such a detector, for one call."""

    def __init__(self, detector: _HasSteps) -> None:
        self._detector = detector
        self._posed: tuple[Observation, Problem] | None = None

    def start(self, observation: Observation, damping: float) -> Any:
        return self._detector.start(self._problem(observation, damping))

    def step(self, t: int, observation: Observation, state: Any, damping: float) -> tuple[Answer, Any]:
        detector, problem = self._detector, self._problem(observation, damping)
        result = (
            checkpointed(detector.step, t, problem, state) if detector.checkpoint else detector.step(t, problem, state)
        )
        if t == 0:
            _require_step_result(type(detector).__name__, result, problem)
        estimate, state = result
        level = detector.noise_level(estimate, state)
        level = None if level is None else for_each_column(level)
        return Answer(_iterate_of(estimate, observation.s.taps), level, t + 1), state

    def sparse_array(self, state: Any) -> Tensor:
        return rows_to_planes(state._asdict()[self._detector.sparse_field], 1)

    def with_sparse_array(self, state: Any, planes: Tensor) -> Any:
        return state._replace(**{str(self._detector.sparse_field): planes_to_rows(planes, 1)})

    def _problem(self, observation: Observation, damping: float) -> Problem:
        if self._posed is None or self._posed[0] is not observation or self._posed[1].damping != damping:
            self._posed = observation, problem_of(observation, damping)
        return self._posed[1]


def _iterate_of(estimate: Estimate, taps: int) -> Iterate:
    x, llr, r, c = estimate[:4]
    iterate = Iterate(rows_to_planes(x, taps), llr, None if r is None else rows_to_planes(r, taps))
    if c is None:
        return iterate
    if c.ndim == x.ndim:
        return iterate._replace(row_noise=rows_to_planes(c, taps))
    return iterate._replace(noise=for_each_column(c))


def _require_step_result(name: str, result: Any, problem: Problem) -> None:
    if isinstance(result, Estimate) or not isinstance(result, tuple) or not isinstance(result[0], Estimate):
        raise TorchuraError(f"{name}.step must return a pair: an Estimate, and the next state")
    x, llr, shape = result[0].x, result[0].llr, problem.zeros().shape
    if x.shape != shape or llr.ndim != 2 or llr.shape[0] != shape[0] or shape[1] % llr.shape[1]:
        raise TorchuraError(
            f"{name}.step must return an Estimate with x {list(shape)} and an llr for each slot and codeword, "
            f"got {list(x.shape)} and {list(llr.shape)}"
        )
    if x.is_complex() != problem.y.is_complex():
        raise TorchuraError(f"{name}.step must return an x like y, {problem.y.dtype}; got {x.dtype}")
