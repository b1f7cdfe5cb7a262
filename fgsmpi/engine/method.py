"""What the rest of the program asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Protocol, Self

from fgsmpi import JobError, Observation, Result
from fgsmpi.common.arrays import Floats
from fgsmpi.job.definition import Job
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.model.model import Model
from fgsmpi.parallel.team import Team
from fgsmpi.plugin_api.interruption import InterruptiblePotential
from fgsmpi.plugin_api.options import Table
from fgsmpi.propagation.schedule import Schedule
from fgsmpi.result import Detail, largest_error

from .ensemble import Ensemble
from .measurement import Findings, Measurement
from .step_search import StepSearch


class View(Protocol):
    """How a method shows an observation that has a form of its own."""

    def values(self) -> Iterator[tuple[str, float, float, float]]:
        """(label, value, error bar, the method's error)"""

    def table(self) -> str: ...

    def rows(self, with_units: bool) -> Iterator[list[Any]]:
        """For CSV, with a header."""

    def comparison(self, other: Observation, names: Sequence[str]) -> str: ...

    def pooled_details(self, parts: Sequence[Observation], shares: Floats) -> dict[str, Detail]:
        """Of independent runs whose values are averaged with these weights."""

    def figure(self, shown: Sequence[tuple[Any, Observation]]) -> list[tuple[Any, float, float]]:
        """For some results' (source, observation): functions that draw on axes, with their inches."""


class Method(ABC):
    """It says what a job holds, how points are drawn, what a trajectory carries, and what is measured."""

    tables: ClassVar[Mapping[str, type[Table]]] = {}
    """Its own job tables, which add to the common ones, and its variants of those."""
    evolves_a_state: ClassVar[bool] = True
    """Whether its jobs have `[initial]` and `[[observe]]`."""
    potential_type: ClassVar[type[InterruptiblePotential]] = InterruptiblePotential
    """Wraps and checks what the potential's options build. It is what `Setup.potential` holds."""
    solvers: ClassVar[Sequence[str]] = ()
    """The names that `solve_exactly` takes."""
    model: Model
    ensemble: Ensemble
    """With the method's own way to draw, and its own stepper."""
    first_check = 1024
    """The fewest trajectories at which a tolerance is checked."""
    step_search: type[StepSearch] = StepSearch
    judges_step_by_halving = True
    memory_remedy = "observe", "Use fewer grid points, times or replicas"

    @abstractmethod
    def __init__(self, job: Job) -> None:
        """Set `model` and `ensemble`."""

    @classmethod
    def for_job(cls, job: Job) -> Self:
        """Raises JobError for an observable that the method cannot give."""
        method = cls(job)
        for index, observable in enumerate(method.model.observables, 1):
            if refusal := method.refusal(observable):
                raise JobError(f"observe[{index}]: {refusal}")
        return method

    def refusal(self, observable: CheckedObservable) -> str | None:
        """Why the method cannot give this observable; None if `measurements` has one for it."""
        return f"this method cannot give {observable.label}."

    @classmethod
    def problems(cls, document: Mapping[str, Any], tables: Mapping[str, Any]) -> list[str]:
        """The mistakes that no one table shows. A table that has its own is None."""
        return []

    @classmethod
    def settled(cls, job: Job, team: Team) -> tuple[Job, Job]:
        """The job with the defaults that take work to find, and the job whose keys go in the fingerprint."""
        return job, job

    @classmethod
    def view(cls, observation: Observation) -> View | None:
        return None

    @property
    def observed_times(self) -> Sequence[Floats | None]:
        """For each observable, the times that steps must land on; None for every step."""
        return [observable.times for observable in self.model.observables]

    @property
    def tolerances(self) -> Mapping[str, float]:
        """By observation."""
        own = {name: table.tolerance for name, table in self.model.job.own_tables.items()}
        own |= {observable.name: observable.tolerance for observable in self.model.observables}
        return {name: tolerance for name, tolerance in own.items() if tolerance}

    def error(self, observation: Observation) -> float:
        """What its tolerance bounds."""
        return largest_error(observation)

    @abstractmethod
    def measurements(self, schedule: Schedule) -> list[Measurement]:
        """With different names, in the order in which they are to see each chunk and the findings."""

    def conclude(self, findings: Findings) -> None:  # noqa: B027
        """Add to the findings, once every measurement has."""

    def expected_warnings(self) -> list[str]:
        """What `check` can tell beyond the model's own warnings."""
        return []

    def solve_exactly(self, solver: str | None, tolerance: float | None) -> Result:
        """By one of its `solvers`; with None, by the one that fits the job."""
        raise JobError("this method has no reference solver.")
