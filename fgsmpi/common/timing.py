"""Time a piece of work, for an estimate."""

import time
from collections.abc import Callable

_ENOUGH = 0.1
"""Seconds, past which more calls are not worth their time."""


def best_seconds(action: Callable[[], object]) -> float:
    """The best of a few calls, since the first may compile."""
    elapsed: list[float] = []
    while len(elapsed) < 2 or (len(elapsed) < 5 and sum(elapsed[1:]) < _ENOUGH):
        start = time.perf_counter()
        action()
        elapsed.append(time.perf_counter() - start)
    return min(elapsed)
