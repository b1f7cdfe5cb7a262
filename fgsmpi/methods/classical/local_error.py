"""The step's error for classical averages, which need no phase, and no single trajectory for long.

In chaotic motion any two trajectories part, while averages stay right. So the trajectory at half the step
is put back on the other every few steps, and the distances that it had reached are added up.
"""

import itertools

import numpy as np

from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.diagnostics.step_error import StepError
from fgsmpi.engine import Chunk, Ensemble, Schedule, Sums
from fgsmpi.engine.step_search import TRIAL_TRAJECTORIES, StepSearch
from fgsmpi.propagation.stepper import Stepper

_STEPS_APART = 16


class LocalErrors:
    """Works on rows that hold a state, the same at half the step, and the sum of their distances so far."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._length = stepper, stepper.columns.width
        self.row_length = 2 * self._length + 1

    def start(self, states: Floats) -> Floats:
        return np.hstack([states, states, np.zeros((len(states), 1))])

    def _parts(self, rows: Floats) -> list[Floats]:
        return [part.copy() for part in np.hsplit(rows, [self._length, 2 * self._length])]

    def advanced(self, rows: Floats, first: int, last: int, schedule: Schedule) -> Floats:
        coarse, fine, total = self._parts(rows)
        reunions = range(first - first % _STEPS_APART + _STEPS_APART, last, _STEPS_APART)
        for start, end in itertools.pairwise([first, *reunions, last] if last > first else []):
            times, places = schedule.span(start, end), np.arange(end - start + 1)
            self._stepper.advance(coarse, times, allow_nan=True)
            halved = np.interp(np.arange(2 * len(places) - 1) / 2, places, times)
            self._stepper.advance(fine, halved, allow_nan=True)
            if end % _STEPS_APART == 0:
                total[:, 0] += self._distance(coarse, fine)
                # One that is lost only at the longer step has shown its error, and goes on.
                coarse = np.where(np.isfinite(self._stepper.factor(coarse))[:, None], coarse, fine)
                fine = coarse.copy()
        return np.hstack([coarse, fine, total])

    def errors(self, rows: Floats) -> Floats:
        """NaN for a trajectory that is lost even at half the step."""
        coarse, fine, total = self._parts(rows)
        return total[:, 0] + self._distance(coarse, fine)

    def _distance(self, coarse: Floats, fine: Floats) -> Floats:
        """In packet widths on the worst axis, at most 1, and extrapolated to the coarse step's own error."""
        stepper, setup = self._stepper, self._stepper.setup
        with np.errstate(all="ignore"):
            dq, dp = stepper.position(coarse - fine), stepper.momentum(coarse - fine)
            shift = np.hypot(dq / setup.width, dp * setup.width / setup.epsilon).max(axis=1)
        distance = np.fmin(shift / (1 - 2.0**-stepper.order), 1)
        return np.where(np.isfinite(stepper.factor(fine)), distance, np.nan)


class LocalStepSearch(StepSearch):
    def _each_error(self, step: float, marks: Indices) -> Floats:
        errors = np.zeros((len(marks), TRIAL_TRAJECTORIES))
        if self._start is not None:
            local, schedule = LocalErrors(self._stepper), Schedule(self._stop, step, self._observed)
            rows = local.start(self._start)
            for index, (first, last) in enumerate(itertools.pairwise([0, *marks])):
                rows = local.advanced(rows, first, last, schedule)
                errors[index, self._mine] = local.errors(rows)
        return self._team.sum(errors)


class LocalStepError(StepError):
    """For classical trajectories, by `LocalErrors`, whose rows are the `states`."""

    def __init__(self, pauses: Indices, ensemble: Ensemble, schedule: Schedule) -> None:
        super().__init__(pauses, ensemble, schedule)
        self._local = LocalErrors(ensemble.stepper)

    def zeros(self) -> Sums:
        return super().zeros() | {"states": np.zeros((len(self._numbers), self._local.row_length))}

    def _follow(self, coarse: Floats, fine: Floats, chunk: Chunk) -> tuple[Floats, Floats]:
        rows = fine if chunk.step else self._local.start(coarse)
        rows = self._local.advanced(rows, chunk.steps.start, chunk.step, self.schedule)
        return rows, self._local.errors(rows)
