"""Watch for motion that the method does not describe: across a kink, or round a ring."""

import contextlib
import math

import numpy as np

from fgsmpi.common.arrays import Indices
from fgsmpi.engine.ensemble import Ensemble
from fgsmpi.engine.measurement import Findings, Measurement, Sums, count_through
from fgsmpi.engine.shard import Chunk
from fgsmpi.errors import RunError
from fgsmpi.formula.graph import Program
from fgsmpi.motion.schedule import Schedule

from .noise import first_time

_SHARE_LIMIT = 0.01
"""Of the probability."""
_WATCHED = 1024
"""The first trajectories, which stand for all."""


def _watched(chunk: Chunk) -> slice:
    return slice(0, max(_WATCHED - chunk.numbers.start, 0))


class KinkCrossings(Measurement):
    """At a kink ∇²V is a spike that no step sees, so R misses a jump and ψ is wrong at any step and ε.

    `switching` gives functions that change sign at the kinks. The sums are the probability that has been
    watched, and that which has left its side by each step. A trajectory keeps its first signs as a number.
    """

    kept_columns = 1
    warns_early = True

    def __init__(self, switching: Program, ensemble: Ensemble, schedule: Schedule) -> None:
        super().__init__("kinks", ensemble, schedule)
        self._switching = switching
        self.recorded = np.unique(np.linspace(0, schedule.steps, min(schedule.steps + 1, 4096)).astype(int))

    def zeros(self) -> Sums:
        return {"watched": np.zeros(1), "crossing": np.zeros(len(self.recorded))}

    def add(self, chunk: Chunk) -> None:
        rows, mine = _watched(chunk), np.isin(chunk.recorded, self.recorded)
        if not rows.stop or not mine.any():
            return
        steps, probability, first_side = chunk.recorded[mine], chunk.probability[rows], chunk.kept[rows, 0]
        x = chunk.record[mine, : self.ensemble.setup.dimension, rows].swapaxes(1, 2)
        values = self._switching(x, self.schedule.times(steps)[:, None])
        # A sum of distinct irrational numbers names the region between the kinks.
        sides = 1 + np.sum((values > 0) * np.log(2.0 + np.arange(values.shape[-1])) ** 0.5, axis=-1)
        if chunk.step == 0:
            first_side[:] = sides[0]
            self.sums["watched"] += probability.sum()
        left = (np.abs(sides - first_side) > 1e-9) & (first_side > 0) & np.isfinite(values).all(axis=-1)
        crossed = left.any(axis=0)
        indices = np.searchsorted(self.recorded, steps[np.argmax(left, axis=0)])
        np.add.at(self.sums["crossing"], indices[crossed], probability[crossed])
        first_side[crossed] = 0

    def finish(self, sums: Sums, findings: Findings) -> None:
        done = count_through(self.recorded, findings.step)
        shares = np.cumsum(sums["crossing"][:done]) / (sums["watched"][0] or 1)
        if (time := first_time(self.schedule.times(self.recorded[:done]), shares > _SHARE_LIMIT)) is not None:
            findings.warn(
                "kink",
                f"trajectories cross a kink or a jump of the potential from t = {time:.4g}, and in the end "
                f"{shares[-1]:.0%} of the probability has. The method needs a smooth V, and no error bar "
                "includes this error. Round the kink off over several packet widths, as sqrt(x^2 + 0.01) "
                "does for abs(x).",
            )


class FullTurns(Measurement):
    """Every axis is a line. A packet that has gone round an angle lies 2π from ψ₀, and overlaps it no more.

    The sums are the probability that has been watched, and that a turn away, by step and axis.
    """

    def __init__(self, steps: Indices, ensemble: Ensemble, schedule: Schedule) -> None:
        """`steps` are some of those at which an overlap with ψ₀ is observed."""
        super().__init__("turns", ensemble, schedule)
        self.recorded, setup = steps, ensemble.setup
        self._centre = np.median(ensemble.probe.position, axis=0)
        # No swing is longer than 2π, and the packet meets the start's next copy a little before that.
        self._turn = np.maximum(2 * math.pi - 2 * setup.width, 1.5 * math.pi)

    def zeros(self) -> Sums:
        return {"watched": np.zeros(1), "away": np.zeros((len(self.recorded), self.ensemble.setup.dimension))}

    def add(self, chunk: Chunk) -> None:
        if not (rows := _watched(chunk)).stop:
            return
        if chunk.step == 0:
            self.sums["watched"] += chunk.probability[rows].sum()
        _, places, indices = np.intersect1d(chunk.recorded, self.recorded, True, return_indices=True)
        offsets = chunk.record[places, : len(self._centre), rows] - self._centre[:, None]
        self.sums["away"][indices] += (np.abs(offsets) > self._turn[:, None]) @ chunk.probability[rows]

    def _is_angle(self, axis: int) -> bool:
        """Whether V varies along this axis, with the period 2π."""
        setup, x = self.ensemble.setup, self.ensemble.probe.position[:2]
        along = np.eye(setup.dimension)[axis]
        with contextlib.suppress(RunError, ArithmeticError):
            here, turned, aside = (setup.potential.value(x + shift * along) for shift in (0, 2 * math.pi, 1))
            return bool(np.abs(turned - here).max() < 1e-6 * np.abs(aside - here).max())
        return False

    def finish(self, sums: Sums, findings: Findings) -> None:
        away = sums["away"][: count_through(self.recorded, findings.step)] > _SHARE_LIMIT * sums["watched"]
        for axis in filter(self._is_angle, np.flatnonzero(away.any(axis=0))[:3]):
            time = first_time(self.schedule.times(self.recorded), away[:, axis])
            findings.warn(
                "turn",
                f"the packet has gone round x{axis + 1} by t = {time:.4g}, and V has the period 2π there. "
                "Every axis is a line and not a ring, so overlaps with ψ₀ and spectra miss what returns "
                "after a full turn. For a ring, stop before that, or observe ψ on a grid over several turns "
                "and add those up.",
            )
