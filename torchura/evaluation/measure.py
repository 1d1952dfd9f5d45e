"""Decode slots, count the errors, and set them beside the theory."""

from collections.abc import Callable, Mapping
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial

from torch import nn

from torchura._core.checks import whole
from torchura._core.errors import TorchuraError
from torchura._core.memory import require_memory
from torchura._core.processes import find_device, process_layout
from torchura._core.signals import StopRequest
from torchura.detectors.switches import at_stated_depth
from torchura.evaluation.batches import Source, batch_size_for, counting_step, visiting
from torchura.evaluation.calibration import run_pilot
from torchura.evaluation.counting import Counter, Counting, stopping_together, tallies
from torchura.evaluation.downlink_rate import downlink_for
from torchura.evaluation.expected import Expected
from torchura.evaluation.own_metrics import Extra, Extras
from torchura.evaluation.progress import progress_bar
from torchura.evaluation.recorded import Recorded
from torchura.evaluation.reports.report import Report
from torchura.evaluation.reports.summary import Summary
from torchura.evaluation.scored import Scored, Scorer
from torchura.evaluation.tally import Tally
from torchura.evaluation.thresholds import OperatingPoint, operating_point
from torchura.system.simulation.slots import SlotDataset
from torchura.theory.decision import Decision, Rule
from torchura.theory.of_detector import Theory


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `evaluate`. Its `report` covers the slots that were done, and is marked partial."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        self.report = report


def evaluate(
    detector: nn.Module,
    slots: Recorded,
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
    calibration: Recorded | None = None,
    always_calibrate: bool = False,
    theory: bool = True,
    theory_samples: int | None = None,
    metrics: Mapping[str, Extra] | None = None,
    fixed_depth: bool = False,
    rare: bool = False,
) -> Report:
    """Measure a detector on slots, beside the best theory there is for it, in constant memory.

    The 95% intervals rest on the scatter between slots, or between sequences if the traffic has them. Counts of slots
    among the arguments then count sequences. The intervals follow Korn and Graubard, "Confidence intervals for
    proportions with small expected number of positive counts estimated from survey data", 1998; and for weighted slots
    Fay and Feuer, "Confidence intervals for directly standardized rates", 1997. The weights of `rare` are those of
    Hesterberg, "Weighted average importance sampling and defensive mixture distributions", 1995.

    Args:
        detector: A `Detector`, or with a `SlotDataset` any module from y [batch, L, F] to an `Estimate`.
        slots: A `SlotDataset`. Or recorded slots: a tuple (Y, X, active) or (Y, active) of tensors or NumPy arrays
            with the slots first, or any dataset of such slots. Labels are bools, or 0 and 1. Or a
            `FrameDataset`, with a `MessageDecoder` as the detector.
        decision: "equal_error" (MD = FA at each location), "map", {"fa": target}, {"md": target},
            {"fa_per_occasion": the mean false alarms in a slot}, or {"threshold": one value or [U]}. Thresholds
            never come from the evaluated slots.
        target_errors: Stop soon after both missed detections and false alarms have reached this count. It is
            checked every `batch_size` slots, or by default every 32 or fewer, on any device. With `rare`, it is the
            number of counted errors that would be as precise.
        batch_size: By default one that suits the device and its memory.
        calibration_slots: How many slots are simulated to set the thresholds where state evolution does not hold.
            By default their number grows with the errors that the decision needs, up to the number evaluated.
        cluster_size: Also measure the downlink rate, with so many radio units serving each user.
        dynamic_clusters: Choose those by the estimated channels, and not by the gains.
        device: Decode on "cpu" or "cuda". The detector is moved back afterwards.
        distributed: Share the slots among the processes of `torch.distributed`, if it is initialised. All of
            them must then make this call, and all get the report.
        progress: Show progress bars.
        calibration: Other slots, in any form that `slots` may have, which set the thresholds.
        always_calibrate: Set the thresholds on simulated slots even where state evolution holds. On a short code
            they then meet a target that the theory's thresholds miss.
        theory: If False, predict nothing that the decision does not need.
        theory_samples: The rows that Monte Carlo state evolution and the finite-length prediction each draw. By
            default, as many as take about half a second.
        metrics: Your own, by name. Each is a function of a batch's `Estimate` and `Slot`. It returns one number for
            each slot, whose mean is reported; or a pair of such, for the ratio of their sums.
        fixed_depth: Hold the detector to its stated depth, in calibration too: no slot is decoded again. Use it to
            compare detectors at equal effort.
        rare: Measure small error rates by importance sampling. Slots are drawn so that errors are common, and are
            weighed back exactly. It needs a `SlotDataset`.

    Example:
        >>> scenario = ura.scenarios.wyner(snr_db=-3, length=64, codewords=128)
        >>> detector = ura.AMP(scenario, ura.GaussianCodebook(scenario))
        >>> slots = ura.SlotDataset(scenario, detector.codebook, size=64)
        >>> report = ura.evaluate(detector, slots, metrics={"users": lambda estimate, slot: slot.active.sum(-1)})
        >>> report.metrics["users"].low < 38.4 < report.metrics["users"].high
        True
    """
    counts = {
        "target_errors": target_errors,
        "batch_size": batch_size,
        "calibration_slots": calibration_slots,
        "theory_samples": theory_samples,
    }
    target, batch_size, calibration_slots, theory_samples = (
        None if value is None else whole(name, value) for name, value in counts.items()
    )
    if not isinstance(detector, nn.Module):
        raise TorchuraError(f"detector must be an nn.Module, got {type(detector).__name__}")
    rank, processes = layout = process_layout() if distributed else (0, 1)
    progress = progress and rank == 0

    with (
        stopping_together(processes) as stop,
        visiting(detector, None if device is None else find_device(device)),
        at_stated_depth(detector) if fixed_depth else nullcontext(),
    ):
        run = partial(_run, target=target, layout=layout, stop=stop, progress=progress, fixed_depth=bool(fixed_depth))
        if isinstance(slots, Scored):
            unused = {
                "rare": rare,
                "metrics": metrics,
                "cluster_size": cluster_size,
                "decision": decision != "equal_error",
            }
            if given := [name for name, value in (unused | {"calibration": calibration is not None}).items() if value]:
                raise TorchuraError(f"{given[0]} does not apply to a {type(slots).__name__}; leave it out")
            scorer = Scorer(detector, slots)
            return run(scorer, scorer.report, 1, 1)

        source, extras = Source(slots, detector), Extras(metrics)
        detector, scenario, simulator = source.detector, source.scenario, source.simulator
        separate = None if calibration is None else Source(calibration, detector, "calibration")
        downlink = downlink_for(scenario, cluster_size, dynamic_clusters)
        if rare:
            source.tilt()
            if separate is not None and type(separate.simulator) is SlotDataset:
                separate.tilt()
        size = batch_size or source.items_in(batch_size_for(detector))
        _require_room(source, min(size, len(source)) * source.sequence)
        point = operating_point(
            detector,
            scenario,
            decision,
            seed=0 if simulator is None else simulator.seed,
            calibration=separate or simulator,
            calibration_slots=calibration_slots,
            evaluated_slots=len(source),
            always_calibrate=always_calibrate,
            theory_samples=theory_samples,
            progress=progress,
            sampler=source.sampler,
        )
        run_pilot(source, Rule("threshold", threshold=point.threshold), progress)
        point = _with_caveats(point, source, separate)
        expected = Expected(Theory(detector, scenario), point, downlink, theory_samples, progress) if theory else None
        codebook, seed = (detector.codebook, None) if simulator is None else (simulator.codebook, simulator.seed)
        summary = Summary(
            scenario, codebook, decision, point, expected, downlink, extras, seed, simulator is None, source.sampler
        )
        step = size if target is None else batch_size or source.items_in(counting_step(detector))
        return run(Counter(source, point.threshold, downlink, extras), summary.report, size, step)


