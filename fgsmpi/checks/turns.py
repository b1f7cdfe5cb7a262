"""Watch for a packet that goes round an angle."""

import contextlib
import math

import numpy as np

from fgsmpi.common.arrays import Indices
from fgsmpi.engine.ensemble import Ensemble
from fgsmpi.engine.measurement import Findings, Measurement, Sums, count_through
from fgsmpi.engine.shard import Chunk
from fgsmpi.errors import RunError
from fgsmpi.motion.schedule import Schedule

from .crossings import SHARE_LIMIT, watched
from .noise import first_time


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
        if not (rows := watched(chunk)).stop:
            return
        if chunk.step == 0:
            self.sums["watched"] += chunk.probability[rows].sum()
        record = chunk.record.of(rows).at(self.recorded)
        indices = np.searchsorted(self.recorded, record.steps)
        offsets = record["position"] - self._centre[:, None]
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
        away = sums["away"][: count_through(self.recorded, findings.step)] > SHARE_LIMIT * sums["watched"]
        for axis in filter(self._is_angle, np.flatnonzero(away.any(axis=0))[:3]):
            time = first_time(self.schedule.times(self.recorded), away[:, axis])
            findings.warn(
                "turn",
                f"the packet has gone round x{axis + 1} by t = {time:.4g}, and V has the period 2π there. "
                "Every axis is a line and not a ring, so overlaps with ψ₀ and spectra miss what returns "
                "after a full turn. For a ring, stop before that, or observe ψ on a grid over several turns "
                "and add those up.",
            )
