"""The time of every step, such that each observed time is one of them."""

import math
from collections.abc import Sequence

import numpy as np

from fgsmpi.common import limits
from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.errors import JobError

_ROUNDING = 1e-9


def multiples(interval: float, stop: float) -> Floats:
    """0, interval, 2 interval, … up to `stop`, allowing for rounding: 3 × 0.05 is 0.15."""
    times = np.arange(math.floor(stop / interval * (1 + _ROUNDING)) + 1) * interval
    if 1e-6 < stop < 1e12:
        times = np.round(times, 14 - math.ceil(math.log10(stop)))
    return np.where(times > stop * (1 - _ROUNDING), stop, times)


class Schedule:
    """Steps are numbered from 0, the start, to `steps`."""

    def __init__(self, stop: float, longest_step: float, observed: Sequence[Floats], split: int = 1) -> None:
        """`split` divides every step into that many, for comparing with the undivided schedule."""
        times = np.unique(np.clip(np.concatenate([[0.0, stop], *observed]), 0, stop))
        self._knots = times[np.append(np.diff(times) > 1e-13 * stop, True)]
        self._knots[0] = 0.0
        if stop > limits.STEPS * longest_step:
            raise JobError(f"time.step: time.stop needs more than the limit of {limits.STEPS:.0e} steps.")
        counts = np.maximum(np.ceil(np.diff(self._knots) / longest_step * (1 - _ROUNDING)), 1).astype(
            np.int64
        )
        self._knot_steps = np.concatenate([[0], np.cumsum(counts * split)])
        self._even_times: Floats | None = None
        self.steps = int(self._knot_steps[-1])
        self.longest_step = float(np.max(np.diff(self._knots) / (counts * split), initial=0.0))

    def with_even_times(self, longest_step: float) -> "Schedule":
        """A schedule in which "every step" means evenly spaced times, though other times lie between them."""
        stop = float(self._knots[-1])
        if self.steps > limits.OBSERVED_TIMES or np.isclose(
            self.longest_step * self.steps, stop, _ROUNDING, 0
        ):
            return self
        even = np.linspace(0, stop, math.ceil(stop / longest_step * (1 - _ROUNDING)) + 1)
        schedule = Schedule(stop, longest_step, [self._knots, even])
        schedule._even_times = even
        return schedule

    def times(self, steps: Indices) -> Floats:
        return np.interp(steps, self._knot_steps, self._knots)

    def time(self, step: int) -> float:
        return float(np.interp(step, self._knot_steps, self._knots))

    def span(self, first: int, last: int) -> Floats:
        return self.times(np.arange(first, last + 1))

    def steps_at(self, times: Floats | None) -> Indices:
        """The steps that land on these observed times; for None, every step."""
        times = self._even_times if times is None else times
        if times is not None:
            return np.unique(np.rint(np.interp(times, self._knots, self._knot_steps)).astype(np.int64))
        if self.steps > limits.OBSERVED_TIMES:
            raise JobError(
                f"observe: every step is past the limit of {limits.OBSERVED_TIMES:.0e} times. Set every."
            )
        return np.arange(self.steps + 1)
