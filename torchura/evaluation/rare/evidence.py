"""What a slot says about each codeword, as unit Gaussians that can be made larger or smaller.

Given who is active, with what gains and delays, a radio unit receives Y = A W + N. The fast fading W and the noise N
are unit Gaussians, and A holds the active codewords at their amplitudes. So each antenna has the covariance
Σ = A Aᴴ + I. Two statistics of a codeword s decide whether a detector declares it:

    sᴴ Σ⁻¹ Y        what is left when the other users are cancelled, as a good detector sees it
    sᴴ Y            what a correlator sees

Both are linear in (W, N). Whitened, each is a projection of (W, N), which can be changed while all else stays.
"""

import torch
from torch import Tensor

from torchura._core.blocks import identity_like
from torchura._core.memory import require_memory
from torchura._core.tensors import power, row_energy, signal_dtype
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario

_EMPTY = 1e-12  # a mode with this share of a row's largest variance is rounding error
_CHUNK_ENTRIES = 2**22  # of the products that are held for several radio units at a time
_KEPT_PRODUCTS = 2**24  # up to this size, the products of all pairs of codewords are computed once


class Codewords:
    """A codebook on the host, in double precision.

    Attributes:
        adjoint: [N, D, L], the conjugate of each codeword through each tap.
        overlap: [N, D, D], the Gram matrix of each one's taps.
    """

    def __init__(self, scenario: Scenario, codebook: Codebook) -> None:
        size = 48 * codebook.length * codebook.size * scenario.taps
        require_memory(size, "importance sampling, which holds every codeword,", "use fewer, or leave out rare")
        matrix = codebook.columns(torch.arange(codebook.size, device=codebook.device)).detach().cpu()
        matrix = matrix.to(signal_dtype(torch.float64, scenario.real)).mT
        self.adjoint = (matrix[:, None] * scenario.tap_basis.mT).conj_physical().contiguous()
        self.overlap = self.adjoint @ self.adjoint.mH
        flat = self.adjoint.flatten(0, 1)
        self._products = self.adjoint @ flat.mH if len(flat) ** 2 <= _KEPT_PRODUCTS else None

    def products(self, rows: Tensor) -> Tensor:
        """[K, D, N·D], those of some codewords with all."""
        return self.adjoint[rows] @ self.adjoint.flatten(0, 1).mH if self._products is None else self._products[rows]


