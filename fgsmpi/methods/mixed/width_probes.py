"""An error of the classical axes: they feel the centres of the quantum axes' packets.

Those centres spread by one packet more than the Wigner function does, so a coupling that is not linear
shifts the classical axes by O(ε). A probe is a point of the Wigner function, and two copies that are moved
either way by a packet's spread. The change of an observable's classical terms between them is the error.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fgsmpi import Observation, PolynomialObservable
from fgsmpi.common.arrays import Floats
from fgsmpi.common.statistics import sum_by_replica
from fgsmpi.diagnostics.probes import ErrorProbes, at_all_steps, error_size, estimated_steps
from fgsmpi.engine import Chunk, Findings, Schedule, Sums
from fgsmpi.engine.measurement import NO_STEPS, count_through
from fgsmpi.methods.classical.averages import phase_space_values
from fgsmpi.methods.classical.wigner import wigner_points
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.sequences.streams import Streams

from .groups import Groups

_COUNT = 128


class WidthProbes(ErrorProbes):
    """An observable's sums are (time, group, value). They add to the error that it has from other probes."""

    ensemble: Groups

    def __init__(self, observables: Sequence[CheckedObservable], groups: Groups, schedule: Schedule) -> None:
        count, width = min(_COUNT, groups.size // 16), 3 * groups.classical_stepper.columns.width
        super().__init__("width probes", NO_STEPS, groups, schedule, count, width)
        self._observables = {o.name: o for o in observables if isinstance(o.source, PolynomialObservable)}
        self._steps = {name: schedule.steps_at(each.times) for name, each in self._observables.items()}
        self._estimated = {name: estimated_steps(steps) for name, steps in self._steps.items()}

    def zeros(self) -> Sums:
        shapes = {name: (self.GROUPS, math.prod(each.shape)) for name, each in self._observables.items()}
        sums = {
            f"of {name}": np.zeros((len(steps), *shapes[name])) for name, steps in self._estimated.items()
        }
        return sums | super().zeros()

    @functools.cached_property
    def _points(self) -> tuple[Floats, Floats]:
        """The copies' starts, (probe, copy, q and p), and each probe's weight."""
        setup, count, points = self.ensemble.setup, len(self._numbers), wigner_points(self.ensemble.setup)
        places, groups = np.divmod(np.arange(count), self.GROUPS)
        q, p, weight, _ = points.draw(Streams(2**63, self.GROUPS, points.uniforms).points(groups, places))
        is_quantum = np.isin(range(setup.dimension), self.ensemble.quantum)
        spread = np.concatenate(
            [setup.width * is_quantum, setup.epsilon / setup.width * is_quantum]
        ) / math.sqrt(2)
        shift = spread * np.random.default_rng(0).choice([-1, 1], (count, 1, len(spread)))
        return np.hstack([q, p])[:, None] + shift * [[0], [1], [-1]], weight * self.GROUPS / weight.sum()

    def _follow(self, probes: slice, rows: Floats, chunk: Chunk) -> None:
        stepper, m, (start, weight) = (
            self.ensemble.classical_stepper,
            self.ensemble.setup.dimension,
            self._points,
        )
        if not chunk.step:
            q, p = np.hsplit(np.concatenate(start[probes]), 2)
            rows[:] = stepper.start(q, p, allow_nan=True).reshape(rows.shape)
            return
        states, steps = rows.reshape(3 * len(rows), -1).copy(), np.array(chunk.steps[1:])
        marks = np.isin(steps, np.concatenate([NO_STEPS, *self._estimated.values()]))
        record, quantum = stepper.advance(states, chunk.times, marks, True), self.ensemble.quantum
        for step, z in zip(steps[marks], record[:, : 2 * m].reshape(-1, 2 * m, len(rows), 3), strict=True):
            z[[*quantum, *(m + quantum)]] = z[[*quantum, *(m + quantum)], :, :1]
            for name in (name for name, own in self._estimated.items() if step in own):
                values = phase_space_values(
                    self._observables[name], z.reshape(2 * m, -1), self.schedule.time(step)
                )
                changes = np.nan_to_num(values.reshape(len(values), -1, 3) @ [-1, 0.5, 0.5] * weight[probes])
                index = self._estimated[name].searchsorted(step)
                self.sums[f"of {name}"][index] += sum_by_replica(changes.T, probes.start, self.GROUPS)
        rows[:] = states.reshape(rows.shape)

    def finish(self, sums: Sums, findings: Findings) -> None: ...

    def _estimate(self, found: Observation, sums: Sums, findings: Findings) -> Observation:
        if found.name not in self._observables:
            return found
        steps, known = self._steps[found.name][: len(found.time)], self._estimated[found.name]
        changes = sums[f"of {found.name}"][: count_through(known, steps[-1])].swapaxes(0, 1)
        errors = at_all_steps(error_size(changes), known, steps).reshape(found.value.shape)
        return replace(found, method_error=np.hypot(found.method_error, errors))
