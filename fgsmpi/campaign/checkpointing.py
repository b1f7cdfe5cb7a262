"""The files of one running simulation: its checkpoints, and its result, finished or not."""

import contextlib
from pathlib import Path
from typing import Any

from fgsmpi import JobError, Message, Result, RunError
from fgsmpi.engine.loop import Simulation
from fgsmpi.job.definition import same_but_for_effort
from fgsmpi.store import files
from fgsmpi.store.checkpoints import Checkpoints
from fgsmpi.store.results import write_result

from . import snapshot
from .existing import ExistingFiles, Record, result_record
from .progress import Reporter


class Checkpointer:
    def __init__(
        self, simulation: Simulation, existing: ExistingFiles, fingerprint: dict[str, Any], reporter: Reporter
    ) -> None:
        self.simulation, self._existing, self._fingerprint = simulation, existing, fingerprint
        self._output, self._store = existing.output, Checkpoints(existing.output)
        self._team, self._reporter = simulation.team, reporter
        self.last_good: Path | None = None
        self._removable = set(existing.generations) if existing.alone else set()
        """The checkpoints that a newer one makes needless. Never a damaged one, nor one of a live run."""
        self._damaged: set[Path] = set()
        self._count_shown = 0
        result = existing.result
        self._may_replace = existing.obstacle is None and (
            result is None
            or (not result["complete"] and same_but_for_effort(result["fingerprint"], fingerprint))
        )
        """Whether an unfinished result may stand at the output."""

    def resume(self, resumable: dict[Path, Record], kept: set[Path]) -> bool:
        """From the first that is not damaged, if there is one. Those to be `kept` are never removed."""
        self._removable -= kept
        damage = self._existing.damage.copy()
        for generation, facts in resumable.items():
            try:
                snapshot.restore(self.simulation, generation, facts)
            except files.DamagedError as error:
                damage.append(f"the checkpoint {generation} is damaged ({error})")
                self._damaged.add(generation)
                continue
            self.last_good = generation
            place = self.simulation.position()
            self._reporter.note(
                Message("resume", "resuming from {place} ({path})", place=place, path=str(generation))
            )
            break
        for problem in damage:
            action = "using another" if self.last_good else "doing without it"
            self._reporter.warn(f"{problem}; {action}. It is left for you to remove.")
        if not self.last_good and self._existing.result:
            self._may_replace = False  # It may have come further than a new start soon will.
        return self.last_good is not None

    def _taken_meanwhile(self) -> Record | None:
        """Without locks, another run may have put its result here since this one began."""
        with contextlib.suppress(JobError):
            now = None if self._existing.alone else result_record(self._output)
            then = self._existing.result or {}
            is_new = now and any(now[fact] != then.get(fact) for fact in ("job", "complete", "timings"))
            if now and is_new and (now["complete"] or now["fingerprint"] != self._fingerprint):
                return now
        return None

    def checkpoint(self) -> None:
        """Raises CheckpointError if it cannot be written."""
        simulation, round_sums = self.simulation, self.simulation.round_sums()
        job = simulation.plan.model.filled_job(simulation.plan.choices.step, self._output.name)
        generation = snapshot.save(
            simulation, round_sums, self._store, {"fingerprint": self._fingerprint, "job": job}
        )
        needless = self._removable - self._damaged - {self.last_good}
        self._removable, self.last_good = self._removable - needless | {generation}, generation
        if self._team.leads:
            self._store.remove(needless)
            if self._existing.alone:
                with contextlib.suppress(files.UnreadableError):
                    self._store.remove(self._store.drafts())
            # After the first round, the observations change only as rounds end.
            if not simulation.count or simulation.count != self._count_shown:
                self._write_unfinished(simulation.result(self._output.name, self._fingerprint, round_sums))
                self._count_shown = simulation.count

    def _write_unfinished(self, result: Result) -> None:
        path = self._store.unfinished_result
        try:
            path = self._output if self._may_replace and not self._taken_meanwhile() else path
            write_result(path, result)
        except Exception as error:
            reason = getattr(error, "strerror", error)
            self._reporter.warn(
                f"cannot write the unfinished result {path}: {reason}. The checkpoint has it all."
            )

    def _write_finished(self, result: Result) -> str | None:
        """Returns why it could not."""
        try:
            other = self._taken_meanwhile()
            if other and other["fingerprint"] != self._fingerprint:
                return "another job has written there meanwhile"
            write_result(self._output, result)
        except Exception as error:  # Whatever it is, a checkpoint can still save the run.
            return getattr(error, "strerror", None) or str(error)
        return None

    def finish(self) -> Result | None:
        result = self.simulation.result(self._output.name, self._fingerprint) if self._team.leads else None
        if failure := self._team.first(self._write_finished(result) if result is not None else None):
            with contextlib.suppress(snapshot.CheckpointError):
                self.checkpoint()
            saved = f" The same command goes on from {self.last_good}." if self.last_good else ""
            raise RunError(f"cannot write {self._output}: {failure}. Earlier files are intact.{saved}")
        if self._team.leads:
            finished = self._removable | set(self._existing.resumable(self._fingerprint))
            self._store.clear(finished - self._damaged, self._existing.alone)
        return result