class Evidence:
    """The whitened statistics of one slot. Axes: V = 2 statistics, B radio units, N rows, K active rows, D taps.

    Args:
        codewords: The `Codewords`.
        rows: [K], the active ones.
        roots: [B, N, D, D], a root of the covariance of each row's taps, in units of the noise.
        rotation: [B, N, M, M], the eigenvectors of the antennas' correlation, if there is any.
        gaussian: Whether the channels are Gaussian. Otherwise the statistics are those of the noise alone.

    Attributes:
        present: [V, B, N, D], which modes exist. They are in the order of their variance.
        snr: [B, K, D], of the active rows' modes, after the other users are cancelled.
    """

    def __init__(
        self, codewords: Codewords, rows: Tensor, roots: Tensor, rotation: Tensor | None, gaussian: bool
    ) -> None:
        self._adjoint, self._rows, self._roots, self._rotation = codewords.adjoint, rows, roots, rotation
        own, products, taps = roots[:, rows].mH, codewords.products(rows), roots.shape[-1]
        self._sent = _times(own, self._adjoint[rows]).flatten(1, 2)  # Aᴴ
        among = _times(own, products.unflatten(2, self._adjoint.shape[:2])[:, :, rows].flatten(2)).flatten(1, 2)
        inner = _times(own, among.mH.unflatten(1, (len(rows), taps))).flatten(1, 2)
        # Σ⁻¹ = I − A Tᴴ T Aᴴ, so nothing larger than the users' own matrix is inverted.
        eye = identity_like(inner)
        self._t = torch.linalg.solve_triangular(torch.linalg.cholesky(inner + eye), eye, upper=False)
        size, parts = max(1, _CHUNK_ENTRIES // max(1, products.numel())), []
        for t, amplitudes in zip(self._t.split(size), own.split(size), strict=True):
            cross = _times(amplitudes, products).flatten(1, 2)  # Aᴴ S
            explained = t @ cross
            cancelled = -_grams(explained, taps)
            if gaussian:
                parts.append(torch.stack([cancelled, _grams(cross, taps)]))
            else:
                parts.append(torch.stack([cancelled - _grams(t.mH @ explained, taps), torch.zeros_like(cancelled)]))
        covariance = codewords.overlap + torch.cat(parts, dim=1)
        covariance = _times(_times(roots.mH, covariance), roots)
        # For an active row that difference would lose its digits at high SNR.
        covariance[0][:, rows] = identity_like(own) - _grams(self._t, taps)
        variance, vectors = modes_of(covariance)
        self.present = variance > _EMPTY * variance[..., -1:].abs()
        self._whitening = vectors * variance.rsqrt().where(self.present, 0)[..., None, :]
        share = variance[0][:, rows].clamp_min(0)
        self.snr = share / (1 - share).clamp_min(torch.finfo(share.dtype).eps)

    def __call__(self, y: Tensor) -> Tensor:
        """The modes [V, B, N, D, M] of a signal [B, L, M]."""
        fading = self._fading(y)
        both = torch.stack([y - self._sent.mH @ fading, y]).movedim(2, 0)
        statistic = (self._adjoint @ both.flatten(1)).unflatten(2, both.shape[1:]).permute(2, 3, 0, 1, 4)
        statistic = _times(self._roots.mH, statistic)
        statistic[0][:, self._rows] = fading.unflatten(1, (len(self._rows), self._adjoint.shape[1]))
        modes = _times(self._whitening.mH, statistic)
        return modes if self._rotation is None else modes @ self._rotation

    def push(self, y: Tensor, view: int, row: int, modes: Tensor, rest: Tensor) -> Tensor:
        """The p [B, L, M] for which N + p and W + Aᴴ p give a row these `modes`, and scale all else in y by `rest`."""
        along = self._adjoint[row].mH @ (self._roots[:, row] @ self._whitening[view, :, row])
        along = along if view else self._residual(along)
        modes = modes if self._rotation is None else modes @ self._rotation[:, row].mH
        push = along @ (modes - rest * (along.mH @ y))
        return push + (rest - 1) * self._residual(y) if rest.ndim else push

    def beside(self, y: Tensor, modes: Tensor) -> tuple[Tensor, Tensor]:
        """The energy of the whitened signal outside each row's `modes`, and in how many dimensions: both [N, B]."""
        whole, present = (y.conj() * self._residual(y)).real.sum((1, 2)), self.present[0]
        own = (row_energy(modes[0]) * present).sum(2)
        return whole - own.mT, (y.shape[1] - present.sum(2).mT) * y.shape[2]

    def _residual(self, y: Tensor) -> Tensor:
        """Σ⁻¹ y."""
        return y - self._sent.mH @ self._fading(y)

    def _fading(self, y: Tensor) -> Tensor:
        """Aᴴ Σ⁻¹ y."""
        return self._t.mH @ (self._t @ (self._sent @ y))


# With one tap, the general forms below would make a library call for each number.
def modes_of(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues in ascending order, and eigenvectors."""
    one_tap = covariance.shape[-1] == 1
    return (covariance[..., 0].real, torch.ones_like(covariance)) if one_tap else torch.linalg.eigh(covariance)


def _times(left: Tensor, right: Tensor) -> Tensor:
    return left * right if left.shape[-1] == 1 else left @ right


def _grams(matrix: Tensor, taps: int) -> Tensor:
    """From [B, rows, N·D] to the Gram matrix [B, N, D, D] of each D columns."""
    blocks = matrix.mT.unflatten(1, (matrix.shape[2] // taps, taps))
    return power(matrix).sum(1)[..., None, None] if taps == 1 else blocks.conj() @ blocks.mT
