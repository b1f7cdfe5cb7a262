"""Where a run starts: at a checkpoint, or else at the sums of a finished result, or else from nothing."""

from pathlib import Path

from fgsmpi import JobError
from fgsmpi.compat import format_1
from fgsmpi.compat.records import choices_from
from fgsmpi.engine.loop import Simulation
from fgsmpi.engine.plan import Choices
from fgsmpi.engine.sums import by_measurement
from fgsmpi.job.definition import Job, changed_versions
from fgsmpi.store.results import read_result

from .existing import ExistingFiles, Record
from .progress import Reporter


class Continuation:
    def __init__(self, job: Job, fingerprint: Record, existing: ExistingFiles, overwrite: bool) -> None:
        """Raises JobError if the files are those of another job, unless they may be overwritten."""
        self._job, self._fingerprint, self._existing, self._overwrite = job, fingerprint, existing, overwrite
        self._asks_for_more = existing.asks_for_more(fingerprint) and not overwrite
        if not overwrite:
            existing.refuse_another_job(fingerprint, self._asks_for_more)
        result = existing.result
        goes_on = self._asks_for_more and result and result["has_sums"] and self._same_plugins(result)
        self._finished = result if goes_on else None
        self.checkpoints = {
            path: facts
            for path, facts in (
                existing.resumable(fingerprint) if overwrite else existing.generations
            ).items()
            if self._same_plugins(facts)
        }
        """The best first. They may be from a run that aimed at another count or tolerance."""
        self.kept: set[Path] = set()
        """Checkpoints with work that this run cannot use, and so must leave."""

    def choose(self, states: int) -> tuple[Record, Choices] | tuple[None, None]:
        """Settle on the checkpoints to try. Returns the run that this one continues, and its choices."""
        size = states * self._job.sampling.trajectories
        finished = states * self._finished["trajectories"] if self._finished else 0
        usable = {}
        for path, facts in self.checkpoints.items():
            if facts["fingerprint"] == self._fingerprint:
                usable[path] = facts
            elif not self._choices_of(facts).keeps_sums or facts["count"] > size:
                self.kept.add(path)
            elif facts["round"] and finished < facts["round"][1] <= size:
                usable[path] = facts
            elif facts["count"] > finished:
                usable[path] = facts | {"round": None}
        if self.kept and not usable and not self._asks_for_more:
            self._refuse_to_waste(self.checkpoints[max(self.kept)], states)
        self.checkpoints = dict(sorted(usable.items(), key=lambda entry: -self._summed(entry[1])))
        record = next(iter(self.checkpoints.values()), self._finished)
        return (None, None) if record is None else (record, self._choices_of(record))

    def _summed(self, facts: Record) -> int:
        return facts["count"] if self._choices_of(facts).keeps_sums else 0

    def _refuse_to_waste(self, facts: Record, states: int) -> None:
        raise JobError(
            f"the stopped run at {self._existing.output} "
            + (
                f"has finished {count} trajectories, more than this job asks for. Ask for {count} or more"
                if (count := self._summed(facts) // states)
                else "has sums too large to be added to. Finish it with its own trajectories and tolerances"
            )
            + ", and it goes on. Or choose another --output, or start again with --overwrite."
        )

    def _choices_of(self, record: Record) -> Choices:
        if record.get("format") != 1:
            return choices_from(record["choices"])
        # Its checkpoints name no versions, but the unfinished result beside them does.
        result = self._existing.result
        beside = result and result["fingerprint"] == record["fingerprint"]
        return format_1.choices(record, result["versions"] if result and beside else {})

    def _same_plugins(self, record: Record) -> bool:
        """Sums from two versions of a plugin must not be mixed."""
        changed = changed_versions(self._choices_of(record).versions, self._job.registry.used_versions)
        if changed and not self._overwrite:
            self._existing.refuse(record, changed)
        return not changed

    def extend(self, simulation: Simulation, reporter: Reporter) -> None:
        """If the job asks for more of a finished result, give the simulation that result's sums."""
        output, record = self._existing.output, self._finished
        if record:
            reporter.note(f"going on from the {record['trajectories']} trajectories of {output}")
            simulation.count = record["trajectories"] * simulation.plan.ensemble.states
            simulation.pacer.timings = dict(record["timings"])
            simulation.sums = by_measurement(read_result(output).sums) if simulation.team.leads else {}
        elif self._asks_for_more and self._existing.result:
            cause = (
                "its sums were too large to keep"
                if self._existing.result["choices"]
                else "format 1 kept no sums"
            )
            reporter.warn(
                f"{output} cannot be added to, because {cause}. All trajectories are computed afresh, and it "
                "stays until the new result is whole."
            )
