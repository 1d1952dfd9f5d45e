"""The values that a model file can hold besides objects: each has a form's name and a plain content."""

from collections import deque
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchura._core.tensors import from_parts, to_parts


class Form(NamedTuple):
    """A type that is stored as a list of its parts."""

    type: type
    parts: Callable[[Any], Any]
    join: Callable[[list[Any]], Any]


def _collection(cls: type) -> Form:
    return Form(cls, list, cls)


def _fields(cls: type, *names: str) -> Form:
    return Form(cls, lambda value: [getattr(value, name) for name in names], lambda parts: cls(*parts))


FORMS = {
    **{cls.__name__: _collection(cls) for cls in (list, tuple, set, frozenset, bytes)},
    "size": _collection(torch.Size),
    "complex": _fields(complex, "real", "imag"),
    "range": _fields(range, "start", "stop", "step"),
    "slice": _fields(slice, "start", "stop", "step"),
    "deque": Form(deque, lambda value: [list(value), value.maxlen], lambda parts: deque(*parts)),
    "namespace": Form(SimpleNamespace, lambda value: [vars(value)], lambda parts: SimpleNamespace(**parts[0])),
    "path": Form(type(Path()), lambda value: [value.as_posix()], lambda parts: Path(*parts)),
    "device": Form(torch.device, lambda value: [], lambda parts: torch.device("cpu")),  # where models are loaded
}

# Functions that modules often keep as an attribute. A file can name no other function without permission.
_ACTIVATIONS = (
    "relu",
    "leaky_relu",
    "elu",
    "selu",
    "gelu",
    "silu",
    "mish",
    "softplus",
    "softshrink",
    "tanh",
    "sigmoid",
)
ACTIVATIONS: dict[str, Any] = {
    f"{module.__name__}:{name}": getattr(module, name)
    for module in (nn.functional, torch)
    for name in _ACTIVATIONS
    if name in vars(module)
}


def pack_array(value: Tensor | np.ndarray) -> dict[str, Tensor]:
    if isinstance(value, np.ndarray):
        return {"array": to_parts(torch.from_numpy(value.astype(value.dtype.newbyteorder("="))))}
    if value.layout != torch.strided:
        return {"sparse": value.detach()}
    return {"parameter" if isinstance(value, nn.Parameter) else "tensor": to_parts(value.detach())}


def _parameter(parts: Tensor) -> nn.Parameter:
    return nn.Parameter(from_parts(parts), requires_grad=parts.is_floating_point())


UNPACK: dict[str, Callable[[Any], Any]] = {
    "parameter": _parameter,
    "tensor": from_parts,
    "array": lambda parts: from_parts(parts).numpy(),
    "sparse": lambda tensor: tensor,
    "dtype": lambda dtype: dtype,
}
