"""The activity and the noise level, estimated from received slots."""

import torch
from torch import Tensor

from torchura._core.checks import Array, whole
from torchura._core.errors import TorchuraError
from torchura._core.tensors import antenna_energy
from torchura.denoisers.calling import apply
from torchura.detectors.amp import AMP
from torchura.detectors.baselines.linear_mmse import LinearMMSE
from torchura.detectors.detector import Detector, fitting_batch_size
from torchura.detectors.ep import EP
from torchura.detectors.iterative.base import IterativeDetector
from torchura.detectors.vamp import VAMP
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario

_PRIOR_USERS = 5.0  # a location needs about this many observed users before its own count outweighs the rest
_CONVERGED = 5e-3


@torch.no_grad()
def estimate_statistics(
    scenario: Scenario,
    codebook: Codebook,
    y: Array,
    *,
    detector: type[IterativeDetector] = AMP,
    iterations: int = 20,
    rounds: int = 30,
) -> Scenario:
    """The scenario with the `activity` and `noise_var` that expectation-maximisation finds for y [..., L, F].

    Each round decodes the slots, and sets a location's activity to its mean posterior and the noise to
    ‖Y − S X‖² / (L − Σ_rows η′), which is where EM's own noise update comes to rest. Locations with few
    observed users keep the scenario's proportions.

    Args:
        scenario: Gives the gains, and the values to start from.
        codebook: S.
        y: One slot or several.
        detector: `AMP`, or `VAMP` or `EP` for a codebook that needs it.
        iterations: Of each decoding.
        rounds: At most so many; fewer once neither estimate moves by 0.5%.
    """
    if not (isinstance(detector, type) and issubclass(detector, IterativeDetector)):
        raise TorchuraError(f"detector must be the class AMP, VAMP or EP, got {detector!r:.60}")
    start = scenario = scenario.detach()
    slots = Detector(scenario, codebook).received(y).reshape(-1, scenario.length, scenario.total_antennas)
    trials = len(slots) * scenario.codewords
    for _ in range(whole("rounds", rounds)):
        users, noise_var = _expect(detector(scenario, codebook, iterations, tolerance=1e-4), slots)
        shared = (start.activity * users.sum() / (start.activity * trials).sum()).clamp(1e-9, 0.99)
        activity = ((users + _PRIOR_USERS) / (trials + _PRIOR_USERS / shared)).clamp(1e-9, 0.99)
        moved = max(
            (activity / scenario.activity - 1).abs().max().item(), abs(float(scenario.noise_var) / noise_var - 1)
        )
        scenario = scenario.replace(activity=activity, noise_var=noise_var)
        if moved < _CONVERGED:
            break
    return scenario


def statistics_for(detector: Detector, y: Array) -> Scenario:
    """`estimate_statistics` with the classical algorithm that is nearest to `detector`."""
    while isinstance(detector, LinearMMSE):
        detector = detector.detector
    kind: type[IterativeDetector] = AMP if isinstance(detector, AMP) else EP if isinstance(detector, EP) else VAMP
    return estimate_statistics(detector.scenario, detector.codebook, y, detector=kind)


def _expect(detector: IterativeDetector, slots: Tensor) -> tuple[Tensor, float]:
    """The expected number of users at each location [U], and the noise variance."""
    scenario = detector.scenario
    posterior = torch.zeros(scenario.total_codewords, dtype=torch.float64)
    weighted = total = 0.0
    for y in slots.split(fitting_batch_size(detector.slot_bytes())):
        estimate = detector(y)
        posterior += estimate.posterior(scenario).double().sum(0).cpu()
        c = estimate.effective_noise
        told, form = (c, "row") if detector.noise_for_each_row else (c.tile(scenario.taps), "antenna")
        slope = apply(detector.denoiser, estimate.r, told, form).jacobian  # type: ignore[arg-type]
        assert slope is not None
        if detector.noise_for_each_row:
            slope, c = slope.sum(-2), c.mean(-2).unflatten(-1, (scenario.taps, -1)).mean(-2)
        slope, x = slope.unflatten(-1, (scenario.taps, -1)).sum(-2), estimate.x.reshape(len(y), -1, y.shape[-1])
        freedom = (scenario.length - slope.double()).clamp_min(1)
        # An antenna's measurement of the noise has a variance proportional to c², so it is weighed by the inverse.
        weight = c.double() ** -2
        weighted += (weight * antenna_energy(y - detector.operator()(x))).sum().item()
        total += (weight * freedom).sum().item()
    if not weighted:
        raise TorchuraError("y is all zero, so there are no statistics to estimate")
    return posterior.new_zeros(scenario.locations).index_add(0, scenario.row_location, posterior), weighted / total
