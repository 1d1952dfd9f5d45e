"""Vector AMP, for codebooks on which AMP fails."""

from collections.abc import Sequence

from torch import Tensor, nn

from torchura._core.tensors import antenna_energy, pool_antennas, power
from torchura.denoisers.contract import wants_covariance
from torchura.detectors.iterative import IterativeDetector, Problem, State, numbered
from torchura.detectors.monitor import Iterate
from torchura.detectors.spectrum import Eigenbasis, Spectrum
from torchura.system.codebook import Codebook
from torchura.system.scenario import Scenario

_LARGEST_SLOPE = 0.99
_SMALLEST_ERROR = 1e-4  # of the noise: the error cannot be measured below that, and no longer matters


class VAMP(IterativeDetector):
    """Vector AMP, from y [..., L, F] to an `Estimate`. With S Sᴴ = V diag(e) Vᴴ, starting from F = 0:

        Z = Vᴴ(Y − S F)            v = the error variance of F, measured from Z
        d = 1 / (e + σ²/v)         k = N / Σ e d          c = v (k − 1)
        R = F + Sᴴ V k d Z         X = η(R; c)
        p = mean_rows η′           F ← (X − p R) / (1 − p)

    It decodes structured, ill-conditioned and non-zero-mean codebooks. Unlike AMP it needs the scenario's
    `noise_var`, and one L×L eigendecomposition unless the codebook is a `FourierCodebook`. A full-covariance
    denoiser gets a diagonal noise covariance. The arguments are those of `AMP`.
    """

    _remedy = (
        "The likely cause is a noise_var far below the true one, or nearly parallel codewords; "
        "check the first, or estimate it with estimate_statistics."
    )

    def __init__(
        self,
        scenario: Scenario,
        codebook: Codebook,
        iterations: int | None = None,
        denoiser: nn.Module | Sequence[nn.Module] | None = None,
        *,
        tied: bool = True,
        learn_scalars: bool | Sequence[str] = False,
        tolerance: float | None = None,
        checkpoint: bool = False,
    ) -> None:
        super().__init__(
            scenario,
            codebook,
            iterations,
            denoiser,
            tied=tied,
            learn_scalars=learn_scalars,
            tolerance=tolerance,
            checkpoint=checkpoint,
        )
        self.spectrum = Spectrum(codebook)

    def _iterate(self, t: int, problem: Problem, state: State) -> tuple[Iterate, State]:
        y, noise_var, s, basis = problem
        assert basis is not None
        # F is dense, so it is kept as A + Sᴴ V U. A is as sparse as X, and S Sᴴ V U needs no product.
        a, u = state
        layer, full = self._layer(t), wants_covariance(self.denoisers[t])
        e, size = basis.values, self.codebook.size
        noise = (noise_var + s.floor)[..., None, :]

        z = basis.into(y if t == 0 else y - s(a)) - e * u
        v = self._error_variance(z, e, noise)
        gain, residual = linear_stage(e, v, noise, size / z.shape[-2])
        c = layer.scale("noise_scale") * residual
        filtered = u + layer.scale("step") * gain * z
        r = s.adjoint(basis.out_of(filtered)).add_(a)
        eta = self._denoise(t, r, c.diag_embed() if full else c, s.rows)
        assert eta.jacobian is not None
        slope = eta.jacobian.diagonal(dim1=-2, dim2=-1) if full else eta.jacobian
        p = (layer.scale("onsager_scale") * slope.real / size).clamp(0, _LARGEST_SLOPE)[..., None, :]

        extrinsic = a.lerp(eta.mean, (1 / (1 - p)).to(a.dtype))  # (X − p A) / (1 − p), in one pass
        following = State(layer.damp(extrinsic, a), layer.damp(-p / (1 - p) * filtered, u))
        return numbered(t, eta, r, c, residual), following

    def _error_variance(self, z: Tensor, e: Tensor, noise: Tensor) -> Tensor:
        """v, [..., 1, F], from E|z|² = v e + σ²."""
        flat = len(e) == 1
        excess = (antenna_energy(z)[..., None, :] / z.shape[-2] if flat else power(z)) - noise
        least = _SMALLEST_ERROR * noise / e.mean()

        def estimate(weight: Tensor) -> Tensor:
            total, scale = ((weight * term).sum(-2, keepdim=True).expand_as(noise) for term in (excess, e))
            return (pool_antennas(total, self.scenario.antennas) / scale).maximum(least)

        # A few large eigenvalues would dominate a plain mean. Weighing by precision lets all of them count.
        rough = estimate((e > 0).to(e.dtype))
        return rough if flat else estimate(e * ((e.mean() + noise / rough) / (e + noise / rough)).square())

    def _carried_symbols(self, basis: Eigenbasis) -> int:
        return basis.rank(self.codebook.length)


def linear_stage(e: Tensor, v: Tensor, noise: Tensor, load: float) -> tuple[Tensor, Tensor]:
    """The filter k·d [..., K, F] and c [..., F], for eigenvalues [K, 1], v and σ² as [..., 1, F], and load N/K."""
    ridge = noise / v
    d = 1 / (e + ridge)
    passed = (e * d).mean(-2, keepdim=True)
    blocked = load - 1 + (ridge * d).mean(-2, keepdim=True)  # load − passed, without the cancellation
    return load / passed * d * (e > 0), (v * blocked / passed)[..., 0, :]
