"""From a detector, a saved model or a config to one checked file."""

from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchura._core.checks import Array, per_location, whole
from torchura._core.errors import TorchuraError, warn
from torchura._core.files import PathLike, atomic, header
from torchura._core.tensors import at_precision, from_parts, to_parts
from torchura._core.version import __version__
from torchura.detectors.detector import Detector, fitting_batch_size
from torchura.detectors.layers.traffic import sequence_for
from torchura.detectors.switches import unchecked
from torchura.evaluation.recorded import Recorded
from torchura.exporting.comparison import Comparison, ExportReport
from torchura.exporting.formats import INPUT, format_of, quiet_exporters
from torchura.exporting.program import Receiver, frozen, in_real_arithmetic, sequence_axis, traced
from torchura.io.models.files import Allowed
from torchura.studies.config import Source
from torchura.studies.detect import decision_thresholds
from torchura.studies.experiment import Experiment
from torchura.system.simulation.slots import Slot, SlotDataset
from torchura.training.data.unlabelled import open_slots

_VERSION = 1
# By default, about so many users are simulated, in a number of slots between these. That shows one slot in a hundred
# failing on a short code, and takes seconds on a long one.
_USERS, _LEAST_SLOTS, _MOST_SLOTS = 5000, 8, 256


def export(
    source: Source | Experiment,
    path: PathLike,
    *,
    threshold: Array | None = None,
    slots: int | Recorded | None = None,
    overrides: Sequence[str] = (),
    allow: Allowed = (),
    quiet: bool = False,
) -> ExportReport:
    """Write a detector as one file that runs without torchura, run that file, and print how it did.

    The file maps "y" [slots, L, F, 2] to "x" [slots, N, F, 2], "llr" [slots, N] and "active" [slots, N]. It is in
    single precision, and takes one slot or more. The last axis holds the real and the imaginary part; in a real
    scenario it has size 1. If the traffic has sequences, the first axis counts those, and a second their slots. A
    file at `path` is replaced whole or not at all.

    The file decodes each slot once. If that makes it worse than the detector with its safeguards, a warning names a
    damping and a depth that close the gap.

    Args:
        source: A detector, a saved model, a config or an `Experiment`. A detector is left as it is.
        path: Its name ends in .onnx, for onnxruntime and others, or in .pt2, for plain PyTorch and AOTInductor.
            ONNX needs the extra torchura[export], and cannot hold EP or full covariances.
        threshold: One value or [U], such as those of `calibrate`. By default the detector's own, or those of a config's
            `detection` section.
        slots: What to run the file on: a number of simulated slots, or your own as (Y, X, active), (Y, active) or Y.
            By default a config's recorded test slots, or else up to 256 simulated ones.
        overrides, allow: As for `Experiment`.
        quiet: Print nothing. Warnings are still given.

    Example:
        >>> scenario = ura.scenarios.wyner(length=64, codewords=16)
        >>> detector = ura.AMP(scenario, ura.GaussianCodebook(scenario), 1, damping=0)
        >>> ura.export(detector, "runs/amp.pt2", quiet=True).file.changed
        0
    """
    path = Path(path)
    file_format = format_of(path)
    if path.is_dir():
        raise TorchuraError(f"{path} is a folder; give the name of the file to write")
    if isinstance(source, Experiment) and overrides:
        raise TorchuraError("an Experiment is already built; give the overrides to it, and not to export")
    if isinstance(source, torch.nn.Module) and not isinstance(source, Detector):
        raise TorchuraError(
            f"export takes a Detector, got {type(source).__name__}; export the detector inside it, or the whole with "
            "torch.export or torch.onnx.export"
        )
    if isinstance(source, Detector) and not overrides:
        experiment, given = None, source
    else:
        experiment = source if isinstance(source, Experiment) else Experiment(source, overrides, allow=allow)
        given = experiment.detector
    detector = frozen(given)
    threshold = _checked_threshold(threshold, detector, experiment)
    if sequence_for(detector, detector.scenario) != detector.scenario.sequence:
        raise TorchuraError("a file takes the sequences of the detector's scenario; put the traffic there to export it")
    batches = _batches(slots, detector, experiment)

    with torch.no_grad(), unchecked(detector), atomic(path) as scratch:
        detector(batches[0].y[:1])  # this raises what is wrong with the detector, before a tracer does
        with quiet_exporters():
            program = traced(Receiver(detector, threshold))
            file_format.require(program)
            file_format.write(*in_real_arithmetic(program, detector), _metadata(detector, threshold), scratch)
            run = file_format.open(scratch)

        def decode(y: Tensor) -> tuple[Tensor, Tensor]:
            x, _, active = run(to_parts(y).contiguous())
            return from_parts(x.contiguous()), active

        comparison = Comparison(detector, threshold, batches)
        figures = comparison.figures(decode)
        has_gap = comparison.has_gap(figures)
        remedy = comparison.remedy(detector) if has_gap and comparison.rescued else None
    counts = (path.stat().st_size, comparison.slots, comparison.declared)
    report = ExportReport(path, *counts, comparison.reference, figures, has_gap, remedy)
    if not quiet:
        print(report)
    if has_gap:
        warn(_explanation(report, comparison.rescued))
    return report


