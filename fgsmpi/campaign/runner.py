"""Run one job to its end or to an early stop, without ever losing or mixing results."""

import contextlib
import signal
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from fgsmpi.errors import JobError, RunError
from fgsmpi.job.model import Job
from fgsmpi.job.tables import seconds
from fgsmpi.model import Model
from fgsmpi.parallel.team import Team
from fgsmpi.plan import Plan
from fgsmpi.result import Result
from fgsmpi.simulation import Simulation
from fgsmpi.store import files, lock
from fgsmpi.store.checkpoints import Checkpoints
from fgsmpi.store.results import write_result

from . import resources, snapshot
from .earlier import Earlier, check_destination, survey
from .listener import Listener
from .preparation import prepare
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
        with contextlib.ExitStack() as held, self.team.together():
            if output is None:
                simulation = self._start(job, prepare(job, self.team)[0], None)
                for _ in simulation.run():
                    self.listener.progress(simulation)
                return Outcome("finished", simulation.result(True, None, {}) if self.team.leads else None)
            earlier, unwritable = self.team.from_leader(lambda: _claim(output, held))
            complete_job, fingerprint = prepare(job, self.team, earlier)
            if earlier.is_done(fingerprint) and not self.repeat_finished:
                return Outcome("already done")
            if not self.overwrite:
                earlier.refuse_another_job(fingerprint)
            if unwritable:
                raise JobError(f"cannot write {output}: {unwritable}.")
            resumable = earlier.resumable(fingerprint)
            step = next((facts["longest_step"] for facts in resumable.values()), None)
            keeper = _Keeper(self._start(job, complete_job, step), earlier, fingerprint, self.listener)
            keeper.resume(resumable)
            return self._work(keeper)

    def _start(self, given: Job, job: Job, step: float | None) -> Simulation:
        team, listener = self.team, self.listener
        resources.require_memory(resources.least_memory(job, team.size), 0, team.ranks_on_node)
        model = Model(job)
        plan = Plan(model, team, step)
        resources.require_memory(*resources.memory(plan, team.size), team.ranks_on_node)
        if team.leads:
            model.check_derivatives()
        sampling = job.sampling
        if sampling.trajectories != given.sampling.trajectories:
            model.setup.notes.append(
                f"trajectories rounded up to {sampling.trajectories}, a multiple of {sampling.replicas} replicas"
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

    def _work(self, keeper: "_Keeper") -> Outcome:
        simulation, stop = keeper.simulation, self.stop
        interval = seconds(simulation.plan.model.job.output.checkpoint_every)
        last_pause = last_saved = time.monotonic()
        longest_wait, saving = 0.0, simulation.shard.state.nbytes / _SLOW_DISK_BYTES_A_SECOND
        for _ in simulation.run():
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
                    f"stopped {cause} at t = {simulation.time:.6g}, with a checkpoint. The same command goes on."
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


def _claim(output: Path, held: contextlib.ExitStack) -> tuple[Earlier, str | None]:
    """What is at the output; and why it cannot be written, which matters only if there is work to do."""
    output = check_destination(output)
    try:
        held.enter_context(lock.hold(output))
    except OSError as error:
        return survey(output), error.strerror
    return survey(output), None


class _Keeper:
    """Looks after one simulation's files."""

    def __init__(
        self, simulation: Simulation, earlier: Earlier, fingerprint: dict[str, Any], listener: Listener
    ) -> None:
        self.simulation, self._earlier, self._fingerprint, self._listener = (
            simulation,
            earlier,
            fingerprint,
            listener,
        )
        self._output, self._store, self._team = earlier.output, Checkpoints(earlier.output), simulation.team
        self._last_good: Path | None = None
        self._may_replace = earlier.result is None and earlier.obstacle is None
        """Whether an unfinished result may stand at the output."""

    def resume(self, resumable: dict[Path, dict[str, Any]]) -> None:
        damage = self._earlier.damage.copy()
        for generation, facts in resumable.items():
            if (problem := snapshot.restore(self.simulation, generation, facts)) is None:
                self._last_good = generation
                break
            damage.append(problem)
        for problem in damage:
            self._listener.warn(
                f"{problem}; {'using another' if self._last_good else 'starting from the beginning'}."
            )
        if self._last_good:
            self._listener.note(f"resuming from t = {self.simulation.time:.6g} ({self._last_good})")
            result = self._earlier.result
            self._may_replace |= bool(
                result and not result["complete"] and result["fingerprint"] == self._fingerprint
            )

    def _result(self, complete: bool) -> Result:
        return self.simulation.result(complete, self._output.name, self._fingerprint)

    def _taken_meanwhile(self) -> bool:
        """Without locks, another run may have put its result here since this one began."""
        now = survey(self._output).result
        return bool(
            now
            and now != self._earlier.result
            and (now["complete"] or now["fingerprint"] != self._fingerprint)
        )

    def checkpoint(self) -> None:
        plan = self.simulation.plan
        identity = {
            "fingerprint": self._fingerprint,
            "job": plan.model.filled_job(plan.step, self._output.name),
        }
        self._last_good = snapshot.save(self.simulation, self._store, self._last_good, identity)
        if self._team.leads:
            path = (
                self._output
                if self._may_replace and not self._taken_meanwhile()
                else self._store.unfinished_result
            )
            try:
                write_result(path, self._result(complete=False))
            except OSError as error:
                self._listener.warn(
                    f"cannot write the unfinished result {path}: {error.strerror}. The checkpoint has it all."
                )

    def finish(self) -> Result | None:
        result, failure = self._result(complete=True) if self._team.leads else None, None
        if result is not None:
            try:
                if self._taken_meanwhile() and not survey(self._output).is_done(self._fingerprint):
                    raise OSError(0, "another job has written there meanwhile")
                write_result(self._output, result)
            except OSError as error:
                failure = f"cannot write {self._output}: {error.strerror or error}."
        if failure := self._team.first(failure):
            with contextlib.suppress(snapshot.CheckpointError):
                self.checkpoint()
            saved = f" The same command goes on from {self._last_good}." if self._last_good else ""
            raise RunError(f"{failure} Earlier files are intact.{saved}")
        if self._team.leads:
            with contextlib.suppress(OSError):
                self._store.clear()
                files.remove_leftovers(self._output)
        return result
