"""Linear observables, which are summed from records while the trajectories advance."""

from typing import Any

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.common.statistics import mean_and_error, sum_by_replica
from fgsmpi.diagnostics import noise
from fgsmpi.engine import Chunk, Ensemble, Findings, Schedule, Shard, Sums, Team
from fgsmpi.engine.measurement import count_through
from fgsmpi.engine.recorded import RecordedSums
from fgsmpi.engine.replica_sums import Estimate
from fgsmpi.engine.shard import pieces
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.plugin_api.guards import call, finite, shaped
from fgsmpi.units.messages import topic_of

from .autocorrelation import GaussianAutocorrelation
from .thermal_correlation import ThermalAutocorrelation

_VALUES_AT_ONCE = 2**20
_CACHED_RECORD_DOUBLES = 2**19
"""Small enough for the last-level cache, and large enough to hide the Python around each chunk."""


class LinearSums(RecordedSums):
    def __init__(self, observable: CheckedObservable, ensemble: Ensemble, schedule: Schedule) -> None:
        super().__init__(observable, observable.shape, ensemble, schedule)
        setup = ensemble.setup
        self._compiled = self._thermal = None
        operators = getattr(observable.source, "transition_operators", None)
        if setup.initial.is_mixed or operators is not None:
            self._thermal = ThermalAutocorrelation(ensemble, operators)
            self._times_a_leg = min(self._times_a_leg, self._thermal.times_a_leg)
            self.kept_columns, self.record_doubles = 2 * setup.dimension, _CACHED_RECORD_DOUBLES
        elif observable.source.is_autocorrelation and setup.initial.exact_gaussian is not None:
            gaussian = setup.initial.exact_gaussian
            self._compiled = GaussianAutocorrelation(gaussian, setup.frozen_exponent, setup.epsilon)
            self.record_doubles = _CACHED_RECORD_DOUBLES

    def add(self, chunk: Chunk) -> None:
        if self.kept_columns and chunk.step == 0:
            stepper = self.ensemble.stepper
            chunk.kept[:] = np.hstack([stepper.position(chunk.state), stepper.momentum(chunk.state)])
        if len(self._leg):
            record = chunk.record.at(self.steps_of_leg).values
            self._leg += self.sums_of(
                record, chunk.origin, chunk.kept, chunk.numbers.start, self.ensemble.replicas
            )

    def sums_of(self, record: Floats, origin: Floats, start: Floats, first: int, replicas: int) -> Complexes:
        """(time of the leg, replica, …), for the trajectories numbered from `first`."""
        times = self.schedule.times(self.steps_of_leg)
        if self._thermal is not None:
            return sum_by_replica(
                self._thermal.terms(record, origin["weight"], start, times).T, first, replicas
            ).T
        if self._compiled is not None:
            return self._compiled.sums(record, origin["weight"], first, replicas)
        sums = np.zeros((len(times), replicas, *self.observable.shape), complex)
        for total, states, time in zip(sums, record, times, strict=True):
            for rows in pieces(slice(0, len(origin)), max(_VALUES_AT_ONCE // total[0].size, 1)):
                terms = self._terms(*self.ensemble.packets(states.T[rows], origin[rows], time))
                total += sum_by_replica(terms, first + rows.start, replicas)
        return sums

    def _terms(self, packets: Any, weight: Complexes) -> Complexes:
        observable = self.observable
        values = shaped(
            observable.label,
            call(observable.label, observable.source.values, packets),
            (len(packets), *observable.shape),
        )
        return (finite(observable.label, values, packets.position, packets.time).T * weight).T

    def estimates(self, means: Any) -> list[Estimate]:
        return [mean_and_error(means.swapaxes(0, 1))]

    def finish(self, sums: Sums, findings: Findings) -> None:
        (found,) = self.observations(sums, findings)
        findings.observations[found.name] = found
        self._check(found.time, found.value, found.stderr, findings)

    def _check(self, times: Floats, value: Complexes, stderr: Floats, findings: Findings) -> None:
        check = (
            noise.check_autocorrelation if self.observable.source.is_autocorrelation else noise.check_noise
        )
        check(self.observable, times, value, stderr, findings)


class SeriesSums(LinearSums):
    """A linear observable whose whole history is transformed at the end, so it always keeps its sums."""

    def start(self, shard: Shard, team: Team, keeps_sums: bool) -> None:
        super().start(shard, team, keeps_sums=True)

    def finish(self, sums: Sums, findings: Findings) -> None:
        steps = self.steps[: count_through(self.steps, findings.step)]
        histories = sums["replicas"][: len(steps)].swapaxes(0, 1) / (findings.count // self.ensemble.replicas)
        self.histories = histories
        times, said = self.schedule.times(steps), self.ensemble.setup.warnings
        # What the observable appends to the setup's warnings and notes holds for these sums alone.
        before, notes = len(said), self.ensemble.setup.notes
        noted = len(notes)
        found = self.observable.transformed(times, histories)
        findings.observations[self.observable.name] = found
        own, said[before:] = said[before:], []
        findings.notes += notes[noted:] if findings.step == self.schedule.steps else []
        del notes[noted:]
        for text in own if findings.step == self.schedule.steps else ():
            findings.warnings.setdefault(text, text)
        if "noise" not in map(topic_of, own):
            damping = self.observable.source.fading or np.ones_like
            self._check(
                times, *mean_and_error((histories.swapaxes(1, -1) * damping(times)).swapaxes(1, -1)), findings
            )

    def memory(self, held: int, keeps_sums: bool) -> tuple[float, float]:
        return super().memory(held, keeps_sums=True)
