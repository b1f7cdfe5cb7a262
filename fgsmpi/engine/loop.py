"""The loop: rounds of trajectories, until there are enough."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fgsmpi import Message, Result
from fgsmpi.parallel.team import Team
from fgsmpi.result import largest_error

from . import footprint
from .measurement import Findings, Sums
from .pacing import Pacer, Requests
from .plan import KEPT_BYTES, Plan
from .round_run import RoundRun
from .sums import flattened, merged, saved_sums

_FAR_BELOW = 5


class Simulation:
    def __init__(self, plan: Plan, team: Team) -> None:
        self.plan, self.team, self.pacer = plan, team, Pacer(team)
        self.count = 0
        """The trajectories of the finished rounds."""
        self.sums: dict[str, Sums] = {}
        """Theirs, by measurement, on rank 0."""
        self.round_run: RoundRun | None = None
        """The round in progress."""
        self.goal = plan.checks()[0]
        """The count that it is working towards."""
        self.unmet: dict[str, float] = {}
        """The errors that were above their tolerance at the last check."""
        self.remarks: list[str] = []
        """On rank 0: what the last check of the tolerances has to say before the run ends."""
        self._findings: Findings | None = None
        self._largest_round = 0
        self._warned_of = set(dict(plan.choices.warnings))

    def run(self) -> Iterator[Requests]:
        """Work, and yield on all ranks together wherever the run can be saved and left."""
        for goal in self.plan.checks():
            if goal < self.count:
                continue
            self.goal = goal
            while self.count < goal:
                self.round_run = self.round_run or self._next_round()
                yield from self.round_run.run()
                self._end_round()
                if self.count < goal:
                    yield self.pacer.agree()
            if self.plan.method.tolerances:
                self.unmet = self.team.from_leader(self._unmet_tolerances)
            if not self.unmet:
                return

    def _next_round(self) -> RoundRun:
        plan = self.plan
        if not plan.choices.keeps_sums:
            self.count, self.sums = 0, {}
        round_ = plan.next_round(range(plan.restart(self.count), self.goal), self.team.size)
        if len(round_.numbers) > self._largest_round:
            self._largest_round = len(round_.numbers)
            footprint.require_for(plan, self.team.size, len(round_.numbers), self.team.ranks_on_node)
        return self.start_round(round_.numbers, self.count)

    def start_round(self, numbers: range, counted: int) -> RoundRun:
        round_ = self.plan.round_of(numbers, self.team.size)
        return RoundRun(self.plan, round_, counted, self.team, self.pacer, self.plan.choices.keeps_sums)

    @property
    def has_nothing(self) -> bool:
        """Whether not even the first time has been measured."""
        return not self.count and (not self.round_run or self.round_run.whole_through < 0)

    def position(self) -> str:
        """How far the run has come, in words."""
        done = f"{self.count // self.plan.ensemble.states} trajectories"
        if not self.round_run:
            return done
        place = self.round_run.place
        time = self.plan.schedule.time(place.end if place.measuring else place.start)
        return Message("position", "t = {time:.6g time}" + f", after {done}" * bool(self.count), time=time)

    def round_sums(self) -> dict[str, Sums]:
        """Of the round in progress, on rank 0. All ranks call this."""
        return saved_sums(self.plan.measurements, self.team) if self.round_run else {}

    def _end_round(self) -> None:
        assert self.round_run
        added, numbers = self.round_sums(), self.round_run.shard.round.numbers
        if self.team.leads and self.sums:
            for measurement in self.plan.exchanging if numbers.start < self.count else ():
                measurement.reopen(self.sums.get(measurement.name, {}))
            added = merged(self.sums, added)
        self.sums, self.count, self.round_run = added if self.team.leads else {}, numbers.stop, None
        self._findings = None

    def findings(self, round_sums: Mapping[str, Sums] | None = None) -> Findings:
        """On rank 0: from the finished rounds, or while there are none, from what the first has so far."""
        if self.round_run and not self.count:
            assert round_sums
            return finish(
                self.plan, round_sums, len(self.round_run.shard.round.numbers), self.round_run.whole_through
            )
        self._findings = self._findings or finish(self.plan, self.sums, self.count, self.plan.schedule.steps)
        return self._findings

    def new_early_warnings(self) -> list[str]:
        """On rank 0: those of the present round that more trajectories would not lift, each topic once."""
        if not self.round_run:
            return []
        findings = Findings(len(self.round_run.shard.round.numbers), self.round_run.whole_through)
        early = [m for m in self.plan.measurements if m.warns_early]
        sums = saved_sums(early, self.team)
        for measurement in early if self.team.leads else ():
            measurement.finish(sums[measurement.name], findings)
        texts = [text for topic, text in findings.warnings.items() if topic not in self._warned_of]
        self._warned_of |= findings.warnings.keys()
        return texts

    def _unmet_tolerances(self) -> dict[str, float]:
        method, findings = self.plan.method, self.findings()
        self.remarks = self._tolerance_remarks(findings)
        errors = {
            name: max(method.error(findings.observations[name]), findings.hidden_errors.get(name, 0))
            for name in method.tolerances
        }
        return {name: error for name, error in errors.items() if not error < method.tolerances[name]}

    def _tolerance_remarks(self, findings: Findings) -> list[str]:
        tolerances = self.plan.method.tolerances
        errors = {name: largest_error(findings.observations[name], "method_error") for name in tolerances}
        return [
            Message(
                "tolerance",
                f"the tolerance of '{name}' is {error / tolerances[name]:.0f} times smaller than the "
                f"method's error, which more trajectories do not lower",
            )
            for name, error in errors.items()
            if error > _FAR_BELOW * tolerances[name]
        ]

    def _closing_remarks(self, count: int, findings: Findings) -> tuple[list[str], list[str]]:
        """A finished run's last notes and warnings."""
        tolerances = self.plan.method.tolerances
        missed = [
            f"'{name}' has an error of {error:.2g} after all {count} trajectories, and misses its tolerance "
            f"of {tolerances[name]:.2g}. "
            + "Its error bar is too small, since rare trajectories matter. "
            * (error == findings.hidden_errors.get(name))
            + "Raise sampling.trajectories, and the same command goes on."
            for name, error in self.unmet.items()
        ]
        has_values = all(np.isfinite(entry.value).all() for entry in findings.observations.values())
        is_met = bool(tolerances) and has_values and not missed
        notes: list[str] = [Message("effort", f"every tolerance is met with {count} trajectories")] * is_met
        if self.plan.sum_bytes > KEPT_BYTES:
            notes.append(
                Message("sums", "the sums are too large to keep, so more trajectories mean a fresh run")
            )
        return [*notes, *self._tolerance_remarks(findings), *findings.notes], missed

    def result(
        self, output_name: str | None, fingerprint: Any, round_sums: Mapping[str, Sums] | None = None
    ) -> Result:
        """On rank 0. With `round_sums`, even if empty, it is that of an unfinished run."""
        plan, model, complete = self.plan, self.plan.model, round_sums is None
        findings = self.findings(round_sums)
        count = findings.count // plan.ensemble.states
        notes, missed = self._closing_remarks(count, findings) if complete else ([], [])
        order = [observable.name for observable in model.observables]
        result = Result(
            dict.fromkeys(order) | findings.observations,  # type: ignore[arg-type]
            job=model.filled_job(plan.choices.step, output_name),
            complete=complete,
            diagnostics={
                name: findings.diagnostics[name] for name in sorted(findings.diagnostics, key=_column)
            },
            warnings=(*model.setup.warnings, *findings.warnings.values(), *missed),
            notes=(*model.setup.notes, *notes),
            ranks=self.team.size,
            versions=model.versions(),
            timings=dict(self.pacer.timings),
            fingerprint=fingerprint,
            trajectories=count,
            choices=dataclasses.asdict(plan.choices),
            sums=flattened(self.sums) if complete and plan.result_has_sums else {},
        )
        return model.with_unit_names(result)


def _column(name: str) -> int:
    return {"time": 0, "energy_drift": 1, "step_error": 2, "method_error": 4}.get(name, 3)


def finish(plan: Plan, sums: Mapping[str, Sums], count: int, step: int) -> Findings:
    findings = Findings(count, step, plan.model.shorter_run, warnings=dict(plan.choices.warnings))
    for measurement in plan.measurements:
        measurement.finish(sums.get(measurement.name, {}), findings)
    for measurement in plan.measurements:
        measurement.review(sums.get(measurement.name, {}), findings)
    plan.method.conclude(findings)
    return findings
