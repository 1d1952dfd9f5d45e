"""Leaving out the rows of X that have been ruled out. That changes results by rounding error alone.

At high SNR one iteration rules out nearly every row, and the following ones then cost a small fraction. The last
is repeated on all rows. That gives every row its LLR, and shows whether one that was left out has come to matter.
"""

import copy
from typing import cast

import torch
from torch import Tensor

from torchura._core.planes import energy_by_row
from torchura.detectors.layers.observation import Observation
from torchura.detectors.layers.operator import Operator
from torchura.detectors.layers.state import Iterate
from torchura.detectors.safeguards.answer import combine
from torchura.detectors.safeguards.stepping import Progress, Step, Steps
from torchura.system.codebooks.products import Products

LEAST_WORK = 2**21  # multiplications in a product; below this, looking for rows to skip costs more than it saves
_HARMLESS_ROUNDINGS = 4.0
_SAMPLED_ROWS = 64  # enough to see at a glance that most rows matter
_LONGEST_PAUSE = 4  # each such glance in vain puts off the next for one more call, up to so many


class RowWasLostError(Exception):
    """A row that was left out has come to matter, so the attempt must be made again with all rows."""


class SparseOperator(Operator):
    """An operator that skips the rows of X which do not matter. It is for a CPU, and gives no gradients.

    Attributes:
        rounding: [slots, 1], the power of the rounding error of Y's weakest column. Set it before the first product.
    """

    rounding: Tensor
    _pause = 0
    _misses = 0

    def multiply(self, x: Tensor) -> Tensor:
        """S X."""
        if self.rows is None and not x.requires_grad and (kept := self.worth_keeping(x)) is not None:
            return self._products_of(kept).multiply(x.index_select(-1, kept))
        return super().multiply(x)

    def worth_keeping(self, x: Tensor) -> Tensor | None:
        """The rows of x that matter in any slot, or None if they are too many to gain from.

        All the others together change S X by less than the rounding error of Y.
        """
        if x.ndim != 4 or len(x) != len(self.rounding):  # a user's step may multiply anything
            return None
        if self._pause:
            self._pause -= 1
            return None
        rows, least = x.shape[-1], self.taps / self.size
        most = self.codebook.gather_limit // self.taps if self.rows is None else rows // 2
        if (stride := rows // _SAMPLED_ROWS) > 1:
            sample = self._roundings(x, slice(None, None, stride)).amax(0) > least
            if int(sample.sum()) * stride > 2 * most + stride:
                self._misses = min(self._misses + 1, _LONGEST_PAUSE)
                self._pause = self._misses
                return None
        # Not `>`: a NaN must stay in.
        kept = (~(self._roundings(x).amax(0) <= least)).nonzero()[:, 0]
        return kept if 0 < len(kept) <= most else None

    def harmless_without(self, x: Tensor, rows: Tensor) -> bool:
        """Whether keeping only `rows` of x changes S X by no more than a few rounding errors."""
        return bool(self._roundings(x).index_fill(1, rows, 0).sum(1).max() <= _HARMLESS_ROUNDINGS**2)

    def restricted(self, kept: Tensor) -> "SparseOperator":
        """The same products for an X that holds only the `kept` ones of its present rows."""
        part = copy.copy(self)
        part.rows = kept if self.rows is None else self.rows[kept]
        part.energy = None if self.energy is None else self.energy[kept]
        part._products = self._products_of(part.rows)
        return part

    def _prepared_products(self) -> Products:
        return self.codebook._tuned_products(self.precision, self.scale)

    def _products_of(self, rows: Tensor) -> Products:
        return self.codebook._products_of(rows, self.precision, self.scale)

    def _roundings(self, x: Tensor, rows: slice = slice(None)) -> Tensor:
        """[slots, rows], the energy of each row's signal, in units of the `rounding` error."""
        energy = energy_by_row(x[..., rows]) / (self.codebook.length * self.rounding)
        return energy if self.energy is None else energy * self.energy[rows]


def screening(inner: Step, steps: Steps, damping: float, whole: Observation, depth: int) -> Step:
    """After each step, go on with only those rows of the `whole` observation that still matter, if they are few."""
    can_repeat = True

    def step(t: int, before: Progress) -> Progress:
        nonlocal can_repeat
        before = _restricted(before, steps) if 0 < t < depth - 1 and can_repeat else before
        after = inner(t, before)
        if before.state is None and after.settled is not None and after.settled.any():
            can_repeat = False  # a slot has settled at once, and no state holds its start
        if after.observation.s.rows is not None and (after.finished or t == depth - 1):
            return _on_all_rows(t, before, after, steps, damping, whole)
        return after

    return step


def _restricted(progress: Progress, steps: Steps) -> Progress:
    observation, array = progress.observation, steps.sparse_array(progress.state)
    s = cast(SparseOperator, observation.s)
    if (kept := s.worth_keeping(array)) is None:
        return progress
    log_odds = None if observation.log_odds is None else observation.log_odds[:, kept]
    answer = progress.answer
    if answer is not None and progress.settled is not None:  # a slot that has settled holds on to its answer
        x, llr, r = combine(lambda each: each.index_select(-1, kept), answer.iterate[:3])
        answer = answer._replace(iterate=answer.iterate._replace(x=x, llr=llr, r=r))
    return progress._replace(
        observation=observation._replace(s=s.restricted(kept), log_odds=log_odds),
        state=steps.with_sparse_array(progress.state, array.index_select(-1, kept)),
        answer=answer,
    )


def _on_all_rows(
    t: int, before: Progress, after: Progress, steps: Steps, damping: float, whole: Observation
) -> Progress:
    """Repeat the step that led from `before` to `after`, with zeros in the rows that were left out."""
    rows, array = before.observation.s.rows, steps.sparse_array(before.state)
    assert rows is not None and after.answer is not None
    padded = torch.zeros(whole.zeros().shape, dtype=array.dtype).index_copy_(-1, rows, array)
    repeated = steps.step(t, whole, steps.with_sparse_array(before.state, padded), damping)[0].iterate
    if not cast(SparseOperator, whole.s).harmless_without(repeated.x, rows):
        raise RowWasLostError
    iterate = Iterate(repeated.x, repeated.llr, repeated.r, after.answer.iterate.noise, repeated.row_noise)
    return after._replace(observation=whole, answer=after.answer._replace(iterate=iterate))
