"""The base of detectors, denoisers and codebooks: one rule for subclasses, one for derived state, one for casts."""

from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchura._core.errors import TorchuraError


class Part(nn.Module):
    """A module that stays right when it is subclassed, loaded or cast.

    **Subclasses.** A shortcut or a promise holds only for the methods that it was written for. The class that
    defines its plain default lists those methods in `_rests_on`. A subclass that replaces one of them gets the
    default back, unless it states the shortcut again.

    **Derived state** is built in `_derive`. The constructor calls it, and so does every kind of loading. A saved
    subclass holds the attributes of the release that wrote it, so any newer one is set there or has a class default.

    **Casts.** Complex state is stored as real parts, so that every cast keeps it whole.
    """

    _rests_on: ClassVar[dict[str, tuple[str, ...]]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for owner in cls.__mro__[1:]:
            for shortcut, methods in vars(owner).get("_rests_on", {}).items():
                if _replaces(cls, methods, shortcut):
                    setattr(cls, shortcut, vars(owner)[shortcut])

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.register_load_state_dict_post_hook(_derive_after_loading)

    def named_modules(
        self, memo: set[nn.Module] | None = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Module]]:
        """As for any module, but one that is shared is always listed once.

        `torch.func.functional_call` would otherwise swap its weights once for each name, and not put them back.
        """
        return super().named_modules(memo, prefix, True)

    def _derive(self) -> None:
        """Work out all that follows from the arguments and the stored tensors, on their device."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def cast(tensor: Tensor) -> Tensor:
            try:
                result = fn(tensor)
            except TypeError:  # Apple's GPU has no float64, in which even a single-precision module keeps its priors
                if tensor.dtype != torch.float64:
                    raise
                result = fn(tensor.float())
            if result.dtype != tensor.dtype and result.dtype in (torch.float16, torch.bfloat16):
                raise TorchuraError("16-bit precision cannot hold gains and residuals; use 32 or 64 bits")
            # .to(torch.complex128) can only mean a change of precision.
            return result.real.contiguous() if result.is_complex() and not tensor.is_complex() else result

        return super()._apply(cast, recurse)


class kept_property(cached_property):
    """A `cached_property` that `torch.compile` can trace: it takes no lock, and keeps nothing while it is traced."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        value = self.func(instance)
        if not torch.compiler.is_compiling():
            instance.__dict__[self.attrname] = value
        return value


def derive_all(module: nn.Module) -> None:
    """Bring every part up to date with its stored tensors, the inner ones first."""
    for child in list(module.children()):
        derive_all(child)
    if isinstance(module, Part):
        module._derive()


def is_only_forward(module: nn.Module) -> bool:
    """Whether calling it runs its class's `forward` alone: it has no hook, and is not compiled or patched."""
    has_hooks = (
        module._forward_pre_hooks or module._forward_hooks or module._backward_pre_hooks or module._backward_hooks
    )
    return not has_hooks and module._compiled_call_impl is None and "forward" not in module.__dict__


def _derive_after_loading(part: Part, _: Any) -> None:
    part._derive()


def _replaces(cls: type, methods: Collection[str], shortcut: str) -> bool:
    """Whether `cls` redefines one of the `methods` below the class that stated the `shortcut`."""
    for ancestor in cls.__mro__:
        if shortcut in vars(ancestor):
            return False
        if any(name in vars(ancestor) for name in methods):
            return True
    return False
