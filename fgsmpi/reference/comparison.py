"""The differences between two results, where both have values."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fgsmpi.errors import JobError
from fgsmpi.result import Observation, cell


@dataclass(frozen=True)
class Difference:
    """As L² norms on a grid or over energies, and Euclidean ones otherwise."""

    time: float | None
    size: float
    difference: float
    error: float
    """Both error bars, added in quadrature."""


def _same(first: Any, second: Any) -> bool:
    if first.shape != second.shape or first.dtype.kind == "U":
        return bool(np.array_equal(first, second))
    return bool(np.allclose(first, second, rtol=0, atol=1e-9 * np.abs(first).max(initial=0)))


def differences(first: Observation, second: Observation) -> Iterator[Difference]:
    """At each shared time. Raises JobError, with the reason, if there is nothing to compare."""
    if first.kind != second.kind:
        raise JobError(f"one is of the kind {first.kind}, the other {second.kind}")
    if first.lists_packets:
        raise JobError("it lists trajectories, and estimates nothing")
    others = [name for name in {**first.axes, **second.axes} if name != "time"]
    if (
        list(first.axes) != list(second.axes)
        or first.slices != second.slices
        or not all(_same(first.axes[name], second.axes[name]) for name in others)
    ):
        raise JobError("their grids differ")
    places: list[tuple[Any, Any, Any]] = [(None, ..., ...)]
    if "time" in first.axes:
        slack = 1e-9 * first.time.max(initial=0)
        nearest = np.searchsorted(second.time, first.time - slack)
        places = [
            (first.time[i], i, j)
            for i, j in enumerate(nearest)
            if j < len(second.time) and second.time[j] <= first.time[i] + slack
        ]
    if not places:
        raise JobError("they share no time")
    scale = math.sqrt(cell(first) or 1)
    for time, i, j in places:
        parts = second.value[j], first.value[i] - second.value[j], np.hypot(first.stderr[i], second.stderr[j])
        yield Difference(time, *(float(np.linalg.norm(part)) * scale for part in parts))
