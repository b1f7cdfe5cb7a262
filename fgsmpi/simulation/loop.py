"""The loop: sample, then advance and measure in turn."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from fgsmpi.extension.observables import GridObservable, LinearObservable
from fgsmpi.kernels.compiler import Compilations
from fgsmpi.measure.diagnostics import QUANTITIES
from fgsmpi.measure.linear import LinearSums
from fgsmpi.measure.pair_sums import PairSum, PartialSum
from fgsmpi.measure.wavefunction import measure_grid
from fgsmpi.parallel.team import Team
from fgsmpi.result import Result
from fgsmpi.sampling.shard import Shard, chunk_length
from fgsmpi.sampling.step_error import Twins
from fgsmpi.simulation.plan import Plan

LONGEST_LEG = 256
"""Steps between two chances to stop."""
LEG_DOUBLES = 2**22
"""The most that a leg's records, or its sums, may take."""
_SLOW_LEG_SECONDS = 2.0


class Simulation:
    def __init__(self, plan: Plan, team: Team) -> None:
        self.plan, self.team = plan, team
        self.shard = Shard(plan.ensemble, team.rank, team.size)
        self.twins = Twins(self.shard, team)
        self.diagnostics = plan.diagnostics()
        self.sampled = False
        self.step = 0
        self.partial_sum: PartialSum | None = None
        self.timings: dict[str, float] = {}
        self.fraction_of_pair_sum = 0.0
        self._leg_length = 1

    def run(self) -> Iterator[None]:
        """Work, and yield on all ranks together wherever the run can be saved and left."""
        if not self.sampled:
            with self._timing("sample"):
                self.shard.sample(self.plan.schedule)
                self.twins.start()
                self._advance(0)
            self.sampled = True
        while True:
            yield from self._measure()
            if self.step == self.plan.schedule.steps:
                return
            with self._timing("advance"):
                self._advance(self._end_of_leg())
            yield

    @property
    def time(self) -> float:
        return float(self.plan.schedule.span(self.step, self.step)[0])

    @property
    def only_diagnostics_left(self) -> bool:
        return self.step == self.plan.schedule.steps and not any(
            track.is_due(self.step) for track in self.plan.tracks
        )

    @contextlib.contextmanager
    def _timing(self, phase: str) -> Iterator[None]:
        start = time.perf_counter() - Compilations.seconds
        yield
        self.timings[phase] = (
            self.timings.get(phase, 0.0) + time.perf_counter() - Compilations.seconds - start
        )

    def _end_of_leg(self) -> int:
        plan, dimension = self.plan, self.plan.model.setup.dimension
        end = min(
            self.step + self._leg_length, int(plan.pauses[np.searchsorted(plan.pauses, self.step, "right")])
        )
        for track in plan.of_form(LinearObservable):
            record = max(
                chunk_length(dimension) * (2 * dimension + 2),
                2 * plan.ensemble.replicas * math.prod(track.shape),
            )
            last = track.count + max(LEG_DOUBLES // record, 1) - 1
            end = min(end, int(track.steps[last])) if last < len(track.steps) else end
        return end

    def _advance(self, end: int) -> None:
        """Step every trajectory up to `end`, and take the linear observables on the way."""
        shard, schedule, start = self.shard, self.plan.schedule, time.perf_counter()
        times, sums = schedule.span(self.step, end), LinearSums(self.plan.tracks, self.plan.ensemble, end)
        recorded = np.isin(np.arange(self.step + 1, end + 1), sums.steps)
        for rows in shard.chunks():
            records = [shard.state[rows].T]
            if end > self.step:
                records = list(self.plan.ensemble.stepper.advance(shard.state[rows], times, recorded))
                shard.require_finite(rows, schedule)
            for step, record in zip(sums.steps.tolist(), records, strict=False):
                sums.add(step, shard.batch(rows, times[step - self.step], record))
        if end > self.step:
            self.twins.advance(times)
        sums.finish(self.team)
        if end > self.step:
            seconds_a_step = self.team.max(np.array([time.perf_counter() - start]))[0] / (end - self.step)
            self._leg_length = max(
                min(4 * self._leg_length, LONGEST_LEG, int(_SLOW_LEG_SECONDS / seconds_a_step)), 1
            )
        self.step = end

    def _measure(self) -> Iterator[None]:
        """Whatever is due now and needs the whole ensemble."""
        plan, shard, team, diagnostics = self.plan, self.shard, self.team, self.diagnostics
        if len(diagnostics.rows) < np.searchsorted(plan.pauses, self.step, "right"):
            with self._timing("diagnostics"):
                diagnostics.record(shard, self.time, self.twins.error(), team)
                diagnostics.check_step(plan.schedule.longest_step, plan.ensemble.stepper.integrator.order)
        while due := [track for track in plan.of_form(GridObservable) if track.is_due(self.step)]:
            sharing = [track for track in due if track.observable.grid.spans == due[0].observable.grid.spans]
            with self._timing("grids"):
                measure_grid(sharing, shard, self.time, plan.plain, team)
                for track in sharing:
                    diagnostics.check_grid(track, shard, self.time, team)
            yield
        if due := [track for track in plan.pair_tracks if track.is_due(self.step)]:
            with self._timing("pairs"):
                pair_sum = PairSum(due, shard, self.time, plan.plain, team, self.partial_sum)
            while True:
                with self._timing("pairs"):
                    pair_sum.turn()
                if pair_sum.done:
                    break
                self.partial_sum, self.fraction_of_pair_sum = pair_sum.partial, pair_sum.fraction_done
                yield
            self.partial_sum, self.fraction_of_pair_sum = None, 0.0
            diagnostics.check_norm(*pair_sum.finish(), self.time, plan.plain)

    def result(self, complete: bool, output_name: str | None, fingerprint: Any) -> Result:
        """What is measured so far. Only rank 0 has it."""
        plan, model, rows = self.plan, self.plan.model, self.diagnostics.rows
        columns = dict(zip(QUANTITIES, np.reshape(rows, (len(rows), len(QUANTITIES))).T, strict=True))
        return Result(
            {
                track.name: track.observation(plan.schedule.times(track.steps[: track.count]))
                for track in plan.tracks
            },
            job=model.filled_job(plan.step, output_name),
            complete=complete,
            diagnostics={"time": plan.schedule.times(plan.pauses[: len(rows)]), **columns},
            warnings=(*model.setup.warnings, *self.diagnostics.warnings.values()),
            notes=tuple(model.setup.notes),
            ranks=self.team.size,
            versions=model.versions(),
            timings=dict(self.timings),
            fingerprint=fingerprint,
        )
