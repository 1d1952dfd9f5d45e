"""What a subclass may inherit of its parent's promises."""

from collections.abc import Collection


def outdates(cls: type, behaviour: Collection[str], promise: str) -> bool:
    """Whether `cls` redefines a method in `behaviour` below the class that made the `promise` about it."""
    for ancestor in cls.__mro__:
        if promise in vars(ancestor):
            return False
        if any(name in vars(ancestor) for name in behaviour):
            return True
    return False
