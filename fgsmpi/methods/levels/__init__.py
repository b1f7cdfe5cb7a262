"""Vibrational levels, by time averaging (Kaledin and Miller, 2003) on a torus for each state.

Points lie on the harmonic torus of their state, with uniform angles, and have no weights. All states use
the same angles, so that much of the noise cancels from their differences. Each trajectory carries A and B,
for the phase of R alone. `tori.py` has the signal f(t), and `time_averages.py` its spectrum.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fgsmpi import Observation, Result
from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.diagnostics.crossings import kink_checks
from fgsmpi.diagnostics.fine_structure import FineStructure
from fgsmpi.engine import Findings
from fgsmpi.engine.ensemble import Ensemble
from fgsmpi.engine.measurement import Measurement
from fgsmpi.engine.method import Method
from fgsmpi.job.definition import Job
from fgsmpi.parallel.team import Team
from fgsmpi.propagation.compiled_stepper import CompiledStepper
from fgsmpi.propagation.integrators import INTEGRATORS
from fgsmpi.propagation.schedule import Schedule
from fgsmpi.propagation.stepper import Stepper

from .level_list import NAME
from .level_tables import Levels, LevelsSampling, LevelsTime
from .time_averages import TimeAverages
from .view import LevelsView
from .well import Well, settle_levels

_COSTLY_MONODROMY = 24
"""From this many coupled modes, a classical trajectory costs next to nothing beside A and B."""
_SCOUTED_AT_ONCE, _SCOUTED_STEPS = 64, 32


class _StepperOfSurvivors(CompiledStepper):
    """It spends no time on trajectories that are lost already."""

    def advance(self, state: Floats, times: Floats, recorded: Any = None, *more: Any, **named: Any) -> Floats:
        live = np.isfinite(self.position(state)).all(axis=1)
        if live.all():
            return super().advance(state, times, recorded, *more, **named)
        records = 0 if recorded is None else np.count_nonzero(recorded)
        record = np.full((records, self.columns.recorded, len(state)), np.nan)
        if live.any():
            survivors = state[live]
            record[:, :, live] = super().advance(survivors, times, recorded, *more, **named)
            state[live] = survivors
        return record


class VibrationalLevels(Method):
    tables = {"sampling": LevelsSampling, "time": LevelsTime, NAME: Levels}
    evolves_a_state = False
    solvers = "variational", "perturbative"
    first_check = 32
    judges_step_by_halving = False
    memory_remedy = NAME, "Use fewer states or replicas, or a shorter time.stop"
    model: Well

    @classmethod
    def problems(cls, document: Mapping[str, Any], tables: Mapping[str, Any]) -> list[str]:
        unused = [key for key in ("initial", "observe") if key in document]
        if sampling := tables["sampling"]:
            unused += [f"sampling.{key}" for key in ("frozen_exponent", "power") if getattr(sampling, key)]
        return [f"{key} has no meaning beside [levels]. Leave one of them out." for key in unused]

    @classmethod
    def settled(cls, job: Job, team: Team) -> tuple[Job, Job]:
        found = settle_levels(job)  # on every rank, since each needs the derivatives that this forms
        levels, time = team.from_leader(lambda: found)
        keys = levels.model_copy(update={"position": job.own_tables[NAME].position})
        return replace(job, own_tables={NAME: levels}, time=time), replace(job, own_tables={NAME: keys})

    @classmethod
    def view(cls, observation: Observation) -> LevelsView | None:
        """A plugin's observable may have this kind's name too."""
        is_own = observation.kind == NAME and "quanta" in observation.details
        return LevelsView(observation) if is_own else None

    def __init__(self, job: Job) -> None:
        self.model = well = Well(job)
        setup, probe, integrator = well.setup, well.probe.position, INTEGRATORS[job.time.integrator]
        limit = job.sampling.max_prefactor or math.inf
        stepper = _StepperOfSurvivors(setup, integrator, limit, probe, spare_hessians=True)
        states = len(well.tori.quanta)
        self.ensemble = Ensemble(job.sampling, stepper, well.probe, self._draw, setup.dimension, states)
        self._scout = None
        if self.ensemble.compiled and max(map(len, stepper.layout.coupled), default=0) >= _COSTLY_MONODROMY:
            self._scout = _StepperOfSurvivors(setup, integrator, limit, probe, tangent=False)
            self.ensemble.chunk_length = min(self.ensemble.chunk_length, _SCOUTED_AT_ONCE)

    def _draw(self, uniforms: Floats, replicas: Indices) -> tuple[Floats, Floats, Complexes, Floats]:
        q, p = self.model.tori.points(replicas % self.ensemble.states, uniforms)
        if self._scout:
            q[self._will_escape(self._scout, q, p)] = np.nan
        return q, p, np.ones(len(q), dtype=complex), np.ones(len(q))

    def _will_escape(self, scout: Stepper, q: Floats, p: Floats) -> np.ndarray:
        """Find escapes by a classical run ahead, so that a large force field full of holes ends quickly."""
        time = self.model.job.time
        assert time.step
        state, schedule = scout.start(q, p), Schedule(time.stop, time.step, [])
        for step in range(0, schedule.steps, _SCOUTED_STEPS):
            scout.advance(state, schedule.span(step, min(step + _SCOUTED_STEPS, schedule.steps)))
        return ~np.isfinite(scout.energy(state))

    def error(self, observation: Observation) -> float:
        """The largest error of the levels that have a value. More trajectories would not save the others."""
        return float(np.fmax.reduce(observation.stderr, initial=0))

    def measurements(self, schedule: Schedule) -> list[Measurement]:
        ensemble = self.ensemble
        # A calculator's forces are too expensive to spend on this check.
        fine = [FineStructure(ensemble, schedule)] if ensemble.compiled else []
        return [*kink_checks(ensemble, schedule), *fine, TimeAverages(self.model, ensemble, schedule)]

    def conclude(self, findings: Findings) -> None:
        """The method's error of a level is its gap from the VPT2 level."""
        levels = findings.observations[NAME]
        if "perturbative" not in levels.details:
            findings.observations[NAME] = replace(
                levels, why_unknown="there are no VPT2 levels to compare with"
            )
            return
        of_ground = (), np.abs(levels.zero_point - getattr(levels, "zero_point_perturbative", np.nan))
        findings.observations[NAME] = replace(
            levels,
            method_error=np.abs(levels.value - levels.perturbative),
            details={**levels.details, "zero_point_method_error": of_ground},
        )

    def solve_exactly(self, solver: str | None, tolerance: float | None) -> Result:
        from .level_references import solve_perturbatively, solve_variationally

        if solver == "perturbative":
            return solve_perturbatively(self.model)
        return solve_variationally(self.model, tolerance)
