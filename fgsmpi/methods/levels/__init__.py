"""Vibrational levels, by time averaging (Kaledin and Miller, 2003) on a torus for each state.

Points lie on the harmonic torus of their state, with uniform angles, and have no weights. All states use
the same angles, so that much of the noise cancels from their differences. Each trajectory carries A and B,
for the phase of R alone. `tori.py` has the signal f(t), and `time_averages.py` its spectrum.
"""

import math
from collections.abc import Mapping

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.engine.ensemble import Ensemble
from fgsmpi.engine.measurement import Measurement
from fgsmpi.engine.method import Estimator
from fgsmpi.job.definition import Job
from fgsmpi.motion.integrators import INTEGRATORS
from fgsmpi.motion.schedule import Schedule
from fgsmpi.motion.stepper import Stepper
from fgsmpi.result import Observation

from .level_list import NAME
from .time_averages import TimeAverages
from .well import Well, sampling_interval

_COSTLY_TANGENT = 24
"""From this many coupled modes, a classical trajectory costs next to nothing beside A and B."""
_SCOUTED_AT_ONCE, _SCOUTED_STEPS = 64, 32


class _StepperOfSurvivors(Stepper):
    """It spends no time on trajectories that are lost already."""

    def advance(
        self, state: Floats, times: Floats, recorded: Floats | None = None, allow_nan: bool = False
    ) -> Floats:
        live = np.isfinite(self.position(state)).all(axis=1)
        if live.all():
            return super().advance(state, times, recorded, allow_nan)
        records = 0 if recorded is None else np.count_nonzero(recorded)
        record = np.full((records, 2 * self.setup.dimension + 2, len(state)), np.nan)
        if live.any():
            survivors = state[live]
            record[:, :, live] = super().advance(survivors, times, recorded, allow_nan)
            state[live] = survivors
        return record


class Levels(Estimator):
    first_check = 32
    judges_step_by_halving = False
    model: Well

    def __init__(self, job: Job) -> None:
        self.model = well = Well(job)
        setup, probe, integrator = well.setup, well.probe.position, INTEGRATORS[job.time.integrator]
        limit = job.sampling.max_prefactor or math.inf
        stepper = _StepperOfSurvivors(setup, integrator, limit, probe, spare_hessians=True)
        states = len(well.tori.quanta)
        self.ensemble = Ensemble(job.sampling, stepper, well.probe, self._draw, setup.dimension, states)
        self._scout = None
        if self.ensemble.compiled and max(map(len, stepper.layout.coupled), default=0) >= _COSTLY_TANGENT:
            self._scout = _StepperOfSurvivors(setup, integrator, limit, probe, tangent=False)
            self.ensemble.chunk_length = min(self.ensemble.chunk_length, _SCOUTED_AT_ONCE)

    def _draw(self, uniforms: Floats, replicas: Indices) -> tuple[Floats, Floats, Complexes, Floats]:
        q, p = self.model.tori.points(replicas % self.ensemble.states, uniforms)
        if self._scout:
            q[self._will_escape(self._scout, q, p)] = np.nan
        return q, p, np.ones(len(q), dtype=complex), np.ones(len(q))

    def _will_escape(self, scout: Stepper, q: Floats, p: Floats) -> np.ndarray:
        """By a classical run ahead. A large field full of holes then ends in seconds."""
        time = self.model.job.time
        assert time.step
        state, schedule = scout.start(q, p), Schedule(time.stop, time.step, [])
        for step in range(0, schedule.steps, _SCOUTED_STEPS):
            scout.advance(state, schedule.span(step, min(step + _SCOUTED_STEPS, schedule.steps)))
        return ~np.isfinite(scout.energy(state))

    @property
    def tolerances(self) -> Mapping[str, float]:
        levels = self.model.job.levels
        return {NAME: float(levels.tolerance)} if levels and levels.tolerance else {}

    def error(self, observation: Observation) -> float:
        """Of the levels that have a value: more trajectories would not keep the others' from escaping."""
        return float(np.fmax.reduce(observation.stderr, initial=0))

    def measurements(self, schedule: Schedule) -> list[Measurement]:
        tori = self.model.tori
        interval = sampling_interval(tori.frequencies)
        return [TimeAverages(tori, self.model.wanted, self.ensemble, schedule, interval)]
