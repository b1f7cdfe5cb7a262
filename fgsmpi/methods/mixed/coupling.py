"""Two signs that the quantum axes are coupled too strongly to the classical ones.

Friction takes the quantum axes' area in phase space, and variances then come out too large. A coupling that
shifts frequencies takes none. But two paths that interfere then turn a classical axis of action I by angles
that differ by θ. The estimator's phase follows the chord between their ends, which is off the arc by
I (θ − sin θ)/ε.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fgsmpi import PolynomialObservable
from fgsmpi.common.arrays import Indices
from fgsmpi.diagnostics.noise import first_time
from fgsmpi.engine import Chunk, Findings, Schedule, Sums
from fgsmpi.engine.measurement import count_through, position_in
from fgsmpi.methods.classical.averages import phase_space_values
from fgsmpi.model.checked_observable import CheckedObservable

from .group_pairs import half_overlaps
from .groups import ByGroup, Group, Groups

_LEAST_AREA = 0.5
_MOST_PHASE_ERROR = 0.2
_PAIRS = 256
_BY_AREA, _BY_PHASE = 1 / 3, 3
"""The error that each sign stands for, in an observable's spreads. They are fitted to grid solutions."""
COUPLING_ADVICE = (
    "If a few axes are coupled most, add them to sampling.quantum_axes. If many are, classical transport, "
    'method = "classical", is the better method.'
)


class Coupling(ByGroup):
    """At each pause, `areas` has the probability, and its product with the determinant of the quantum axes'
    block of the monodromy matrix. `phases` has the weight of the pairs that overlap, and its product with
    their phase's error, from each replica's first group. So has each polynomial its first moments."""

    warns_early = True

    def __init__(
        self, observables: Sequence[CheckedObservable], pauses: Indices, ensemble: Groups, schedule: Schedule
    ) -> None:
        super().__init__("coupling", ensemble, schedule)
        self.pauses = pauses
        self._polynomials = [each for each in observables if isinstance(each.source, PolynomialObservable)]

    def zeros(self) -> Sums:
        moments = {
            f"of {each.name}": np.zeros((len(self.pauses), 3, math.prod(each.shape)))
            for each in self._polynomials
        }
        return moments | {name: np.zeros((len(self.pauses), 2)) for name in ("areas", "phases")}

    def add(self, chunk: Chunk) -> None:
        if (index := position_in(self.pauses, chunk.step)) is None:
            return
        stepper, axes = self.ensemble.stepper, self.ensemble.quantum
        live, shape = np.isfinite(stepper.factor(chunk.state)), (len(chunk.state), 2 * len(axes), -1)
        block = np.dstack([chunk.state[:, stepper.columns[name]].reshape(shape)[..., axes] for name in "AB"])
        start = np.hstack(
            [stepper.columns.initial[stepper.columns[name]].reshape(shape[1:])[:, axes] for name in "AB"]
        )
        area, probability = np.linalg.det(block[live]) / np.linalg.det(start), chunk.probability[live]
        # A chaotic trajectory's area may be anything.
        self.sums["areas"][index] += probability.sum(), probability @ area.clip(-1, 2)

    def add_group(self, group: Group, step: int) -> None:
        groups, setup, half = self.ensemble, self.ensemble.setup, self.ensemble.batch // 2
        if group.number >= groups.replicas:
            return
        q, p, roots = group.packets.position, group.packets.momentum, np.sqrt(setup.frozen_exponent)
        amplitude = np.sqrt(group.probability) * (group.weight != 0)
        for observable in self._polynomials:
            values = phase_space_values(observable, np.hstack([q, p]).T, group.packets.time)
            moments = np.array([values**power @ amplitude**2 for power in range(3)])
            self.sums[f"of {observable.name}"][position_in(self.pauses, step)] += moments
        overlaps = half_overlaps(q, p, amplitude, setup.frozen_exponent, setup.epsilon, groups.quantum)
        weights = np.cumsum(np.abs(overlaps) ** 2)
        bras, kets = np.divmod(weights.searchsorted((np.arange(_PAIRS) + 0.5) / _PAIRS * weights[-1]), half)
        points = ((q - groups.centre) * roots + 1j * p / roots)[:, groups.classical]
        first, second = points[bras], points[half + kets]
        angle, action = np.angle(first * second.conj()), np.minimum(abs(first), abs(second)) ** 2 / 2
        error = np.abs(np.sum(action * (angle - np.sin(angle)), axis=1)).mean() / setup.epsilon
        self.sums["phases"][position_in(self.pauses, step)] += weights[-1], weights[-1] * error

    def finish(self, sums: Sums, findings: Findings) -> None:
        done = count_through(self.pauses, findings.step)
        with np.errstate(invalid="ignore"):
            area, phase = (sums[name][:done, 1] / sums[name][:done, 0] for name in ("areas", "phases"))
        findings.diagnostics |= {"area_kept": area, "phase_error": phase}
        for sign, shows in (
            (f"the quantum axes keep less than {_LEAST_AREA} of their area", area < _LEAST_AREA),
            (f"the interference's phase is off by over {_MOST_PHASE_ERROR}", phase > _MOST_PHASE_ERROR),
        ):
            if (time := first_time(self.schedule.times(self.pauses), shows)) is not None:
                findings.warn(
                    "coupling",
                    'the coupling is too strong for method = "mixed" by t = {time:.4g time}: {sign}, and no '
                    "error bar includes that. {advice}",
                    time=time,
                    sign=sign,
                    advice=COUPLING_ADVICE,
                )

    def review(self, sums: Sums, findings: Findings) -> None:
        """Add the coupling's part to the method's error."""
        times, area, phase = (findings.diagnostics[name] for name in ("time", "area_kept", "phase_error"))
        relative = np.fmax.accumulate(np.nan_to_num(_BY_AREA * np.abs(1 - area) + _BY_PHASE * phase))
        for name, found in findings.observations.items():
            if found.why_unknown or not found.value.size:
                continue
            density = np.abs(found.value).reshape(len(found.time), -1)
            spread = np.sqrt(density * density.max(axis=1, keepdims=True))
            if f"of {name}" in sums:
                total, first, second = sums[f"of {name}"][: len(times)].swapaxes(0, 1)
                at_pauses = np.sqrt(np.abs(second * total - first**2)) / np.maximum(total, 1e-300)
                spread = np.transpose([np.interp(found.time, times, each) for each in at_pauses.T])
            errors = (spread.T * np.interp(found.time, times, relative)).T.reshape(found.value.shape)
            findings.observations[name] = replace(found, method_error=np.hypot(found.method_error, errors))