def _run(
    counter: Counting,
    summarise: Callable[..., Report],
    size: int,
    step: int,
    *,
    target: int | None,
    layout: tuple[int, int],
    stop: StopRequest,
    progress: bool,
    fixed_depth: bool,
) -> Report:
    """Count until the items end, or every kind of error has reached the target."""
    total: Tally | None = None
    try:
        with (
            progress_bar("Decoding", len(counter), progress) as show,
            closing(tallies(counter, size, step, layout, stop)) as counted,
        ):
            for tally in counted:
                total = tally if total is None else total + tally
                done, errors = counter.status(total)
                show(done, ", ".join(f"{count:,} {kind}" for kind, count in errors.items()))
                if target is not None and min(errors.values(), default=0) >= target:
                    break
    except KeyboardInterrupt:
        raise Interrupted(replace(summarise(total, partial=True), fixed_depth=fixed_depth)) from None
    return replace(summarise(total), fixed_depth=fixed_depth)


def _require_room(source: Source, slots: int) -> None:
    detector = source.detector
    way_out = "use a smaller batch_size" if slots > 1 else "use fewer codewords or antennas"
    require_memory(slots * detector.slot_bytes(), f"a batch of {slots:,} slots", way_out, detector.codebook.device)


def _with_caveats(point: OperatingPoint, source: Source, calibration: Source | None) -> OperatingPoint:
    """Say where thresholds are weaker evidence than they seem."""
    if point.rule.kind == "threshold":
        return point
    if calibration is not None and point.rule.threshold is None:
        if not source.starts_like(calibration):
            return point
        note = (
            "The calibration slots begin like the evaluated ones. Thresholds set on the same slots flatter MD and FA."
        )
        return point._replace(notes=(*point.notes, note))
    if source.simulator is not None:
        return point
    note = "The thresholds come from the assumed model, and not from recorded slots."
    remedy = " To set them on data, pass other recorded slots as calibration." * (point.rule.threshold is None)
    return point._replace(source="the assumed model", notes=(*point.notes, note + remedy))
