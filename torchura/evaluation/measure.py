"""Decode slots, count the errors, and set them beside the theory."""

from functools import partial

import torch
from torch import Tensor, nn

from torchura._core.checks import whole
from torchura._core.errors import TorchuraError, warn
from torchura._core.memory import require_memory
from torchura.detectors.detector import Detector
from torchura.detectors.estimate import Estimate
from torchura.detectors.iterative import IterativeDetector
from torchura.detectors.linear import LinearMMSE
from torchura.evaluation.batches import (
    Slots,
    batch_size_for,
    evaluating,
    find_device,
    gathered,
    load_batch,
    process_layout,
)
from torchura.evaluation.downlink import count_downlink
from torchura.evaluation.progress import progress_bar
from torchura.evaluation.report import Report
from torchura.evaluation.summary import summarise
from torchura.evaluation.tally import Tally, count_batch
from torchura.evaluation.thresholds import default_calibration_slots, operating_point
from torchura.system.codebook import Codebook
from torchura.system.scenario import Scenario, require_same_shape
from torchura.system.slots import Slot, SlotDataset
from torchura.theory.decision import Decision
from torchura.theory.downlink import clusters


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `evaluate`. Its `report` covers the slots that were done, and is marked partial."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        self.report = report


def evaluate(
    detector: nn.Module,
    slots: Slots,
    *,
    decision: Decision = "equal_error",
    target_errors: int | None = None,
    batch_size: int | None = None,
    calibration_slots: int | None = None,
    cluster_size: int | None = None,
    dynamic_clusters: bool = False,
    device: str | None = None,
    distributed: bool = True,
    progress: bool = False,
) -> Report:
    """Measure a detector on slots, beside the best theory there is for it, in constant memory.

    Args:
        detector: Any module from y [batch, L, F] to an `Estimate`.
        slots: A `SlotDataset`; or any sequence of (y, x, active), taken to follow the detector's scenario.
        decision: "equal_error" (MD = FA at each location), "map", {"fa": target}, {"md": target}, or
            {"threshold": one value or [U]}. Thresholds never come from the evaluated slots.
        target_errors: Stop after the batch that brings both missed detections and false alarms to this count.
        batch_size: By default one that fits in about 256 MB.
        calibration_slots: How many separate slots set the thresholds where state evolution does not hold.
        cluster_size: Also measure the downlink rate, with so many radio units serving each user.
        dynamic_clusters: Choose those by the estimated channels, and not by the gains.
        device: Move the detector to "cpu" or "cuda" first.
        distributed: Share the slots among the processes of `torch.distributed`, if it is initialised. All of
            them must then make this call, and all get the report.
        progress: Show a progress bar.
    """
    scenario, codebook = _truth(detector, slots)
    size = batch_size_for(detector) if batch_size is None else whole("batch_size", batch_size)
    target = None if target_errors is None else whole("target_errors", target_errors)
    if calibration_slots is None:
        calibration_slots = default_calibration_slots(scenario, len(slots))
    if cluster_size is not None:
        clusters(scenario.gains, cluster_size)
    elif dynamic_clusters:
        raise TorchuraError("dynamic_clusters needs a cluster_size")
    if device is not None:
        detector.to(find_device(device))
    if isinstance(detector, Detector):
        count = min(size, len(slots))
        way_out = "use a smaller batch_size" if count > 1 else "use fewer codewords or antennas"
        require_memory(count * detector._slot_bytes(), f"a batch of {count:,} slots", way_out, codebook.device)

    seed = getattr(slots, "seed", None)
    point = operating_point(
        detector, scenario, codebook, decision, seed or 0, whole("calibration_slots", calibration_slots)
    )
    report = partial(
        summarise,
        detector,
        scenario,
        codebook,
        point,
        decision,
        cluster_size=cluster_size,
        dynamic_clusters=dynamic_clusters,
        seed=seed,
    )

    def count_from(start: int) -> Tally:
        _, x, active = batch = load_batch(slots, start, size, detector)
        estimate = decode(detector, batch, point.threshold)
        declared = estimate.active(scenario, point.threshold)
        tally = count_batch(scenario, estimate, x, active, declared)
        if cluster_size is None:
            return tally
        return Tally(
            tally.ratios | count_downlink(scenario, estimate.x, x, active, declared, cluster_size, dynamic_clusters)
        )

    rank, processes = process_layout() if distributed else (0, 1)
    total: Tally | None = None
    try:
        with evaluating(detector), progress_bar("Decoding", len(slots), progress and rank == 0) as show:
            # Whole batches are dealt out in turn and added in order, so any number of processes counts the same.
            for first in range(0, len(slots), size * processes):
                start = first + rank * size
                own = count_from(start) if start < len(slots) else None
                for tally in filter(None, gathered(own) if distributed else [own]):
                    total = tally if total is None else total + tally
                    missed, false_alarms = total.count("md"), total.count("fa")
                    show(total.slots, f"{missed:,} missed, {false_alarms:,} false alarms")
                    if target is not None and min(missed, false_alarms) >= target:
                        return report(total)
    except KeyboardInterrupt:
        raise Interrupted(report(total, partial=True)) from None
    return report(total)


def decode(detector: nn.Module, batch: Slot, threshold: Tensor | None) -> Estimate:
    """Run any detector on a batch, with its error by iteration if it iterates."""
    if isinstance(detector, IterativeDetector):
        return detector(batch.y, truth=batch.x)
    estimate = detector(batch.y, threshold=threshold) if isinstance(detector, LinearMMSE) else detector(batch.y)
    if (
        not isinstance(estimate, Estimate)
        or estimate.x.shape != batch.x.shape
        or estimate.llr.shape != batch.active.shape
    ):
        raise TorchuraError(
            f"{type(detector).__name__} must return an Estimate with x {list(batch.x.shape)} and its llr"
        )
    if estimate.llr.isnan().any() or not estimate.x.isfinite().all():
        raise TorchuraError(f"{type(detector).__name__} returned NaN or infinity")
    return estimate


def _truth(detector: nn.Module, slots: Slots) -> tuple[Scenario, Codebook]:
    """The scenario and the codebook that the slots come from."""
    if not isinstance(detector, nn.Module):
        raise TorchuraError(f"detector must be an nn.Module, got {type(detector).__name__}")
    if not len(slots):
        raise TorchuraError("slots is empty")
    if not isinstance(slots, SlotDataset):
        if not isinstance(detector, Detector) or hasattr(slots, "batch_size"):
            raise TorchuraError("slots must be a SlotDataset, or a sequence of single slots for a library detector")
        return detector.scenario, detector.codebook
    if isinstance(detector, Detector):
        require_same_shape(slots.scenario, detector.scenario, "the scenarios of the slots and of the detector")
        sent, assumed = (
            book.columns(torch.tensor([0, book.size - 1], device=book.device)).detach().cpu().to(torch.complex128)
            for book in (slots.codebook, detector.codebook)
        )
        if (sent - assumed).norm() > 1e-4 * sent.norm():
            warn("the slots were sent with another codebook than the detector's; draw them with detector.codebook")
    return slots.scenario, slots.codebook
