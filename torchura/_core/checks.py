"""Turn what users pass into checked numbers and tensors."""

import math
import operator
from collections.abc import Collection
from typing import Annotated, Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchura._core.errors import TorchuraError, first_line, suggestion

Array: TypeAlias = Annotated[Any, "array"]
"""A number, nested list, NumPy array or tensor. In a config, also the name of a file."""


def whole(name: str, value: Any, minimum: int = 1, maximum: float = math.inf) -> int:
    try:
        integer = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        integer = None
    if integer is None or isinstance(value, bool) or integer < minimum:
        raise TorchuraError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    if integer > maximum:
        raise TorchuraError(f"{name} is {integer:,}, which is more than the limit of {maximum:,}")
    return integer


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, strict: bool = False) -> float:
    """A finite real number in [low, high], or in (low, high) if strict."""
    tensor = array(name, value).detach()
    if tensor.numel() != 1:
        raise TorchuraError(f"{name} must be one number, got shape {list(tensor.shape)}")
    result = float(tensor)
    if not (low < result < high if strict else low <= result <= high):
        left = "(" if strict else "["
        right = ")" if strict or high == math.inf else "]"
        raise TorchuraError(f"{name} must lie in {left}{low:g}, {high:g}{right}, got {result:g}")
    return result


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise TorchuraError(f"{name} cannot be {value!r}; {suggestion(value, options)}")
    return value


def as_tensor(name: str, value: Any) -> Tensor:
    """Numbers of any container as a tensor, without losing precision or an autograd graph."""
    if isinstance(value, Tensor):
        return value
    try:
        if isinstance(value, list | tuple) and _holds_tensor(value):
            return torch.stack([as_tensor(name, item) for item in value])
        values = np.asarray(value)
        if values.dtype.kind not in "biufc":
            raise TypeError(f"got {value!r:.60}")
        if values.dtype.kind in "iu":
            values = values.astype(np.int64)
        # Torch takes neither read-only nor reversed nor big-endian memory.
        shareable = values.flags.writeable and values.dtype.isnative and min(values.strides, default=0) >= 0
        return torch.from_numpy(values if shareable else values.astype(values.dtype.newbyteorder("=")))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TorchuraError(f"{name} must be a rectangular array of numbers: {first_line(error)}") from None


def array(name: str, value: Any, *, complex_ok: bool = False) -> Tensor:
    """A finite double-precision copy on the CPU."""
    tensor = as_tensor(name, value)
    if tensor.is_complex() and not complex_ok:
        raise TorchuraError(f"{name} must be real, got complex values")
    tensor = tensor.to("cpu", torch.complex128 if tensor.is_complex() else torch.float64, copy=True)
    require_finite(name, tensor)
    return tensor


def per_location(name: str, value: Any, locations: int) -> Tensor:
    """One value, or one for each location, as [U]."""
    tensor = array(name, value).squeeze()
    if tensor.ndim > 1 or tensor.numel() not in (1, locations):
        raise TorchuraError(
            f"{name} needs one value, or one for each of the {locations} locations, got shape {list(tensor.shape)}"
        )
    return tensor.expand(locations).clone()


def require(name: str, values: Tensor, valid: Tensor, rule: str) -> None:
    """Name the first entry that breaks a rule."""
    if not valid.all():
        index = (~valid).nonzero()[0].tolist()
        entry = f"{name}{index}" if index else name
        raise TorchuraError(f"{name} must {rule}, but {entry} is {values[tuple(index)].item():g}")


def require_finite(name: str, values: Tensor) -> None:
    # A finite sum settles it in one pass, without a mask the size of a codebook.
    if not values.detach().sum().isfinite():
        require(name, values, values.isfinite(), "be finite (no NaN or infinity)")


def _holds_tensor(value: Any) -> bool:
    return isinstance(value, Tensor) or (isinstance(value, list | tuple) and any(map(_holds_tensor, value)))
