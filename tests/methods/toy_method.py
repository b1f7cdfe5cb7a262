"""A whole method in one file: how far a classical trajectory travels. Run as a script, it is the command."""

import sys

import numpy as np

from fgsmpi.cli import main
from fgsmpi.common.statistics import mean_and_error, sum_by_replica
from fgsmpi.diagnostics.crossings import kink_checks
from fgsmpi.engine.ensemble import Ensemble
from fgsmpi.engine.measurement import Measurement
from fgsmpi.engine.method import Method
from fgsmpi.job.tables import MethodTable
from fgsmpi.methods import METHODS
from fgsmpi.model.model import Model, own_setup
from fgsmpi.plugin_api.protocols import Packets
from fgsmpi.propagation.integrators import INTEGRATORS
from fgsmpi.propagation.stepper import Stepper
from fgsmpi.result import Observation


class Distance(Measurement):
    """∫ |p|/μ dt by the trapezoidal rule, which each trajectory keeps in a column of its own."""

    kept_columns = 1

    def __init__(self, ensemble, schedule):
        super().__init__("distance", ensemble, schedule)
        self.recorded = np.arange(schedule.steps + 1)

    def zeros(self):
        return {"replicas": np.zeros(self.ensemble.replicas)}

    def add(self, chunk):
        last, speed = self.schedule.steps, np.abs(chunk.record["momentum"][:, 0]) / self.ensemble.setup.mass
        chunk.kept[:, 0] += np.where(chunk.record.steps % last, 1, 0.5) @ speed * self.schedule.longest_step
        if chunk.step == last:
            self.sums["replicas"] += sum_by_replica(
                chunk.kept[:, 0], chunk.numbers[0], self.ensemble.replicas
            )

    def finish(self, sums, findings):
        value, error = mean_and_error(sums["replicas"][:, None] * self.ensemble.replicas / findings.count)
        time = np.array([self.ensemble.setup.stop])
        findings.observations["travel"] = Observation("travel", "travel", value, error, {"time": time}, time)


class TravelTable(MethodTable):
    reach: float


class Travel(Method):
    """Trajectories start at rest, anywhere from 0 to `travel.reach`."""

    tables = {"travel": TravelTable}

    def __init__(self, job):
        self.model, self._reach = Model(job, own_setup(job)), job.own_tables["travel"].reach
        self.model.probe = probe = Packets(np.full((2, 1), self._reach), np.zeros((2, 1)))
        stepper = Stepper(self.model.setup, INTEGRATORS[job.time.integrator], None, probe.position, False)
        self.ensemble = Ensemble(job.sampling, stepper, probe, self._draw, uniforms=1)

    def _draw(self, uniforms, replicas):
        return self._reach * uniforms, 0 * uniforms, np.ones(len(uniforms), complex), np.ones(len(uniforms))

    def measurements(self, schedule):
        return [*kink_checks(self.ensemble, schedule), Distance(self.ensemble, schedule)]

    def solve_exactly(self, solver, tolerance):
        raise NotImplementedError


if __name__ == "__main__":
    METHODS["travel"] = Travel
    sys.exit(main())
