"""ψ on a grid, replica by replica, and the observables made from it."""

import functools
import math
import time as clock
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fgsmpi import Field, Packets, Setup
from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.common.statistics import jackknife_error, mean_and_error, pair_means
from fgsmpi.common.timing import best_seconds
from fgsmpi.diagnostics import noise
from fgsmpi.engine import Chunk, Ensemble, Findings, Round, Schedule, Shard, Sums, Team
from fgsmpi.engine.measurement import Cost, Task, position_in
from fgsmpi.engine.replica_sums import Estimate, ReplicaSums, finished_count
from fgsmpi.engine.shard import pieces
from fgsmpi.model.checked_observable import CheckedObservable

from ..momentum_space import in_momentum
from .coverage import Coverage
from .grid_sum import GridSum

_POINTS_A_TASK = 2**20
"""The fields of several replicas go to rank 0 together, up to this size."""
_TERMS_AT_ONCE = 2**27
"""Packets times grid points, between two chances to stop."""


def _form(observable: CheckedObservable, *sides: Any) -> Floats:
    """Between two fields, each (ψ or a derivative, point)."""
    return observable.form(*(Field(z[0], np.moveaxis(z[1:], 0, -1) if len(z) > 1 else None) for z in sides))


class GridSums(ReplicaSums):
    """Observables that share a grid and their times. A replica's sum is (ψ or a derivative, point)."""

    phase = "grids"

    def __init__(
        self, observables: Sequence[CheckedObservable], ensemble: Ensemble, schedule: Schedule, plain: bool
    ) -> None:
        self._grid, self._plain = observables[0].source.grid, plain
        uses_gradient = any(getattr(observable.source, "uses_gradient", False) for observable in observables)
        self._derivatives = [None, *range(ensemble.setup.dimension * uses_gradient)]
        super().__init__(observables, (len(self._derivatives), *self._grid.shape), ensemble, schedule)
        self.pauses, self._points = self.steps, math.prod(self._grid.shape)
        self._setup = setup = ensemble.setup
        if self._grid.in_momentum:
            self._setup = Setup(setup.dimension, setup.epsilon, frozen_exponent=1 / setup.frozen_exponent)
        self._coverage = Coverage(self._grid, self._setup)
        self._replicas_a_task = max(_POINTS_A_TASK // (self._points * len(self._derivatives)), 1)
        self._packets_at_once = min(max(_TERMS_AT_ONCE // self._points, 256), ensemble.chunk_length)
        self._in_hand: tuple[int, range, Complexes] | None = None
        """A time's index, some replicas, and this rank's part of their fields."""
        self._unread: int | None = None
        """The replica whose packets the kernel has summed, if they are not yet in its field."""

    @cached_property
    def _summed(self) -> list[GridSum]:
        return [GridSum(self._grid, self._setup) for _ in self._derivatives]

    def _in_own_space(self, packets: Packets, weight: Complexes) -> tuple[Packets, Complexes]:
        if self._grid.in_momentum:
            return in_momentum(packets, weight, self._setup.epsilon)
        return packets, weight

    def zeros(self) -> Sums:
        return {
            "coverage": np.zeros((len(self.steps), Coverage.SUMS)),
            "norms": np.zeros((len(self.steps), 2)),
        }

    def add(self, chunk: Chunk) -> None:
        if (index := position_in(self.steps, chunk.step)) is not None:
            packets, weight = self.ensemble.packets(chunk.state, chunk.origin, chunk.times[-1])
            packets = self._in_own_space(packets, weight)[0]
            self.sums["coverage"][index] += self._coverage.sums(packets, chunk.probability * (weight != 0))

    def measure(self, shard: Shard, step: int, team: Team) -> Iterator[Task]:
        if (index := position_in(self.steps, step)) is None or index < self._finished_count:
            return
        for some in pieces(slice(0, self.ensemble.replicas), self._replicas_a_task):
            replicas = range(some.start, some.stop)
            self._in_hand = index, replicas, np.zeros((len(replicas), *self.shape[1:]), complex)
            yield self._add_replicas(shard, self.schedule.time(step))
            self._gather(team)
            self._in_hand = None

    def _add_replicas(self, shard: Shard, time: float) -> Iterator[None]:
        assert self._in_hand
        for replica in self._in_hand[1]:
            pending = shard.pending_of(replica)
            for some in pieces(slice(0, len(pending)), self._packets_at_once):
                packets, weight = self._in_own_space(*shard.packets(pending[some], time))
                for summed, derivative in zip(self._summed, self._derivatives, strict=True):
                    summed.add(packets, weight, derivative)
                shard.pending[pending[some]], self._unread = False, replica
                yield
            self._read()

    def _read(self) -> None:
        """Move what the kernel has summed to its replica's field."""
        if self._unread is not None and self._in_hand:
            _, replicas, fields = self._in_hand
            for part, summed in enumerate(self._summed):
                summed.move_to(fields[self._unread - replicas.start, part])
        self._unread = None

    def _gather(self, team: Team) -> None:
        if self._in_hand:
            self._read()
            index, replicas, fields = self._in_hand
            total = team.collect(fields)
            if team.leads:
                self.held(index, index + 1)[0, replicas.start : replicas.stop] += total

    def save(self, team: Team) -> Sums:
        self._gather(team)
        if self._in_hand:
            self._in_hand[2].fill(0)
        return super().save(team)

    def release(self, step: int, count: int) -> None:
        if self.releases and (index := position_in(self.steps, step)) is not None:
            if len(self._held):
                self.sums["norms"][index] = self._norm(self._held[0], count)
            super().release(step, count)

    def estimates(self, means: Any) -> list[Estimate]:
        estimates = []
        for observable in self.observables:
            value = np.empty((len(means), *observable.shape), float if observable.is_quadratic else complex)
            stderr = np.empty(value.shape)
            for index, fields in enumerate(means):
                value[index], stderr[index] = (
                    self._quadratic(observable, fields)
                    if observable.is_quadratic
                    else mean_and_error(fields[:, 0])
                )
            estimates.append((value, stderr))
        return estimates

    def divides_by_norm(self, observable: CheckedObservable) -> bool:
        return False

    def _fields(self, packets: Packets, weight: Complexes) -> Complexes:
        """ψ and its derivatives, of these packets alone."""
        for summed, derivative in zip(self._summed, self._derivatives, strict=True):
            summed.add(*self._in_own_space(packets, weight), derivative)
        return np.array([summed.take() for summed in self._summed])

    def response(self, due: Sequence[Any], changes: Sequence[Any], psi: Any) -> dict[str, Floats]:
        """For the method's error. The mean square of two halves' estimates includes their noise."""
        field, found = self._fields(*psi), {}
        halves = [sum(self._fields(*each) for each in changes[k::2]) / len(changes) * 2 for k in range(2)]
        for observable in due:
            sizes = [
                np.linalg.norm(_form(observable, h, field) + _form(observable, field, h)) for h in halves
            ]
            found[observable.name] = np.array([0, np.linalg.norm(sizes) / math.sqrt(2)])
        return found

    def _quadratic(self, observable: CheckedObservable, fields: Complexes) -> tuple[Floats, Floats]:
        form = functools.partial(_form, observable)

        total, cross = fields.sum(axis=0), np.empty((len(fields), *observable.shape))
        for replica, field in enumerate(fields):
            others = total - field
            cross[replica] = form(field, others) + form(others, field)
        own = np.array([form(field, field) for field in fields]) if self._plain else None
        value, left_out = pair_means(cross, own)
        return value, jackknife_error(left_out)

    def _norm(self, sums: Complexes, count: int) -> tuple[float, float]:
        """∫|ψ|² on the grid, and its error, from the replicas' sums at one time."""
        total = sums[:, 0].sum(axis=0)
        cross = np.array([2 * (np.vdot(field, total) - np.vdot(field, field)).real for field in sums[:, 0]])
        value, left_out = pair_means(cross * self._coverage.cell / (count // len(sums)) ** 2, None)
        return float(value), float(jackknife_error(left_out))

    def finish(self, sums: Sums, findings: Findings) -> None:
        for observable, found in zip(self.observables, self.observations(sums, findings), strict=True):
            findings.observations[observable.name] = found
            check = noise.check_noise if observable.is_quadratic else noise.check_wavefunction
            self._coverage.check(observable, found.time, sums["coverage"], findings)
            check(observable, found.time, found.value, found.stderr, findings)
        self._check_norms(found.time, sums, findings)

    def _check_norms(self, times: Floats, sums: Sums, findings: Findings) -> None:
        first = finished_count(self.observables[0], sums)
        for index, time in enumerate(times):
            norm, error = (
                sums["norms"][index]
                if index < first
                else self._norm(sums["replicas"][index - first], findings.count)
            )
            if norm and self._coverage.shows_norm(sums["coverage"][index], norm > findings.initial_norm[0]):
                noise.check_unitarity(time, norm, error, findings)

    def memory(self, held: int, keeps_sums: bool) -> tuple[float, float]:
        field = self.bytes_a_time / self.ensemble.replicas
        forms = sum(
            24 * self.ensemble.replicas * math.prod(t.shape) for t in self.observables if t.is_quadratic
        )
        sums = 2 * self.held_bytes if keeps_sums else self.bytes_a_time
        in_hand = min(self._replicas_a_task, self.ensemble.replicas)
        return field * (2 + in_hand), self.value_bytes + sums + forms + 3 * field

    def cost(self, sample: Shard, round_: Round) -> Cost:
        replicas, parts, summed = self.ensemble.replicas, len(self._derivatives), self._summed[0]
        packets, weight = self._in_own_space(*sample.packets(slice(0, self._packets_at_once), 0.0))
        adding = best_seconds(lambda: summed.add(packets, weight)) / len(weight) * round_.most_held
        fields = np.zeros((4, *self.shape[1:]), complex)

        def move() -> None:
            """To the fields in hand, and on to those of rank 0."""
            in_hand = np.zeros(self._grid.shape, complex)
            summed.move_to(in_hand)
            fields[0, 0] += in_hand

        moving, start = best_seconds(move) * replicas, clock.perf_counter()
        fields[1:] = fields[0]
        self.estimates(fields[None])
        self._norm(fields, len(fields))
        finishing, times = (clock.perf_counter() - start) * replicas / len(fields), len(self.steps)
        return Cost(
            seconds=(adding + moving) * parts * times,
            collectives=3 * times * math.ceil(replicas / self._replicas_a_task),
            bytes_sent=self.held_bytes,
            finishing_seconds=finishing * times,
        )
