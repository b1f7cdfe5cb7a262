"""Run one job to its end or to an early stop, without ever losing or mixing results."""

import contextlib
import signal
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from fgsmpi import JobError, Message, Result
from fgsmpi.common.memory import refusing_excess
from fgsmpi.compat import harmonic_start
from fgsmpi.compat.measurements import plan_for
from fgsmpi.engine import footprint
from fgsmpi.engine.loop import Simulation
from fgsmpi.engine.method import Method
from fgsmpi.engine.plan import Choices
from fgsmpi.job.definition import Job
from fgsmpi.parallel.team import Team
from fgsmpi.store.results import deliver_result

from . import snapshot
from .agreement import require_same_files, require_same_plan, with_shared_axes, with_shared_defaults
from .checkpointing import Checkpointer
from .clock import CheckpointClock
from .continuation import Continuation
from .existing import ExistingFiles, Record, claim, require_shared_folder
from .preparation import prepare
from .progress import Reporter
from .stopping import StopRequest

_FIRST_REVIEW = 5.0
"""Seconds, after which a run first looks for what it can already warn of."""
_FINISHING = 30.0
"""Seconds that any result may take to be formed and written."""


@dataclass(frozen=True)
class Outcome:
    state: Literal["finished", "already done", "already done with more effort", "stopped"]
    result: Result | None = None
    """Of a run that has just finished, on rank 0."""
    closing_notes: Sequence[str] = ()
    """Those of its notes that have not been reported yet."""