def _checked_threshold(threshold: Array | None, detector: Detector, experiment: Experiment | None) -> Tensor:
    if threshold is None and experiment is not None:
        decision = (experiment.config["detection"] or {}).get("decision")
        threshold = decision_thresholds(experiment, experiment.detector, experiment.scenario, decision)
    elif threshold is None:
        try:
            threshold = detector.default_threshold()
        except TorchuraError as error:
            raise TorchuraError(f"{error}; give export a threshold, such as one from calibrate") from None
    return per_location("threshold", threshold, detector.scenario.locations).detach()


def _batches(slots: Any, detector: Detector, experiment: Experiment | None) -> list[Slot]:
    """In single precision, on the CPU."""
    truth = detector.scenario if experiment is None else experiment.scenario
    if slots is None and experiment is not None:
        slots = experiment.recorded("test")
    if slots is None:
        users = float(truth.activity @ truth.codewords.double()) * (truth.sequence or 1)
        slots = min(max(round(_USERS / users), _LEAST_SLOTS), _MOST_SLOTS)
    if isinstance(slots, Real):
        slots = SlotDataset(truth, detector.codebook, whole("slots", slots))
    data = slots if isinstance(slots, SlotDataset) else open_slots(slots, truth, name="slots")
    size = fitting_batch_size(detector.slot_bytes())
    batches = []
    for start in range(0, len(data), size):
        y, x, active = data.batch(range(start, min(start + size, len(data))))
        has_channels = x.shape[-1] == detector.scenario.columns  # the truth may be in other taps
        x = at_precision(x if has_channels else x[..., :0], torch.float32)
        batches.append(Slot(at_precision(y, torch.float32).cpu(), x.cpu(), active.cpu()))
    return batches


def _metadata(detector: Detector, threshold: Tensor) -> dict[str, Any]:
    scenario, parts = detector.scenario, 1 if detector.scenario.real else 2
    size, leading = scenario.total_codewords, ["slots", *sequence_axis(scenario)]
    return header("export", _VERSION) | {
        "written_by": f"torchura {__version__}",
        "detector": type(detector).__name__,
        "iterations": detector.depth,
        "inputs": {INPUT: [*leading, scenario.length, scenario.total_antennas, parts]},
        "outputs": {
            "x": [*leading, size, scenario.columns, parts],
            "llr": [*leading, size],
            "active": [*leading, size],
        },
        "conventions": {
            "types": "active is boolean, and all else is float32",
            "last axis": "the real part" if scenario.real else "the real part, then the imaginary part",
            "y": "symbols by antennas; antenna m of radio unit b is column b * antennas + m; a dead antenna is zeros",
            "x": "codewords by antennas, for each tap in turn; the codewords of each location follow each other",
            "llr": "log p(active) / p(idle) without the prior" if detector.score_is_llr else "a score, and no LLR",
            "active": "llr > the threshold of the codeword's location",
            "scale": "y = S x + noise, in the units of gains and noise_var",
        },
        "radio_units": scenario.radio_units,
        "antennas": scenario.antennas,
        "taps": scenario.taps,
        "codewords": scenario.codewords.tolist(),
        "noise_var": float(scenario.noise_var),
        "thresholds": threshold.tolist(),
    }


def _explanation(report: ExportReport, rescued: int) -> str:
    if not rescued:
        return (
            "the exported file differs from the detector, although no slot was decoded again. A module may behave "
            "differently when it is traced, or the slots may need more than single precision"
        )
    cause = (
        f"the exported file does worse than the detector, whose safeguards decoded {rescued:,} of {report.slots:,} "
        "slots again; a file decodes each slot once. "
    )
    if report.remedy is None:
        return cause + (
            "No damping and depth were found that close the gap. On a short code, export EP to .pt2, or train an "
            "Unfolded; if the noise is not as assumed, state the true noise_var"
        )
    damping, iterations = report.remedy["damping"], report.remedy["iterations"]
    return cause + f"With damping={damping:g} and iterations={iterations} the gap closes on these slots"
