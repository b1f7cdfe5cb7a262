"""The propagation of one round: draw its trajectories, then advance and measure them in turn."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fgsmpi.parallel.team import Team
from fgsmpi.propagation.named_columns import Record
from fgsmpi.sequences.streams import Keys

from .measurement import Exchanging, Task, count_through
from .pacing import Pacer, Requests, clock
from .plan import Plan
from .rounds import Round
from .shard import Chunk, Shard, pieces

RECORD_DOUBLES = 2**22


@dataclass
class Place:
    """Where a round is. With the shard's marks of pending trajectories, it is a place to resume from."""

    start: int = 0
    end: int = 0
    """The steps of the present leg. Drawing the trajectories counts as the leg from 0 to 0."""
    measuring: str | None = None
    """The name of the measurement at work at the leg's end; None while trajectories are on their way."""


class RoundRun:
    def __init__(
        self, plan: Plan, round_: Round, counted: int, team: Team, pacer: Pacer, keeps_sums: bool
    ) -> None:
        """Trajectories numbered below `counted` are here only to make a batch whole."""
        self._plan, self._counted, self._team, self._pacer = plan, counted, team, pacer
        self.shard = Shard(plan.ensemble, round_, team.rank, plan.kept_columns, counted)
        self.place = Place()
        self._pending, self._columns = 0, plan.ensemble.stepper.columns
        self.start(keeps_sums)

    def start(self, keeps_sums: bool) -> None:
        for measurement in self._plan.measurements:
            measurement.sums = measurement.zeros()
        for measurement in self._plan.exchanging:
            measurement.start(self.shard, self._team, keeps_sums)

    @property
    def whole_through(self) -> int:
        """The last step at which all sums are whole; −1 if there is none."""
        place = self.place
        return place.end - 1 if place.measuring else min(place.start, place.end - 1)

    def run(self) -> Iterator[Requests]:
        while True:
            if not self.place.measuring:
                yield from self.advance()
            yield from self._measure()
            if self.place.end == self._plan.schedule.steps:
                return
            self.place = Place(self.place.end, self._end_of_leg())
            self.shard.pending[:] = True

    def _work(self, task: Task, phase: str) -> Iterator[Requests]:
        return self._pacer.work(task, phase, self._has_progressed)

    def _has_progressed(self) -> bool:
        before, self._pending = self._pending, int(np.count_nonzero(self.shard.pending))
        return self._pending != before

    def advance(self) -> Iterator[Requests]:
        """Take the pending trajectories through the present leg."""
        start, end, measurements = self.place.start, self.place.end, self._plan.exchanging
        for measurement in measurements:
            measurement.start_leg(range(start + bool(end), end + 1))
        self._has_progressed()
        yield from self._work(self._advance_chunks(), "advance" if end else "sample")
        self._pacer.adapt_leg(end - start)
        with self._pacer.timing("advance"):
            for measurement in measurements:
                measurement.collect(self._team)

    def _measure(self) -> Iterator[Requests]:
        plan, shard, step, resumed = self._plan, self.shard, self.place.end, self.place.measuring
        first = [m.name for m in plan.measurements].index(resumed) if resumed else 0
        for measurement in plan.measurements[first:]:
            if not isinstance(measurement, Exchanging) or step not in measurement.pauses:
                continue
            if measurement.name != resumed:
                self.place.measuring, shard.pending[:] = measurement.name, True
                if not measurement.needs_whole_batches:
                    shard.pending[: max(self._counted - shard.numbers.start, 0)] = False
            self._has_progressed()
            tasks = measurement.measure(shard, step, self._team)
            while True:
                with self._pacer.timing(measurement.phase):
                    task = next(tasks, None)
                if task is None:
                    break
                yield from self._work(task, measurement.phase)
        if self._team.leads and not plan.choices.keeps_sums:
            for measurement in plan.exchanging:
                measurement.release(step, len(shard.round.numbers))

    def _end_of_leg(self) -> int:
        plan, step = self._plan, self.place.end
        ends = [step + self._pacer.leg, plan.pauses[count_through(plan.pauses, step)]]
        last_recorded = count_through(plan.recorded, step) + RECORD_DOUBLES // (
            self._columns.recorded * self._least_chunk
        )
        ends += plan.recorded[last_recorded : last_recorded + 1].tolist()
        return int(min([*ends, *(measurement.longest_leg(step) for measurement in plan.exchanging)]))

    @property
    def _least_chunk(self) -> int:
        """A potential in Python wants long arrays."""
        return min(64 if self._plan.ensemble.compiled else 1024, self._plan.ensemble.chunk_length)

    def _advance_chunks(self) -> Iterator[None]:
        plan, shard, start, end = self._plan, self.shard, self.place.start, self.place.end
        ensemble, times = plan.ensemble, plan.schedule.span(start, end)
        recorded = plan.recorded[
            count_through(plan.recorded, start - (not end)) : count_through(plan.recorded, end)
        ]
        marks, length = np.isin(np.arange(start + 1, end + 1), recorded), ensemble.chunk_length
        if end and len(recorded):
            doubles = min(m.record_doubles for m in plan.measurements) // (
                len(recorded) * self._columns.recorded
            )
            length = min(length, max(doubles // 8 * 8, self._least_chunk))

        def advance_chunk(rows: slice) -> None:
            """Its record is freed on return, so that the next one finds the same memory in the cache."""
            numbers, began = shard.numbers[rows], clock()
            each = np.arange(numbers.start, numbers.stop)
            # On a copy, so that an interrupted chunk leaves no trace.
            with ensemble.stoppable():
                if end:
                    state, origin = shard.state[rows].copy(), shard.origin[rows]
                    values = ensemble.stepper.advance(
                        state, times, marks, keys=Keys(ensemble.seed, each, start)
                    )
                else:
                    state, origin = ensemble.draw(each)
                    values = state.T[None, : self._columns.recorded][: len(recorded)]
            ensemble.require_finite(state, numbers, plan.schedule)
            kept, steps = shard.kept[rows], range(start, end + 1)
            record = Record(recorded, values, self._columns)
            for measurement in plan.measurements if numbers.start >= self._counted else ():
                own, kept = kept[:, : measurement.kept_columns], kept[:, measurement.kept_columns :]
                measurement.add(Chunk(numbers, state, origin, own, steps, times, record))
            shard.state[rows], shard.origin[rows], shard.pending[rows] = state, origin, False
            self._pacer.note_leg(clock() - began, end - start or 1)

        for run in shard.pending_runs(self._counted):
            for rows in pieces(run, length):
                advance_chunk(rows)
                yield
