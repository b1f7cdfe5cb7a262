"""The interface between the loop and everything that it measures."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.motion.schedule import Schedule
from fgsmpi.parallel.team import Team
from fgsmpi.result import Observation

from .ensemble import Ensemble
from .rounds import Round
from .shard import Chunk, Shard

Sums: TypeAlias = dict[str, Any]
"""Arrays by name. They are all that a checkpoint or a result keeps of a measurement."""
Task: TypeAlias = Iterable[object]
"""Work that a rank does alone. It yields every fraction of a second, and may be dropped there."""
NO_STEPS: Indices = np.zeros(0, dtype=np.int64)


@dataclass
class Findings:
    """What the measurements make of their sums. Each sees what those before it have found."""

    count: int
    """The trajectories in the sums."""
    step: int
    """The sums are whole up to this step: the last, unless the run is unfinished."""
    observations: dict[str, Observation] = field(default_factory=dict)
    diagnostics: dict[str, Floats] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)
    """By topic, so that each kind of trouble is named once."""
    initial_norm: tuple[float, float] = (np.nan, np.nan)
    """⟨ψ₀|ψ₀⟩, and its error."""
    weight_noise: float = 0.0
    """The largest relative L² error that ψ would have with random points."""

    def warn(self, topic: str, text: str) -> None:
        self.warnings.setdefault(topic, text)


@dataclass(frozen=True)
class Cost:
    """What `Measurement.measure` and `collect` take of the busiest rank in one round."""

    seconds: float = 0.0
    collectives: float = 0.0
    messages: float = 0.0
    """To a neighbour in the ring."""
    bytes_sent: float = 0.0
    finishing_seconds: float = 0.0
    """On rank 0, once."""


class Measurement(ABC):
    """Sums over trajectories, from which values with error bars follow.

    Most need only `zeros`, `add` and `finish`. A method that is given the team is called on all ranks.
    """

    phase = "advance"
    """Under which name the time of `measure` is reported."""
    recorded: Indices = NO_STEPS
    """The steps that `add` needs a record of."""
    record_doubles = 2**22
    """The size of record that `add` likes best."""
    pauses: Indices = NO_STEPS
    """The steps at which all trajectories halt: `add` then sees their whole state, and `measure` runs."""
    needs_whole_batches = False
    """If so, a batch that a run ended in the middle of is added again, whole, when the run goes on."""
    warns_early = False
    """Whether to pass on its warnings while the run goes on. They must not depend on the count."""
    kept_columns = 0
    """Doubles to keep with each trajectory, as `Chunk.kept`. Only one measurement of a run may."""

    def __init__(self, name: str, ensemble: Ensemble, schedule: Schedule) -> None:
        self.name, self.ensemble, self.schedule = name, ensemble, schedule
        self.sums: Sums = {}
        """This rank's part of the present round."""

    @abstractmethod
    def zeros(self) -> Sums:
        """The sums of no trajectories."""

    def start(self, shard: Shard, team: Team, keeps_sums: bool) -> None:
        """Begin a round. Unless the run `keeps_sums`, it is the only one, and `release` will be called."""
        self.sums = self.zeros()

    def longest_leg(self, step: int) -> int:
        """The furthest step that trajectories may reach from `step` before `collect` is called."""
        return self.schedule.steps

    def start_leg(self, steps: range) -> None:  # noqa: B027
        """The steps that the trajectories are about to reach."""

    def add(self, chunk: Chunk) -> None:  # noqa: B027
        """Take in trajectories on their way. Every chunk comes here, once drawn and after each leg."""

    def collect(self, team: Team) -> None:  # noqa: B027
        """All trajectories have finished a leg."""

    def measure(self, shard: Shard, step: int, team: Team) -> Iterator[Task]:
        """At a pause, take in the shard's pending trajectories, and clear their marks.

        Every rank yields the same number of tasks, and the ranks may talk between two.
        """
        return iter(())

    def release(self, step: int, count: int) -> None:  # noqa: B027
        """On rank 0: the sums of `count` trajectories are whole up to `step`, and need not be kept."""

    def parts(self) -> Sums:
        """This rank's arrays that are to be added up over ranks, when the round's sums are saved."""
        return self.sums

    def save(self, team: Team) -> Sums:
        """The rest of the round's sums, such as those that rank 0 holds. Only its answer counts."""
        return {}

    def restore(self, saved: Sums, team: Team) -> None:
        """After `start`, go on from the sums that were saved. Only rank 0 is given them."""
        if team.leads:
            self.sums |= saved

    def merge(self, first: Sums, second: Sums) -> Sums:
        """The sums of two sets of trajectories together. `first` may be changed."""
        for key, array in second.items():
            first[key] += array
        return first

    def reopen(self, sums: Sums) -> None:  # noqa: B027
        """If it `needs_whole_batches`: take out a last batch that was not whole."""

    @abstractmethod
    def finish(self, sums: Sums, findings: Findings) -> None:
        """On rank 0: add to the findings, and leave the sums as they are."""

    def sum_bytes(self) -> float:
        """The size of the sums, if all are kept."""
        return sum(array.nbytes for array in self.zeros().values())

    def value_bytes(self) -> float:
        """The size of its observations, if that is worth counting."""
        return 0.0

    def memory(self, held: int, keeps_sums: bool) -> tuple[float, float]:
        """Bytes on a rank that holds this many trajectories, and what rank 0 needs on top."""
        return self.sum_bytes(), self.sum_bytes()

    def cost(self, sample: Shard, round_: Round) -> Cost:
        """An estimate, from timing the few trajectories of `sample`. `add` is timed by the caller."""
        return Cost()


def position_in(steps: Indices, step: int) -> int | None:
    """Where `step` is in the sorted `steps`, if it is."""
    index = int(np.searchsorted(steps, step))
    return index if index < len(steps) and steps[index] == step else None


def count_through(steps: Indices, step: int) -> int:
    """How many of the sorted `steps` are at most `step`."""
    return int(np.searchsorted(steps, step, side="right"))
