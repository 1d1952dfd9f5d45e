"""Vector AMP, for codebooks on which AMP fails."""

import torch
from torch import Tensor

from torchura._core.tensors import antenna_energy, pool_antennas, power
from torchura.denoisers.contract import wants_covariance
from torchura.detectors.iterative import IterativeDetector, Problem, State, numbered
from torchura.detectors.monitor import Iterate
from torchura.detectors.spectrum import Eigenbasis, Spectrum

SMALLEST_ERROR = 1e-4  # of the noise: an error below that cannot be measured, and no longer matters
LARGEST_SLOPE = 0.99
_SLOW_PROGRESS, _DAMPING = 0.7, 0.25


class VAMP(IterativeDetector):
    """Vector AMP, from y [..., L, F] to an `Estimate`. With S Sᴴ = V diag(e) Vᴴ, starting from F = 0:

        Z = Vᴴ(Y − S F)            v = the error variance of F, measured from Z
        d = 1 / (e + σ²/v)         k = N / Σ e d          c = v (k − 1)
        R = F + Sᴴ V k d Z         X = η(R; c)
        p = mean_rows η′           F ← (X − p R) / (1 − p)

    It decodes structured, ill-conditioned and non-zero-mean codebooks. Unlike AMP it needs the scenario's
    `noise_var`, and one L×L eigendecomposition unless the codebook is a `FourierCodebook`. For correlated
    antennas, v, c and p are F×F matrices. The arguments are those of `AMP`.
    """

    _remedy = (
        "The likely cause is a noise_var far from the true one, or nearly parallel codewords; "
        "check the first, or estimate it with estimate_statistics."
    )

    def _prepare(self) -> None:
        self.spectrum = Spectrum(self.codebook)

    def _iterate(self, t: int, problem: Problem, state: State) -> tuple[Iterate, State]:
        y, noise_var, s, basis = problem
        assert basis is not None
        # F is dense, so it is kept as A + Sᴴ V U. A is as sparse as X, and S Sᴴ V U needs no product.
        a, u, expected_error = state
        layer, coupled, e = self._layer(t), self._couples_antennas(t), basis.values
        noise = (noise_var + s.floor)[..., None, :]

        z = basis.into(y if t == 0 else y - s(a)) - e * u
        step, c = (self._correlated_stage if coupled else self._stage)(z, e, noise, expected_error)
        u = u + layer.scale("step") * step
        r = s.adjoint(basis.out_of(u)).add_(a)
        variance = pool_antennas(_diagonal(c), self.scenario.antennas) if coupled else c
        told = layer.scale("noise_scale") * (c if wants_covariance(self.denoisers[t]) else variance)
        eta = self._denoise(t, r, told, s.rows)
        assert eta.jacobian is not None
        p = layer.scale("onsager_scale") / self.codebook.size * eta.jacobian

        following = _extrinsic(eta.mean, State(a, u, variance[..., None, :]), p, coupled)
        if t > 0 and basis.vectors is not None:
            following = _steadied(following, state, e, self.codebook.size)
        iterate = numbered(t, eta, r, layer.scale("noise_scale") * variance, variance)
        return iterate, following._replace(
            rows=layer.damp(following.rows, a), symbols=layer.damp(following.symbols, state.symbols)
        )

    def _stage(
        self, z: Tensor, e: Tensor, noise: Tensor, expected: Tensor, pooled: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """k d Z and c [..., F], with v measured from E|z|² = v e + σ² over a radio unit, or `pooled` columns."""
        flat = len(e) == 1
        excess = (antenna_energy(z)[..., None, :] / z.shape[-2] if flat else power(z)) - noise
        least = SMALLEST_ERROR * noise / e.mean()

        def measure(weight: Tensor, least: Tensor) -> Tensor:
            total, scale = ((weight * term).sum(-2, keepdim=True) for term in (excess, e))
            return (pool_antennas(total, pooled or self.scenario.antennas) / scale).maximum(least)

        if flat:
            v = measure(torch.ones_like(e), least)
        else:
            # A few large eigenvalues would dominate a plain mean, so it only serves to weigh a second one by
            # precision. And a v that chance made too small would let those few dominate the filter.
            least = least.maximum(expected / 2)
            ridge = noise / measure((e > 0).to(e.dtype), least)
            v = measure(e * ((e.mean() + ridge) / (e + ridge)).square(), least)
        gain, c = linear_stage(e, v, noise, self.codebook.size / z.shape[-2])
        return gain * z, c

    def _correlated_stage(self, z: Tensor, e: Tensor, noise: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
        """The same with c as [..., F, F], worked out in the basis in which the columns of Z are uncorrelated."""
        noise = noise.mean(-1, keepdim=True)
        scaled = z * (self._unit_power(z).mean(-1)[..., None, None] + noise).rsqrt()
        # eigh raises on a diverged slot's NaN, and has no derivative at equal eigenvalues.
        apart = 1e-4 * torch.arange(z.shape[-1], dtype=noise.dtype, device=z.device).diag_embed()
        gram = scaled.mH @ scaled
        q = torch.linalg.eigh(gram.where(gram.isfinite(), 0) + apart).eigenvectors
        step, c = self._stage(z @ q, e, noise, torch.zeros_like(expected), pooled=1)
        c = c + 16 * torch.finfo(c.dtype).eps * c.amax(-1, keepdim=True)
        return step @ q.mH, (q * c[..., None, :]) @ q.mH

    def _carried_symbols(self, basis: Eigenbasis) -> int:
        return basis.rank(self.codebook.length)


def linear_stage(e: Tensor, v: Tensor, noise: Tensor, load: float) -> tuple[Tensor, Tensor]:
    """The filter k·d [..., K, F] and c [..., F], for eigenvalues [K, 1], v and σ² [..., 1, F], and load N/K."""
    ridge = noise / v
    d = 1 / (e + ridge)
    passed = (e * d).mean(-2, keepdim=True)
    blocked = load - 1 + (ridge * d).mean(-2, keepdim=True)  # load − passed, without the cancellation
    return load / passed * d * (e > 0), (v * blocked / passed)[..., 0, :]


def _extrinsic(x: Tensor, r: State, p: Tensor, coupled: bool) -> State:
    """F = (X − p R) / (1 − p), and the error variance that it should have, from R and its noise."""
    a, u, c = r
    boost = 1 / (1 - (_diagonal(p) if coupled else p.real).clamp(0, LARGEST_SLOPE)[..., None, :])
    if not coupled:
        return State(a.lerp(x, boost.to(x.dtype)), (1 - boost) * u, (boost - 1) * c)
    identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    inverse = torch.linalg.inv_ex(identity - p.to(x.dtype)).inverse
    return State(a + (x - a) @ inverse, u @ (identity - inverse), (boost - 1) * c)


def _steadied(new: State, old: State, e: Tensor, size: int) -> State:
    """Damp F once progress slows, if the spectrum is far wider than a Gaussian codebook's.

    Few directions then carry the signal, and without damping some slots oscillate about their fixed point.
    """
    wide = (e / e.mean()).square().mean() > 1.1 + 2 * len(e) / size
    slow = (new.variance > _SLOW_PROGRESS * old.variance) & wide
    share = (_DAMPING * slow).to(new.rows.dtype)
    return State(new.rows.lerp(old.rows, share), new.symbols.lerp(old.symbols, share), new.variance)


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real
