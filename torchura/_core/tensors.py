"""Small tensor operations that treat real and complex values alike."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

_REAL = {torch.complex64: torch.float32, torch.complex128: torch.float64}


def power(x: Tensor) -> Tensor:
    """|x|², three times faster than through abs, and smooth at zero."""
    if not x.is_complex():
        return x.square()
    if x.requires_grad and readable(x):
        return (x * x.conj()).real  # its backward pass is a third faster
    real, imag = to_parts(x).square().unbind(-1)
    return real + imag


def to_parts(x: Tensor) -> Tensor:
    """A real view with one more axis: (real, imaginary), or the real part alone."""
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x.unsqueeze(-1)


def from_parts(parts: Tensor) -> Tensor:
    return torch.view_as_complex(parts) if parts.shape[-1] == 2 else parts.squeeze(-1)


def dense(values: Tensor) -> Tensor:
    """Contiguous, and so is its gradient. Arithmetic between arrays of different layouts is several times slower."""
    return values.reshape(-1).view(values.shape)


def stored(values: Tensor) -> Tensor:
    """Contiguous in memory even for a compiler, which would otherwise work out each value wherever it is used."""
    return _Stored.apply(values) if is_fusing() and not is_transforming() else values.contiguous()


class _Stored(torch.autograd.Function):
    """A compiler has to lay an array out before it can take a view by strides. So it must for the gradient."""

    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        values = values.clone(memory_format=torch.contiguous_format)
        return values.as_strided(values.shape, values.stride())

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        gradient = gradient.clone(memory_format=torch.contiguous_format)
        return gradient.as_strided(gradient.shape, gradient.stride())


def scaled(x: Tensor, factor: Tensor) -> Tensor:
    """x times a real factor. A compiler gets it in real arithmetic, which it can fuse."""
    return from_parts(to_parts(x) * factor[..., None]) if torch.compiler.is_compiling() else x * factor


def blend(new: Tensor, old: Tensor, share: Tensor | float) -> Tensor:
    """new + share·(old − new) for one real `share`, in a single pass."""
    weight = share.to(real_dtype(new)) if isinstance(share, Tensor) else share
    if not new.is_complex():
        return new.lerp(old, weight)
    return torch.view_as_complex(to_parts(new).lerp(to_parts(old), weight))


def antenna_energy(x: Tensor) -> Tensor:
    """Σ|x|² down the columns, [..., rows, F] to [..., F]."""
    if not x.is_complex():
        return x.square().sum(-2)
    return to_parts(x).square().sum(-3).sum(-1)


def slot_energy(x: Tensor) -> Tensor:
    """Σ|x|² of each slot, [slots, rows, F] to [slots]."""
    return antenna_energy(x).sum(-1)


def row_energy(x: Tensor) -> Tensor:
    """Σ|x|² along the rows, [..., rows, F] to [..., rows]."""
    parts = to_parts(x).flatten(-2)
    # A norm needs no array of squares, but has no second derivative at zero.
    return parts.square().sum(-1) if x.requires_grad else torch.linalg.vector_norm(parts, dim=-1).square()


def pool_antennas(values: Tensor, antennas: int) -> Tensor:
    """Replace each value of [..., F] by the mean over its radio unit."""
    units = values.unflatten(-1, (-1, antennas))
    return units.mean(-1, keepdim=True).expand_as(units).flatten(-2)


def real_dtype(x: Tensor) -> torch.dtype:
    return _REAL.get(x.dtype, x.dtype)


def signal_dtype(precision: torch.dtype, real: bool) -> torch.dtype:
    return precision if real else torch.promote_types(precision, torch.complex64)


def at_precision(x: Tensor, precision: torch.dtype) -> Tensor:
    """Change the precision, and keep an imaginary part if there is one."""
    return x.to(signal_dtype(precision, not x.is_complex()))


def has_values(x: Tensor) -> bool:
    """Whether Python can branch on the values at all, if only by waiting for a GPU. It cannot while tracing."""
    return (
        not torch.compiler.is_compiling()
        and type(x) in (Tensor, nn.Parameter)
        and not x.is_meta
        and not is_transforming()
    )


def readable(x: Tensor) -> bool:
    """Whether Python can branch on the values without waiting for a device."""
    return has_values(x) and x.is_cpu


def is_transforming() -> bool:
    """Whether a transform of `torch.func` is running. Any tensor may then stand for a batch of them."""
    return torch._C._are_functorch_transforms_active()


def is_fusing() -> bool:
    """Whether `torch.compile` is tracing. An exported program may run anywhere, so it gets the plain formulas."""
    return torch.compiler.is_compiling() and not torch.compiler.is_exporting()


def is_constant(*tensors: Tensor) -> bool:
    """Whether no derivative, backward or forward, will be asked of what is computed from them."""
    if torch.is_grad_enabled() and any(each.requires_grad for each in tensors):
        return False
    return not any(map(has_tangent, tensors))


def has_tangent(x: Tensor) -> bool:
    """Whether forward-mode differentiation follows x. Unlike `requires_grad`, that holds under `no_grad` too."""
    return not torch.compiler.is_compiling() and unpack_dual(x).tangent is not None


def is_differentiating_forward(x: Tensor) -> bool:
    """Whether forward-mode differentiation is under way, for any tensor. Otherwise x is its own primal."""
    return unpack_dual(x).primal is not x


def full_precision(x: Tensor) -> AbstractContextManager[Any]:
    """Suspend autocast: sixteen bits cannot hold a residual 40 dB below its signal."""
    kind = "cpu" if x.is_cpu else x.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


def without_tracking(active: bool) -> AbstractContextManager[Any]:
    """Inference mode if `active`. Small operations are a tenth faster in it. Hand on only `tracked` results."""
    return torch.inference_mode() if active else nullcontext()


def tracked(x: Tensor) -> Tensor:
    """A tensor that may be edited and may enter a graph, unless the caller is in inference mode."""
    return x.clone() if x.is_inference() and not torch.is_inference_mode_enabled() else x


@contextmanager
def in_eval_mode(module: nn.Module) -> Iterator[None]:
    """Switch off dropout and the like, and give every submodule its own mode back afterwards."""
    modes = [(each, each.training) for each in module.modules()]
    try:
        module.eval()
        yield
    finally:
        for each, mode in modes:
            each.training = mode
