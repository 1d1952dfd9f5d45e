"""A stored codebook's entries in other layouts and precisions, kept for as long as the entries stay the same."""

import weakref
from collections.abc import Callable

import torch
from torch import Tensor

from torchura._core.memory import host_memory
from torchura._core.tensors import readable

_MEMORY_SHARE = 1 / 16  # of the machine's memory; a larger codebook is not copied

Layout = Callable[[Tensor], Tensor]


class _Copies:
    """An edit through `.data` or NumPy leaves no trace in a tensor's version, so a codeword and a symbol are kept."""

    def __init__(self, entries: Tensor) -> None:
        self.layouts: dict[tuple[Layout, torch.dtype], Tensor] = {}
        self._version = entries._version, entries.data_ptr()
        self._codeword, self._symbol = entries[0].clone(), entries[:, 0].clone()

    def are_of(self, entries: Tensor) -> bool:
        if self._version != (entries._version, entries.data_ptr()):
            return False
        return not readable(entries) or (self._codeword.equal(entries[0]) and self._symbol.equal(entries[:, 0]))


_copies: dict[int, _Copies] = {}  # by the id of the entries


def copy_of(entries: Tensor, layout: Layout, precision: torch.dtype) -> Tensor | None:
    """`layout(entries)` at this precision, made once. None if the entries may change unseen, or are too many."""
    too_many = entries.numel() * precision.itemsize > _MEMORY_SHARE * host_memory()
    if too_many or entries.requires_grad or entries.is_inference():
        return None
    if (key := id(entries)) not in _copies:
        weakref.finalize(entries, _copies.pop, key, None)
    if key not in _copies or not _copies[key].are_of(entries):
        _copies[key] = _Copies(entries)
    layouts = _copies[key].layouts
    if (layout, precision) not in layouts:
        layouts[layout, precision] = layout(entries.detach().to(precision))
    return layouts[layout, precision]
