"""The mean populations, and the counts of hops."""

from typing import Any

import numpy as np

from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.engine import Chunk, Ensemble, Findings, Measurement, Schedule, Sums
from fgsmpi.engine.measurement import count_through, position_in
from fgsmpi.methods.classical.averages import Averages

from .coupled_ensemble import CoupledEnsemble

_DRIFT_LIMIT = 0.1
"""Of the mean kinetic energy."""


class Populations(Averages):
    ensemble: CoupledEnsemble

    @property
    def columns(self) -> int:  # type: ignore[override]
        return self.ensemble.stepper.size

    def _weighted_sums(self, record: Floats, weight: Any, first: int, times: slice) -> Any:
        source, at = self.observable.source, self.schedule.times(self.steps_of_leg[times])
        values = source.members @ self.ensemble.stepper.populations(record, at, source.basis)
        self._note_extremes(values, first, times)
        return self._by_replica(values, weight, first)


class Hops(Measurement):
    """At each pause: the hops so far, the frustrated ones and the kinetic energy, by probability."""

    def __init__(self, pauses: Indices, ensemble: Ensemble, schedule: Schedule) -> None:
        super().__init__("hops", ensemble, schedule)
        self.pauses = pauses

    def zeros(self) -> Sums:
        return {"sums": np.zeros((len(self.pauses), 4))}

    def add(self, chunk: Chunk) -> None:
        if (index := position_in(self.pauses, chunk.step)) is not None:
            stepper = self.ensemble.stepper
            live = np.isfinite(stepper.factor(chunk.state))
            hops, frustrated, potential = (
                stepper.column(chunk.state, k)[live] for k in ("hops", "frustrated", "potential")
            )
            kinetic = stepper.energy(chunk.state)[live] - potential
            self.sums["sums"][index] += (
                np.array([hops, frustrated, kinetic, hops**0]) @ chunk.probability[live]
            )

    def finish(self, sums: Sums, findings: Findings) -> None:
        *totals, count = sums["sums"][: count_through(self.pauses, findings.step)].T
        with np.errstate(all="ignore"):
            hops, frustrated, kinetic = totals / count
        findings.diagnostics |= {"hops": hops, "frustrated_hops": frustrated}
        drift = np.fmax.reduce(findings.diagnostics["energy_drift"], initial=0)
        if drift > _DRIFT_LIMIT * np.fmax.reduce(kinetic, initial=0):
            findings.warn(
                "step",
                "the energy drifts by {drift:.2g energy}, which is over a tenth of the kinetic energy. Try "
                "time.step = {shorter:.1g time!}.",
                drift=drift,
                shorter=self.schedule.longest_step / 3,
            )
