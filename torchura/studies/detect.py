"""Decode a recording with a config's detector."""

import math
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import torch

from torchura._core.errors import TorchuraError, warn
from torchura._core.processes import find_device
from torchura._core.tensors import antenna_energy, in_eval_mode, signal_dtype
from torchura.detectors.detector import Detector, fitting_batch_size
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
_POWER_MARGIN = 3.0


class Detected(NamedTuple):
    slots: int
    messages: int
    diverged: int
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
        opening = recording.read(0, _STATISTICS_SLOTS, dtype).to(device)
        if options.estimate_statistics:
            detector = _adapted(experiment, detector, opening)
            truth = detector.scenario
        _check_power(opening, detector)

        threshold = _thresholds(experiment, detector, truth, options.decision)
        size, messages, diverged = options.batch_size or fitting_batch_size(detector.slot_bytes()), 0, 0
        with (
            tempfile.TemporaryDirectory(prefix=".partial", dir=out) as scratch,
            torch.no_grad(),
            in_eval_mode(detector),
            progress_bar("Decoding", recording.size, progress) as show,
        ):
            writer = DetectionWriter(Path(scratch), recording.size, recording.single)
            for start in range(0, recording.size, size):
                y = recording.read(start, size, dtype).to(device)
                arrays = _decoded(detector, y, threshold)
                writer.append(**arrays)
                messages, diverged = messages + int(arrays["active"].sum()), diverged + int(arrays["diverged"].sum())
                show(start + len(y), f"{messages:,} messages")
            if overwrite and not options.mat:
                (out / DETECTION_FILES[-1]).unlink(missing_ok=True)  # it would pass for this run's
            writer.finish(out, detector.scenario, threshold, matlab=options.mat, is_llr=detector.score_is_llr)
    return Detected(recording.size, messages, diverged, detector.scenario)


def _decoded(detector: Detector, y: torch.Tensor, threshold: torch.Tensor) -> dict[str, torch.Tensor]:
    """The arrays of detections.npz for one batch."""
    estimate = detector.decode(y, threshold=threshold)
    detector.check_answer(estimate)
    diverged = torch.zeros(len(y), dtype=torch.bool) if estimate.diverged is None else estimate.diverged
    active = estimate.active(detector.scenario, threshold)
    labels = (detector.users(estimate) or Users())._asdict()
    if labels["count"] is not None:  # the count is the likeliest one, and the threshold may be more lenient than that
        labels["count"] = labels["count"].clamp(min=1) * active
    arrays = {"x": estimate.x, "llr": estimate.llr, "active": active, "diverged": diverged, **labels}
    return {name: values for name, values in arrays.items() if values is not None}


def _thresholds(experiment: Experiment, detector: Detector, truth: Scenario, decision: Decision | None) -> torch.Tensor:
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


def _check_power(y: torch.Tensor, detector: Detector) -> None:
    scenario, energy = detector.scenario, detector.codebook.energy.cpu().double().flatten()
    users = scenario.activity[scenario.row_location] * energy
    expected = float(scenario.noise_var + users @ scenario.gains.mean(1)[scenario.row_location] / scenario.length)
    measured = float(antenna_energy(y.to(signal_dtype(torch.float64, scenario.real))).mean()) / scenario.length
    # Few users scatter widely in power, and may even all be absent.
    seen = len(y) * float(scenario.codewords.double() @ scenario.activity)
    margin = _POWER_MARGIN * (1 + 10 / seen)
    least = expected if seen > 10 else float(scenario.noise_var)
    if not least / margin <= measured <= expected * margin:
        gap = f"{abs(10 * math.log10(measured / expected)):.0f} dB" if measured else "far"
        warn(
            f"the received power, {measured:.3g}, is {gap} {'above' if measured > expected else 'below'} the "
            f"{expected:.3g} that the scenario implies; check that gains and noise_var are linear and not in dB, "
            "and the scale of the signal and of the codebook"
        )
