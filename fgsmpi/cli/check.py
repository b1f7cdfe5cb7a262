"""fgs-mpi check JOB"""

import argparse
import contextlib
import math
import sys
import threading
from collections.abc import Iterator

import numpy as np

from fgsmpi import JobError
from fgsmpi.campaign.preparation import prepare
from fgsmpi.common.memory import peak_bytes, refusing_excess, size_text
from fgsmpi.diagnostics.step_error import step_warning
from fgsmpi.engine import cost, footprint
from fgsmpi.engine.plan import Plan
from fgsmpi.engine.step_search import TRIAL_TRAJECTORIES
from fgsmpi.job.definition import Job
from fgsmpi.parallel.launch import write_line
from fgsmpi.parallel.team import Team
from fgsmpi.units.messages import in_units

from .jobs import Request, free_memory
from .text import duration_text

_PATIENCE, _SILENCE = 30.0, 3.0
"""Seconds."""


def main(options: argparse.Namespace) -> int:
    if options.ranks < 1:
        raise JobError("--ranks must be at least 1.")
    request = Request(options, Team())
    for point in request.points:
        if point.index is not None:
            print(point.label)
        with refusing_excess():
            _check(request.job(point), options.ranks)
        if request.sweep:
            free_memory()
    print(f"{options.job} is valid.")
    return 0


@contextlib.contextmanager
def _announced(work: str) -> Iterator[None]:
    """Say what is going on, if it takes long."""
    timer = threading.Timer(_SILENCE, write_line, (f"still {work}.", sys.stderr))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _check_step(plan: Plan, seconds_a_trajectory: float) -> None:
    setup = plan.model.setup
    if 3 * TRIAL_TRAJECTORIES * seconds_a_trajectory > _PATIENCE:
        setup.notes.append("the time step's error would take too long to check here; the run reports it")
        return
    error = np.fmax.reduce(plan.search.errors(plan.choices.step, plan.pauses))
    if text := step_warning(error, plan.schedule.longest_step, plan.ensemble.stepper.order):
        setup.warnings.append(text)


def _check(given: Job, ranks: int) -> None:
    with _announced("preparing the potential and the initial state, as a run does first"):
        job = prepare(given, Team())[0]
        method = job.method.for_job(job)
    if (exact := method.model.closed_form()) is not None:
        for warning in exact.warnings:
            print(f"warning: {warning}", file=sys.stderr)
        print("\n".join(exact.notes))
        return
    search = f"searching for a time step on {TRIAL_TRAJECTORIES} trajectories. Give a time.step to spare this"
    with _announced("planning the run" if job.time.step else search):
        plan = Plan(method, Team(), ranks=ranks)
    model, count = plan.model, plan.ensemble.size
    each_rank, leader_extra = footprint.needed(plan, ranks, count)
    footprint.require_for(plan, ranks, plan.checks()[0], 1)
    set_up = 1.1 * peak_bytes()  # A run also loads MPI.
    leader, other = max(each_rank + leader_extra, set_up), max(each_rank, set_up)
    with _announced("trying the potential on a few trajectories"):
        model.check_plugins()
        seconds = cost.seconds_by_phase(plan, ranks, count)
        if plan.method.judges_step_by_halving:
            _check_step(plan, seconds["advance"] / math.ceil(count / ranks))
    known = *job.registry.broken, *model.setup.warnings, *dict(plan.choices.warnings).values()
    for warning in (*known, *plan.method.expected_warnings()):
        print(f"warning: {in_units(warning, job.output.units)}", file=sys.stderr)
    phases = ", ".join(f"{phase} {duration_text(spent)}" for phase, spent in seconds.items() if spent)
    lines = [
        f"{plan.trajectories_text()} in {model.setup.dimension}D, {job.sampling.replicas} replicas",
        plan.steps_text(),
        *model.setup.notes,
        *["the sums are too large to keep, so the result cannot be added to"] * (not plan.result_has_sums),
        f"memory: {size_text(leader)} on rank 0, {size_text(other)} on any other",
        f"time on {ranks} rank(s), after start-up: {duration_text(sum(seconds.values()))} ({phases})",
        *["that is for all trajectories; the run ends as soon as it meets its tolerance"]
        * bool(plan.method.tolerances),
    ]
    print("\n".join(in_units(line, job.output.units) for line in lines))
