"""Watch for a packet that goes round an angle, or any other ring."""

import contextlib
import math
from typing import Any

import numpy as np

from fgsmpi import Message
from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.engine import Chunk, Ensemble, Findings, Measurement, Schedule, Sums
from fgsmpi.engine.measurement import count_through

from .crossings import SHARE_LIMIT, watched
from .noise import first_time

_BINS_A_DOUBLING, _BINS = 16, 256
_MOST_PERIODS_TRIED = 8
_MOST_OF_A_TURN = 0.75


class FullTurns(Measurement):
    """Every axis is a line. A packet that has gone round lies a period from ψ₀, and overlaps it no more.

    The sums are the probability that has been watched, and its histogram over the distance from the start,
    by step and axis. So a period is sought only as far as the packet has been.
    """

    def __init__(self, steps: Indices, ensemble: Ensemble, schedule: Schedule) -> None:
        """`steps` are some of those at which an overlap with ψ₀ is observed."""
        super().__init__("turns", ensemble, schedule)
        self.recorded, self._width = steps, ensemble.setup.width
        self._centre = np.median(ensemble.probe.position, axis=0)
        self._distances = np.outer(self._width, 2 ** (np.arange(_BINS) / _BINS_A_DOUBLING))
        """Where each bin starts, (axis, bin)."""

    def zeros(self) -> Sums:
        return {"watched": np.zeros(1), "distances": np.zeros((len(self.recorded), *self._distances.shape))}

    def add(self, chunk: Chunk) -> None:
        if not (rows := watched(chunk)).stop:
            return
        if chunk.step == 0:
            self.sums["watched"] += chunk.probability[rows].sum()
        record = chunk.record.of(rows).at(self.recorded)
        widths = np.fmax(np.abs(record["position"] - self._centre[:, None]) / self._width[:, None], 1)
        bins = np.minimum(_BINS_A_DOUBLING * np.log2(widths), _BINS - 1).astype(int)
        indices, axes = np.searchsorted(self.recorded, record.steps), np.arange(len(self._width))
        np.add.at(
            self.sums["distances"],
            (indices[:, None, None], axes[:, None], bins),
            np.broadcast_to(chunk.probability[rows], bins.shape),
        )

    def _period(self, axis: int, longest: float) -> float | None:
        """Of V along this axis. It is 2π if that fits, since a rotor may have several wells in one turn."""
        setup, x = self.ensemble.setup, self.ensemble.probe.position
        shortest = max(4 * self._width[axis], 2 * np.ptp(x[:, axis]))
        if longest < min(shortest, 2 * math.pi):
            return None

        def values(shifts: Floats, start: int = 0) -> Floats:
            return setup.potential.value(x[start] + np.outer(shifts, np.eye(setup.dimension)[axis]))

        outward = np.geomspace(shortest / 32, longest, max(int(20 * math.log(32 * longest / shortest)), 8))
        shifts = np.concatenate([-outward[::-1], outward])
        scan = values(shifts)
        # V rises through this level once or more in each period, but just once in a single well.
        level = (scan.max() + scan.min()) / 2
        rises = np.flatnonzero((scan[:-1] < level) & (scan[1:] >= level))
        if len(rises) < 2:
            return None
        rises = rises[np.argsort(np.abs(shifts[rises]))][:_MOST_PERIODS_TRIED]
        low, high = shifts[rises], shifts[rises + 1]
        for _ in range(30):
            middle = (low + high) / 2
            low, high = np.where(values(middle) < level, (middle, high), (low, middle))
        for period in (2 * math.pi, *np.sort(np.abs(low[1:] - low[0]))):
            places = period * np.array([-0.83, -0.61, -0.3, 0])
            if np.abs(values(places + period, 1) - values(places, 1)).max() < 1e-6 * np.ptp(scan):
                return period if period >= min(shortest, 2 * math.pi) else None
        return None

    def finish(self, sums: Sums, findings: Findings) -> None:
        done, limit = count_through(self.recorded, findings.step), SHARE_LIMIT * sums["watched"]
        histogram = sums["distances"][:done]
        beyond = np.cumsum(histogram[..., ::-1], axis=-1)[..., ::-1] > limit
        reach = np.max(self._distances * beyond, axis=-1)
        for axis in range(len(self._width) if done else 0):
            period: Any = None
            # V need not be defined this far out, and no check may cost the run its result.
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                period = self._period(axis, reach[:, axis].max() / _MOST_OF_A_TURN)
            if period is None:
                continue
            # No swing is longer than a period, and the packet meets the start's next copy a little earlier.
            turn = max(period - 2 * self._width[axis], _MOST_OF_A_TURN * period)
            if (time := first_time(self.schedule.times(self.recorded), reach[:, axis] > turn)) is not None:
                period = "2π" if period == 2 * math.pi else Message("", "{length:.4g length}", length=period)
                findings.warn(
                    "turn",
                    "the packet has gone round x{axis} by t = {time:.4g time}, and V has the period "
                    "{period} there. Every axis is a line and "
                    "not a ring, so overlaps with ψ₀ and spectra miss what returns after a full turn. For a "
                    "ring, stop before that, or observe ψ on a grid over several turns and add those up.",
                    axis=axis + 1,
                    time=time,
                    period=period,
                )
