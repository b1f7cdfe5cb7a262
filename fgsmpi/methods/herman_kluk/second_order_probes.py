"""The Herman–Kluk propagator's own error, from probe trajectories that carry the next term in ε.

With the change δw of their weights, δψ = Σ δw g/n. A linear observable then changes by L(δψ), and a
quadratic one by 2 Re ⟨δψ|Ô|ψ⟩, with ψ from the run's first trajectories. The relative error of ψ itself is
the root mean square of |εb| over the probability. At second order, about 2|εb|²/√n is left for a block of
n axes.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol, cast

import numpy as np

from fgsmpi import Observation, Packets
from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.diagnostics.probes import ErrorProbes, at_all_steps, error_size, estimated_steps
from fgsmpi.engine import Chunk, Ensemble, Findings, Measurement, Schedule, Shard, Sums, Team
from fgsmpi.engine.ensemble import ORIGIN
from fgsmpi.engine.measurement import Task, count_through, position_in
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.plugin_api import observables as forms
from fgsmpi.propagation.compiled_stepper import CompiledStepper
from fgsmpi.propagation.layout import Layout
from fgsmpi.sequences.streams import Streams

from . import responses
from .linear import LinearSums

Weighted = tuple[Packets, Complexes]


class Quadratic(Protocol):
    """The measurement of some observables that are quadratic in ψ."""

    observables: Sequence[CheckedObservable]

    def response(
        self, due: Sequence[Any], changes: Sequence[Weighted], psi: Weighted
    ) -> Mapping[str, Floats]:
        """By name, (change, 1 + value): 2 Re ⟨δψ|ψ⟩, and then 2 Re ⟨δψ|Ô|ψ⟩."""


def _terms(stepper: Any, states: Floats) -> tuple[list[Floats], Complexes]:
    """1, and the squared errors of both orders; and the logarithm of the second order's factor."""
    sizes, corrections = np.array(list(map(len, stepper.layout.groups))), stepper.corrections(states)
    with np.errstate(all="ignore"):
        logarithm = np.log1p(corrections / sizes) @ sizes
        errors = np.abs(np.expm1(logarithm)), np.abs(corrections) ** 2 @ (2 / np.sqrt(sizes))
    return [np.ones(len(states)), *np.minimum(errors, 1) ** 2], logarithm


def _means(sums: Floats, pauses: Indices, findings: Findings) -> Floats:
    """(term, pause), without the first term. NaN where there is no trajectory."""
    done = sums[: count_through(pauses, findings.step)]
    with np.errstate(invalid="ignore"):
        return done.T[1:] / done[:, 0]


class SecondOrderError(Measurement):
    """In a run at second order: at each pause, the sums of `_terms` over the probability."""

    def __init__(self, pauses: Indices, ensemble: Ensemble, schedule: Schedule) -> None:
        super().__init__("method error", ensemble, schedule)
        self.pauses = pauses

    def zeros(self) -> Sums:
        return {"sums": np.zeros((len(self.pauses), 3))}

    def add(self, chunk: Chunk) -> None:
        if (index := position_in(self.pauses, chunk.step)) is None:
            return
        stepper = self.ensemble.stepper
        counts = np.isfinite(stepper.factor(chunk.state)) & (stepper.column(chunk.state, "jets") != 0)
        self.sums["sums"][index] += (
            np.array(_terms(stepper, chunk.state[counts])[0]) @ chunk.probability[counts]
        )

    def finish(self, sums: Sums, findings: Findings) -> None:
        self.by_order = np.sqrt(_means(sums["sums"], self.pauses, findings))
        findings.diagnostics["method_error"] = self.by_order[1]


