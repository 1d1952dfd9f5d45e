"""A codebook on a GPU, as the workers of a `DataLoader` see it.

A forked worker cannot read a GPU's memory, and a loader gives a dataset no notice before it forks. So just before
any fork, the codebooks of live datasets that are on a GPU are copied to the host, for the child alone to keep.
"""

import copy
import os
from itertools import chain
from weakref import WeakKeyDictionary, WeakSet

from torch import nn

from torchura.system.codebooks.codebook import Codebook

_shared: WeakSet[Codebook] = WeakSet()
_host_copies: WeakKeyDictionary[Codebook, Codebook] = WeakKeyDictionary()


def share_with_workers(codebook: Codebook) -> None:
    _shared.add(codebook)


def in_worker(codebook: Codebook) -> Codebook:
    """The codebook on the host, as it was when this worker started."""
    if codebook.device.type == "cpu":
        return codebook
    if codebook not in _host_copies:  # a worker that was spawned, not forked, can read the GPU itself
        _host_copies[codebook] = on_host(codebook)
    return _host_copies[codebook]


def on_host(codebook: Codebook) -> Codebook:
    """A copy on the CPU, made without a second one on the GPU."""
    tensors = {id(each): each.detach().cpu() for each in chain(codebook.buffers(), codebook.parameters())}
    tensors |= {id(each): nn.Parameter(tensors[id(each)], requires_grad=False) for each in codebook.parameters()}
    return copy.deepcopy(codebook, tensors)


def _copy_to_host() -> None:
    _host_copies.update({codebook: on_host(codebook) for codebook in _shared if codebook.device.type == "cuda"})


if hasattr(os, "register_at_fork"):  # Windows does not fork
    os.register_at_fork(before=_copy_to_host, after_in_parent=_host_copies.clear)
