"""Whether a grid holds and resolves the state, judged by where the trajectories carry the probability."""

import math

import numpy as np

from fgsmpi import Grid, Packets, Setup
from fgsmpi.common.arrays import Floats
from fgsmpi.engine import Findings
from fgsmpi.model.checked_observable import CheckedObservable

_MISSED_LIMIT = 0.01


class Coverage:
    SUMS = 4
    """Of the probability: in all, outside the grid, off its slice, and with too short a wavelength."""

    def __init__(self, grid: Grid, setup: Setup) -> None:
        low, high, points = (np.array(column) for column in zip(*grid.spans, strict=True))
        self._spacing, self._sliced = (high - low) / np.maximum(points - 1, 1), points == 1
        margin = np.where(self._sliced, 3 * setup.width, 0)
        self._low, self._high, self._epsilon = low - margin, high + margin, setup.epsilon
        self._resolves_packets = not (self._spacing > 1.5 * setup.width).any()
        self.cell = float(np.prod(self._spacing[~self._sliced]))

    def sums(self, packets: Packets, probability: Floats) -> Floats:
        outside = (packets.position < self._low) | (packets.position > self._high)
        aliased = (np.abs(packets.momentum) * self._spacing > math.pi * self._epsilon).any(axis=1)
        marks = [
            np.ones(len(packets)),
            outside[:, ~self._sliced].any(1),
            outside[:, self._sliced].any(1),
            aliased,
        ]
        return np.array(marks) @ probability

    def shows_norm(self, sums: Floats, too_large: bool) -> bool:
        """Whether a sum of |ψ|² over the grid that is too large, or too small, can be blamed on ψ."""
        total, missed = sums[:2]
        whole = total > 0 and self._resolves_packets and not self._sliced.any()
        return whole and (too_large or missed <= _MISSED_LIMIT * total)

    def check(self, observable: CheckedObservable, times: Floats, sums: Floats, findings: Findings) -> None:
        where = f"the grid of '{observable.name}'"
        for time, (total, *parts) in zip(times, sums, strict=False):
            missed, off_slice, aliased = np.array(parts) / (total or 1)
            if missed > _MISSED_LIMIT:
                findings.warn(
                    f"missed {observable.name}",
                    "{where} misses about {missed:.0%} of the packet at t = {time:.4g time}. Widen or move "
                    "it.",
                    where=where,
                    missed=missed,
                    time=time,
                )
            elif off_slice > 1 - 1e-3:
                findings.warn(
                    f"missed {observable.name}",
                    "{where} is a slice that misses the packet at t = {time:.4g time}. Move it.",
                    where=where,
                    time=time,
                )
            if not self._resolves_packets or (aliased > _MISSED_LIMIT and not observable.is_quadratic):
                findings.warn(
                    f"coarse {observable.name}",
                    "{where} is too coarse at t = {time:.4g time}: its values are right, but it does not "
                    "resolve ψ between them. Use more points, or a narrower range.",
                    where=where,
                    time=time,
                )
