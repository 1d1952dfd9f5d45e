"""Linear MMSE channel estimation for a known set of active codewords."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchura._core.checks import Array, as_tensor, per_location
from torchura._core.errors import TorchuraError
from torchura._core.memory import require_memory
from torchura._core.tensors import full_precision, signal_dtype
from torchura.detectors.detector import Detector
from torchura.detectors.estimate import Estimate
from torchura.detectors.evolution import StateEvolution
from torchura.system.codebooks.codebook import Codebook, require_fit
from torchura.system.codebooks.tapped import tapped
from torchura.system.scenario import Scenario
from torchura.system.users import Users


class LinearMMSE(Detector):
    """Another detector's LLRs, with the channels of its detected set estimated again by `linear_mmse`.

    It maps y [..., L, F] to an `Estimate` whose x is zero outside that set.

    Args:
        detector: The detector that decides.
        threshold: One value or [U]; by default that detector's. `evaluate` uses the thresholds of its own decision.
    """

    def __init__(self, detector: Detector, *, threshold: Array | None = None) -> None:
        if not isinstance(detector, Detector):
            raise TorchuraError(f"LinearMMSE wraps a detector such as AMP, got {type(detector).__name__}")
        super().__init__(detector.scenario, detector.codebook)
        self.detector = detector
        self.threshold = None if threshold is None else per_location("threshold", threshold, self.scenario.locations)
        self.score_is_llr, self.prefers_calibration = detector.score_is_llr, detector.prefers_calibration

    def assume(self, scenario: Scenario) -> None:
        """Tell the detector that decides as well."""
        super().assume(scenario)
        for inner in self.children():
            if isinstance(inner, Detector):
                inner.assume(scenario)

    def default_threshold(self) -> Tensor:
        """Its own `threshold`, or that of the detector that decides."""
        return self.detector.default_threshold() if self.threshold is None else self.threshold

    def state_evolution(self, truth: Scenario) -> StateEvolution | str:
        """That of the detector that decides, for MD and FA alone."""
        evolution = self.detector.state_evolution(truth)
        return evolution if isinstance(evolution, str) else replace(evolution, covers_channels=False)

    def untrained(self, scenario: Scenario | None = None) -> "LinearMMSE | None":
        """The same around the untrained form of the detector that decides."""
        inner = self.detector.untrained(scenario)
        return None if inner is None else LinearMMSE(inner, threshold=self.threshold)

    def decode(
        self,
        y: Array,
        *,
        threshold: Array | None = None,
        truth: Tensor | None = None,
        depth: int | None = None,
        history: bool = False,
    ) -> Estimate:
        """See `Detector.decode`. The channels are those of the set that `threshold` declares."""
        return self(y, threshold=threshold)

    @property
    def denoisers(self) -> list[nn.Module]:
        """Those of the detector that decides."""
        return self.detector.denoisers

    def users(self, estimate: Estimate) -> Users | None:
        """As the detector that decides tells them."""
        return self.detector.users(estimate)

    def check_answer(self, estimate: Estimate) -> None:
        """As the detector that decides would."""
        self.detector.check_answer(estimate)

    def slot_bytes(self) -> int:
        """That of the detector that decides."""
        return self.detector.slot_bytes()

    def forward(self, y: Array, *, threshold: Array | None = None) -> Estimate:
        """Decode y [..., L, F], with `threshold` in place of the module's own if given."""
        y = self.received(y)
        estimate = self.detector(y)
        active = estimate.active(self.scenario, self.threshold if threshold is None else threshold)
        return estimate._replace(x=weighted_mmse(self.scenario, self.codebook, y, active))


def linear_mmse(scenario: Scenario, codebook: Codebook, y: Array, active: Array) -> Tensor:
    """E[X | Y] as [..., N, F], for y [..., L, F], if exactly the rows `active` [..., N] were sent.

    With the true active set this is the genie-aided estimator. For K active rows it solves one system of
    size min(K, L) for each slot and radio unit.
    """
    y = Detector(scenario, codebook).received(y)
    return weighted_mmse(scenario, codebook, y, _mask(active, (*y.shape[:-2], codebook.size)))