@dataclass
class Runner:
    team: Team
    reporter: Reporter
    stop: StopRequest
    overwrite: bool = False
    repeat_finished: bool = False
    accepts_more: bool = False
    """Whether a result with more trajectories or a smaller tolerance counts as done."""

    def run(self, job: Job, output: Path | None) -> Outcome:
        """With no `output`, nothing is written."""
        with contextlib.ExitStack() as held, self.team.together():
            held.enter_context(self.stop.watching())
            require_same_files(job, self.team)
            if output is None:
                complete_job, fingerprint = self._prepare(job, None)
                method = self._method(complete_job)
                if (known := method.model.closed_form()) is not None:
                    return self._hand_over(known, fingerprint, None)
                simulation = self._start(job, method, None, None)
                for _ in simulation.run():
                    self.reporter.progress(simulation)
                return Outcome("finished", simulation.result(None, fingerprint) if self.team.leads else None)
            existing, unwritable = self.team.from_leader(lambda: claim(output, held))
            complete_job, fingerprint = self._prepare(job, existing)
            if existing.is_done(fingerprint) and not self.repeat_finished:
                if self.team.leads:
                    existing.clear_finished(fingerprint)
                for warning in harmonic_start.warnings_of(complete_job):
                    self.reporter.warn(warning)
                return Outcome("already done")
            if self.accepts_more and not self.overwrite and existing.has_more(fingerprint):
                return Outcome("already done with more effort")
            continuation = Continuation(complete_job, fingerprint, existing, self.overwrite)
            if unwritable:
                raise JobError(f"cannot write {output}: {unwritable}.")
            require_shared_folder(existing.output, self.team)
            method = self._method(complete_job)
            if (known := method.model.closed_form()) is not None:
                return self._hand_over(known, fingerprint, existing.output)
            simulation = self._start(job, method, *continuation.choose(method.ensemble.states))
            checkpointer = Checkpointer(simulation, existing, fingerprint, self.reporter)
            if not checkpointer.resume(continuation.checkpoints, continuation.kept):
                continuation.extend(simulation, self.reporter)
            return self._work(checkpointer)

    @refusing_excess()
    def _prepare(self, job: Job, existing: ExistingFiles | None) -> tuple[Job, Record]:
        prepared = prepare(job, self.team, existing, self.repeat_finished)
        return with_shared_defaults(job, *prepared, self.team, existing.records if existing else ())

    @refusing_excess()
    def _method(self, job: Job) -> Method:
        return job.method.for_job(job)

    def _hand_over(self, result: Result, fingerprint: dict[str, Any], output: Path | None) -> Outcome:
        """A result that took no trajectories."""
        if not self.team.leads:
            return Outcome("finished")
        result = replace(result, fingerprint=fingerprint, trajectories=0, ranks=self.team.size)
        for note in result.notes:
            self.reporter.note(note)
        if output is not None:
            deliver_result(output, result)
        return Outcome("finished", result)

    @refusing_excess()
    def _start(
        self, given: Job, method: Method, earlier: Record | None, choices: Choices | None
    ) -> Simulation:
        team, reporter, job = self.team, self.reporter, method.model.job
        plan = plan_for(with_shared_axes(method, team, earlier), team, choices)
        model, sampling = plan.model, job.sampling
        footprint.require_for(plan, team.size, plan.checks()[0], team.ranks_on_node)
        require_same_plan(plan, team)
        if team.leads:
            model.check_plugins()
        if (
            "trajectories" in given.sampling.model_fields_set
            and sampling.trajectories != given.sampling.trajectories
        ):
            count, replicas = sampling.trajectories, sampling.replicas
            text = f"trajectories rounded up to {count}, a multiple of {replicas} replicas"
            model.setup.notes.append(Message("effort", text))
        chosen = "" if job.time.step else ", chosen by halving"
        size = f"{plan.trajectories_text()} in {model.setup.dimension}D on {team.size} rank(s)"
        reporter.note(Message("plan", "{size}; {steps}" + chosen, size=size, steps=plan.steps_text()))
        for note in model.setup.notes:
            reporter.note(note)
        for warning in (*job.registry.broken, *model.setup.warnings, *dict(plan.choices.warnings).values()):
            reporter.warn(warning)
        return Simulation(plan, team)

    def _work(self, checkpointer: Checkpointer) -> Outcome:
        simulation, stop = checkpointer.simulation, self.stop
        clock = CheckpointClock(simulation)
        began, next_review = time.monotonic(), _FIRST_REVIEW

        def requests() -> list[float]:
            # With no wall time at all, a quick start still gets as far as something to show.
            starting = stop.walltime == 0 and simulation.has_nothing and time.monotonic() < began + 1
            out_of_time = not starting and stop.out_of_time(clock.needed)
            return [stop.signal, out_of_time, clock.lateness, time.monotonic() - began]

        simulation.pacer.requests = requests
        simulation.plan.model.potential.must_stop = lambda: stop.is_urgent(clock.saving)
        for received, out_of_time, lateness, elapsed in simulation.run():
            stop.expect_next_within(clock.needed, self.team.size)
            self.reporter.progress(simulation)
            if received or out_of_time:
                return self._stop(checkpointer, clock, int(received))
            if elapsed > next_review:
                next_review = 2 * elapsed
                for text in simulation.remarks:
                    self.reporter.note(text)
                for text in simulation.new_early_warnings():
                    self.reporter.warn(text)
            # Between rounds a checkpoint is tiny, so one that is due waits a little for that.
            if lateness > (1.1 if simulation.round_run else 1):
                with clock.timing_a_save():
                    self._try_checkpoint(checkpointer, "The run goes on, and earlier checkpoints are intact.")
            clock.note_chance()
        stop.expect_next_within(
            clock.needed + max(_FINISHING, (time.monotonic() - began) / 10), self.team.size
        )
        result = checkpointer.finish()
        return Outcome(
            "finished", result, result.notes[len(simulation.plan.model.setup.notes) :] if result else ()
        )

    def _try_checkpoint(self, checkpointer: Checkpointer, consequence: str) -> bool:
        try:
            checkpointer.checkpoint()
        except snapshot.CheckpointError as error:
            self.reporter.warn(f"{error} {consequence}")
            return False
        return True

    def _stop(self, checkpointer: Checkpointer, clock: CheckpointClock, received: int) -> Outcome:
        if worthwhile := self.team.from_leader(lambda: clock.is_worth_saving):
            saved = self._try_checkpoint(checkpointer, "Earlier files are intact.")
        elif not received:
            self.reporter.warn(
                f"a checkpoint of this job may take {clock.saving:.0f} s, which leaves it no time to work. "
                f"Allow a --walltime of {4 * clock.saving:.0f} s or more, or use more ranks."
            )
        cause = f"on {signal.Signals(received).name}" if received else "before the wall time"
        sequel = f"goes on from {checkpointer.last_good}" if checkpointer.last_good else "starts again"
        ending = (
            "with a checkpoint. The same command goes on"
            if worthwhile and saved
            else f"with no new checkpoint. The same command {sequel}"
        )
        template, place = "stopped {cause} at {place}, {ending}.", checkpointer.simulation.position()
        self.reporter.note(Message("stop", template, cause=cause, place=place, ending=ending))
        return Outcome("stopped")
