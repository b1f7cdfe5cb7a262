"""The trajectories that one rank holds.

Trajectory j of replica r has the number r·(M/R) + j, and belongs to the rank that is this number
modulo the number of ranks. So every rank has an even slice of any range of numbers.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.dynamics.schedule import Schedule
from fgsmpi.dynamics.stepper import Stepper
from fgsmpi.errors import RunError
from fgsmpi.extension.checked import ESCAPE_ADVICE
from fgsmpi.extension.guards import point_text
from fgsmpi.extension.protocols import Packets
from fgsmpi.job.tables import Sampling
from fgsmpi.kernels.streams import Streams

ORIGIN_LENGTH = 4
"""What a trajectory keeps of its start: its weight (real, imaginary), probability and energy."""


def chunk_length(dimension: int) -> int:
    """Trajectories that NumPy handles at a time."""
    return min(max(2**16 // dimension, 256), 8192)


@dataclass(frozen=True)
class Batch:
    """Packets with their weights. A lost trajectory has weight 0, at some harmless point."""

    packets: Packets
    weight: Complexes
    replica: Indices


class Ensemble:
    """All M trajectories, any of which any rank can draw."""

    def __init__(self, sampling: Sampling, stepper: Stepper, probe: Packets) -> None:
        self.stepper, self.probe = stepper, probe
        self.size, self.replicas = sampling.trajectories, sampling.replicas
        self.replica_size = self.size // self.replicas
        uniforms = stepper.setup.initial.uniforms
        self._streams = Streams(sampling.seed, self.replicas, uniforms, sampling.sequence == "sobol")

    def draw(self, numbers: Indices, allow_nan: bool = False) -> tuple[Floats, Floats]:
        """The states and origins of these trajectories."""
        uniforms = self._streams.points(*np.divmod(numbers, self.replica_size))
        q, p, weight, probability = self.stepper.setup.initial.draw(uniforms)
        state = self.stepper.start(q, p, allow_nan)
        return state, np.column_stack([weight.real, weight.imag, probability, self.stepper.energy(state)])

    def explain_loss(self, number: int, schedule: Schedule) -> RunError:
        """Follow one trajectory again, to where it stops being finite."""
        stepper = self.stepper
        state, _ = self.draw(np.array([number]))
        step, stride = 0, 256
        while step < schedule.steps and stride:
            trial, end = state.copy(), min(step + stride, schedule.steps)
            stepper.advance(trial, schedule.span(step, end), allow_nan=True)
            if np.isfinite(stepper.factor(trial)[0]):
                state, step = trial, end
            else:
                stride //= 2
        return RunError(
            f"trajectory {number} became non-finite after t = {schedule.span(step, step)[0]:.6g}, "
            f"at the position x = {point_text(stepper.position(state)[0])}.{ESCAPE_ADVICE}"
        )


class Shard:
    def __init__(self, ensemble: Ensemble, rank: int, ranks: int) -> None:
        self.ensemble, self.rank, self.ranks = ensemble, rank, ranks
        count = len(range(rank, ensemble.size, ranks))
        self.state = np.empty((count, ensemble.stepper.layout.state_length))
        self.origin = np.empty((count, ORIGIN_LENGTH))

    def rows(self, first: int, end: int, rank: int | None = None) -> slice:
        """Where the trajectories first … end − 1 are, in this rank's shard or another's."""
        rank = self.rank if rank is None else rank
        return slice(len(range(rank, first, self.ranks)), len(range(rank, end, self.ranks)))

    def replica_rows(self, replica: int) -> slice:
        return self.rows(replica * self.ensemble.replica_size, (replica + 1) * self.ensemble.replica_size)

    def numbers(self, rows: slice) -> Indices:
        return self.rank + self.ranks * np.arange(rows.start, rows.stop)

    def chunks(self, rows: slice | None = None) -> Iterator[slice]:
        return pieces(rows or slice(0, len(self.state)), chunk_length(self.ensemble.stepper.setup.dimension))

    def sample(self, schedule: Schedule) -> None:
        for rows in self.chunks():
            self.state[rows], self.origin[rows] = self.ensemble.draw(self.numbers(rows))
            self.require_finite(rows, schedule)

    def require_finite(self, rows: slice, schedule: Schedule) -> None:
        stepper = self.ensemble.stepper
        if not stepper.discards and (lost := ~np.isfinite(stepper.factor(self.state[rows]))).any():
            raise self.ensemble.explain_loss(self.numbers(rows)[lost][0], schedule)

    def batch(self, rows: slice, time: float, record: Floats | None = None) -> Batch:
        """These rows now, or as an earlier record of them has it."""
        stepper, probe = self.ensemble.stepper, self.ensemble.probe
        state = self.state[rows] if record is None else record.T
        q, p = stepper.position(state).copy(order="K"), stepper.momentum(state).copy(order="K")
        weight = self.origin[rows, :2].view(complex)[:, 0] * stepper.factor(state)
        if not np.isfinite(weight).all():
            lost = ~np.isfinite(weight)
            q[lost], p[lost], weight[lost] = probe.position[0], probe.momentum[0], 0
        return Batch(Packets(q, p, float(time)), weight, self.numbers(rows) // self.ensemble.replica_size)


def pieces(rows: slice, length: int) -> Iterator[slice]:
    for start in range(rows.start, rows.stop, length):
        yield slice(start, min(start + length, rows.stop))
