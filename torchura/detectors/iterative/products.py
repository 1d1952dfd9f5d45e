"""The two products of an iteration."""

import copy
from functools import cached_property

from torch import Tensor

from torchura._core.tensors import at_precision, readable, row_energy
from torchura.system.codebooks.codebook import Codebook, apply_matrix

_HARMLESS_ROUNDINGS = 4.0
_LEAST_WORK = 2**21  # multiplications in a product; below this, looking for rows to skip costs more than it saves
_SMALL_MATRIX = 2**16  # entries; laying out a larger one anew for each decoding costs more than it saves
_SAMPLED_ROWS = 64  # enough to see at a glance that most rows matter
_LONGEST_PAUSE = 4  # each such glance in vain puts off the next for one more call, up to so many


class Products:
    """The codebook as one decoding sees it: at unit mean energy, and perhaps cut down to some rows of X.

    Args:
        codebook: S.
        energy: The codewords' energy, one value or [N, 1].
        floor: [slots, F], the power of the rounding error of Y.
        sparse: Whether rows of X that do not matter may be left out.

    Attributes:
        rows: The K rows that X holds, or None for all N.
        floor: See above.
        energy: [K, 1], the energy of each of their codewords over the mean. None if all are taken as equal.
    """

    def __init__(self, codebook: Codebook, energy: Tensor, floor: Tensor, sparse: bool) -> None:
        self.codebook, self.floor = codebook, floor
        self.sparse = sparse and codebook.length * codebook.size * floor.numel() >= _LEAST_WORK
        self._prepared = codebook._prepared() if self.sparse else codebook
        self._pause = self._misses = 0
        self.rows: Tensor | None = None
        self._columns: Tensor | None = None
        self._adjoint: Tensor | None = None
        if sparse and not self.sparse and codebook.is_stored and codebook.length * codebook.size <= _SMALL_MATRIX:
            self._hold(codebook.matrix)
        mean = codebook.energy.mean().to(floor.dtype)
        self.energy = energy.to(floor.dtype) / mean if energy.ndim else None
        # A factor, since dividing a complex tensor takes six times as long.
        self._scale = None if readable(mean) and mean == 1 else mean.rsqrt()

    def __call__(self, x: Tensor) -> Tensor:
        """S X, from [slots, N, F] to [slots, L, F]."""
        if self._columns is not None:
            return self._scaled(apply_matrix(self._columns, x))
        if self.sparse and not x.requires_grad and (kept := self.worth_keeping(x)) is not None:
            return self._scaled(apply_matrix(self.codebook.columns(kept), x.index_select(-2, kept)))
        return self._scaled(self._prepared(x))

    def adjoint(self, z: Tensor, *, plus: Tensor | None = None) -> Tensor:
        """Sᴴ Z + `plus`. If the codewords' energies differ, each row of Sᴴ Z is first divided by its own."""
        product = self.correlate(z)
        product = product if self.energy is None else product * self.energy.reciprocal()
        if plus is None:
            return product
        # In place, unless autograd would then copy it, or a codebook may have handed back its argument.
        return (
            product + plus
            if product.requires_grad or plus.requires_grad or product.shape == z.shape
            else product.add_(plus)
        )

    def correlate(self, z: Tensor) -> Tensor:
        """Sᴴ Z, whatever the codewords' energies."""
        z = self._scaled(z)
        return self._prepared.adjoint(z) if self._adjoint is None else apply_matrix(self._adjoint, z)

    def matrix(self) -> Tensor:
        """S itself, [L, N]."""
        return self._scaled(at_precision(self.codebook.matrix, self.floor.dtype))

    @cached_property
    def gram(self) -> Tensor:
        """S Sᴴ, [L, L]."""
        return self.matrix() @ self.matrix().mH

    def worth_keeping(self, x: Tensor) -> Tensor | None:
        """The rows of x that matter in any slot, or None if they are too many to gain from.

        All the others together change S X by less than the rounding error of Y.
        """
        rows, least = x.shape[-2], 1 / self.codebook.size
        most = self.codebook.gather_limit if self.rows is None else rows // 2
        if self._pause:
            self._pause -= 1
            return None
        if (stride := rows // _SAMPLED_ROWS) > 1:
            sample = self._roundings(x, slice(None, None, stride)).amax(0) > least
            if int(sample.sum()) * stride > 2 * most + stride:
                self._pause = self._misses = min(self._misses + 1, _LONGEST_PAUSE)
                return None
        # Not `>`: a NaN must stay in.
        kept = (~(self._roundings(x).amax(0) <= least)).nonzero()[:, 0]
        return kept if 0 < len(kept) <= most else None

    def harmless_without(self, x: Tensor, rows: Tensor) -> bool:
        """Whether keeping only `rows` of x changes S X by no more than a few rounding errors."""
        return bool(self._roundings(x).index_fill(1, rows, 0).sum(1).max() <= _HARMLESS_ROUNDINGS**2)

    def restricted(self, kept: Tensor) -> "Products":
        """The same products for an X that holds only the `kept` ones of its present rows."""
        part = copy.copy(self)
        part.rows = kept if self.rows is None else self.rows[kept]
        part._hold(self.codebook.columns(kept) if self._adjoint is None else self._adjoint[kept].mH)
        part.energy = None if self.energy is None else self.energy[kept]
        return part

    def expand(self, x: Tensor) -> Tensor:
        """From the rows that are held to all N, with zeros for the rest."""
        if self.rows is None:
            return x
        return x.new_zeros(len(x), self.codebook.size, x.shape[-1]).index_copy_(-2, self.rows, x)

    def _hold(self, columns: Tensor) -> None:
        """Multiply by these codewords directly, in the layout that each product is fastest in."""
        self._columns, self._adjoint = (each.resolve_conj().contiguous() for each in (columns, columns.mH))

    def _scaled(self, values: Tensor) -> Tensor:
        return values if self._scale is None else values * self._scale

    def _roundings(self, x: Tensor, rows: slice = slice(None)) -> Tensor:
        """[slots, rows], the energy of each row's signal, in units of the rounding error of Y's weakest column."""
        energy = row_energy(x[:, rows]) / (self.codebook.length * self.floor.amin(-1, keepdim=True))
        return energy if self.energy is None else energy * self.energy[rows].mT
