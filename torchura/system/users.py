"""What can be known of the users behind a codeword, apart from their channel."""

from typing import NamedTuple

from torch import Tensor


class Users(NamedTuple):
    """Who sent each codeword. Where users collide, the delay and the position are those of the strongest.

    Attributes:
        delay: [..., N], the timing offset in samples, without the delays of the paths and of propagation.
        count: [..., N], the number of users.
        position: [..., N, 2 or 3], or None if the scenario has no positions.
    """

    delay: Tensor | None = None
    count: Tensor | None = None  # type: ignore[assignment]
    position: Tensor | None = None
