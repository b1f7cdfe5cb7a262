"""Every trajectory's packet and weight, kept and not summed."""

import numpy as np

from fgsmpi import JobError, Observation
from fgsmpi.common.arrays import Floats
from fgsmpi.engine import Chunk, Ensemble, Exchanging, Findings, Schedule, Shard, Sums, Team
from fgsmpi.engine.measurement import count_through
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.result import Detail

MOST_BYTES = 10**9


class PacketList(Exchanging):
    """A round's sum is (time, trajectory, Q and P and w), in which a rank fills only its own rows.

    It is named "seed first end", so adding up rounds, or runs of other seeds, keeps them side by side.
    """

    def __init__(
        self, observable: CheckedObservable, ensemble: Ensemble, schedule: Schedule, seed: int
    ) -> None:
        super().__init__(f"observable {observable.name}", ensemble, schedule)
        self.observable, self._seed, self.recorded = observable, seed, schedule.steps_at(observable.times)
        self._columns, self._first = 2 * ensemble.setup.dimension + 2, 0
        self.held_bytes = self.value_bytes = 8 * len(self.recorded) * ensemble.size * self._columns
        if self.held_bytes > MOST_BYTES:
            raise JobError(
                f"observe: {observable.label} would take {self.held_bytes / 1e9:.3g} GB for {ensemble.size} "
                f"trajectories at {len(self.recorded)} time(s), past the limit of {MOST_BYTES / 1e9:g} GB. "
                "Give it fewer times, or set a lower sampling.trajectories."
            )

    def zeros(self) -> Sums:
        return {}

    def start(self, shard: Shard, team: Team, keeps_sums: bool) -> None:
        numbers, self._first = shard.round.numbers, shard.round.numbers.start
        rows = np.zeros((len(self.recorded), len(numbers), self._columns))
        self.sums = {f"{self._seed} {numbers.start} {numbers.stop}": rows}

    def add(self, chunk: Chunk) -> None:
        (rows,), record = self.sums.values(), chunk.record.at(self.recorded)
        own = slice(chunk.numbers.start - self._first, chunk.numbers.stop - self._first)
        for index, states in zip(np.searchsorted(self.recorded, record.steps), record.values, strict=True):
            packets, weight = self.ensemble.packets(states.T, chunk.origin, 0.0)
            rows[index, own] = np.column_stack([packets.position, packets.momentum, weight.real, weight.imag])

    def _in_order(self, sums: Sums, count: int, times: int) -> Floats:
        """By seed, and then by number. A round that makes a batch whole has zeros where it overlaps."""
        rounds = sorted((list(map(int, key.split())), key) for key in sums)
        rows, start, end = np.zeros((times, count, self._columns)), 0, 0
        for index, ((seed, first, last), key) in enumerate(rounds):
            start = end if index and seed != rounds[index - 1][0][0] else start
            end = start + last
            rows[:, start + first : end] += sums[key][:times]
        return rows

    def finish(self, sums: Sums, findings: Findings) -> None:
        times = self.schedule.times(self.recorded[: count_through(self.recorded, findings.step)])
        rows = self._in_order(sums, findings.count, len(times))
        position, momentum = np.split(rows[..., :-2], 2, axis=-1)
        setup, numbers, centres = (
            self.ensemble.setup,
            np.arange(findings.count),
            ("time", "trajectory", "axis"),
        )
        details: dict[str, Detail] = {
            "position": (centres, position),
            "momentum": (centres, momentum),
            "replica": (("trajectory",), numbers % self.ensemble.replicas),
            "axis": (("axis",), np.arange(1, setup.dimension + 1)),
            "frozen_exponent": (("axis",), setup.frozen_exponent),
            "epsilon": ((), np.float64(setup.epsilon)),
        }
        name, weight = self.observable.name, rows[..., -2] + 1j * rows[..., -1]
        axes = {"time": times, "trajectory": numbers}
        findings.observations[name] = Observation(
            name, self.observable.kind, weight, np.zeros(weight.shape), axes, times, details=details
        )

    def memory(self, held: int, keeps_sums: bool) -> tuple[float, float]:
        return self.held_bytes, 3 * self.held_bytes
