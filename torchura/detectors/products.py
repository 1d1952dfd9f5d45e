"""The two products of an iteration, and the rows of X that can be left out of them."""

import copy

import torch
from torch import Tensor

from torchura._core.tensors import row_energy
from torchura.system.codebook import Codebook, apply_matrix

_HARMLESS_ROUNDINGS = 4.0


class Products:
    """The codebook as one decoding sees it: scaled to unit energy, and perhaps cut down to some rows of X.

    Args:
        codebook: S.
        level: [..., F], the power of the slots being decoded, at unit energy.
        sparse: Whether rows of X that do not matter may be left out.

    Attributes:
        rows: The K rows that X holds, or None for all N.
        floor: [..., F], the power of the rounding error of Y.
    """

    def __init__(self, codebook: Codebook, level: Tensor, sparse: bool) -> None:
        self.codebook, self.sparse = codebook, sparse
        self.rows: Tensor | None = None
        self._columns: Tensor | None = None
        self._adjoint: Tensor | None = None
        self._energy = codebook.energy.to(level.dtype)
        self._scale = self._energy.mean().rsqrt()  # a factor: dividing a complex tensor takes six times as long
        limits = torch.finfo(level.dtype)
        self.floor = (limits.eps**2 * level).clamp_min(limits.tiny)

    def __call__(self, x: Tensor) -> Tensor:
        """S X."""
        if self._columns is not None:
            return apply_matrix(self._columns, x) * self._scale
        if self.sparse and not x.requires_grad and (kept := self.worth_keeping(x)) is not None:
            return apply_matrix(self.codebook.columns(kept), x.index_select(-2, kept)) * self._scale
        return self.codebook(x) * self._scale

    def adjoint(self, z: Tensor) -> Tensor:
        """Sᴴ Z in new memory, with each row divided by its codeword's energy if those differ."""
        z = z * self._scale
        product = self.codebook.adjoint(z) if self._adjoint is None else apply_matrix(self._adjoint, z)
        return product * (self._energy * self._scale.square()).reciprocal() if self._energy.ndim else product

    def worth_keeping(self, x: Tensor) -> Tensor | None:
        """The rows of x that matter in any slot, or None if they are too many to gain from.

        All the others together change S X by less than the rounding error of Y.
        """
        most = self.codebook._few() if self.rows is None else len(self.rows) // 2
        # Not `>`: a NaN must stay in.
        kept = (~(self._roundings(x).amax(0) <= 1 / self.codebook.size)).nonzero()[:, 0]
        return kept if 0 < len(kept) <= most else None

    def harmless_without(self, x: Tensor, rows: Tensor) -> bool:
        """Whether keeping only `rows` of x changes S X by no more than a few rounding errors."""
        return bool(self._roundings(x).index_fill(1, rows, 0).sum(1).max() <= _HARMLESS_ROUNDINGS**2)

    def restricted(self, kept: Tensor) -> "Products":
        """The same products for an X that holds only the `kept` ones of its present rows."""
        part = copy.copy(self)
        part.rows = kept if self.rows is None else self.rows[kept]
        # Each product gets the few columns in the layout that it is fastest in.
        columns = self.codebook.columns(kept) if self._adjoint is None else self._adjoint[kept].mH
        part._columns, part._adjoint = (each.resolve_conj().contiguous() for each in (columns, columns.mH))
        part._energy = self._energy[kept] if self._energy.ndim else self._energy
        return part

    def expand(self, x: Tensor) -> Tensor:
        """From the rows that are held to all N, with zeros for the rest."""
        if self.rows is None:
            return x
        return x.new_zeros(*x.shape[:-2], self.codebook.size, x.shape[-1]).index_copy_(-2, self.rows, x)

    def _roundings(self, x: Tensor) -> Tensor:
        """[slots, rows], the energy of each row's signal, in units of the rounding error of Y's weakest column."""
        error = self.codebook.length * self.floor.amin(-1, keepdim=True)
        energy = (row_energy(x) / error).reshape(-1, x.shape[-2])
        return energy * (self._energy.mT * self._scale.square()) if self._energy.ndim else energy
