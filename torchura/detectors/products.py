"""The two products of an iteration, and the rows that can be left out of them."""

import copy

import torch
from torch import Tensor

from torchura._core.tensors import to_parts
from torchura.system.codebook import Codebook, apply_matrix


class Products:
    """The codebook as one decoding sees it: scaled to unit energy, and perhaps cut down to some rows of X.

    Args:
        codebook: S.
        level: [..., F], the power of the slots being decoded, at unit energy.
        sparse: Whether rows of X that do not matter may be left out of S X.
    """

    def __init__(self, codebook: Codebook, level: Tensor, sparse: bool) -> None:
        self.codebook, self.level, self.sparse = codebook, level, sparse
        self.rows: Tensor | None = None
        self._columns: Tensor | None = None
        self._energy = codebook.energy.to(level.dtype)
        self._amplitude = self._energy.mean().sqrt()
        # Any power below this is rounding error of y.
        self.floor = (torch.finfo(level.dtype).eps ** 2 * level).clamp_min(torch.finfo(level.dtype).tiny)

    def __call__(self, x: Tensor) -> Tensor:
        """S X."""
        columns = self._columns
        if columns is None and self.sparse and not x.requires_grad:
            rows = self.significant(x).nonzero()[:, 0]
            if len(rows) <= self.codebook._few():
                columns, x = self.codebook.columns(rows), x.index_select(-2, rows)
        return (self.codebook(x) if columns is None else apply_matrix(columns, x)) / self._amplitude

    def adjoint(self, z: Tensor) -> Tensor:
        """Sᴴ Z, with each row divided by its codeword's energy if those differ."""
        z = z / self._amplitude
        product = self.codebook.adjoint(z) if self._columns is None else apply_matrix(self._columns.mH, z)
        if self._energy.ndim == 0:
            return product
        return product * (
            self._amplitude.square() / (self._energy if self.rows is None else self._energy[self.rows])
        )

    def significant(self, x: Tensor) -> Tensor:
        """[N], the rows that matter in any slot. All others together change S X by less than its rounding."""
        parts = to_parts(x)
        weight = (1 / self.level.clamp_min(self.floor)).repeat_interleave(parts.shape[-1], dim=-1)
        share = (weight[..., None, :] @ parts.flatten(-2).square().mT).reshape(-1, x.shape[-2])
        if self._energy.ndim:
            share = share * (self._energy.mT / self._amplitude.square())
        # Not `>`: a NaN must stay in.
        return ~(
            share.amax(0) <= torch.finfo(share.dtype).eps ** 2 * self.codebook.length / self.codebook.size
        )

    def restricted(self, rows: Tensor) -> "Products":
        """The same products for an X that holds only `rows`."""
        part = copy.copy(self)
        part.rows, part._columns = rows, self.codebook.columns(rows)
        return part

    def expand(self, x: Tensor) -> Tensor:
        """From the rows that are held to all N, with zeros for the rest."""
        if self.rows is None:
            return x
        return x.new_zeros(*x.shape[:-2], self.codebook.size, x.shape[-1]).index_copy_(-2, self.rows, x)
