"""Decode a recording with a config's detector."""

import tempfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import torch

from torchura._core.errors import TorchuraError
from torchura._core.processes import find_device
from torchura._core.tensors import in_eval_mode, signal_dtype
from torchura.detectors.detector import Detector, fitting_batch_size
from torchura.detectors.estimate import as_slots
from torchura.detectors.layers.traffic import sequence_for
from torchura.detectors.statistics import statistics_for
from torchura.evaluation.batches import Source
from torchura.evaluation.progress import progress_bar
from torchura.evaluation.thresholds import operating_point
from torchura.io.slots.detections import DETECTION_FILES, DetectionWriter, require_matlab_fits
from torchura.io.slots.recordings import open_recording
from torchura.studies.experiment import Experiment
from torchura.studies.folders import claimed
from torchura.studies.sections import Detection
from torchura.system.scenario import Scenario
from torchura.system.users import Users
from torchura.theory.decision import Decision

_STATISTICS_SLOTS = 32


class Detected(NamedTuple):
    slots: int
    messages: int
    diverged: int
    mismatched: int
    scenario: Scenario


def detect_file(experiment: Experiment, file: Path, out: Path, *, overwrite: bool, progress: bool) -> Detected:
    options = Detection(**experiment.config["detection"] or {})
    with (
        claimed(out, DETECTION_FILES[:1], overwrite),
        open_recording(file, experiment.scenario, options.variable, options.slot_axis, options.transpose) as recording,
    ):
        device = find_device(options.device)
        detector, truth = experiment.detector.to(device), experiment.scenario
        dtype = signal_dtype(detector.codebook.energy.dtype, truth.real)
        if options.mat:
            require_matlab_fits(recording.size * truth.total_codewords * truth.columns, dtype)
        if options.estimate_statistics:
            detector = _adapted(experiment, detector, recording.read(0, _STATISTICS_SLOTS, dtype).to(device))
            truth = detector.scenario

        threshold = decision_thresholds(experiment, detector, truth, options.decision)
        size = options.batch_size or fitting_batch_size(detector.slot_bytes())
        if sequence := sequence_for(detector, truth):
            if recording.size % sequence:
                raise TorchuraError(f"{file} has {recording.size:,} slots, which are no whole sequences of {sequence}")
            size = sequence * max(1, size // sequence)
        counts = dict.fromkeys(("active", "diverged", "mismatched"), 0)
        with (
            tempfile.TemporaryDirectory(prefix=".partial", dir=out) as scratch,
            torch.no_grad(),
            in_eval_mode(detector),
            progress_bar("Decoding", recording.size, progress) as show,
        ):
            writer = DetectionWriter(Path(scratch), recording.size, recording.single)
            for start in range(0, recording.size, size):
                y = recording.read(start, size, dtype).to(device)
                arrays = _decoded(detector, y, threshold, sequence)
                writer.append(**arrays)
                counts = {name: count + int(arrays[name].sum()) for name, count in counts.items()}
                show(start + len(y), f"{counts['active']:,} messages")
            if overwrite and not options.mat:
                (out / DETECTION_FILES[-1]).unlink(missing_ok=True)  # it would pass for this run's
            writer.finish(
                out,
                detector.scenario,
                threshold,
                matlab=options.mat,
                is_llr=detector.score_is_llr,
                estimated=options.estimate_statistics,
            )
    return Detected(recording.size, counts["active"], counts["diverged"], counts["mismatched"], detector.scenario)


def _decoded(
    detector: Detector, y: torch.Tensor, threshold: torch.Tensor, sequence: int | None
) -> dict[str, torch.Tensor]:
    """The arrays of detections.npz for one batch, in which so many consecutive slots may make a `sequence`."""
    estimate = as_slots(detector.decode(y.unflatten(0, (-1, sequence)) if sequence else y, threshold=threshold))
    detector.check_answer(estimate)
    flags = {"diverged": estimate.diverged, "mismatched": estimate.mismatched}
    flags = {name: torch.zeros(len(y), dtype=torch.bool) if flag is None else flag for name, flag in flags.items()}
    active = estimate.active(detector.scenario, threshold)
    labels = (detector.users(estimate) or Users())._asdict()
    if labels["count"] is not None:  # the count is the likeliest one, and the threshold may be more lenient than that
        labels["count"] = labels["count"].clamp(min=1) * active
    arrays = {"x": estimate.x, "llr": estimate.llr, "active": active, **flags, **labels}
    return {name: values for name, values in arrays.items() if values is not None}


def decision_thresholds(
    experiment: Experiment, detector: Detector, truth: Scenario, decision: Decision | None
) -> torch.Tensor:
    """[U]: the detector's own, unless a `decision` or calibration slots are given, or it has none."""
    recorded = experiment.recorded("calibration")
    if decision is None and recorded is None and not detector.prefers_calibration:
        with suppress(TorchuraError):  # a detector whose score is no LLR need not have a default
            return detector.default_threshold()
    names = ("seed", "calibration_slots", "always_calibrate", "theory_samples")
    options = {name: experiment.config["evaluation"][name] for name in names}
    calibration = None if recorded is None else Source(recorded, detector, "calibration")
    return operating_point(detector, truth, decision or "equal_error", calibration=calibration, **options).threshold


def _adapted(experiment: Experiment, detector: Detector, y: torch.Tensor) -> Detector:
    """The config's detector, built again for the statistics of the recording."""
    if experiment.config["model"] is not None:
        raise TorchuraError("estimate_statistics is for classical detectors: a saved model has learned its activity")
    return experiment.detector_for(statistics_for(detector, y), detector.codebook).to(y.device)
