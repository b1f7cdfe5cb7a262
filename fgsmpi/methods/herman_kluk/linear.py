"""Linear observables, which are summed from records while the trajectories advance."""

from dataclasses import replace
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
        if setup.initial.is_mixed:
            self._thermal = ThermalAutocorrelation(ensemble)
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
        if not len(self._leg):
            return
        steps, record = self._steps_of_leg, chunk.record.at(self._steps_of_leg).values
        if self._thermal is not None:
            self._leg += self._thermal.sums(chunk, record, self.schedule.times(steps))
            return
        if self._compiled is not None:
            weight = chunk.origin["weight"]
            self._leg += self._compiled.sums(record, weight, chunk.numbers.start, self.ensemble.replicas)
            return
        length = max(_VALUES_AT_ONCE // self._leg[0, 0].size, 1)
        for sums, states, time in zip(self._leg, record, self.schedule.times(steps), strict=True):
            for rows in pieces(slice(0, len(chunk.numbers)), length):
                terms = self._terms(*self.ensemble.packets(states.T[rows], chunk.origin[rows], time))
                sums += sum_by_replica(terms, chunk.numbers[rows.start], self.ensemble.replicas)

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
        times, said = self.schedule.times(steps), self.ensemble.setup.warnings
        # What the observable appends to the setup's warnings holds for these sums alone.
        before = len(said)
        found = self.observable.transformed(times, histories)
        if findings.energy_shift and self.observable.source.lists_levels and "energy" in found.peaks:
            unit = self.ensemble.setup.potential.per_energy_unit
            shift, error = np.outer(findings.energy_shift, np.full(len(found.peaks["energy"]), unit))
            found = replace(found, peaks={**found.peaks, "energy_shift": shift, "energy_shift_stderr": error})
        findings.observations[self.observable.name] = found
        own, said[before:] = said[before:], []
        for text in own if findings.step == self.schedule.steps else ():
            findings.warnings.setdefault(text, text)
        if "noise" not in map(topic_of, own):
            damping = self.observable.source.fading or np.ones_like
            self._check(
                times, *mean_and_error((histories.swapaxes(1, -1) * damping(times)).swapaxes(1, -1)), findings
            )

    def memory(self, held: int, keeps_sums: bool) -> tuple[float, float]:
        return super().memory(held, keeps_sums=True)
