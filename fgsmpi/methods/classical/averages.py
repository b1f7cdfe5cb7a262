"""Classical averages Σ w f(z)/Σ w over the trajectories, whose weights w are real and of either sign."""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fgsmpi import Observation, Packets, PolynomialObservable
from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.common.statistics import jackknife_error, sum_by_replica
from fgsmpi.diagnostics import noise
from fgsmpi.engine import Chunk, Ensemble, Findings, Measurement, Schedule, Sums
from fgsmpi.engine.measurement import NO_STEPS
from fgsmpi.engine.recorded import RecordedSums
from fgsmpi.engine.replica_sums import Estimate, finished_count
from fgsmpi.engine.shard import pieces
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.plugin_api.guards import finite
from fgsmpi.propagation.named_columns import Record

from . import tails

_VALUES_AT_ONCE = 2**17
_BLUR_LIMIT = 0.1
_MISSED_LIMIT = 0.01
_NEGATIVE_LIMIT = 0.002
_FEWEST_EFFECTIVE = 300


class Averages(RecordedSums):
    """A replica's sum at one time is that of w f, flattened, and then that of w.

    Where W₀ is a corrected Husimi density, the sums are complex, and their imaginary parts are those of the
    uncorrected one. The size of the correction tells whether it can be trusted.
    """

    normalised, may_jump = True, False
    columns = 1
    """Of the arrays that `_weighted_sums` forms, for each trajectory and time."""

    def __init__(
        self, observable: CheckedObservable, ensemble: Ensemble, schedule: Schedule, checks_blur: bool = False
    ) -> None:
        super().__init__(
            observable,
            (math.prod(observable.shape) + 1,),
            ensemble,
            schedule,
            complex if checks_blur else float,
        )
        self._checks_blur = checks_blur

    def zeros(self) -> Sums:
        """With a tolerance, `largest` has the extremes of f."""
        shape = len(self.steps), self.ensemble.replicas, math.prod(self.observable.shape), 2
        return {"largest": np.full(shape, -np.inf)} if self.observable.tolerance else {}

    def _note_extremes(self, values: Floats, first: int, times: slice) -> None:
        """Of f, (time, value, n)."""
        if "largest" in self.sums:
            largest = self.sums["largest"][self._first :][times]
            np.maximum(largest, tails.extremes_by_replica(values, first, self.ensemble.replicas), out=largest)

    def _weighted_sums(self, record: Floats, weight: Any, first: int, times: slice) -> Any:
        """Σ w f, (time, replica, value), from the record at these of the leg's times, and w, (time, n).

        `first` is the number of the first trajectory.
        """
        raise NotImplementedError

    def _by_replica(self, values: Floats, weight: Any, first: int) -> Any:
        """(time, value, n) and (time, n), to the weighted sums (time, replica, value)."""
        replicas = self.ensemble.replicas
        if values.shape[1] <= replicas:
            return sum_by_replica(np.moveaxis(values * weight[:, None], -1, 0), first, replicas).swapaxes(
                0, 1
            )
        # With many values, a matrix product is several times faster, for all its zeros.
        member = np.arange(first, first + weight.shape[1]) % replicas == np.arange(replicas)[:, None]
        return (weight[:, None] * member) @ values.swapaxes(1, 2)

    def _record_of_leg(self, chunk: Chunk) -> Record:
        return chunk.record.at(self.steps_of_leg)

    def _weights(self, chunk: Chunk) -> Any:
        return (
            chunk.origin["weight"].real + 1j * chunk.probability
            if self._checks_blur
            else chunk.origin["weight"].real
        )

    def add(self, chunk: Chunk) -> None:
        if not len(self._leg):
            return
        named, first, weight = self._record_of_leg(chunk), chunk.numbers.start, self._weights(chunk)
        record, live = named.values, named.live
        if not live.all():
            harmless = np.concatenate([self.ensemble.probe.position[0], self.ensemble.probe.momentum[0]])
            record = np.where(live[:, None], record, np.resize(harmless, record.shape[1])[:, None])
        weight = weight * live
        self._leg[..., -1:] += self._by_replica(live[:, None], weight, first)
        for times in pieces(
            slice(0, len(record)), max(_VALUES_AT_ONCE // (self.columns * len(chunk.numbers)), 1)
        ):
            self._leg[times, :, :-1] += self._weighted_sums(record[times], weight[times], first, times)

    def _ratio(self, means: Floats) -> Estimate:
        """From (time, replica, value and weight), with a jackknife over the replicas."""
        count, total = means.shape[1], means.sum(axis=1)
        left_out = total - means.swapaxes(0, 1)
        with np.errstate(all="ignore"):
            value = total[..., :-1] / (total[..., -1:] if self.normalised else count)
            left_out = left_out[..., :-1] / (left_out[..., -1:] if self.normalised else count - 1)
            return value.reshape(-1, *self.observable.shape), jackknife_error(left_out).reshape(
                -1, *self.observable.shape
            )

    def estimates(self, means: Any) -> list[Estimate]:
        return [self._ratio(means.real)]

    def finish(self, sums: Sums, findings: Findings) -> None:
        (found,) = self.observations(sums, findings)
        findings.observations[found.name] = found
        noise.check_noise(self.observable, found.time, found.value, found.stderr, findings)
        if (
            self.observable.tolerance
            and self.normalised
            and "largest" in sums
            and len(found.time) == len(self.steps)
        ):
            mean, stderr = (part.reshape(len(self.steps), -1) for part in (found.value, found.stderr))
            errors = tails.hidden_errors(sums["largest"], mean, stderr, findings.count, self.may_jump)
            findings.hidden_errors[found.name] = float(errors.max())
        if self._checks_blur and len(found.time) > finished_count(self.observable, sums):
            self._check_blur(found, sums, findings)

    def _check_blur(self, found: Observation, sums: Sums, findings: Findings) -> None:
        first = finished_count(self.observable, sums)
        times = found.time[first:]
        uncorrected = self._ratio(sums["replicas"][: len(found.time) - first].imag)[0]
        size, error, change = (
            np.linalg.norm(values.reshape(len(times), -1), axis=1)
            for values in (found.value[first:], found.stderr[first:], found.value[first:] - uncorrected)
        )
        if (
            time := noise.first_time(times, change > np.hypot(_BLUR_LIMIT * size.max(), 3 * error))
        ) is not None:
            findings.warn(
                f"blur {found.name}",
                "'{name}' depends on detail that is finer than a packet at t = {time:.4g time}. Classical "
                "transport knows this state's Wigner function only on a coarser scale, and no error bar "
                'includes that. Check it with method = "herman-kluk".',
                name=found.name,
                time=time,
            )


class FormulaAverages(Averages):
    may_jump = True

    def _weighted_sums(self, record: Floats, weight: Any, first: int, times: slice) -> Any:
        values = self.observable.source.formula.value(record.swapaxes(1, 2))
        for row, state in zip(values, record, strict=True) if not np.isfinite(values).all() else ():
            finite(self.observable.label, row, self.ensemble.stepper.position(state.T))
        self._note_extremes(values[:, None], first, times)
        return self._by_replica(values[:, None], weight, first)

    def finish(self, sums: Sums, findings: Findings) -> None:
        super().finish(sums, findings)
        found = findings.observations[self.observable.name]
        if len(found.time) == len(self.steps) and np.all(found.stderr <= 1e-14 * np.abs(found.value)):
            findings.warn(
                f"unseen {found.name}",
                f"'{found.name}' has the same value in every replica, which says little of its error. An "
                f"event with a probability below about {3 / findings.count:.1g} may have been missed. To see "
                f"one, raise sampling.trajectories, or lower the tolerance if it has one.",
            )
        findings.observations[found.name] = _with_least_error(found, (found.value % 1 != 0) / findings.count)


class EnergyAverages(Averages):
    """A record has no V, so the trajectories pause at each observed time."""

    def __init__(self, observable: CheckedObservable, ensemble: Ensemble, schedule: Schedule) -> None:
        super().__init__(observable, ensemble, schedule)
        self.pauses, self.recorded = self.steps, NO_STEPS

    def _record_of_leg(self, chunk: Chunk) -> Record:
        return Record(self.steps_of_leg, chunk.state.T[None], chunk.record.columns)

    def _weighted_sums(self, record: Floats, weight: Any, first: int, times: slice) -> Any:
        values = self.ensemble.stepper.energy(record[0].T)[None, None]
        self._note_extremes(values, first, times)
        return self._by_replica(values, weight, first)


class PolynomialAverages(Averages):
    """The terms of all the polynomials stand in one list. Those of a lower degree are filled up with ones."""

    def __init__(
        self, observable: CheckedObservable, ensemble: Ensemble, schedule: Schedule, checks_blur: bool = False
    ) -> None:
        super().__init__(observable, ensemble, schedule, checks_blur)
        polynomials, self.normalised = observable.polynomials(ensemble.probe), observable.normalised
        self._monomials = [list(polynomial) or [()] for polynomial in polynomials]
        self._starts = np.cumsum([0, *map(len, self._monomials[:-1])])
        terms = [monomial for monomials in self._monomials for monomial in monomials]
        self.degree = degree = max(1, *map(len, terms))
        self._factors = np.array([[*term, *[-1] * (degree - len(term))] for term in terms]).T
        self._varies = any(np.ndim(value) for polynomial in polynomials for value in polynomial.values())
        self.columns, self._coefficients = len(terms), np.zeros(0)

    def _coefficients_at(self, packets: Packets) -> Sequence[Any]:
        pairs = zip(self.observable.polynomials(packets), self._monomials, strict=True)
        return [polynomial.get(monomial, 0.0) for polynomial, monomials in pairs for monomial in monomials]

    def start_leg(self, steps: range) -> None:
        super().start_leg(steps)
        probe, times = self.ensemble.probe, self.schedule.times(self.steps_of_leg).tolist()
        if not self._varies:
            self._coefficients = np.array(
                [self._coefficients_at(Packets(probe.position, probe.momentum, t)) for t in times]
            )

    def _weighted_sums(self, record: Floats, weight: Any, first: int, times: slice) -> Any:
        terms = functools.reduce(operator.imul, (_rows_or_ones(record, rows) for rows in self._factors))
        if self._varies:
            self._scale_by_packet(terms, record, self.schedule.times(self.steps_of_leg[times]))
        if "largest" in self.sums:
            scaled = terms if self._varies else terms * self._coefficients[times, :, None]
            self._note_extremes(np.add.reduceat(scaled, self._starts, axis=1), first, times)
        sums = self._by_replica(terms, weight, first)
        if not self._varies:
            sums *= self._coefficients[times, None]
        return np.add.reduceat(sums, self._starts, axis=-1) if len(self._starts) < self.columns else sums

    def _scale_by_packet(self, terms: Floats, record: Floats, times: Floats) -> None:
        stepper = self.ensemble.stepper
        for rows, state, time in zip(terms, record, times, strict=True):
            coefficients = self._coefficients_at(
                Packets(stepper.position(state.T), stepper.momentum(state.T), time)
            )
            for row, coefficient in zip(rows, coefficients, strict=True):
                row *= coefficient


def _rows_or_ones(record: Floats, rows: Indices) -> Floats:
    """A copy of these rows at each time, with ones for the row −1."""
    chosen = record[:, rows]
    chosen[:, rows < 0] = 1
    return chosen


def histogram_cells(marginal: Any, z: Floats, live: Any = True) -> tuple[Any, Indices, float]:
    """Which of the points z, (variable, point), are on a marginal's grid; their cells; a cell's volume."""
    low, high, points = np.transpose(marginal.grid.spans)[..., None]
    spacing = (high - low) / (points - 1)
    place = np.rint((z[list(marginal.along)] - low) / spacing)
    inside = live & np.all((place >= 0) & (place < points), axis=0)
    cells = np.ravel_multi_index(tuple(place[:, inside].astype(int)), marginal.grid.shape)
    return inside, cells, float(spacing.prod())


def _with_least_error(found: Observation, least: Any) -> Observation:
    """Replicas may agree exactly by chance, since they count events. One more event is always possible."""
    return replace(found, stderr=np.where(found.stderr <= 1e-14 * np.abs(found.value), least, found.stderr))


class Histograms(Averages):
    """A marginal density, averaged over the cell about each point of its grid."""

    def __init__(
        self, observable: CheckedObservable, ensemble: Ensemble, schedule: Schedule, checks_blur: bool
    ) -> None:
        super().__init__(observable, ensemble, schedule, checks_blur)
        self._volume = histogram_cells(observable.source, np.zeros((2 * ensemble.setup.dimension, 0)))[2]

    def zeros(self) -> Sums:
        """No trajectory adds more than another, so there is no tail to watch."""
        return {}

    def add(self, chunk: Chunk) -> None:
        """Straight into the sums, which may be far larger than the chunk."""
        if not len(self._leg):
            return
        weight = self._weights(chunk)
        replica = np.arange(chunk.numbers.start, chunk.numbers.stop) % self.ensemble.replicas
        record = self._record_of_leg(chunk)
        for sums, point, live in zip(self._leg, record.values, record.live, strict=True):
            inside, cells, _ = histogram_cells(self.observable.source, point, live)
            np.add.at(sums, (replica[inside], cells), weight[inside] / self._volume)
            np.add.at(sums[:, -1], replica[live], weight[live])

    def finish(self, sums: Sums, findings: Findings) -> None:
        super().finish(sums, findings)
        found, axes = (
            findings.observations[self.observable.name],
            tuple(range(1, 1 + len(self.observable.shape))),
        )
        negative = np.sum(found.value, axes, where=found.value < -5 * found.stderr) * self._volume
        if (time := noise.first_time(found.time, negative < -_NEGATIVE_LIMIT)) is not None:
            findings.warn(
                f"bound {found.name}",
                "'{name}' is negative in places from t = {time:.4g time}. Classical transport "
                "misplaces the fine detail of this state, and no error bar includes that. Use "
                'method = "herman-kluk".',
                name=found.name,
                time=time,
            )
        findings.observations[found.name] = _with_least_error(
            found, (found.value != 0) / self._volume / findings.count
        )
        noise.check_missed(found, 1 - found.value.sum(axes) * self._volume, _MISSED_LIMIT, findings)


class Weights(Measurement):
    """Σ w and Σ w². Weights that are uneven, or cancel, leave few trajectories that count."""

    def zeros(self) -> Sums:
        return {"powers": np.zeros(2)}

    def add(self, chunk: Chunk) -> None:
        if chunk.step == 0:
            weight = chunk.origin["weight"].real
            self.sums["powers"] += weight.sum(), weight @ weight

    def finish(self, sums: Sums, findings: Findings) -> None:
        total, squares = sums["powers"]
        effective = max(total, 0) ** 2 / (squares or 1)
        findings.weight_noise = 1 / math.sqrt(effective) if effective else math.inf
        if findings.step >= 0 and effective < min(_FEWEST_EFFECTIVE, findings.count / 10):
            findings.warnings["weights"] = (
                f"the weights of this state are too uneven for classical transport: {findings.count} "
                f"trajectories count as about {effective:.0f}, so even the error bars are unreliable. Use "
                "many more, or a state that is nearer to a Gaussian."
            )


def phase_space_values(observable: CheckedObservable, z: Floats, time: float) -> Floats:
    """(value, point), at the points of phase space z, (variable, point)."""
    source, setup = observable.source, observable.setup
    q, p = np.hsplit(z.T, 2)
    if not isinstance(source, PolynomialObservable):
        return source.formula.value(z.T)[None]
    if source.is_energy:
        return (p**2 @ (0.5 / setup.mass) + setup.potential.value(q, time))[None]
    return np.array(
        [
            sum(
                (value * math.prod(z[k] for k in monomial) for monomial, value in each.items()),
                np.zeros(len(q)),
            )
            for each in observable.polynomials(Packets(q, p, time))
        ]
    )
