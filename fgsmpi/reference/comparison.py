"""The differences between two results, where both have values."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fgsmpi import JobError, Observation
from fgsmpi.result import at_first_axis, cell


@dataclass(frozen=True)
class Difference:
    """As L² norms on a grid or over energies, and Euclidean ones otherwise."""

    time: float | None
    size: float
    difference: float
    error: float
    """Both error bars, added in quadrature."""
    method_error: float
    """Likewise."""


def _same(first: Any, second: Any) -> bool:
    if first.shape != second.shape or first.dtype.kind == "U":
        return bool(np.array_equal(first, second))
    return bool(np.allclose(first, second, rtol=0, atol=1e-9 * np.abs(first).max(initial=0)))


def _at_energies_of(other: Observation, own: Observation) -> Observation:
    """Two bands choose their own ranges, and may share only the points in the middle."""
    if not list(own.axes) == list(other.axes) == ["energy"]:
        return own
    energy, (low, high) = own.axes["energy"], other.axes["energy"][[0, -1]]
    inside = np.abs(energy - (low + high) / 2) < (high - low + energy[1] - energy[0]) / 2
    if inside.mean() < 0.5:
        return own
    return replace(own, **at_first_axis(own, inside), axes={"energy": energy[inside]})


def differences(first: Observation, second: Observation) -> Iterator[Difference]:
    """At each shared time. Raises JobError, with the reason, if there is nothing to compare."""
    if first.kind != second.kind:
        raise JobError(f"one is of the kind {first.kind}, the other {second.kind}")
    if first.lists_packets:
        raise JobError("it lists trajectories, and estimates nothing")
    first, second = _at_energies_of(second, first), _at_energies_of(first, second)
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
        errors = (
            np.hypot(first.stderr[i], second.stderr[j]),
            np.hypot(first.method_error[i], second.method_error[j]),
        )
        parts = second.value[j], first.value[i] - second.value[j], *errors
        yield Difference(time, *(float(np.linalg.norm(part)) * scale for part in parts))
