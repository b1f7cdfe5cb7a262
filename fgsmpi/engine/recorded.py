"""Sums that are formed from records while the trajectories advance, and go to rank 0 after each leg."""

from typing import Any

import numpy as np

from fgsmpi.common.arrays import Indices
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.parallel.team import Team

from .measurement import Cost, Sums, count_through
from .replica_sums import ReplicaSums
from .rounds import Round
from .shard import Shard

_LEG_BYTES = 2**25


class RecordedSums(ReplicaSums):
    """A subclass's `add` adds to `_leg`."""

    def __init__(self, observable: CheckedObservable, *arguments: Any) -> None:
        """The other arguments are those of `ReplicaSums`."""
        super().__init__([observable], *arguments)
        self.observable, self.recorded = observable, self.steps
        self._times_a_leg = max(_LEG_BYTES // self.bytes_a_time, 1)
        self._first = 0
        self._leg = np.zeros((0, *self.shape), self.dtype)
        """This rank's sums at the times of the present leg, which start with the index `_first`."""

    def start(self, shard: Shard, team: Team, keeps_sums: bool) -> None:
        super().start(shard, team, keeps_sums)
        # A subclass may lower it by what rounding decides, and all ranks must end their legs together.
        self._times_a_leg = int(-team.vote([-self._times_a_leg])[0])

    def longest_leg(self, step: int) -> int:
        last = count_through(self.steps, step) + self._times_a_leg
        return int(self.steps[last - 1]) if last < len(self.steps) else self.schedule.steps

    def start_leg(self, steps: range) -> None:
        self._first = count_through(self.steps, steps.start - 1)
        self._leg = np.zeros(
            (count_through(self.steps, steps.stop - 1) - self._first, *self.shape), self.dtype
        )

    @property
    def steps_of_leg(self) -> Indices:
        return self.steps[self._first : self._first + len(self._leg)]

    def _gather(self, team: Team) -> None:
        if len(self._leg):
            total = team.collect(self._leg)
            if team.leads:
                self.held(self._first, self._first + len(total))[:] += total
            self._leg = np.zeros_like(self._leg)

    def collect(self, team: Team) -> None:
        self._gather(team)
        self._leg = self._leg[:0]

    def save(self, team: Team) -> Sums:
        self._gather(team)
        return super().save(team)

    def memory(self, held: int, keeps_sums: bool) -> tuple[float, float]:
        leg = self.bytes_a_time * min(self._times_a_leg, len(self.steps))
        return 3 * leg, self.value_bytes + 2 * (self.held_bytes if keeps_sums else leg)

    def cost(self, sample: Shard, round_: Round) -> Cost:
        return Cost(bytes_sent=self.held_bytes)
