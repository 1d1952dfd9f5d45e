"""The arguments that a class or a function takes."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import nn


def parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The arguments that can be passed by keyword, with their annotations evaluated where that is possible."""
    try:
        signature = inspect.signature(function, eval_str=True)
    except NameError:
        signature = inspect.signature(function)
    return {name: each for name, each in signature.parameters.items() if each.kind is not each.VAR_POSITIONAL}


def inherited_parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """For a class that takes **kwargs: the further arguments of the base class to which it presumably hands them."""
    own = parameters(function)
    if not isinstance(function, type) or not _takes_any(own):
        return {}
    definers = [cls for cls in function.__mro__ if "__init__" in vars(cls) and cls not in (nn.Module, object)]
    if len(definers) < 2:
        return {}
    return {name: each for name, each in named_parameters(definers[1]).items() if name not in own}


def named_parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Its own arguments and the inherited ones, without **kwargs itself."""
    every = inherited_parameters(function) | parameters(function)
    return {name: each for name, each in every.items() if each.kind is not each.VAR_KEYWORD}


def takes(function: Callable[..., Any], name: str) -> bool:
    """Whether `function` can be given this keyword."""
    own = dict(inspect.signature(function).parameters)
    return name in own or _takes_any(own)


def accepts(function: Callable[..., Any], count: int) -> bool:
    """Whether `function` can be called with so many positional arguments, for all that its signature tells."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True


def _takes_any(own: dict[str, inspect.Parameter]) -> bool:
    return any(each.kind is each.VAR_KEYWORD for each in own.values())
