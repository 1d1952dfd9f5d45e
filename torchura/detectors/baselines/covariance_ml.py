"""The covariance-based maximum-likelihood detector."""

import torch
from scipy.special import gammaincinv
from torch import Tensor

from torchura._core.blocks import split_columns
from torchura._core.checks import Array, whole
from torchura._core.errors import TorchuraError
from torchura._core.tensors import antenna_energy, full_precision, has_values, real_dtype, row_energy, signal_dtype
from torchura.detectors.baselines.known_rows import weighted_mmse
from torchura.detectors.detector import Detector
from torchura.detectors.estimate import Estimate
from torchura.detectors.layers.scalars import MOST_ITERATIONS
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario

_FADED_SHARE = 0.01  # the default threshold lies below the γ of all but this share of the users
_THRESHOLD_RANGE = (0.1, 0.5)  # above what noise gives an idle codeword, and no higher than half way
_BLOCK = 32  # codewords for each factorisation of Σ; the steps between them cost its square


class CovarianceML(Detector):
    """Maximum likelihood on the sample covariance, from y [..., L, F] to an `Estimate`.

    Radio unit b receives with covariance Σ_b = σ²I + Σ_n γ_n g_nb s_n s_nᴴ. Coordinate descent finds the
    activities γ ≥ 0 that minimise Σ_b log|Σ_b| + tr(Σ_b⁻¹ Y_b Y_bᴴ)/M. See Fengler, Haghighatshoar, Jung and Caire,
    "Non-Bayesian Activity Detection, Large-Scale Fading Coefficient Estimation, and Unsourced Random Access with
    a Massive MIMO Receiver", 2021. Antennas that deliver only zeros in a slot are left out.
    Otherwise it trusts that the noise is white and of the scenario's `noise_var`: it takes a jammer or a noisy
    antenna for users, and may not flag the slot.

    `Estimate.llr` holds γ, a codeword's power relative to its location's gains. It is a score and **not an LLR**.
    Its default threshold is a rule of thumb; for a given error rate, take one from `calibrate`. `Estimate.x` is the
    linear MMSE estimate given γ. The iterations·N steps must follow each other, so this is for short codes.
    It is not differentiable.

    Args:
        scenario: Gives each location's gains, and the noise.
        codebook: S, of any kind.
        iterations: The sweeps over all codewords.
        capped: Hold γ at or below 1, which misses weak users if others are stronger than the gains say.

    Example:
        >>> scenario = ura.Scenario([[1.0]], activity=0.1, codewords=32, length=16, antennas=32, noise_var=0.05)
        >>> detector = ura.CovarianceML(scenario, ura.GaussianCodebook(scenario))
        >>> y, x, active = ura.SlotDataset(scenario, detector.codebook)[0]
        >>> detector(y).active(scenario).equal(active)
        True
    """

    score_is_llr = False
    prefers_calibration = True
    capped = True  # for a subclass that was saved without the attribute
    row_gains: Tensor

    def __init__(self, scenario: Scenario, codebook: Codebook, iterations: int = 10, *, capped: bool = False) -> None:
        super().__init__(scenario, codebook)
        if scenario.delays is not None:
            raise TorchuraError("CovarianceML is for flat channels; with delays, use AMP, VAMP or EP")
        self.iterations, self.capped = whole("iterations", iterations, maximum=MOST_ITERATIONS), bool(capped)
        self.register_buffer("row_gains", self.scenario.gains[scenario.row_location].to(codebook.device))
        self._derive()

    def _derive(self) -> None:
        super()._derive()
        last_rows = self.scenario.codewords.cumsum(0) - 1
        self._gains = self.row_gains.cpu().double()[last_rows] if has_values(self.row_gains) else self.scenario.gains

    def default_threshold(self) -> Tensor:
        """[U]. An active codeword's γ is its mean fading over the antennas that hear it, so few antennas lower it."""
        gains = self._gains / self._gains.amax(1, keepdim=True).clamp_min(1e-300)
        units = gains.sum(1).square() / gains.square().sum(1).clamp_min(1)
        shape = (units * self.scenario.antennas * (0.5 if self.scenario.real else 1)).clamp_min(0.5).numpy()
        return torch.from_numpy(gammaincinv(shape, _FADED_SHARE) / shape).clamp(*_THRESHOLD_RANGE)

    def state_evolution(self, truth: Scenario) -> str:
        """It has none."""
        return "CovarianceML is not a message-passing detector"

    def untrained(self, scenario: Scenario | None = None) -> "CovarianceML":
        """The same detector on the codebook as it is now."""
        return CovarianceML(scenario or self.scenario, self.codebook.frozen(), self.iterations, capped=self.capped)

    def slot_bytes(self) -> int:
        """X, the activities, and for each radio unit a few copies of Y and of an L×L matrix."""
        scenario, size = self.scenario, self.codebook.size
        matrices = scenario.radio_units * (scenario.length + _BLOCK) ** 2 + scenario.length * scenario.columns
        return size * (2 * scenario.columns * self.codebook.energy.element_size() + 16) + 64 * matrices

    @torch.no_grad()
    def forward(self, y: Array) -> Estimate:
        """Decode `y` [..., L, F]."""
        y = self.received(y)
        with full_precision(y):
            score = self._descend(y.reshape(-1, *y.shape[-2:])).reshape(*y.shape[:-2], -1)
        return Estimate(weighted_mmse(self.scenario, self.codebook, y, score, self._gains), score.to(real_dtype(y)))

    def _descend(self, y: Tensor) -> Tensor:
        """γ [slots, N]. Σ spans the range from the noise to the strongest user, which needs double precision."""
        scenario, most = self.scenario, 1.0 if self.capped else torch.inf
        samples = split_columns(y.to(signal_dtype(torch.float64, scenario.real)), scenario.antennas)
        live = (antenna_energy(samples) > 0).sum(-1, dtype=torch.float64)
        samples = samples / live.clamp_min(1).sqrt()[..., None, None]
        if scenario.antennas > scenario.length:
            samples = torch.linalg.qr(samples.mH, mode="r").R.mH  # L columns with the same sample covariance
        # Some noise keeps Σ positive definite.
        least = max(self.assumed_noise_var, 1e-9 * self.assumed_signal_power * float(self.codebook.energy.mean()))
        noise = (1e-12 * row_energy(samples).sum(-1, keepdim=True)).clamp_min(least)
        covariance = noise.expand(-1, -1, scenario.length).diag_embed().to(samples.dtype)
        activity = live.new_zeros(self.codebook.size, len(y), 1)

        parts = self.codebook.matrix.to(samples.dtype).split(_BLOCK, 1), self.row_gains.double().split(_BLOCK)
        for _ in range(self.iterations):
            for s, gains, gamma in zip(*parts, activity.split(_BLOCK), strict=True):
                whitened = torch.cholesky_solve(s, torch.linalg.cholesky_ex(covariance).L)
                change = _sweep(s.mH @ whitened, samples.mH @ whitened, gains, gamma, live, most)
                covariance += (s * (change * gains[:, None]).permute(1, 2, 0)[:, :, None]) @ s.mH
        return activity[..., 0].mT.clamp(0, most)


