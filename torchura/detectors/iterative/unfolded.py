"""What the steps of an iterative detector work with: a denoiser and a few scalars for each layer."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, cast

from torch import Tensor, nn

from torchura._core.signatures import takes
from torchura.denoisers.calling import denoise
from torchura.denoisers.contract import Denoised, Denoiser, traits_of
from torchura.denoisers.noise import Noise
from torchura.detectors.detector import Detector
from torchura.detectors.estimate import Estimate, log_odds_of
from torchura.detectors.iterative.layer import Layer
from torchura.detectors.iterative.problem import Problem
from torchura.detectors.iterative.spectrum import Spectrum
from torchura.system.codebooks.codebook import Codebook
from torchura.system.users import Users


class Unfolded(Detector, ABC):
    """The part of an `IterativeDetector` that a `Decoding` runs. That class describes the attributes."""

    _rests_on: ClassVar = dict.fromkeys(
        ("sparse_field", "_takes_antenna_factor", "_denoises_by_power"), ("start", "step", "denoise", "noise_level")
    )

    dampings: tuple[float, ...] = (0.0,)
    sparse_field: str | None = None
    noise_for_each_row = False
    level_bounds_misfit = False
    low_precision = False
    _denoises_by_power = False  # whether the step may call a denoiser's `_by_power` in place of `denoise`
    _learns_noise = False  # whether the step heeds `Problem.antenna_noise`

    denoiser: nn.Module
    layers: nn.ModuleList
    spectrum: Spectrum | None
    tolerance: float | None
    damping: float | None
    checkpoint: bool
    shortcuts: bool
    _taps: int
    _tapped: Codebook | None
    _leakage: float
    _onsager_block: int | None

    @abstractmethod
    def start(self, problem: Problem) -> Any:
        """The first state: a tensor, or a (named) tuple of tensors, each with the slots along its first axis."""

    @abstractmethod
    def step(self, t: int, problem: Problem, state: Any) -> tuple[Estimate, Any]:
        """Iteration t, counted from 0: the `Estimate` so far, of which x and llr are enough, and the next state."""

    def noise_level(self, estimate: Estimate, state: Any) -> Tensor | None:
        """[slots, F], a power that falls while a slot is healthy, from the `estimate` and `state` of a step.

        By default it is the effective noise, or its geometric mean over the rows, and None if there is none.
        """
        c = estimate.effective_noise
        return c if c is None or c.ndim == 2 else c.detach().log().mean(-2).exp()

    def denoise(self, t: int, problem: Problem, r: Tensor, c: Tensor, *, block: int | None = None) -> Denoised:
        """Layer t's denoiser on r [slots, N, F], always with its Jacobian, and with the prior of the `problem`.

        The noise c is a variance [slots, F], one for each row [slots, N, F], or a covariance in blocks
        [slots, F/K, K, K]. The Jacobian is summed over the rows unless each has its own noise. It is diagonal,
        or in blocks of size `block`, which must be `onsager_block(t)`.
        """
        noise = Noise.of_slots(c).in_blocks(self.covariance_block(t), self.scenario.antennas, r)
        taps, by_row = self._taps, noise.form == "row"
        energy = None if by_row or problem.s.energy is None else problem.s.energy[::taps]
        # A step has a row for each codeword and tap, and a denoiser one for each codeword.
        mean, llr, jacobian = denoise(
            self._applied_denoiser(t),
            r.reshape(len(r), -1, taps * r.shape[-1]),
            noise.over_taps(taps),
            block=None if by_row else block,
            rows=problem.s.rows,
            energy=energy,
            log_odds=problem.log_odds,
        )
        jacobian = jacobian.reshape(r.shape) if by_row else jacobian.unflatten(1, (taps, -1)).sum(1)
        return Denoised(mean.reshape(r.shape), llr, jacobian)

    def layer(self, t: int) -> Layer:
        """The learned scalars of layer t."""
        return cast(Layer, self.layers[t])

    def operator(self) -> Codebook:
        """The linear map that the steps invert. With delays it has a column for each codeword and tap."""
        return self.codebook if self._tapped is None else self._tapped

    def covariance_block(self, t: int) -> int | None:
        """The size of the blocks in which layer t's denoiser takes a noise covariance. None if it takes a variance."""
        forms = traits_of(self._denoiser_of(t)).noise
        if forms[0] == "blocks":
            return self.scenario.antennas
        return self.scenario.total_antennas if "covariance" in forms else None

    def onsager_block(self, t: int) -> int | None:
        """The size of the Jacobian's blocks that layer t should use. None stands for the diagonal."""
        return self.covariance_block(t) or self._onsager_block

    def users(self, estimate: Estimate) -> Users | None:
        """As the last layer's denoiser tells them from the `estimate`; see `MatchedDenoiser`."""
        denoiser, r, c = self._denoiser_of(-1), estimate.r, estimate.effective_noise
        if not isinstance(denoiser, Denoiser) or r is None or c is None:
            return None
        told = estimate.prior is not None and takes(denoiser.users, "log_odds")
        options = {"log_odds": log_odds_of(cast(Tensor, estimate.prior))} if told else {}
        return denoiser.users(r, c if c.ndim == r.ndim else c.tile(self._taps), **options)

    @property
    def iterations(self) -> int:
        """T, the number of layers."""
        return len(self.layers)

    @property
    def denoisers(self) -> list[nn.Module]:
        """The denoiser of each of the T layers."""
        return list(self.denoiser) if isinstance(self.denoiser, nn.ModuleList) else [self.denoiser] * self.iterations

    def _denoiser_of(self, t: int) -> nn.Module:
        denoiser = self.denoiser
        return denoiser[t] if isinstance(denoiser, nn.ModuleList) else denoiser

    def _applied_denoiser(self, t: int) -> nn.Module:
        return self._denoiser_of(t)

    def _takes_antenna_factor(self, problem: Problem) -> bool:
        """Whether the steps can run on an `AntennaFactor` of this problem, and gain from it."""
        return False

    def _all_denoisers(self, trait: str) -> bool:
        return all(getattr(traits_of(each), trait) for each in set(self.denoisers))

    @property
    def _is_classical(self) -> bool:
        return len(self.layer(0).offsets) == 0
