"""Tracing a detector into a program with real inputs and outputs, for any number of slots."""

import copy
from contextlib import redirect_stderr
from io import StringIO
from typing import Any

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram

from torchura._core.errors import TorchuraError, first_line
from torchura._core.real_arithmetic import InRealArithmetic, has_complex_arithmetic
from torchura._core.tensors import from_parts, signal_dtype, to_parts
from torchura.detectors.detector import Detector
from torchura.detectors.estimate import exact_at, row_thresholds
from torchura.detectors.layers.spectrum import Spectrum
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario

_EXAMPLE_SLOTS = 2  # with one, the tracer would fix their number


class Receiver(nn.Module):
    """From y [slots, L, F, parts] to x [slots, N, F, parts], the LLR and the decisions [slots, N]."""

    threshold: Tensor

    def __init__(self, detector: Detector, threshold: Tensor) -> None:
        super().__init__()
        self.detector = detector
        self.register_buffer("threshold", exact_at(torch.zeros(()), row_thresholds(detector.scenario, threshold)))

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        estimate = self.detector(from_parts(y))
        return to_parts(estimate.x), estimate.llr, estimate.llr > self.threshold


def frozen(detector: Detector) -> Detector:
    """A copy on the CPU in single precision, in which nothing is learned any more, not even the codebook."""
    codebooks = [each for each in detector.modules() if isinstance(each, Codebook) and each.is_learned]
    # Of a codebook with taps, only the one inside holds entries.
    innermost = [each for each in codebooks if not any(isinstance(child, Codebook) for child in each.children())]
    twin = copy.deepcopy(detector, {id(each): each.frozen() for each in innermost})
    twin = twin.cpu().eval().requires_grad_(False)
    for owner in twin.modules():
        spectrum = owner._modules.get("spectrum")
        if isinstance(spectrum, Spectrum) and spectrum.values is None:
            spectrum.keep(owner._modules.get("_tapped") or owner.codebook)  # type: ignore[arg-type]
    return twin.float()


def traced(receiver: Receiver) -> ExportedProgram:
    """The receiver as it is. It may hold complex arithmetic."""
    try:
        with redirect_stderr(StringIO()):  # when it fails, the tracer prints hundreds of lines of its graph
            return _exported(receiver, example(receiver.detector))
    except TorchuraError:
        raise
    except Exception as error:  # the tracer has dozens of kinds
        raise TorchuraError(
            f"{_blamed(receiver.detector, error)} cannot be exported, as its steps depend on the values or on the "
            f"number of slots ({first_line(error)}). AMP, VAMP, EP and Unfolded can be. In a module of your own, "
            "use torch.where in place of `if`, and y.shape[0] in place of len(y)"
        ) from error


def in_real_arithmetic(program: ExportedProgram, detector: Detector) -> tuple[ExportedProgram, ExportedProgram]:
    """The program without complex arithmetic; and the form before that, in which each operation knows its module."""
    if not has_complex_arithmetic(program):
        return program, program
    try:
        decomposed = program.run_decompositions()
        return _exported(InRealArithmetic(decomposed), example(detector)), decomposed
    except Exception as error:  # the tracer has dozens of kinds
        raise TorchuraError(
            f"the complex arithmetic in this detector cannot be rewritten as real ({first_line(error)}). In a module "
            "of your own, compute on the parts that torch.view_as_real gives"
        ) from error


def sequence_axis(scenario: Scenario) -> list[int]:
    """The size of the axis that follows the first in all arrays of a file, if there are sequences."""
    return [] if scenario.sequence is None else [scenario.sequence]


def example(detector: Detector) -> Tensor:
    scenario = detector.scenario
    shape = (_EXAMPLE_SLOTS, *sequence_axis(scenario), scenario.length, scenario.total_antennas)
    return to_parts(torch.zeros(shape, dtype=signal_dtype(torch.float32, scenario.real))).clone()


def _exported(module: nn.Module, y: Tensor) -> ExportedProgram:
    with torch.no_grad():
        return torch.export.export(module.eval(), (y,), dynamic_shapes=({0: Dim.DYNAMIC},), strict=False)


def _blamed(detector: Detector, error: BaseException) -> str:
    """The class of the innermost module that was running when the error was raised."""
    modules, blamed = {id(each) for each in detector.modules()}, type(detector).__name__
    traceback: Any = error.__traceback__
    while traceback is not None:
        if id(module := traceback.tb_frame.f_locals.get("self")) in modules:
            blamed = type(module).__name__
        traceback = traceback.tb_next
    return blamed
