"""The covariance-based maximum-likelihood detector."""

import torch
from scipy.special import gammaincinv
from torch import Tensor

from torchura._core.checks import Array, whole
from torchura._core.errors import TorchuraError
from torchura._core.tensors import full_precision, power, real_dtype, signal_dtype
from torchura.detectors.baselines.linear_mmse import weighted_mmse
from torchura.detectors.detector import Detector
from torchura.detectors.estimate import Estimate
from torchura.detectors.iterative.layer import MOST_ITERATIONS
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario

_FADED_SHARE = 0.01  # the default threshold lies below the γ of all but this share of the users
_THRESHOLD_RANGE = (0.1, 0.5)  # above what noise gives an idle codeword, and no higher than half way


class CovarianceML(Detector):
    """Maximum likelihood on the sample covariance, from y [..., L, F] to an `Estimate`.

    Radio unit b receives with covariance Σ_b = σ²I + Σ_n γ_n g_nb s_n s_nᴴ. Coordinate descent finds the
    activities γ in [0, 1] that minimise Σ_b log|Σ_b| + tr(Σ_b⁻¹ Y_b Y_bᴴ)/M.

    `Estimate.llr` holds γ, which is a score and **not an LLR**. Its default threshold is a rule of thumb; for a
    given error rate, take one from `calibrate`. `Estimate.x` is the linear MMSE estimate given γ. A slot costs
    O(iterations·N·B·L²) operations, in iterations·N steps that must follow each other, so this is for short
    codes. It is not differentiable.

    Args:
        scenario: Gives each location's gains, and the noise.
        codebook: S, of any kind.
        iterations: The sweeps over all codewords.
    """

    score_is_llr = False
    prefers_calibration = True
    row_gains: Tensor

    def __init__(self, scenario: Scenario, codebook: Codebook, iterations: int = 10) -> None:
        super().__init__(scenario, codebook)
        if scenario.delays is not None:
            raise TorchuraError("CovarianceML is for flat channels; with delays, use AMP, VAMP or EP")
        self.iterations = whole("iterations", iterations, maximum=MOST_ITERATIONS)
        self.register_buffer("row_gains", self.scenario.gains[scenario.row_location].to(codebook.device))

    def default_threshold(self) -> Tensor:
        """[U]. An active codeword's γ is its mean fading over the antennas that hear it, so few antennas lower it."""
        gains = self.scenario.gains / self.scenario.gains.amax(1, keepdim=True).clamp_min(1e-300)
        units = gains.sum(1).square() / gains.square().sum(1).clamp_min(1)
        shape = (units * self.scenario.antennas * (0.5 if self.scenario.real else 1)).clamp_min(0.5).numpy()
        return torch.from_numpy(gammaincinv(shape, _FADED_SHARE) / shape).clamp(*_THRESHOLD_RANGE)

    def state_evolution(self, truth: Scenario) -> str:
        """It has none."""
        return "CovarianceML is not a message-passing detector"

    def untrained(self, scenario: Scenario | None = None) -> "CovarianceML":
        """The same detector on the codebook as it is now."""
        return CovarianceML(scenario or self.scenario, self.codebook.frozen(), self.iterations)

    def slot_bytes(self) -> int:
        """That of every detector, and an L×L inverse for each radio unit."""
        return super().slot_bytes() + 32 * self.scenario.radio_units * self.scenario.length**2

    @torch.no_grad()
    def forward(self, y: Array) -> Estimate:
        """Decode y [..., L, F]."""
        y = self.received(y)
        with full_precision(y):
            score = self._descend(y.reshape(-1, *y.shape[-2:])).reshape(*y.shape[:-2], -1)
        gains = self.row_gains[(self.scenario.codewords.cumsum(0) - 1).to(y.device)]  # which the scores are relative to
        return Estimate(weighted_mmse(self.scenario, self.codebook, y, score, gains[:, None]), score.to(real_dtype(y)))

    def _descend(self, y: Tensor) -> Tensor:
        scenario, slots = self.scenario, len(y)
        # Thousands of rank-one updates of an inverse need double precision, and some noise.
        wide = signal_dtype(torch.float64, scenario.real)
        noise = max(self.assumed_noise_var, 1e-9 * self.assumed_signal_power * float(self.codebook.energy.mean()))
        signals = y.to(wide).unflatten(-1, (-1, scenario.antennas)).permute(0, 2, 3, 1).flatten(0, 1).conj()
        signals = signals.resolve_conj().contiguous()  # Y_bᴴ, [slots·B, M, L]
        inverse = (torch.eye(scenario.length, dtype=wide, device=y.device) / noise).repeat(len(signals), 1, 1)
        codewords = self.codebook.matrix.mT.to(wide)
        activity = y.new_zeros(self.codebook.size, slots, 1, dtype=torch.float64)

        for _ in range(self.iterations):
            for codeword, gains, gamma in zip(codewords, self.row_gains.double(), activity, strict=True):
                whitened = inverse @ codeword
                expected = gains * (whitened @ codeword.conj()).real.view(slots, -1)
                observed = gains * power(signals @ whitened[..., None]).mean((1, 2)).view(slots, -1)
                change = _best_change(gamma, expected, observed)
                gamma += change
                weight = (change * gains / (1 + change * expected)).view(-1, 1, 1)
                inverse.addcmul_(weight * whitened[:, :, None], whitened.conj_physical()[:, None, :], value=-1)
        return activity[..., 0].mT.clamp(0, 1)


def _best_change(gamma: Tensor, expected: Tensor, observed: Tensor) -> Tensor:
    """A step d [slots, 1] that lowers Σ_b log(1 + d·expected_b) − d·observed_b / (1 + d·expected_b).

    One radio unit has the minimiser in closed form, and several do not. So try each unit's own, the joint
    Fisher-scoring step, parts of that step and no step, and keep the best.
    """
    excess, curvature = observed - expected, expected.square().clamp_min(1e-300)
    joint = excess.sum(-1, keepdim=True) / curvature.sum(-1, keepdim=True)
    steps = torch.cat([0 * joint, joint, joint / 2, joint / 8, excess / curvature], dim=-1).clamp(-gamma, 1 - gamma)
    growth = 1 + steps[..., None] * expected[:, None]
    cost = (growth.log() - steps[..., None] * observed[:, None] / growth).sum(-1)
    return steps.gather(-1, cost.nan_to_num(torch.inf).argmin(-1, keepdim=True))
