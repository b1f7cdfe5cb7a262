"""What the measurements of a job's observables share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fgsmpi import Observation
from fgsmpi.common.arrays import Floats
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.parallel.team import Team
from fgsmpi.propagation.schedule import Schedule

from .ensemble import Ensemble
from .measurement import Exchanging, Findings, Sums, count_through
from .shard import Shard

Estimate = tuple[Any, Floats]
"""Values and their errors, with time along the first dimension."""


def finished_key(part: str, observable: CheckedObservable) -> str:
    return f"{part} of {observable.name}"


def finished_count(observable: CheckedObservable, sums: Sums) -> int:
    """The first times may have their values among the sums, in place of sums of their own."""
    return len(sums.get(finished_key("value", observable), ()))


def observation(
    observable: CheckedObservable, times: Floats, sums: Sums, rest: Estimate | None
) -> Observation:
    """From the finished values, and those of the `rest` of the times so far."""
    parts = [] if rest is None else [rest]
    if finished_count(observable, sums):
        parts.insert(0, (sums[finished_key("value", observable)], sums[finished_key("stderr", observable)]))
    if len(parts) > 1:
        parts = [(np.concatenate([parts[0][0], parts[1][0]]), np.concatenate([parts[0][1], parts[1][1]]))]
    value, stderr = parts[0] if parts else np.zeros((2, 0, *observable.shape))
    return observable.observation(times[: len(value)], value, stderr)


class ReplicaSums(Exchanging):
    """A sum for each time and replica, which may be large. So rank 0 alone holds them, as "replicas".

    A run that does not keep its sums holds only those of the times in hand. It turns them into values
    as they come, and keeps those instead.
    """

    def __init__(
        self,
        observables: Sequence[CheckedObservable],
        shape: tuple[int, ...],
        ensemble: Ensemble,
        schedule: Schedule,
        dtype: type = complex,
    ) -> None:
        """The observables have the same times. `shape` is that of one replica's sum at one time."""
        super().__init__(f"observable {observables[0].name}", ensemble, schedule)
        self.observables, self.steps = observables, schedule.steps_at(observables[0].times)
        self.shape, self.dtype = (ensemble.replicas, *shape), np.dtype(dtype)
        self.bytes_a_time = self.dtype.itemsize * math.prod(self.shape)
        self.held_bytes = self.bytes_a_time * len(self.steps)
        self.value_bytes = (
            24 * len(self.steps) * sum(math.prod(observable.shape) for observable in observables)
        )
        self.releases = False
        self._held: Any = None
        self._finished: Sums = {}
        self._finished_count = 0

    def zeros(self) -> Sums:
        return {}

    def estimates(self, means: Any) -> list[Estimate]:
        """For each observable, from each replica's mean, (time, replica, …)."""
        raise NotImplementedError

    def start(self, shard: Shard, team: Team, keeps_sums: bool) -> None:
        self.releases, self._finished, self._finished_count = not keeps_sums, {}, 0
        self._held = np.zeros((len(self.steps) if team.leads and keeps_sums else 0, *self.shape), self.dtype)

    def held(self, first: int, end: int) -> Any:
        """On rank 0: the sums of these times, to add to."""
        if not len(self._held):
            self._held = np.zeros((end - self._finished_count, *self.shape), self.dtype)
        return self._held[first - self._finished_count : end - self._finished_count]

    def _keep_finished(self, key: str, values: Any) -> None:
        if key not in self._finished:
            self._finished[key] = np.zeros((len(self.steps), *values.shape[1:]), values.dtype)
        self._finished[key][self._finished_count : self._finished_count + len(values)] = values

    def release(self, step: int, count: int) -> None:
        if self.releases and len(self._held):
            self._held /= count // self.ensemble.replicas
            for observable, estimate in zip(self.observables, self.estimates(self._held), strict=True):
                for part, values in zip(("value", "stderr"), estimate, strict=True):
                    self._keep_finished(finished_key(part, observable), values)
            self._finished_count += len(self._held)
            self._held = np.zeros((0, *self.shape), self.dtype)

    def save(self, team: Team) -> Sums:
        finished = {key: values[: self._finished_count] for key, values in self._finished.items()}
        return finished | {"replicas": self._held}

    def restore(self, saved: Sums, team: Team) -> None:
        self._held = saved.get("replicas", self._held)
        finished = {key: values for key, values in saved.items() if key.startswith(("value of", "stderr of"))}
        for key, values in finished.items():
            self._keep_finished(key, values)
        self._finished_count = team.from_leader(lambda: max(map(len, finished.values()), default=0))

    def observations(self, sums: Sums, findings: Findings) -> list[Observation]:
        count = count_through(self.steps, findings.step) - finished_count(self.observables[0], sums)
        means = sums["replicas"][: max(count, 0)] / (findings.count // self.ensemble.replicas)
        estimates = self.estimates(means) if len(means) else [None] * len(self.observables)
        times = self.schedule.times(self.steps)
        return [
            observation(observable, times, sums, rest)
            for observable, rest in zip(self.observables, estimates, strict=True)
        ]
