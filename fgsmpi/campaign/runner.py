"""Run one job to its end or to an early stop, without ever losing or mixing results."""

import contextlib
import dataclasses
import signal
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from fgsmpi.errors import JobError
from fgsmpi.estimators import estimator_for
from fgsmpi.job.definition import Job
from fgsmpi.job.tables import seconds
from fgsmpi.parallel.team import Team
from fgsmpi.result import Result
from fgsmpi.simulation import memory
from fgsmpi.simulation.loop import Simulation, by_measurement
from fgsmpi.simulation.plan import Choices, Plan
from fgsmpi.store.results import read_result

from . import format_1, snapshot
from .checkpointing import Checkpointer
from .existing import ExistingFiles, Record, claim, require_shared_folder
from .preparation import prepare
from .progress import Reporter
from .stopping import StopRequest

_SLOW_DISK_BYTES_A_SECOND = 1e8
"""For the time to allow for the first checkpoint."""


@dataclass(frozen=True)
class Outcome:
    state: Literal["finished", "already done", "stopped"]
    result: Result | None = None
    """Of a run that has just finished, on rank 0."""


@dataclass
class Runner:
    team: Team
    reporter: Reporter
    stop: StopRequest
    overwrite: bool = False
    repeat_finished: bool = False

    def run(self, job: Job, output: Path | None) -> Outcome:
        """With no `output`, nothing is written."""
        with contextlib.ExitStack() as held, self.team.together():
            self.stop.begin_set_up()
            held.callback(self.stop.end_set_up)
            if output is None:
                complete_job, fingerprint = prepare(job, self.team)
                simulation = self._start(job, complete_job, None)
                for _ in simulation.run():
                    self.reporter.progress(simulation)
                return Outcome("finished", simulation.result(None, fingerprint) if self.team.leads else None)
            existing, unwritable = self.team.from_leader(lambda: claim(output, held))
            complete_job, fingerprint = prepare(job, self.team, existing, self.repeat_finished)
            if existing.is_done(fingerprint) and not self.repeat_finished:
                if self.team.leads:
                    existing.clear_finished(fingerprint)
                return Outcome("already done")
            goes_on = existing.asks_for_more(fingerprint) and not self.overwrite
            if not self.overwrite:
                existing.refuse_another_job(fingerprint, goes_on)
            if unwritable:
                raise JobError(f"cannot write {output}: {unwritable}.")
            require_shared_folder(existing.output, self.team)
            return self._work(self._take_up(job, complete_job, fingerprint, existing, goes_on))

    def _take_up(
        self, given: Job, job: Job, fingerprint: Record, existing: ExistingFiles, goes_on: bool
    ) -> Checkpointer:
        """Start from a checkpoint; or else from the sums of a finished result; or else from nothing."""
        resumable = {
            path: facts
            for path, facts in existing.resumable(fingerprint).items()
            if self._same_plugins(job, facts, existing)
        }
        finished = self._finished_result(job, existing) if goes_on else None
        choices = _choices(next(iter(resumable.values())), existing) if resumable else None
        if finished is not None and not choices:
            choices = Choices.from_json(finished.choices)
        simulation = self._start(given, job, choices)
        checkpointer = Checkpointer(simulation, existing, fingerprint, self.reporter)
        checkpointer.resume(resumable)
        if finished is not None and not checkpointer.last_good:
            assert finished.trajectories
            self.reporter.note(f"going on from the {finished.trajectories} trajectories of {existing.output}")
            simulation.count, simulation.sums = (
                finished.trajectories * simulation.plan.ensemble.states,
                by_measurement(finished.sums),
            )
            simulation.pacer.timings = dict(finished.timings)
        return checkpointer

    def _same_plugins(self, job: Job, record: Record, existing: ExistingFiles) -> bool:
        """Sums from two versions of a plugin must not be mixed. Without `overwrite`, that is a refusal."""
        then, now = _choices(record, existing).versions, job.registry.used_versions
        changed = [
            f"the plugin {name}: was {then[name]}, is {now[name]}"
            for name in now
            if then.get(name, now[name]) != now[name]
        ]
        if changed and not self.overwrite:
            existing.refuse(record, changed)
        return not changed

    def _finished_result(self, job: Job, existing: ExistingFiles) -> Result | None:
        """The result to go on from, whose arrays only rank 0 has. None if it has no sums."""
        whole = read_result(existing.output) if self.team.leads else None
        if not self.team.from_leader(lambda: whole is not None and bool(whole.sums)):
            assert existing.result
            cause = (
                "its sums were too large to keep" if existing.result["choices"] else "format 1 kept no sums"
            )
            self.reporter.warn(
                f"{existing.output} cannot be added to, because {cause}. All trajectories are computed "
                "afresh, and it stays until the new result is whole."
            )
            return None
        assert existing.result
        self._same_plugins(job, existing.result, existing)
        bare = self.team.from_leader(lambda: dataclasses.replace(whole, observations={}, sums={}))  # type: ignore[type-var]
        return whole if self.team.leads else bare

    def _start(self, given: Job, job: Job, choices: Choices | None) -> Simulation:
        team, reporter = self.team, self.reporter
        plan = Plan(estimator_for(job), team, choices)
        model, sampling = plan.model, job.sampling
        memory.require(*memory.needed(plan, team.size, plan.checks()[0]), team.ranks_on_node)
        if team.leads:
            model.check_plugins()
        if (
            "trajectories" in given.sampling.model_fields_set
            and sampling.trajectories != given.sampling.trajectories
        ):
            model.setup.notes.append(
                f"trajectories rounded up to {sampling.trajectories}, a multiple of {sampling.replicas} "
                "replicas"
            )
        chosen = "" if job.time.step else ", chosen by halving"
        reporter.note(
            f"{plan.trajectories_text()} in {model.setup.dimension}D on {team.size} rank(s); "
            f"{plan.schedule.steps} steps of up to {plan.schedule.longest_step:.4g}{chosen}"
        )
        for note in model.setup.notes:
            reporter.note(note)
        for warning in (*job.registry.broken, *model.setup.warnings, *dict(plan.choices.warnings).values()):
            reporter.warn(warning)
        return Simulation(plan, team)

    def _work(self, checkpointer: Checkpointer) -> Outcome:
        simulation, stop = checkpointer.simulation, self.stop
        clock = _CheckpointClock(simulation)
        began = time.monotonic()

        def requests() -> list[float]:
            # With no wall time at all, a quick start still gets as far as something to show.
            starting = stop.walltime == 0 and simulation.has_nothing and time.monotonic() < began + 1
            return [stop.signal, not starting and stop.out_of_time(clock.needed), clock.lateness]

        simulation.pacer.requests = requests
        simulation.plan.model.potential.must_stop = lambda: stop.is_urgent(clock.saving)
        for received, out_of_time, lateness in simulation.run():
            stop.end_set_up()
            self.reporter.progress(simulation)
            if received or out_of_time:
                return self._stop(checkpointer, int(received))
            # Between rounds a checkpoint is tiny, so one that is due waits a little for that.
            if lateness > (1.1 if simulation.passage else 1):
                with clock.timing_a_save():
                    self._try_checkpoint(checkpointer, "The run goes on, and earlier checkpoints are intact.")
            clock.note_chance()
        stop.end_set_up()
        return Outcome("finished", checkpointer.finish())

    def _try_checkpoint(self, checkpointer: Checkpointer, consequence: str) -> bool:
        try:
            checkpointer.checkpoint()
        except snapshot.CheckpointError as error:
            self.reporter.warn(f"{error} {consequence}")
            return False
        return True

    def _stop(self, checkpointer: Checkpointer, received: int) -> Outcome:
        saved = self._try_checkpoint(checkpointer, "Earlier files are intact.")
        cause = f"on {signal.Signals(received).name}" if received else "before the wall time"
        sequel = f"goes on from {checkpointer.last_good}" if checkpointer.last_good else "starts again"
        ending = (
            "with a checkpoint. The same command goes on"
            if saved
            else f"with no new checkpoint. The same command {sequel}"
        )
        self.reporter.note(f"stopped {cause} at {checkpointer.simulation.position()}, {ending}.")
        return Outcome("stopped")


