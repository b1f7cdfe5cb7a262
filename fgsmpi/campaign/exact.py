"""Solve a job with a reference solver, at the times that the method would observe."""

from fgsmpi.engine import memory
from fgsmpi.engine.plan import Choices, Plan
from fgsmpi.errors import JobError
from fgsmpi.job.definition import Job
from fgsmpi.methods import estimator_for
from fgsmpi.methods.levels.variational_levels import solve_levels
from fgsmpi.methods.levels.well import Well
from fgsmpi.parallel.team import Team
from fgsmpi.reference.solve import TOLERANCE, Reference
from fgsmpi.result import Result


def solve_exactly(job: Job, solver: str | None = None, tolerance: float | None = None) -> Result:
    """`job` has been through `prepare`."""
    if job.levels:
        if solver not in (None, "variational"):
            raise JobError(f"--solver {solver} follows a state in time. For [levels], leave it out.")
        return solve_levels(Well(job), tolerance)
    if solver == "variational":
        raise JobError("--solver variational is for a job with [levels].")
    estimator = estimator_for(job)
    follows_steps = any(times is None for times in estimator.observed_times)
    plan = Plan(estimator, Team(), None if follows_steps else Choices(job.time.stop or 1))
    every_step = plan.schedule.times(plan.schedule.steps_at(None)) if follows_steps else None
    memory.require(3 * sum(measurement.value_bytes() for measurement in plan.measurements))
    return Reference(plan.model, every_step, memory.node_memory()).solve(solver, tolerance or TOLERANCE)
