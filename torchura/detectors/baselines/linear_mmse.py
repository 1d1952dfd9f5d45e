"""Linear MMSE channel estimation for a known set of active codewords."""

from dataclasses import replace

from torch import Tensor, nn

from torchura._core.checks import Array, as_tensor, per_location
from torchura._core.errors import TorchuraError
from torchura.detectors.baselines.known_rows import weighted_mmse
from torchura.detectors.detector import Detector
from torchura.detectors.estimate import Estimate
from torchura.detectors.evolution import StateEvolution
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario
from torchura.system.users import Users


class LinearMMSE(Detector):
    """Another detector's LLRs, with the channels of its detected set estimated again by `linear_mmse`.

    It maps y [..., L, F] to an `Estimate` whose x is zero outside that set. For the estimator, see Kay,
    "Fundamentals of Statistical Signal Processing: Estimation Theory" (1993).

    Args:
        detector: The detector that decides.
        threshold: One value or [U]; by default that detector's. `evaluate` uses the thresholds of its own decision.

    Example:
        >>> scenario = ura.scenarios.wyner(length=64, codewords=16)
        >>> detector = ura.LinearMMSE(ura.AMP(scenario, ura.GaussianCodebook(scenario)))
        >>> y, x, active = ura.SlotDataset(scenario, detector.codebook)[0]
        >>> detector(y).x.any(-1).equal(active)
        True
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

    def forward(self, y: Array, *, threshold: Array | None = None, prior: Array | None = None) -> Estimate:
        """Decode `y` [..., L, F], with `threshold` in place of its own if given. A `prior` goes to the detector."""
        y = self.received(y)
        estimate = self.detector(y) if prior is None else self.detector(y, prior=prior)
        active = estimate.active(self.scenario, self.threshold if threshold is None else threshold)
        return estimate._replace(x=weighted_mmse(self.scenario, self.codebook, y, active))


def linear_mmse(scenario: Scenario, codebook: Codebook, y: Array, active: Array) -> Tensor:
    """The channels [..., N, D·F] of known codewords: E[X | Y] for Gaussian channels, and the genie of the literature.

    It uses the scenario's gains, and the covariance of the taps and of the antennas. If users have timing offsets,
    the channel is Gaussian only given those, so it first infers them from y and averages each user's covariance
    over their posterior. Antennas that deliver only zeros in a slot are left out.

    For K active rows it solves one system of size min(K·D, L) for each slot and radio unit. If locations differ in
    the eigenmodes of their antennas, the system is M times that size; beyond 4,096 it warns and uses common modes.

    Args:
        scenario: The network that is assumed.
        codebook: S.
        y: [..., L, F].
        active: [..., N], the rows that were sent, as bools or 0 and 1.

    Example:
        >>> scenario = ura.scenarios.wyner(20, length=64, codewords=16)
        >>> codebook = ura.GaussianCodebook(scenario)
        >>> y, x, active = ura.SlotDataset(scenario, codebook)[0]
        >>> torch.allclose(ura.linear_mmse(scenario, codebook, y, active), x, atol=0.1)
        True
    """
    y = Detector(scenario, codebook).received(y)
    return weighted_mmse(scenario, codebook, y, active_mask(active, (*y.shape[:-2], codebook.size)))


def active_mask(active: Array, shape: tuple[int, ...]) -> Tensor:
    mask = as_tensor("active", active)
    if mask.shape != shape or not ((mask == 0) | (mask == 1)).all():
        raise TorchuraError(f"active must be a mask of shape {list(shape)}, got {mask.dtype} {list(mask.shape)}")
    return mask.bool()
