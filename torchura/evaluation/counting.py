"""Decoding batches and counting their errors, on one process or on many."""

import time
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchura._core.errors import TorchuraError, first_line
from torchura._core.processes import gathered
from torchura._core.signals import StopRequest, deferred_stop
from torchura._core.tensors import in_eval_mode
from torchura.detectors.detector import Detector
from torchura.detectors.estimate import Estimate, as_slots
from torchura.detectors.switches import unchecked
from torchura.evaluation.batches import Batch, Source
from torchura.evaluation.downlink_rate import Downlink
from torchura.evaluation.own_metrics import Extras
from torchura.evaluation.rare.rates import effective_errors, with_weighted_rates
from torchura.evaluation.tally import Observed, Tally, count_errors, observe, sequence_of, to_host, typical
from torchura.evaluation.user_errors import count_users, observe_users
from torchura.system.codebooks.tapped import in_taps_of
from torchura.system.scenario import same_taps
from torchura.system.simulation.draws import one_after_another


class Counting(Protocol):
    """Items that can be dealt out in batches, and counted."""

    def __len__(self) -> int: ...

    def batches(self, size: int, first: int, stride: int) -> Generator[Any, None, None]: ...

    def __call__(self, batch: Any, first: int, step: int, /) -> list[Tally]: ...

    def status(self, tally: Tally) -> tuple[int, dict[str, int]]:
        """How many items are done, and how many errors of each kind count toward `target_errors`."""


class Counter:
    """Turns a batch into tallies, with one wait for the device."""

    def __init__(self, source: Source, threshold: Tensor, downlink: Downlink | None, extras: Extras) -> None:
        self.source, self._threshold, self._downlink, self._extras = source, threshold, downlink, extras
        self._row_threshold = threshold[source.scenario.row_location]
        self._same_taps = same_taps(source.scenario, source.detector.scenario)

    def __len__(self) -> int:
        return len(self.source)

    def batches(self, size: int, first: int, stride: int) -> Generator[Batch, None, None]:
        return self.source.batches(size, first, stride)

    def status(self, tally: Tally) -> tuple[int, dict[str, int]]:
        if self.source.sampler is not None:
            weighed = with_weighted_rates(tally, self.source.sampler)
            kinds = {"effective misses": "md", "effective false alarms": "fa"}
            return tally.slots, {name: effective_errors(weighed, kind) for name, kind in kinds.items()}
        return tally["md"].slots, {"missed": tally.count("md"), "false alarms": tally.count("fa")}

    def __call__(self, batch: Batch, first_slot: int, step: int) -> list[Tally]:
        """A tally for each `step` slots, or sequences."""
        seen, tallies = self._observed(batch), []
        length = sequence_of(seen)
        for start in range(0, len(batch.slot.y), step):
            part = {name: values[start * length : (start + step) * length] for name, values in seen.items()}
            tally = count_errors(self.source.scenario, part) | count_users(self.source.scenario, part)
            if self._downlink is not None:
                tally |= self._downlink.count(part, first_slot + start)
            tallies.append(tally | self._extras.count(part))
        return tallies

    @torch.no_grad()
    def _observed(self, batch: Batch) -> Observed:
        detector, (y, x, active) = self.source.detector, batch.slot
        lost = None
        if not self._same_taps:
            x, lost = in_taps_of(detector.scenario, self.source.scenario, x)
        with decoding(self.source):
            start = time.perf_counter()
            estimate = detector.decode(y, threshold=self._threshold, truth=x if x.shape[-1] else None)
            decoded = time.perf_counter()
            sequence, estimate = y.shape[1:-2], as_slots(estimate)
            users = observe_users(detector, estimate, batch.draw)
        slot = one_after_another(batch.slot)
        x, active = x.reshape(len(slot.y), *x.shape[-2:]), slot.active
        device = estimate.llr.device  # a plain module answers wherever it is
        x, active, self._row_threshold = x.to(device), active.to(device), self._row_threshold.to(device)
        declared = estimate.llr > self._row_threshold
        seen = observe(estimate, x, active, declared) | users | self._extras.observe(estimate, slot)
        if sequence:
            seen["sequence"] = torch.full([len(active)], sequence[0])
        if lost is not None:
            # What the detector's taps cannot hold is error whatever it answers.
            lost = lost.to(device).reshape(active.shape)
            for name, more in (("row_error", lost), ("power", lost.sum(1)), ("error_by_iteration", lost.sum(1, True))):
                if name in seen:
                    seen[name] = seen[name] + more
        if self._downlink is not None:
            seen |= self._downlink.observe(estimate.x, x, active, declared)
        host = checked_on_host(detector, estimate, seen, batch)
        # A GPU is known to have finished only once its answer is on the host.
        seconds = (decoded if device.type == "cpu" else time.perf_counter()) - start
        return host | {"seconds": np.full(len(active), seconds / len(active))}


@contextmanager
def decoding(source: Source) -> Iterator[None]:
    """The detector in eval mode. It does not warn by itself of slots that were made hard on purpose."""
    with in_eval_mode(source.detector), nullcontext() if source.sampler is None else unchecked(source.detector):
        yield


def checked_on_host(detector: Detector, estimate: Estimate, seen: dict[str, Tensor], batch: Batch) -> Observed:
    """What `observe` saw, on the host. Only if it shows trouble does the detector look at its answer again."""
    host = to_host(seen if batch.weighted is None else seen | {"weight": batch.weighted.weight})
    broken = np.isnan(host["score"]).any() or not np.isfinite(host["row_error"]).all()
    if broken or ((host["diverged"] | host["mismatched"]) & typical(host)).any():
        detector.check_answer(estimate)
    if broken:
        raise TorchuraError(f"{type(detector).__name__} returned NaN, or values too large to square")
    return host


def stopping_together(processes: int) -> AbstractContextManager[StopRequest]:
    """One process stops at once on Ctrl-C. Several only note it, since one that left would leave the rest waiting."""
    return deferred_stop() if processes > 1 else nullcontext(StopRequest())


def tallies(
    counter: Counting, size: int, step: int, layout: tuple[int, int], stop: StopRequest
) -> Generator[Tally, None, None]:
    """The tallies of all slots in order. Whole batches are dealt out in turn, so any number of processes counts alike.

    An interrupt or an error in one process is raised in all of them, in the same round.
    """
    rank, processes = layout
    with closing(counter.batches(size, rank, processes)) as batches:
        for first in range(rank * size, len(counter) + rank * size, size * processes):
            own: list[Tally] = []
            failure: BaseException | None = None
            try:
                if not stop and (batch := next(batches, None)) is not None:
                    own = counter(batch, first, step)
            except (Exception, KeyboardInterrupt) as error:
                failure = error
            interrupted = bool(stop) or isinstance(failure, KeyboardInterrupt)
            outcome = (own, interrupted, first_line(failure) if isinstance(failure, Exception) else None)
            outcomes = gathered(outcome) if processes > 1 else [outcome]
            if isinstance(failure, Exception):
                raise failure
            for number, (_, _, message) in enumerate(outcomes):
                if message is not None:
                    raise TorchuraError(f"process {number} failed: {message}")
            for counted, _, _ in outcomes:
                yield from counted
            if any(interrupted for _, interrupted, _ in outcomes):
                raise KeyboardInterrupt
