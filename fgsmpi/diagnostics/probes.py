"""Probe trajectories: a few more, which a diagnostic propagates beside the first of the ensemble."""

from typing import Any

import numpy as np

from fgsmpi.common.arrays import Indices
from fgsmpi.engine import Ensemble, Exchanging, Schedule, Shard, Sums, Team

_AMONG = 1024
"""The first trajectories, among which those with a probe are."""


class Probes(Exchanging):
    """Within a round, the sum "states" has each probe's row, on the rank that holds its trajectory."""

    def __init__(
        self, name: str, pauses: Indices, ensemble: Ensemble, schedule: Schedule, shape: tuple[int, int]
    ) -> None:
        """`shape` is that of the states."""
        super().__init__(name, ensemble, schedule)
        self.pauses, (count, self._width) = pauses, shape
        # The first points of one replica cover the state evenly, and lie on several ranks. With several
        # states, a stride that is one longer reaches each of them in turn.
        stride = min(ensemble.replicas + (ensemble.states > 1), min(ensemble.size, _AMONG) // (count or 1))
        self._numbers: Any = np.arange(count) * stride
        self._held, self._last_leg = range(0), False

    def zeros(self) -> Sums:
        return {"states": np.zeros((len(self._numbers), self._width))}

    def _in(self, numbers: range) -> Indices:
        """The probes of these trajectories."""
        return np.arange(*self._numbers.searchsorted([numbers.start, numbers.stop]))

    def start(self, shard: Shard, team: Team, keeps_sums: bool) -> None:
        self._held = shard.numbers

    def start_leg(self, steps: range) -> None:
        self._last_leg = steps.stop > self.schedule.steps

    def collect(self, team: Team) -> None:
        if self._last_leg:
            self.sums.pop("states", None)

    def save(self, team: Team) -> Sums:
        return {"numbers": self._numbers} if "states" in self.sums else {}

    def restore(self, saved: Sums, team: Team) -> None:
        numbers, states = team.from_leader(lambda: (saved.get("numbers"), saved.get("states")))
        del self.sums["states"]
        if states is not None:
            self._numbers, self.sums["states"] = numbers, np.zeros_like(states)
            self.sums["states"][self._in(self._held)] = states[self._in(self._held)]
