"""Quieting another library's loggers for a while."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


@contextmanager
def at_log_level(names: Iterable[str], level: int) -> Iterator[None]:
    """Within the block, the loggers with these `names` have this level. Each gets its own back afterwards."""
    before = {logger: logger.level for logger in map(logging.getLogger, names)}
    try:
        for logger in before:
            logger.setLevel(level)
        yield
    finally:
        for logger, own in before.items():
            logger.setLevel(own)
