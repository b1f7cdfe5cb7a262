"""Everything that is settled before the first trajectory is drawn."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fgsmpi import Message
from fgsmpi.common import limits
from fgsmpi.parallel.team import Team
from fgsmpi.propagation.schedule import Schedule
from fgsmpi.store.files import FORMAT_VERSION
from fgsmpi.units.messages import in_units

from .ensemble import ORIGIN
from .measurement import Exchanging, Measurement
from .method import Method
from .rounds import Round, next_round

ROUND_BYTES = 2**25
"""Of trajectories on each rank, unless one batch needs more."""
KEPT_BYTES = 10**8
"""The largest sums that a result keeps."""
_SMALLEST_SHARE = 256
"""Of a batch, for a rank in a large group. With a compiled potential, less is not worth its messages."""
_SMALL_GROUP = 64
_FEWEST_REPLICAS = 4
"""In a round, if the states are so many that a point of every replica is too much."""


@dataclass(frozen=True)
class Choices:
    """What a run has settled beyond its job, and hands on to any run that adds to its sums."""

    step: float
    warnings: tuple[tuple[str, str], ...] = ()
    """Topics and texts that no sums would give again."""
    even_times: bool = True
    """Whether "every step" means evenly spaced times."""
    keeps_sums: bool = True
    """If not, all trajectories are in one round, and each time's sums become values as they come."""
    versions: dict[str, str] = dataclasses.field(default_factory=dict)
    """Of the installed plugins in use."""
    format: int = FORMAT_VERSION
    """That of the run's first files."""


class Plan:
    def __init__(
        self, method: Method, team: Team, earlier: Choices | None = None, ranks: int | None = None
    ) -> None:
        """For the team's own ranks, unless another number of `ranks` is to be planned for."""
        self.method, self.model, self.ensemble = method, method.model, method.ensemble
        job, setup = self.model.job, self.model.setup
        self._observed = [times for times in method.observed_times if times is not None]
        self._resolving_step = -team.vote([-self.model.resolving_step])[0]
        self.search = method.step_search(self.ensemble, setup.stop, self._observed, team)
        choices = earlier or Choices(*self._choose_step(), versions=dict(job.registry.used_versions))
        self.schedule = self._schedule(choices)
        if self.schedule.longest_step > 4 * self._resolving_step:
            template = (
                "the potential has a pulse or a wave that steps this long may jump over, unseen by any error "
                "estimate. Try time.step = {step:.1g time!}."
            )
            setup.warnings.append(Message("pulse", template, step=self._resolving_step))
        self.measurements = self._measurements(choices)
        self.exchanging = [m for m in self.measurements if isinstance(m, Exchanging)]
        self.pauses = np.unique(
            np.concatenate([[0, self.schedule.steps], *(m.pauses for m in self.measurements)])
        )
        self.recorded = np.unique(np.concatenate([m.recorded for m in self.measurements]))
        self.sums_pairs = any(m.needs_whole_batches for m in self.exchanging)
        self.kept_columns = sum(m.kept_columns for m in self.measurements)
        self.value_bytes = sum(m.value_bytes for m in self.exchanging)
        self.trajectory_bytes = (
            8 * (self.ensemble.stepper.columns.width + self.kept_columns) + ORIGIN.itemsize
        )
        self.choices = earlier or dataclasses.replace(
            choices, keeps_sums=self._may_keep_sums(ranks or team.size)
        )

    def _measurements(self, choices: Choices) -> list[Measurement]:
        return self.method.measurements(self.schedule)

    def _choose_step(self) -> tuple[float, tuple[tuple[str, str], ...]]:
        given = self.model.job.time.step
        step, warning = (
            (given, None) if given else self.search.choose(self._resolving_step, self.model.shorter_run)
        )
        return step, (("step", in_units(warning, self.model.job.output.units)),) if warning else ()

    def _schedule(self, choices: Choices) -> Schedule:
        stop, every_step = self.model.setup.stop, len(self._observed) < len(self.method.observed_times)
        schedule = Schedule(stop, choices.step, self._observed)
        return schedule.with_even_times(choices.step) if every_step and choices.even_times else schedule

    @cached_property
    def bytes_on_each_rank(self) -> float:
        """Of sums."""
        return sum(measurement.zeros_bytes() for measurement in self.measurements)

    @property
    def sum_bytes(self) -> float:
        return self.bytes_on_each_rank + sum(m.held_bytes for m in self.exchanging)

    def _may_keep_sums(self, ranks: int) -> bool:
        """A movie on a large grid can outweigh all its trajectories."""
        return self.sum_bytes <= max(KEPT_BYTES, self.trajectory_bytes * self.ensemble.size / ranks)

    @property
    def result_has_sums(self) -> bool:
        return self.choices.keeps_sums and self.sum_bytes <= KEPT_BYTES

    def steps_text(self) -> str:
        template = "{count} steps of up to {step:.4g time}"
        return Message("steps", template, count=self.schedule.steps, step=self.schedule.longest_step)

    def trajectories_text(self) -> str:
        each = f" for each of {self.ensemble.states} states" if self.ensemble.states > 1 else ""
        count = self.model.job.sampling.trajectories
        if self.method.tolerances and count >= limits.TRAJECTORIES_FOR_A_TOLERANCE:
            return "as many trajectories as the tolerance needs"
        return f"{'up to ' if self.method.tolerances else ''}{count} trajectories{each}"

    def checks(self) -> list[int]:
        """The counts of trajectories at which a run may end. They double, as a Sobol sequence likes."""
        size, replicas = self.ensemble.size, self.ensemble.replicas
        if not self.method.tolerances:
            return [size]
        least = math.ceil(math.log2(max(self.method.first_check * self.ensemble.states / replicas, 1)))
        return [*(replicas << power for power in range(least, 63) if replicas << power < size), size]

    def restart(self, count: int) -> int:
        """The first trajectory that is needed again, to go on from sums of `count`."""
        if not self.sums_pairs:
            return count
        return count - count % self.ensemble.batch if self.ensemble.batch else 0

    def round_of(self, numbers: range, ranks: int) -> Round:
        if not self.sums_pairs:
            return Round(numbers, ranks)
        batch = min(self.ensemble.batch or len(numbers), len(numbers))
        largest_group = max(batch // _SMALLEST_SHARE, _SMALL_GROUP) if self.ensemble.compiled else batch
        return Round(numbers, ranks, batch, largest_group if self.ensemble.shares_batches else 1)

    def next_round(self, left: range, ranks: int) -> Round:
        if self.choices.keeps_sums:
            batch = (self.ensemble.batch or len(left)) if self.sums_pairs else None
            each_rank = max(ROUND_BYTES // self.trajectory_bytes, 8)
            unit, states = self.ensemble.replicas, self.ensemble.states
            if states > 1 and unit > each_rank * ranks:
                unit = min(unit, _FEWEST_REPLICAS * states)
            left = next_round(left, ranks, each_rank, unit, batch)
        return self.round_of(left, ranks)
