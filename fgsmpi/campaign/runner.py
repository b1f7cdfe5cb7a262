"""Run one job to its end or to an early stop, without ever losing or mixing results."""

import contextlib
import signal
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from fgsmpi.errors import JobError
from fgsmpi.job.definition import Job
from fgsmpi.job.tables import seconds
from fgsmpi.parallel.team import Team
from fgsmpi.problem.model import Model
from fgsmpi.result import Result
from fgsmpi.simulation.loop import Simulation
from fgsmpi.simulation.plan import Plan

from . import resources, snapshot
from .checkpointing import Keeper
from .existing import claim
from .preparation import prepare
from .progress import Listener
from .stopping import StopRequest

_SLOW_DISK_BYTES_A_SECOND = 5e7
"""For the time to allow for the first checkpoint."""


@dataclass(frozen=True)
class Outcome:
    state: Literal["finished", "already done", "stopped"]
    result: Result | None = None
    """Of a run that has just finished, on rank 0."""


@dataclass
class Runner:
    team: Team
    listener: Listener
    stop: StopRequest
    overwrite: bool = False
    repeat_finished: bool = False

    def run(self, job: Job, output: Path | None) -> Outcome:
        """With no `output`, nothing is written."""
        self.stop.setting_up = True
        with contextlib.ExitStack() as held, self.team.together():
            if output is None:
                simulation = self._start(job, prepare(job, self.team)[0], None)
                for _ in simulation.run():
                    self.listener.progress(simulation)
                return Outcome("finished", simulation.result(True, None, {}) if self.team.leads else None)
            earlier, unwritable = self.team.from_leader(lambda: claim(output, held))
            complete_job, fingerprint = prepare(job, self.team, earlier)
            if earlier.is_done(fingerprint) and not self.repeat_finished:
                if self.team.leads:
                    earlier.clear_finished(fingerprint)
                return Outcome("already done")
            if not self.overwrite:
                earlier.refuse_another_job(fingerprint)
            if unwritable:
                raise JobError(f"cannot write {output}: {unwritable}.")
            resumable = earlier.resumable(fingerprint)
            step = next((facts["longest_step"] for facts in resumable.values()), None)
            keeper = Keeper(self._start(job, complete_job, step), earlier, fingerprint, self.listener)
            keeper.resume(resumable)
            return self._work(keeper)

    def _start(self, given: Job, job: Job, step: float | None) -> Simulation:
        team, listener = self.team, self.listener
        resources.require_memory(resources.least_memory(job, team.size), 0, team.ranks_on_node)
        model = Model(job)
        plan = Plan(model, team, step)
        resources.require_memory(*resources.memory(plan, team.size), team.ranks_on_node)
        if team.leads:
            model.check_plugins()
        sampling = job.sampling
        if sampling.trajectories != given.sampling.trajectories:
            model.setup.notes.append(
                f"trajectories rounded up to {sampling.trajectories}, "
                f"a multiple of {sampling.replicas} replicas"
            )
        chosen = "" if job.time.step else ", chosen by halving"
        listener.note(
            f"{sampling.trajectories} trajectories in {model.setup.dimension}D on {team.size} rank(s); "
            f"{plan.schedule.steps} steps of up to {plan.schedule.longest_step:.4g}{chosen}"
        )
        for note in model.setup.notes:
            listener.note(note)
        for warning in (*job.registry.broken, *model.setup.warnings):
            listener.warn(warning)
        return Simulation(plan, team)

    def _work(self, keeper: Keeper) -> Outcome:
        simulation, stop = keeper.simulation, self.stop
        interval = seconds(simulation.plan.model.job.output.checkpoint_every)
        last_pause = last_saved = time.monotonic()
        longest_wait, saving = 0.0, simulation.shard.state.nbytes / _SLOW_DISK_BYTES_A_SECOND
        for _ in simulation.run():
            stop.setting_up = False
            self.listener.progress(simulation)
            now = time.monotonic()
            longest_wait = max(longest_wait, now - last_pause)
            votes = [
                stop.signal,
                stop.out_of_time(1.5 * (longest_wait + saving)),
                now - last_saved >= interval,
            ]
            received, out_of_time, due = self.team.max(np.array(votes, dtype=float))
            if simulation.only_diagnostics_left:
                continue
            if received or out_of_time:
                keeper.checkpoint()
                cause = f"on {signal.Signals(int(received)).name}" if received else "before the wall time"
                self.listener.note(
                    f"stopped {cause} at t = {simulation.time:.6g}, with a checkpoint. "
                    "The same command goes on."
                )
                return Outcome("stopped")
            if due:
                try:
                    keeper.checkpoint()
                except snapshot.CheckpointError as error:
                    self.listener.warn(f"{error} The run goes on, and earlier checkpoints are intact.")
                last_saved = time.monotonic()
                saving = last_saved - now
            last_pause = time.monotonic()
        return Outcome("finished", keeper.finish())
