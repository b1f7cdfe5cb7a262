"""Watch for trajectories that cross a kink of the potential."""

import numpy as np

from fgsmpi import Formula
from fgsmpi.engine import Chunk, Ensemble, Findings, Measurement, Schedule, Sums
from fgsmpi.engine.measurement import count_through
from fgsmpi.formula.graph import Program
from fgsmpi.formula.kinks import switching_program

from .noise import first_time

SHARE_LIMIT = 0.01
"""Of the probability."""
_WATCHED = 1024
"""The first trajectories, which stand for all."""


def watched(chunk: Chunk) -> slice:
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
        if not (rows := watched(chunk)).stop or not len(
            (record := chunk.record.of(rows).at(self.recorded)).steps
        ):
            return
        steps, probability, first_side = record.steps, chunk.probability[rows], chunk.kept[rows, 0]
        x = record["position"].swapaxes(1, 2)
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
        if (time := first_time(self.schedule.times(self.recorded[:done]), shares > SHARE_LIMIT)) is not None:
            findings.warn(
                "kink",
                "trajectories cross a kink or a jump of the potential from t = {time:.4g time}, and in the "
                "end {shares:.0%} of the probability has. The method needs a smooth V, and no error bar "
                "includes this error. Round the kink off over several packet widths, as sqrt(x^2 + 0.01) "
                "does for abs(x).",
                time=time,
                shares=shares[-1],
            )


def kink_checks(ensemble: Ensemble, schedule: Schedule) -> list[Measurement]:
    """One if the potential is a formula with kinks; else none."""
    source, points = ensemble.setup.potential.source, ensemble.probe.position
    switching = isinstance(source, Formula) and switching_program(source, points, ensemble.setup.stop)
    return [KinkCrossings(switching, ensemble, schedule)] if switching else []