class SecondOrderProbes(ErrorProbes):
    """A row has a probe's state at second order, and then at first.

    With the logarithm a + iθ of the factor, `sums` has the weighted sums of `_terms`, a², cos θ, sin θ, θ and
    θ² at each pause. Each observable has its change, (time, group, …).
    """

    phase = "probes"
    run_at_second_order: SecondOrderError | None = None

    def __init__(
        self,
        pauses: Indices,
        ensemble: Ensemble,
        schedule: Schedule,
        own: Ensemble,
        count: int | str,
        kets: int,
        measurements: Sequence[Any],
    ) -> None:
        """`own` is the probes' system, at first order, and `measurements` are those of its observables.

        ψ is formed from this many `kets` of the run; with none, from the probes themselves.
        """
        self._own, self._first_order, self._kets = own, cast(CompiledStepper, own.stepper), kets
        self._split = 0
        if isinstance(count, int):
            entries = own.setup.potential.hessian_entries(own.probe.position)
            self._split = Layout(entries, own.setup, 2).columns.width
        width = self._split + self._first_order.columns.width
        super().__init__("method error", pauses, ensemble, schedule, count, width)
        self._linear = {each.observable.name: each for each in measurements if isinstance(each, LinearSums)}
        self._quadratic: list[Quadratic] = [each for each in measurements if hasattr(each, "response")]
        self._measured = {
            o.name: (o, each) for each in measurements for o in getattr(each, "observables", ())
        }
        self._steps = {name: schedule.steps_at(o.times) for name, (o, _) in self._measured.items()}
        self._estimated = {
            name: estimated_steps(self._steps[name])
            for name, (o, _) in self._measured.items()
            if o.is_quadratic
        }

    def zeros(self) -> Sums:
        sums: Sums = {"sums": np.zeros((len(self.pauses), 8))}
        for name, linear in self._linear.items():
            sums[f"of {name}"] = np.zeros((len(linear.steps), self.GROUPS, *linear.observable.shape), complex)
        for name, steps in self._estimated.items():
            sums[f"of {name}"] = np.zeros(
                (len(steps), self.GROUPS, 2 + responses.size(self._measured[name][0]))
            )
        return sums | super().zeros()

    @functools.cached_property
    def _second_order(self) -> CompiledStepper:
        first = self._first_order
        return CompiledStepper(first.setup, first.integrator, np.inf, self._own.probe.position, gain=1)

    @functools.cached_property
    def _points(self) -> tuple[Floats, Floats]:
        """Each probe's start (q, p), and its origin. Probe j is in the group j mod GROUPS."""
        initial, count = self._own.setup.initial, len(self._numbers)
        points, groups = np.divmod(np.arange(count), self.GROUPS)
        q, p, weight, probability = initial.draw(
            Streams(2**63, self.GROUPS, initial.uniforms).points(groups, points)
        )
        origin = np.zeros(count, ORIGIN)
        origin["weight"], origin["probability"] = weight * self.GROUPS / count, probability
        return np.hstack([q, p]), origin

    def _follow(self, probes: slice, rows: Floats, chunk: Chunk) -> None:
        (start, origin), steppers = (
            (part[probes] for part in self._points),
            (self._second_order, self._first_order),
        )
        steps = np.unique(np.concatenate([[], *(each.steps_of_leg for each in self._linear.values())]))
        if chunk.step:
            states, marks = (
                [part.copy() for part in np.hsplit(rows, [self._split])],
                np.isin(chunk.steps[1:], steps),
            )
            change, first = (
                s.advance(z, chunk.times, marks, True) for s, z in zip(steppers, states, strict=True)
            )
        else:
            q, p = np.hsplit(start, 2)
            states = [stepper.start(q, p, allow_nan=True) for stepper in steppers]
            change, first = (
                z.T[None, : self._first_order.columns.recorded][: len(steps)].copy() for z in states
            )
        change[:, -2:] -= first[:, -2:]
        for name, linear in self._linear.items():
            if len(own := linear.steps_of_leg):
                record = change if len(own) == len(steps) else change[np.isin(steps, own)]
                sums = linear.sums_of(record, origin, start, probes.start, self.GROUPS)
                self.sums[f"of {name}"][linear.steps.searchsorted(own)] += sums
        rows[:] = np.hstack(states)
        if (index := position_in(self.pauses, chunk.step)) is not None:
            live = np.isfinite(self._first_order.factor(states[1]) + self._second_order.factor(states[0]))
            terms, logarithm = _terms(self._second_order, states[0][live])
            size, angle = np.clip(logarithm.real, -1, 1), logarithm.imag
            terms += [size**2, np.cos(angle), np.sin(angle), angle, angle**2]
            self.sums["sums"][index] += np.array(terms) @ origin["probability"][live]

    def collect(self, team: Team) -> None:
        """The states are still needed at the last pause."""

    def measure(self, shard: Shard, step: int, team: Team) -> Iterator[Task]:
        due = [name for name, steps in self._estimated.items() if position_in(steps, step) is not None]
        if due and "states" in self.sums:
            gathered = team.collect(self._packet_rows(shard))
            yield self._respond(due, gathered, step) if team.leads else ()
        if step == self.schedule.steps:
            self.sums.pop("states", None)

    def _packet_rows(self, shard: Shard) -> Floats:
        """This rank's probes at both orders, and then its kets: position, momentum, and weight."""
        states, columns = self.sums["states"], self._first_order.columns.recorded
        kets = np.zeros((min(self._kets, len(shard.round.numbers)), columns))
        if own := shard.numbers[: max(len(kets) - shard.numbers.start, 0)]:
            kets[own.start : own.stop] = shard.state[: len(own), :columns]
            weight = shard.origin["weight"][: len(own)] * self.ensemble.stepper.factor(
                shard.state[: len(own)]
            )
            kets[own.start : own.stop, -2:] = weight[:, None].view(float) / len(kets)
        return np.vstack([states[:, :columns], states[:, self._split :][:, :columns], kets])

    def _respond(self, due: Sequence[str], rows: Floats, step: int) -> Iterator[None]:
        """On rank 0. It sets the sums, so it may be done again."""
        origin, time, factor = self._points[1], self.schedule.time(step), self._first_order.factor
        second, first, kets = np.split(rows, [len(origin), 2 * len(origin)])
        packets, weight = self._own.packets(first, origin, time)
        with np.errstate(all="ignore"):
            ratio = np.nan_to_num(factor(second) / factor(first), nan=0, posinf=0, neginf=0)
        # A phase that is common to all probes changes nothing here, and would only add noise.
        change = weight * (ratio * np.exp(-1j * np.angle(origin["probability"] @ ratio)) - 1) * (ratio != 0)
        groups = [slice(group, None, self.GROUPS) for group in range(self.GROUPS)]
        changes = [(Packets(packets.position[g], packets.momentum[g], time), change[g]) for g in groups]
        psi = (packets, weight / self.GROUPS)
        if len(kets):
            psi = self._own.packets(kets, np.ones(len(kets), ORIGIN), time)
        for measurement in self._quadratic:
            if own := [observable for observable in measurement.observables if observable.name in due]:
                with self.ensemble.stoppable():
                    found = measurement.response(own, changes, psi)
                    left_out = [
                        responses.expansion_error(each, packets, origin["probability"]) for each in own
                    ]
                for observable, expansion in zip(own, left_out, strict=True):
                    sums = self.sums[f"of {observable.name}"][
                        position_in(self._estimated[observable.name], step)
                    ]
                    sums[:, 0], sums[:, 1:] = expansion, found[observable.name]
                yield

    def finish(self, sums: Sums, findings: Findings) -> None:
        means = _means(sums.get("sums", np.zeros((len(self.pauses), 8))), self.pauses, findings)
        first, second, size, cosine, sine, angle, square = means
        self._by_order, self._angles = np.sqrt([first, second]), (angle, square)
        if len(self._estimated) == len(self._measured) > 0:  # No observable shows a common phase.
            first = np.minimum(first, size + 2 * np.maximum(1 - np.hypot(cosine, sine), 0))
        findings.diagnostics["method_error"] = np.sqrt(first)

    @property
    def by_order(self) -> Floats:
        """The relative error of ψ at each order, (order, pause)."""
        return self.run_at_second_order.by_order if self.run_at_second_order else self._by_order

    def _of_psi(self, steps: Indices) -> tuple[Floats, Floats]:
        """At these steps: the relative error of ψ, and the share of the first order's error that is left."""
        first, second = (np.interp(steps, self.pauses[: len(each)], each) for each in self.by_order)
        if not self.run_at_second_order:
            return first, np.ones(len(steps))
        return second, np.minimum(second / np.maximum(first, 1e-300), 1)

    def review(self, sums: Sums, findings: Findings) -> None:
        for name, linear in self._linear.items() if not self.run_at_second_order else ():
            if getattr(linear.observable.source, "lists_levels", False):
                times, angles = self.schedule.times(self.pauses), self._angles
                found = findings.observations[name]
                findings.observations[name] = responses.with_energy_shift(
                    found, times, *angles, self._own.setup
                )
        super().review(sums, findings)

    def _estimate(self, found: Observation, sums: Sums, findings: Findings) -> Observation:
        if found.name not in self._measured:
            return found
        (observable, measurement), steps = (
            self._measured[found.name],
            self._steps[found.name][: len(found.time)],
        )
        relative, left = self._of_psi(steps)
        if found.name in self._linear:
            change = (sums[f"of {found.name}"][: len(steps)].T * left).T.swapaxes(0, 1)
            if isinstance(observable.source, forms.SeriesObservable):
                return responses.of_series(found, observable, measurement.histories, change)
            return replace(found, method_error=at_all_steps(error_size(change), steps, steps))
        if not observable.is_quadratic:
            sizes = relative * np.linalg.norm(found.value.reshape(len(steps), -1), axis=1)
            return replace(found, method_error=responses.spread_over_grid(sizes, found.value))
        known = self._estimated[found.name]
        known = known[: count_through(known, steps[-1])]
        expansion, norm, change = np.split(
            sums[f"of {found.name}"][: len(known)].swapaxes(0, 1), [1, 2], axis=2
        )
        if measurement.divides_by_norm(observable):
            value = found.value[steps.searchsorted(known)].reshape(len(known), -1)
            change = (change - norm * value) / findings.initial_norm[0]
        errors = (at_all_steps(error_size(change), known, steps).T * left).T
        errors = np.hypot(errors, at_all_steps(expansion[0], known, steps))
        if isinstance(observable.source, forms.GridObservable):
            return replace(found, method_error=responses.spread_over_grid(errors[:, 0], found.value))
        return replace(found, method_error=errors.reshape(found.value.shape))
