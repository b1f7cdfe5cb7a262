"""How much of the quantum axes' area in phase space is still their own."""

import numpy as np

from fgsmpi.checks.noise import first_time
from fgsmpi.common.arrays import Indices
from fgsmpi.engine.measurement import Findings, Measurement, Sums, count_through, position_in
from fgsmpi.engine.shard import Chunk
from fgsmpi.motion.schedule import Schedule

from .groups import Groups

_LEAST_AREA = 0.5
CLASSICAL_ADVICE = 'Classical transport, sampling.estimator = "classical", is then the better method.'


class KeptArea(Measurement):
    """The determinant of their block of the monodromy matrix. At each pause, `sums` has the probability and
    its product with that, clipped for chaotic trajectories. As it falls, variances come out too large."""

    ensemble: Groups
    warns_early = True

    def __init__(self, pauses: Indices, ensemble: Groups, schedule: Schedule) -> None:
        super().__init__("area", ensemble, schedule)
        self.pauses = pauses

    def zeros(self) -> Sums:
        return {"sums": np.zeros((len(self.pauses), 2))}

    def add(self, chunk: Chunk) -> None:
        if (index := position_in(self.pauses, chunk.step)) is None:
            return
        stepper, axes = self.ensemble.stepper, self.ensemble.quantum
        live, shape = np.isfinite(stepper.factor(chunk.state)), (len(chunk.state), 2 * len(axes), -1)
        block = np.dstack([chunk.state[:, stepper.columns[name]].reshape(shape)[..., axes] for name in "AB"])
        start = np.hstack(
            [stepper.columns.initial[stepper.columns[name]].reshape(shape[1:])[:, axes] for name in "AB"]
        )
        area, probability = np.linalg.det(block[live]) / np.linalg.det(start), chunk.probability[live]
        self.sums["sums"][index] += probability.sum(), probability @ area.clip(-1, 2)

    def finish(self, sums: Sums, findings: Findings) -> None:
        total, areas = sums["sums"][: count_through(self.pauses, findings.step)].T
        with np.errstate(invalid="ignore"):
            areas = findings.diagnostics["area_kept"] = areas / total
        if (time := first_time(self.schedule.times(self.pauses), areas < _LEAST_AREA)) is not None:
            findings.warn(
                "area",
                f'the coupling is too strong for estimator = "mixed" from t = {time:.4g}: the quantum axes '
                f"keep less than {_LEAST_AREA} of their area. Variances come out too large, and no error bar "
                f"includes that. {CLASSICAL_ADVICE}",
            )
