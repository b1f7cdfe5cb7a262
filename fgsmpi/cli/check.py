"""fgs-mpi check JOB"""

import argparse
import sys

import numpy as np

from fgsmpi.campaign import resources
from fgsmpi.campaign.preparation import prepare
from fgsmpi.errors import JobError
from fgsmpi.job.definition import Job
from fgsmpi.measure.diagnostics import step_warning
from fgsmpi.parallel.team import Team
from fgsmpi.problem.model import Model
from fgsmpi.sampling.step_error import twin_count
from fgsmpi.simulation.plan import Plan

from .jobs import Request
from .text import duration_text

_PATIENCE = 30.0
"""Seconds."""


def main(options: argparse.Namespace) -> int:
    if options.ranks < 1:
        raise JobError("--ranks must be at least 1.")
    request = Request(options, Team())
    for point in request.points:
        if point.index is not None:
            print(point.label)
        _check(request.job(point), options.ranks)
    print(f"{options.job} is valid.")
    return 0


def _check_step(plan: Plan, stepping_seconds: float) -> None:
    setup, ensemble = plan.model.setup, plan.ensemble
    if 3 * stepping_seconds * twin_count(ensemble) / ensemble.size > _PATIENCE:
        setup.notes.append("the time step's error would take too long to check here; the run reports it")
        return
    error = np.fmax.reduce(plan.pilot.errors(plan.step, plan.pauses))
    if text := step_warning(error, plan.schedule.longest_step, ensemble.stepper.integrator.order):
        setup.warnings.append(text)


def _check(given: Job, ranks: int) -> None:
    team = Team()
    job = prepare(given, team)[0]
    resources.require_memory(resources.least_memory(job, ranks), 0, 1)
    model = Model(job)
    plan = Plan(model, team)
    each_rank, leader_extra = resources.memory(plan, ranks)
    resources.require_memory(each_rank, leader_extra, 1)
    model.check_plugins()
    totals = resources.core_seconds(plan)
    seconds = {phase: total / ranks for phase, total in totals.items()}
    _check_step(plan, totals["advance"])
    for warning in (*job.registry.broken, *model.setup.warnings):
        print(f"warning: {warning}", file=sys.stderr)
    lines = [
        f"{plan.ensemble.size} trajectories in {model.setup.dimension}D, {plan.ensemble.replicas} replicas",
        f"{plan.schedule.steps} steps of up to {plan.schedule.longest_step:.4g}",
        *model.setup.notes,
        f"memory: {resources.size_text(each_rank + leader_extra)} on rank 0, "
        f"{resources.size_text(each_rank)} on any other",
        f"time on {ranks} rank(s), after start-up: {duration_text(sum(seconds.values()))} "
        f"({', '.join(f'{phase} {duration_text(spent)}' for phase, spent in seconds.items())})",
    ]
    print("\n".join(lines))
