"""When AMP and VAMP can be trusted as they are, and when their state evolution holds."""

from typing import Literal

from torchura.detectors.evolution import StateEvolution
from torchura.detectors.iterative.base import IterativeDetector
from torchura.system.channels.moments import is_correlated
from torchura.system.scenario import Scenario

DAMPINGS = (0.0, 0.5, 0.8)  # a half cures most oscillations, and 0.8 nearly all the rest


def dampings_for(detector: IterativeDetector) -> tuple[float, ...]:
    """What AMP and VAMP try in turn."""
    scenario, codebook = detector.scenario, detector.codebook
    if scenario.delays is None or (
        scenario.on_grid and (codebook.is_randomly_rotated or codebook.has_independent_entries())
    ):
        return detector.dampings
    # Taps off the grid, and delays of a structured codebook, give columns that overlap. A strong user then sets
    # its neighbours oscillating unless the first attempt is damped too.
    return (0.3, 0.65, 0.85)


def declare(detector: IterativeDetector, truth: Scenario, algorithm: Literal["amp", "vamp"]) -> StateEvolution | str:
    """The state evolution of `algorithm`, or why this detector's settings or codebook void it."""
    codebook, layers = detector.codebook, [detector.layer(t) for t in range(detector.iterations)]
    if moved := set().union(*(layer.moved() for layer in layers)) - {"noise_scale"}:
        return f"the detector has learned its {', '.join(sorted(moved))}"
    if detector.damping:
        return "the iterations are damped"
    if any(True for _ in codebook.parameters()):
        return "the codebook is trained"
    if truth.delays is not None and (truth.delays.frequency_offset or truth.delays.frequency_spread):
        return "the users have a frequency offset, which it does not model"
    if is_correlated(truth):
        if algorithm == "vamp":
            return "the theory of VAMP here is for uncorrelated antennas"
        if not all(map(detector.onsager_block, range(detector.iterations))):
            return "the antennas are correlated, and the Onsager term is diagonal (see full_onsager)"
    if codebook.energy.ndim:
        return "the codewords differ widely in energy"
    if not (algorithm == "vamp" and codebook.is_randomly_rotated) and not codebook.has_independent_entries():
        return "the codebook's entries are not independent with zero mean"
    scales = [float(layer.scale("noise_scale")) for layer in layers]
    return StateEvolution(algorithm, detector.denoisers, scales if any(scale != 1 for scale in scales) else None)
