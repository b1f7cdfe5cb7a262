"""The interface between the loop and everything that it measures."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from fgsmpi import Message, Observation
from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.parallel.team import Team
from fgsmpi.propagation.schedule import Schedule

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
    shorter_run: str = ""
    """What to advise where the run is too long."""
    observations: dict[str, Observation] = field(default_factory=dict)
    diagnostics: dict[str, Floats] = field(default_factory=lambda: {"time": np.zeros(0)})
    warnings: dict[str, str] = field(default_factory=dict)
    """By topic, so that each kind of trouble is named once."""
    notes: list[str] = field(default_factory=list)
    """For the last lines of a finished run."""
    hidden_errors: dict[str, float] = field(default_factory=dict)
    """By observation: what rare trajectories may yet add to it, which its error bar cannot show."""
    initial_norm: tuple[float, float] = (np.nan, np.nan)
    """⟨ψ₀|ψ₀⟩, and its error."""
    weight_noise: float = 0.0
    """The largest relative L² error that ψ would have with random points."""

    def warn(self, topic: str, template: str, /, **values: Any) -> None:
        """As for a Message."""
        self.warnings.setdefault(topic, Message(topic, template, **values))

    def note(self, topic: str, template: str, /, **values: Any) -> None:
        self.notes.append(Message(topic, template, **values))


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

    The engine adds them up over ranks, rounds and runs, and saves them. Of one named "largest" it takes
    the maximum.
    """

    recorded: Indices = NO_STEPS
    """The steps that `add` needs a record of."""
    record_doubles = 2**22
    """The size of record that `add` likes best."""
    pauses: Indices = NO_STEPS
    """The steps at which all trajectories halt, so that `add` sees their whole state."""
    kept_columns = 0
    """Doubles of its own to keep with each trajectory, as `Chunk.kept`."""
    warns_early = False
    """Whether to pass on its warnings while the run goes on. They must not depend on the count."""

    def __init__(self, name: str, ensemble: Ensemble, schedule: Schedule) -> None:
        self.name, self.ensemble, self.schedule = name, ensemble, schedule
        self.sums: Sums = {}
        """This rank's part of the present round."""

    @abstractmethod
    def zeros(self) -> Sums:
        """The sums of no trajectories."""

    def zeros_bytes(self) -> float:
        """Sums that may be too large to make give their size without that."""
        return sum(array.nbytes for array in self.zeros().values())

    @abstractmethod
    def add(self, chunk: Chunk) -> None:
        """Take in trajectories on their way. Every chunk comes here, once drawn and after each leg."""

    @abstractmethod
    def finish(self, sums: Sums, findings: Findings) -> None:
        """On rank 0: add to the findings, and leave the sums as they are."""

    def review(self, sums: Sums, findings: Findings) -> None:  # noqa: B027
        """The same, once every measurement has finished."""


class Exchanging(Measurement):
    """A measurement that moves data between ranks itself. What is given the team is called on all of them."""

    phase = "advance"
    """Under which name the time of `measure` is reported."""
    needs_whole_batches = False
    """If so, a batch that a run ended in the middle of is added again, whole, when the run goes on."""
    held_bytes = value_bytes = 0.0
    """The size of the sums that rank 0 alone holds, if all are kept; and of the observations."""

    def start(self, shard: Shard, team: Team, keeps_sums: bool) -> None:
        """Begin a round. Unless the run `keeps_sums`, it is the only one, and `release` will be called."""

    def longest_leg(self, step: int) -> int:
        """The furthest step that trajectories may reach from `step` before `collect` is called."""
        return self.schedule.steps

    def start_leg(self, steps: range) -> None:
        """The steps that the trajectories are about to reach."""

    def add(self, chunk: Chunk) -> None: ...

    def collect(self, team: Team) -> None:
        """All trajectories have finished a leg."""

    def measure(self, shard: Shard, step: int, team: Team) -> Iterator[Task]:
        """At a pause, take in the shard's pending trajectories, and clear their marks.

        Every rank yields the same number of tasks, and the ranks may talk between two.
        """
        return iter(())

    def release(self, step: int, count: int) -> None:
        """On rank 0: the sums of `count` trajectories are whole up to `step`, and need not be kept."""

    def save(self, team: Team) -> Sums:
        """What rank 0 holds of the round, beside `sums`. Only its answer counts."""
        return {}

    def restore(self, saved: Sums, team: Team) -> None:
        """Take that up again. Only rank 0 is given it."""

    def reopen(self, sums: Sums) -> None:
        """If it `needs_whole_batches`: take out a last batch that was not whole."""

    def memory(self, held: int, keeps_sums: bool) -> tuple[float, float]:
        """Bytes beside `sums` on a rank that holds this many trajectories, and what rank 0 needs on top."""
        return 0.0, 0.0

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