def weighted_mmse(
    scenario: Scenario, codebook: Codebook, y: Tensor, weight: Tensor, gains: Tensor | None = None
) -> Tensor:
    """The linear MMSE estimate when row n has `weight[..., n]` times its location's `gains` [U, D, B]."""
    slots = y.reshape(-1, *y.shape[-2:])
    operator, weight = tapped(scenario, codebook), weight.to(y.device).repeat_interleave(scenario.taps, dim=-1)
    gains = scenario.tap_gains if gains is None else gains.cpu().double()
    x = slots.new_zeros(len(slots), operator.size, y.shape[-1])
    with full_precision(y):
        for slot, slot_weight in enumerate(weight.reshape(len(slots), -1)):
            rows = slot_weight.nonzero()[:, 0]
            signals = slots[slot].split(scenario.antennas, dim=-1)
            parts = []
            for signal, system in zip(signals, _systems(scenario, operator, slot_weight, gains), strict=True):
                amplitude, a, inverse, _ = system
                signal = signal.to(a.dtype)
                tall = len(inverse) == len(rows)
                parts.append(amplitude[:, None] * (inverse @ (a.mH @ signal) if tall else a.mH @ (inverse @ signal)))
            x[slot, rows] = torch.cat(parts, dim=-1).to(x.dtype)
    return x.reshape(*y.shape[:-2], codebook.size, -1)


def expected_error(scenario: Scenario, codebook: Codebook, active: Array) -> Tensor:
    """E‖X − linear_mmse‖² over channels and noise, for one set `active` [N]."""
    require_fit(scenario, codebook)
    total = torch.zeros((), dtype=torch.float64, device=codebook.device)
    weight = _mask(active, (codebook.size,)).repeat_interleave(scenario.taps)
    for amplitude, a, inverse, noise in _systems(scenario, tapped(scenario, codebook), weight, scenario.tap_gains):
        tall = len(inverse) == len(amplitude)
        unexplained = noise * inverse.diagonal().real if tall else 1 - (a.conj() * (inverse @ a)).real.sum(0)
        total = total + scenario.antennas * (amplitude.square() * unexplained).sum()
    return total


def _systems(scenario: Scenario, codebook: Codebook, weight: Tensor, gains: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """For each radio unit: √g [K], A = S√g, the inverse of the smaller of AᴴA + σ²I and AAᴴ + σ²I, and σ²."""
    weight = weight.to(codebook.device)
    rows = weight.nonzero()[:, 0]
    require_memory(64 * len(rows) * codebook.length, f"linear MMSE on {len(rows):,} rows", "detect fewer", rows.device)
    columns = codebook.columns(rows).to(signal_dtype(torch.float64, scenario.real))
    codeword, tap = rows.cpu() // scenario.taps, rows.cpu() % scenario.taps
    gains = gains[scenario.row_location[codeword], tap].to(rows.device) * weight[rows, None]
    gram = columns.mH @ columns if len(rows) <= codebook.length else None
    for amplitude in gains.sqrt().unbind(-1):
        a = columns * amplitude
        system = a @ a.mH if gram is None else amplitude[:, None] * gram * amplitude
        # The second term keeps a noiseless system invertible.
        noise = scenario.noise_var + 1e-15 * system.diagonal().real.sum().detach() + 1e-300
        identity = torch.eye(len(system), dtype=system.dtype, device=system.device)
        yield amplitude, a, torch.cholesky_inverse(torch.linalg.cholesky(system + noise * identity)), noise


def _mask(active: Array, shape: tuple[int, ...]) -> Tensor:
    mask = as_tensor("active", active)
    if mask.shape != shape or not ((mask == 0) | (mask == 1)).all():
        raise TorchuraError(f"active must be a mask of shape {list(shape)}, got {mask.dtype} {list(mask.shape)}")
    return mask.bool()
