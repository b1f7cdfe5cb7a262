"""Keep the ranks in step, and bring them together every fraction of a second, when the run could stop."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence

from fgsmpi.jit.machine import MachineCode
from fgsmpi.parallel.team import Team
from fgsmpi.plugin_api.interruption import InterruptedWorkError

from .measurement import Task

_SLICE_SECONDS = 0.25
LONGEST_LEG = 256
"""Steps."""

Requests = Sequence[float]
"""Up to four numbers, for whoever drives the loop. Ranks agree on the largest of each."""


def clock() -> float:
    """Seconds, without those spent on compiling."""
    return time.perf_counter() - MachineCode.seconds


class Pacer:
    def __init__(self, team: Team) -> None:
        self._team = team
        self.requests: Callable[[], Requests] = tuple
        self.timings: dict[str, float] = {}
        self.leg = 1
        """The steps that a chunk can take within a slice of time, on the slowest rank."""
        self._seconds_a_step = self._agreed_seconds_a_step = 0.0

    @contextlib.contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        start = clock()
        yield
        self.timings[phase] = self.timings.get(phase, 0.0) + clock() - start

    def note_leg(self, seconds: float, steps: int) -> None:
        """A chunk has taken this long."""
        self._seconds_a_step = max(self._seconds_a_step, seconds / steps)

    def adapt_leg(self, steps: int) -> None:
        """After a leg of this many steps. The next may be four times as long."""
        affordable = int(_SLICE_SECONDS / max(self._agreed_seconds_a_step, 1e-9))
        self.leg = max(min(max(4 * steps, self.leg), LONGEST_LEG, affordable), 1)
        self._seconds_a_step = 0.0

    def agree(self) -> Requests:
        return self._team.vote(self.requests())

    def work(self, task: Task, phase: str, progressed: Callable[[], bool]) -> Iterator[Requests]:
        """Do a task on every rank. Yields the agreed requests wherever some rank has `progressed`, or
        has yet to finish."""
        pieces, unfinished = iter(task), 1.0
        while unfinished:
            with self.timing(phase):
                mine = [_work_a_while(pieces), progressed(), self._seconds_a_step]
                agreed = self._team.vote([*mine, *self.requests()])
            unfinished, changed, self._agreed_seconds_a_step, *requests = agreed
            if unfinished or changed:
                yield requests


def _work_a_while(pieces: Iterator[object]) -> bool:
    """Returns whether work is left."""
    end = time.perf_counter() + _SLICE_SECONDS
    try:
        return any(time.perf_counter() > end for _ in pieces)
    except InterruptedWorkError:
        return True
