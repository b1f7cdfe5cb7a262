"""Solve a job with a reference solver, at the times that the method would observe."""

from fgsmpi.job.definition import Job
from fgsmpi.parallel.team import Team
from fgsmpi.problem.model import Model
from fgsmpi.reference.solve import TOLERANCE, Reference
from fgsmpi.result import Result
from fgsmpi.simulation.plan import Plan

from . import resources


def solve_exactly(job: Job, solver: str | None = None, tolerance: float | None = None) -> Result:
    """`job` has been through `prepare`."""
    model = Model(job)
    follows_steps = any(track.times is None for track in model.tracks)
    plan = Plan(model, Team(), step=None if follows_steps else job.time.stop or 1)
    every_step = plan.schedule.span(0, plan.schedule.steps) if follows_steps else None
    resources.require_memory(0, 3 * resources.stored_bytes(plan), 1)
    return Reference(model, every_step, resources.node_memory()).solve(solver, tolerance or TOLERANCE)
