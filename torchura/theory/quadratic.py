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

_STEP, _NODES, _BEND = 0.1, 56, 0.4
_BISECTIONS = 16
_CHUNK_ENTRIES = 2**21


class Tails(NamedTuple):
    """log P(q ≤ γ), log P(q > γ), and the log density at γ."""

    log_below: Tensor
    log_above: Tensor
    log_density: Tensor


def log_laplace(a: Tensor, m: Tensor | float, s: Tensor) -> Tensor:
    """log E[exp(−s q)] at complex s [..., K]."""
    real, imag = factors(a, s)
    weight = torch.as_tensor(m, dtype=a.dtype).expand_as(a)[..., None]
    # Real arithmetic is several times faster here than a complex logarithm.
    return -torch.complex((real.square() + imag.square()).log() @ weight / 2, imag.atan2(real) @ weight)[
        ..., 0
    ]


def factors(a: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """The real and imaginary parts of 1 + a_j s, [..., K, J]."""
    return 1 + a[..., None, :] * s.real[..., None], a[..., None, :] * s.imag[..., None]


def weighted_sums(terms: Tensor, real: Tensor, imag: Tensor) -> Tensor:
    """Re Σ_k terms_k / (real + i·imag)_kj, [..., J]."""
    norm = real.square() + imag.square()
    return (terms.real[..., None, :] @ (real / norm) + terms.imag[..., None, :] @ (imag / norm))[..., 0, :]


def tails(a: Tensor, m: Tensor | float, gamma: Tensor) -> Tails:
    """Both tails at γ > 0. The smaller is computed, and the larger is its complement."""
    with torch.no_grad():
        upper = gamma > (m * a).sum(-1)
        edge, count = 1 / a.amax(-1), (m * torch.ones_like(a)).sum(-1)
        least = torch.as_tensor(m, dtype=a.dtype).min()
        # The saddle lies right of the pole at 0 for the lower tail, and left of it for the upper one.
        origin = torch.where(upper, -edge, 0)
        low = torch.where(upper, least / (gamma + (count + 1) / edge), 1 / gamma)
        high = torch.where(upper, edge * count / (count + 1), (count + 1) / gamma)
        saddle = _bisect(lambda s: gamma - _mean(a, m, s) - 1 / s, origin, low, high)
    s, terms, log_scale = _contour(a, m, gamma, saddle, _variance(a, m, saddle) + saddle**-2)
    small = log_scale + (torch.where(upper, -1, 1) * (terms / s).real.sum(-1)).log()
    large = torch.log1p(-small.exp())
    density = log_scale + terms.real.sum(-1).clamp_min(1e-300).log()
    return Tails(torch.where(upper, large, small), torch.where(upper, small, large), density)


def density(a: Tensor, m: float, q: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log density at q > 0, and its ratio [..., J] when mode j has multiplicity m + 1, and m + 2."""
    with torch.no_grad():
        saddle = _bisect(lambda s: q - _mean(a, m, s), -1 / a.amax(-1), m / q, m * a.shape[-1] / q)
    s, terms, log_scale = _contour(a, m, q, saddle, _variance(a, m, saddle))
    total = terms.real.sum(-1, keepdim=True)
    real, imag = factors(a, s)
    once, twice = weighted_sums(terms, real, imag), weighted_sums(terms, real**2 - imag**2, 2 * real * imag)
    return log_scale + total[..., 0].log(), once / total, twice / total


def in_chunks(function: Callable[..., tuple[Tensor, ...]], entries: int, *rows: Tensor) -> tuple[Tensor, ...]:
    """Apply a function that needs `entries` numbers a location to blocks of locations, to bound the memory."""
    size = max(1, _CHUNK_ENTRIES // entries)
    results = [function(*block) for block in zip(*(tensor.split(size) for tensor in rows), strict=True)]
    return tuple(torch.cat(parts) for parts in zip(*results, strict=True))


def _mean(a: Tensor, m: Tensor | float, s: Tensor) -> Tensor:
    return (m * a / (1 + a * s[..., None])).sum(-1)


def _variance(a: Tensor, m: Tensor | float, s: Tensor) -> Tensor:
    return (m * (a / (1 + a * s[..., None])).square()).sum(-1).detach()


def _bisect(slope: Callable[[Tensor], Tensor], origin: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The zero of an increasing function, at a distance between `low` and `high` to the right of `origin`."""
    for _ in range(_BISECTIONS):
        middle = (low * high).sqrt()
        past = slope(origin + middle) > 0
        low, high = torch.where(past, low, middle), torch.where(past, middle, high)
    return origin + (low * high).sqrt()


def _contour(
    a: Tensor, m: Tensor | float, q: Tensor, saddle: Tensor, curvature: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Nodes s and terms [..., K], whose real parts sum to the density at q once scaled by exp(log_scale)."""
    t = (torch.arange(_NODES, dtype=torch.float64) + 0.5) * _STEP
    width = curvature.rsqrt()[..., None]
    s = saddle[..., None] + width * torch.complex(_BEND * (1 - t.cosh()), t.sinh())
    exponent = log_laplace(a, m, s) + s * q[..., None]
    log_scale = exponent.real[..., 0].detach()
    ds = width * torch.complex(t.cosh(), _BEND * t.sinh()) * (_STEP / math.pi)
    magnitude = (exponent.real - log_scale[..., None]).clamp_min(-300).exp()
    return s, torch.complex(magnitude * exponent.imag.cos(), magnitude * exponent.imag.sin()) * ds, log_scale