def _choices(record: Record, existing: ExistingFiles) -> Choices:
    if record.get("format") != 1:
        return Choices.from_json(record["choices"])
    # Its checkpoints name no versions, but the unfinished result beside them does.
    result = existing.result
    return format_1.choices(
        record, result["versions"] if result and result["fingerprint"] == record["fingerprint"] else {}
    )


class _CheckpointClock:
    """When the next checkpoint is due, and how long it would take to stop."""

    def __init__(self, simulation: Simulation) -> None:
        self._interval = seconds(simulation.plan.model.job.output.checkpoint_every)
        self._last_chance = self._last_saved = time.monotonic()
        self._longest_wait = 0.0
        self.saving = (
            memory.checkpoint_bytes(simulation.plan, simulation.team.size) / _SLOW_DISK_BYTES_A_SECOND
        )

    @property
    def needed(self) -> float:
        """Seconds, to reach the next chance to stop and to save there."""
        return 1.5 * (max(self._longest_wait, time.monotonic() - self._last_chance) + self.saving)

    @property
    def lateness(self) -> float:
        """The time since the last checkpoint, in intervals."""
        return (time.monotonic() - self._last_saved) / max(self._interval, 1e-12)

    def note_chance(self) -> None:
        now = time.monotonic()
        self._longest_wait, self._last_chance = max(self._longest_wait, now - self._last_chance), now

    @contextlib.contextmanager
    def timing_a_save(self) -> Iterator[None]:
        self.note_chance()
        yield
        self._last_saved = time.monotonic()
        self.saving, self._last_chance = self._last_saved - self._last_chance, self._last_saved
