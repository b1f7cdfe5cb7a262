"""What the loop asks of an estimator."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from fgsmpi.checks.assumptions import KinkCrossings
from fgsmpi.common.arrays import Floats
from fgsmpi.formula.function import Formula
from fgsmpi.formula.kinks import switching_program
from fgsmpi.motion.schedule import Schedule
from fgsmpi.problem.model import Model
from fgsmpi.result import Observation, largest_error

from .ensemble import Ensemble
from .measurement import Measurement
from .step_search import StepSearch


class Estimator(ABC):
    """It says how points are drawn and weighted, what a trajectory carries, and what is measured."""

    model: Model
    ensemble: Ensemble
    """With the estimator's own way to draw, and its own stepper."""
    first_check = 1024
    """The fewest trajectories at which a tolerance is checked."""
    step_search: type[StepSearch] = StepSearch
    judges_step_by_halving = True

    @property
    def observed_times(self) -> Sequence[Floats | None]:
        """For each observable, the times that steps must land on; None for every step."""
        return [track.times for track in self.model.tracks]

    @property
    def tolerances(self) -> Mapping[str, float]:
        """By observation."""
        return {track.name: track.tolerance for track in self.model.tracks if track.tolerance}

    def error(self, observation: Observation) -> float:
        """What its tolerance bounds."""
        return largest_error(observation)

    def kink_checks(self, schedule: Schedule) -> list[Measurement]:
        """One if the potential is a formula with kinks; else none."""
        source, stop = self.model.setup.potential.source, self.model.setup.stop
        if isinstance(source, Formula) and (
            switching := switching_program(source, self.model.probe.position, stop)
        ):
            return [KinkCrossings(switching, self.ensemble, schedule)]
        return []

    @abstractmethod
    def measurements(self, schedule: Schedule) -> list[Measurement]:
        """With different names, in the order in which they are to see each chunk and the findings."""
