"""Probe trajectories: a few more, which a diagnostic propagates beside the first of the ensemble."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from fgsmpi import Observation
from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.common.statistics import mean_and_error
from fgsmpi.engine import Chunk, Ensemble, Exchanging, Findings, Schedule, Shard, Sums, Team

_AMONG = 1024
"""The first trajectories, among which those with a probe are."""


_ESTIMATED_TIMES = 24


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


class ErrorProbes(Probes):
    """Probes that estimate the method's error of each observable.

    They start from points of their own, which are the same for any seed, and travel with the first round,
    spread over its ranks. A row ends with one more than the step that it has reached. The sum "runs" counts
    the runs whose estimates have been added up.
    """

    GROUPS = 4
    """Independent sets of probes, whose scatter gives the estimate's own noise."""

    def __init__(
        self, name: str, pauses: Indices, ensemble: Ensemble, schedule: Schedule, count: int | str, width: int
    ) -> None:
        """In place of a `count` there may be the reason why there are no probes."""
        self.why_unknown, count = (count, 0) if isinstance(count, str) else ("", count)
        super().__init__(name, pauses, ensemble, schedule, (count, width + 1))

    def disable(self, why: str) -> None:
        self._numbers, self.why_unknown = self._numbers[:0], why

    @abstractmethod
    def _follow(self, probes: slice, rows: Floats, chunk: Chunk) -> None:
        """Start these probes, or take them through the chunk's leg, and add to the sums once that is done."""

    @abstractmethod
    def _estimate(self, found: Observation, sums: Sums, findings: Findings) -> Observation:
        """The observation with its `method_error`. The sums are those of one run."""

    def zeros(self) -> Sums:
        return {"runs": np.zeros(1)} | super().zeros()

    def start(self, shard: Shard, team: Team, keeps_sums: bool) -> None:
        super().start(shard, team, keeps_sums)
        if not (shard.starts_run and len(self._numbers)):
            del self.sums["states"]
            return
        self.sums["runs"] += team.leads
        shards = list(filter(None, map(shard.round.held, range(team.size))))
        shares = np.array_split(self._numbers, len(shards))
        places = [
            np.minimum(held.start + np.arange(len(own)), held[-1])
            for held, own in zip(shards, shares, strict=True)
        ]
        self._numbers = np.concatenate(places)

    def restore(self, saved: Sums, team: Team) -> None:
        if "states" in self.sums:
            super().restore(saved, team)

    def add(self, chunk: Chunk) -> None:
        if (rows := self.sums.get("states")) is None:
            return
        mine = self._in(chunk.numbers)
        mine = mine[rows[mine, -1] <= chunk.step]  # A leg that was interrupted comes again.
        for run in np.split(mine, 1 + np.flatnonzero(np.diff(mine) > 1)) if len(mine) else ():
            probes, own = slice(run[0], run[-1] + 1), rows[run, :-1]
            with self.ensemble.stoppable(), np.errstate(all="ignore"):
                self._follow(probes, own, chunk)
            rows[probes, :-1], rows[probes, -1] = own, chunk.step + 1

    def review(self, sums: Sums, findings: Findings) -> None:
        runs = 0 if self.why_unknown else float(np.sum(sums.get("runs", 0)))
        why = self.why_unknown or "the run began with too few trajectories to afford probes"
        # The series in ε knows only the smooth pieces of V, and nothing of what is finer than a packet.
        for topic, cause in (("fine structure", "V is finer than a packet"), ("kink", "V has a kink")):
            runs, why = (0, cause) if topic in findings.warnings else (runs, why)
        means = {key: total / runs for key, total in sums.items()} if runs else {}
        for name, found in findings.observations.items():
            if found.value.size:
                estimated = (
                    self._estimate(found, means, findings) if runs else replace(found, why_unknown=why)
                )
                findings.observations[name] = estimated


def estimated_steps(steps: Indices) -> Indices:
    """Of an observable's steps, those at which the method's error is estimated."""
    return steps[np.unique(np.linspace(0, len(steps) - 1, _ESTIMATED_TIMES).round().astype(int))]


def error_size(groups: Any) -> Floats:
    """Of a correction and its noise together, from each group's estimate of it, (group, …)."""
    mean, noise = mean_and_error(groups)
    return np.hypot(np.abs(mean), noise)


def at_all_steps(errors: Floats, known: Indices, steps: Indices) -> Floats:
    """From the errors at the `known` steps, (step, …). None vanishes where its correction changes sign."""
    if not len(errors):
        return np.full((len(steps), *errors.shape[1:]), np.nan)
    errors[1:-1] = np.maximum(errors[1:-1], np.minimum(errors[:-2], errors[2:]) / 2)
    below, share = np.divmod(np.interp(steps, known[: len(errors)], range(len(errors))), 1)
    lower, upper = (errors[np.minimum(below.astype(int) + k, len(errors) - 1)] for k in (0, 1))
    return lower + ((upper - lower).T * share).T