def _sweep(gram: Tensor, matched: Tensor, gains: Tensor, gamma: Tensor, live: Tensor, most: float) -> Tensor:
    """Step each `gamma` [n, slots, 1] of a block in turn and in place, and return the changes.

    `gram` is Sᴴ Σ⁻¹ S and `matched` is Yᴴ Σ⁻¹ S / √M, each [slots, B, ·, n]. A step changes both by rank one.
    """
    size, before = len(gamma), gamma.clone()
    if matched.shape[-2] > size:
        matched = torch.linalg.qr(matched, mode="r").R  # only the norms of combinations of its columns matter
    rows = torch.cat([gram, matched], dim=-2).mT.contiguous()
    for n, (gain, own) in enumerate(zip(gains, gamma, strict=True)):
        row = rows[:, :, n]
        expected, observed = gain * row[..., n].real, gain * row_energy(row[..., size:])
        change = _best_change(own, expected, observed, live, most)
        own += change
        share = (change * gain / (1 + change * expected))[..., None] * row[..., n + 1 : size].conj()
        rows[:, :, n + 1 :].addcmul_(share[..., None], row[:, :, None].clone(), value=-1)
    return gamma - before


def _best_change(gamma: Tensor, expected: Tensor, observed: Tensor, live: Tensor, most: float) -> Tensor:
    """A step d [slots, 1] that lowers Σ_b live_b·(log(1 + d·expected_b) − d·observed_b / (1 + d·expected_b)).

    One radio unit has the minimiser in closed form, and several do not. So try each unit's own, the joint
    Fisher-scoring step, parts of that step and no step, and keep the best.
    """
    excess, curvature = observed - expected, expected.square().clamp_min(1e-300)
    if expected.shape[1] == 1:
        return (excess / curvature).clamp(-gamma, most - gamma)
    joint = (live * excess).sum(-1, keepdim=True) / (live * curvature).sum(-1, keepdim=True).clamp_min(1e-300)
    steps = torch.cat([0 * joint, joint, joint / 2, joint / 8, excess / curvature], dim=-1).clamp(-gamma, most - gamma)
    growth = 1 + steps[..., None] * expected[:, None]
    cost = (live[:, None] * (growth.log() - steps[..., None] * observed[:, None] / growth)).sum(-1)
    return steps.gather(-1, cost.nan_to_num(torch.inf).argmin(-1, keepdim=True))
