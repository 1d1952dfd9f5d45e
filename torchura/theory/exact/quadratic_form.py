"""The distribution of q = Σ_j a_j G_j, with independent G_j ~ Gamma(m): every LLR here is q minus a constant.

q has the Laplace transform Π_j (1 + a_j s)^(−m). It is inverted along a contour through the saddle point of
the integrand, which keeps the relative accuracy however small the result. The contour carries no gradient: the
integral does not depend on it.

Weights `a` are [..., J], and the multiplicity `m` is one number or broadcasts against them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_BEND = 0.4  # how fast the contour turns left, where exp(s q) decays
_TAIL_STEP, _DENSITY_STEP = 0.1, 0.125  # a tail's contour passes close to the pole at zero
_DECAY = 30.0  # the contour ends where its integrand has fallen by exp(−30)
_BISECTIONS = 16
_CHUNK_ENTRIES = 2**19  # a few arrays of this size stay in the cache


class Tails(NamedTuple):
    """log P(q ≤ γ), log P(q > γ), and the log density at γ."""

    log_below: Tensor
    log_above: Tensor
    log_density: Tensor


class Factors:
    """1 + a_j s_k at complex nodes s [..., K]. Real arithmetic on them is several times faster than complex."""

    def __init__(self, a: Tensor, s: Tensor) -> None:
        self._a, self._s = a, s
        self._real = (a[..., None] * s.real.contiguous()[..., None, :]).add_(1)
        self._imag = a[..., None] * s.imag.contiguous()[..., None, :]
        self._norm = self._real.square().addcmul_(self._imag, self._imag)

    def log_laplace(self, m: Tensor | float) -> Tensor:
        """log E[exp(−s q)], [..., K]."""
        modulus, angle = self._norm.log(), self._imag.atan2(self._real)
        if isinstance(m, Tensor):
            return -torch.complex((m[..., None] * modulus).sum(-2) / 2, (m[..., None] * angle).sum(-2))
        return -m * torch.complex(modulus.sum(-2) / 2, angle.sum(-2))

    def divided_sum(self, terms: Tensor) -> Tensor:
        """Re Σ_k terms_k / (1 + a_j s_k), [..., J]."""
        numerators = torch.stack([terms.real, (terms * self._s.conj()).real], dim=-1)
        constant, linear = (self._norm.reciprocal() @ numerators).unbind(-1)
        return constant + self._a * linear

    def twice_divided_sum(self, terms: Tensor) -> Tensor:
        """Re Σ_k terms_k / (1 + a_j s_k)², [..., J]."""
        return (terms[..., None, :] / torch.complex(self._real, self._imag).square()).real.sum(-1)


class _Contour(NamedTuple):
    """Nodes and terms [..., K], whose real parts sum to the density once scaled by exp(log_scale)."""

    s: Tensor
    terms: Tensor
    log_scale: Tensor
    factors: Factors


def tails(a: Tensor, m: Tensor | float, gamma: Tensor) -> Tails:
    """Both tails at γ > 0. The smaller is computed, and the larger is its complement."""
    with torch.no_grad():
        upper = gamma > (m * a).sum(-1)
        edge, count = 1 / a.amax(-1), (m * torch.ones_like(a)).sum(-1)
        # The saddle lies right of the pole at 0 for the lower tail, and left of it for the upper one.
        origin = torch.where(upper, -edge, 0)
        low = torch.where(upper, _least(m) / (gamma + (count + 1) / edge), 1 / gamma)
        high = torch.where(upper, edge * count / (count + 1), (count + 1) / gamma)
        saddle = _bisect(lambda s: gamma - (m * _tilted(a, s)).sum(-1) - 1 / s, origin, low, high)
    s, terms, log_scale, _ = _contour(a, m, gamma, saddle, saddle**-2, _TAIL_STEP)
    small = log_scale + (torch.where(upper, -1, 1) * (terms / s).real.sum(-1)).log()
    large = torch.log1p(-small.exp())
    density = log_scale + terms.real.sum(-1).clamp_min(1e-300).log()
    return Tails(torch.where(upper, large, small), torch.where(upper, small, large), density)


def density(a: Tensor, m: float, q: Tensor, *, twice: bool = False) -> tuple[Tensor, ...]:
    """The log density at q > 0, and its ratio [..., J] when mode j has multiplicity m + 1; with `twice`, also m + 2."""
    with torch.no_grad():
        saddle = _bisect(lambda s: q - m * _tilted(a, s).sum(-1), -1 / a.amax(-1), m / q, m * a.shape[-1] / q)
    _, terms, log_scale, factors = _contour(a, m, q, saddle, 0.0, _DENSITY_STEP)
    total = terms.real.sum(-1, keepdim=True)
    sums = [factors.divided_sum(terms), *([factors.twice_divided_sum(terms)] if twice else [])]
    return log_scale + total[..., 0].log(), *(each / total for each in sums)


def in_chunks(function: Callable[..., tuple[Tensor, ...]], entries: int, *rows: Tensor) -> tuple[Tensor, ...]:
    """Apply a function that needs `entries` numbers a location to blocks of locations that fit the cache."""
    size = max(1, _CHUNK_ENTRIES // entries)
    results = [function(*block) for block in zip(*(tensor.split(size) for tensor in rows), strict=True)]
    return tuple(torch.cat(parts) for parts in zip(*results, strict=True))


def _tilted(a: Tensor, s: Tensor) -> Tensor:
    """The weights of q under the density tilted by exp(−s q)."""
    return a / (1 + a * s[..., None])


def _least(m: Tensor | float) -> float:
    return float(m.min() if isinstance(m, Tensor) else m)


def _bisect(slope: Callable[[Tensor], Tensor], origin: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The zero of an increasing function, at a distance between `low` and `high` to the right of `origin`."""
    middle, ratio = low.sqrt() * high.sqrt(), (high / low).log() / 4
    for _ in range(_BISECTIONS):
        middle, ratio = middle * (-ratio * slope(origin + middle).sign()).exp(), ratio / 2
    return origin + middle


def _contour(a: Tensor, m: Tensor | float, q: Tensor, saddle: Tensor, pole: Tensor | float, step: float) -> _Contour:
    """A hyperbola that leaves the saddle upward and bends left. `pole` is a tail's share of the curvature."""
    with torch.no_grad():
        tilted = _tilted(a, saddle)
        variance = (m * tilted.square()).sum(-1)
        width = (variance + pole).rsqrt()[..., None]
        # Far out, the integrand falls like exp(−BEND·rate·cosh t). Weak modes do not help it fall.
        rate = float((width[..., 0] * q.minimum(variance / tilted.amax(-1))).nan_to_num(1).min().clamp(0.01, 4))
    t = torch.arange(step / 2, math.acosh(1 + _DECAY / _BEND / rate), step, dtype=a.dtype)
    s = saddle[..., None] + width * torch.complex(_BEND * (1 - t.cosh()), t.sinh())
    factors = Factors(a, s)
    exponent = factors.log_laplace(m) + s * q[..., None]
    log_scale = exponent.real[..., 0].detach()
    ds = width * torch.complex(t.cosh(), _BEND * t.sinh()) * (step / math.pi)
    magnitude, angle = ((exponent.real - log_scale[..., None]).clamp_min(-300).exp(), exponent.imag.contiguous())
    return _Contour(s, torch.complex(magnitude * angle.cos(), magnitude * angle.sin()) * ds, log_scale, factors)
