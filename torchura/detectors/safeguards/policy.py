"""Which safeguards and shortcuts may run in one call."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario

DAMPINGS = (0.0, 0.5, 0.8)  # a half cures most oscillations, and 0.8 nearly all the rest


class TroubleCriteria(NamedTuple):
    """What else, beside divergence, shows that one of an algorithm's slots is in trouble.

    Attributes:
        growth: Its noise level has grown. Learned layers need not lower theirs in every step.
        misfit: Y − S X̂ is stronger than its noise level.
        signal_power: The mean power of S X that the scenario implies, by which ‖X̂‖² is judged.
    """

    growth: bool
    misfit: bool
    signal_power: float


class NoiseCheck(NamedTuple):
    """What must be known of an algorithm to check the noise of its slots.

    Attributes:
        measures_level: Whether it measures the level of the noise itself, as AMP does.
        by_row: Whether it infers each row's noise from σ², as EP does.
        is_classical: Whether it has no learned scalars, and so keeps the noise in r Gaussian.
        noise_scale: The factor that its last layer puts on the noise.
        learns: Whether a slot with another noise is decoded again, to learn that noise.
    """

    measures_level: bool
    by_row: bool
    is_classical: bool
    noise_scale: Tensor | float
    learns: bool


@dataclass(frozen=True)
class Policy:
    """`IterativeDetector` builds one from its options for each call.

    Attributes:
        depth: How many layers to run.
        history: Whether to record every iterate.
        sees_values: False while the call is traced, so that Python cannot tell which slots need more.
        dampings: That of the first attempt, and then those for the slots that are in trouble.
        exact_energy: Whether those further attempts divide out each codeword's own energy.
        trouble: See `TroubleCriteria`.
        skips_dead_antennas: Whether to leave out the antennas that deliver zeros.
        noise_check: None if the noise is not checked.
        tolerance: See `IterativeDetector`.
        tuned_products: Whether a product may leave out rows that are near zero, and keep a copy of the codebook.
        screens: Whether the first attempt may go on without the rows that have been ruled out.
        factors_antennas: Whether L columns may stand for a radio unit's antennas.
    """

    depth: int
    history: bool
    sees_values: bool
    dampings: tuple[float, ...]
    exact_energy: bool
    trouble: TroubleCriteria
    skips_dead_antennas: bool
    noise_check: NoiseCheck | None
    tolerance: float | None
    tuned_products: bool
    screens: bool
    factors_antennas: bool


def dampings_for(scenario: Scenario, codebook: Codebook) -> tuple[float, ...]:
    """What AMP and VAMP try in turn."""
    if scenario.delays is None:
        return DAMPINGS
    if scenario.on_grid and (codebook.is_randomly_rotated or codebook.has_independent_entries()):
        return DAMPINGS
    # Taps off the grid, and delays of a structured codebook, give columns that overlap. A strong user then sets
    # its neighbours oscillating unless the first attempt is damped too.
    return (0.3, 0.65, 0.85)
