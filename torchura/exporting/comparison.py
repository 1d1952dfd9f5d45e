"""Setting an exported file beside the detector that it was made from."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchura._core.tensors import slot_energy
from torchura.detectors.detector import Detector
from torchura.detectors.switches import at_stated_depth
from torchura.system.simulation.slots import Slot

# Differences that rounding alone can make, since it sways a slot that oscillates.
_HARMLESS_DB = 0.5
_HARMLESS_SHARE, _HARMLESS_ERRORS = 0.1, 3
_HARMLESS_DISTANCE = 0.01  # of the estimate's energy, where the truth is not known
_DAMPINGS = (0.3, 0.5, 0.7, 0.85)
_DEPTH_FACTORS = (1, 2, 4, 8)  # a second attempt takes up to five steps for each layer

Decoder: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From y [slots, L, F] to the channels and the decisions."""


class Figures(NamedTuple):
    """How one decoder did on the slots. What the slots lack the truth for is None.

    Attributes:
        nmse_db: Of the channels.
        missed: The codewords that were sent and not declared.
        false_alarms: Those that were declared and not sent.
        changed: The decisions that differ from the detector's.
        distance: ‖X̂ − the detector's‖², as a share of the energy of the detector's.
    """

    nmse_db: float | None
    missed: int | None
    false_alarms: int | None
    changed: int
    distance: float


@dataclass(frozen=True)
class ExportReport:
    """What `export` wrote, and how the file did beside the detector. Print it for a table.

    Attributes:
        path: The file.
        size: Its bytes.
        slots: How many were decoded.
        declared: The codewords that the detector declared in them.
        detector: The detector's `nmse_db`, `missed` and `false_alarms`. Without the truth they are None.
        file: The same for the file, and the number of decisions that it `changed`.
        has_gap: Whether the file is worse, or is not the detector, by more than rounding explains.
        remedy: Then the `damping` and the `iterations` with which it would not be, or None if none were found.
    """

    path: Path
    size: int
    slots: int
    declared: int
    detector: Figures
    file: Figures
    has_gap: bool
    remedy: dict[str, float] | None

    def __str__(self) -> str:
        lines = [f"Wrote {self.path} ({self.size / 1e6:.2f} MB), and ran it on {self.slots:,} slots."]
        if self.detector.missed is not None:
            lines.append(f"{'':10}{'NMSE (dB)':>10}{'Missed':>10}{'False alarms':>14}")
            for name, figures in (("Detector", self.detector), ("File", self.file)):
                nmse = "" if figures.nmse_db is None else f"{figures.nmse_db:.2f}"
                lines.append(f"{name:10}{nmse:>10}{figures.missed:>10,}{figures.false_alarms:>14,}")
        lines.append(
            f"The detector declared {self.declared:,} codewords. The file differs in {self.file.changed:,} decisions."
        )
        return "\n".join(lines)


class Comparison:
    """The batches of slots, and the detector's own answers to them.

    Attributes:
        reference: Its figures.
        rescued: How many slots it decoded again.
        declared: How many codewords it declared.
    """

    def __init__(self, detector: Detector, threshold: Tensor, batches: list[Slot]) -> None:
        self._threshold, self._batches = threshold, batches
        self._answers: list[tuple[Tensor, Tensor]] = []
        self.rescued = 0
        for slot in batches:
            estimate = detector.decode(slot.y, threshold=threshold)
            self._answers.append((estimate.x, estimate.active(detector.scenario, threshold)))
            self.rescued += 0 if estimate.rescued is None else int(estimate.rescued.sum())
        self.slots = sum(active[..., 0].numel() for _, active in self._answers)
        self.declared = sum(int(active.sum()) for _, active in self._answers)
        answers = iter(self._answers)
        self.reference = self.figures(lambda y: next(answers))

    def figures(self, decode: Decoder) -> Figures:
        totals = dict.fromkeys(("error", "energy", "missed", "false", "changed", "distance", "estimated"), 0.0)
        has_channels = has_labels = False
        for (y, x, active), (own_x, own_active) in zip(self._batches, self._answers, strict=True):
            estimate, declared = decode(y)
            has_channels, has_labels = x.shape[-1] > 0, active.shape[-1] > 0
            if has_channels:
                totals["error"] += _energy(estimate - x)
                totals["energy"] += _energy(x)
            if has_labels:
                totals["missed"] += int((active & ~declared).sum())
                totals["false"] += int((declared & ~active).sum())
            totals["changed"] += int((declared != own_active).sum())
            totals["distance"] += _energy(estimate - own_x)
            totals["estimated"] += _energy(own_x)
        return Figures(
            _decibels(totals["error"], totals["energy"]) if has_channels and totals["energy"] else None,
            int(totals["missed"]) if has_labels else None,
            int(totals["false"]) if has_labels else None,
            int(totals["changed"]),
            totals["distance"] / totals["estimated"] if totals["estimated"] else 0.0,
        )

    def has_gap(self, other: Figures) -> bool:
        """Whether the `other` figures are worse than the detector's, or differ from them without a cause."""
        own = self.reference
        if math.isnan(other.distance):
            return True
        if not self.rescued and other.distance > _HARMLESS_DISTANCE:  # both took the same steps, so they must agree
            return True
        if own.missed is None or own.false_alarms is None or other.missed is None or other.false_alarms is None:
            differs = other.changed > _HARMLESS_DISTANCE * self.declared + _HARMLESS_ERRORS
            return differs or other.distance > _HARMLESS_DISTANCE
        allowed = (1 + _HARMLESS_SHARE) * (own.missed + own.false_alarms) + _HARMLESS_ERRORS
        if other.missed + other.false_alarms > allowed:
            return True
        return own.nmse_db is not None and other.nmse_db is not None and other.nmse_db > own.nmse_db + _HARMLESS_DB

    def remedy(self, detector: Detector) -> dict[str, float] | None:
        """The least depth, and a damping, with which one attempt does as well as the detector with its safeguards."""
        if detector.depth is None:
            return None
        for iterations in (factor * detector.depth for factor in _DEPTH_FACTORS):
            for damping in _DAMPINGS:
                plain = detector._at_fixed_damping(damping, iterations)
                if plain is not None and not self.has_gap(self._figures_of(plain)):
                    return {"damping": damping, "iterations": iterations}
        return None

    def _figures_of(self, detector: Detector) -> Figures:
        def decode(y: Tensor) -> tuple[Tensor, Tensor]:
            estimate = detector(y)
            return estimate.x, estimate.active(detector.scenario, self._threshold)

        detector._checks_answers = False
        with at_stated_depth(detector):
            return self.figures(decode)


def _energy(x: Tensor) -> float:
    return float(slot_energy(x.to(torch.promote_types(x.dtype, torch.float64))).sum())


def _decibels(error: float, energy: float) -> float:
    return -math.inf if error == 0 else 10 * math.log10(error / energy)
