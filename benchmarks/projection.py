"""A projection to many ranks, by the model that `fgs-mpi check --ranks N` uses.

Its parts are timed here, and its network is assumed. To test the parts, rank 0's share is also run for real.
"""

import collections
import time
from collections.abc import Iterator
from typing import Any

from fgsmpi.engine.cost import seconds_by_phase
from fgsmpi.engine.loop import Simulation
from fgsmpi.engine.plan import Plan
from fgsmpi.parallel.team import Team, Visit
from tests.driving import example5, plan

from .timing import print_table

_ROUNDS, _REAL_RUNS = 30, 7
_LONGEST_RUN = 5.0
"""Seconds."""


class OneOfMany(Team):
    """Rank 0, whose own kets stand in for those of its group."""

    def __init__(self, size: int) -> None:
        self.size = size

    def ring(self, buffer: Any, group: range, visit: Visit) -> None:
        for hops_left in reversed(range(len(group))):
            visit(buffer, not hops_left, lambda: None)


def _real_seconds(planned: Plan, ranks: int) -> float:
    start = time.perf_counter()
    collections.deque(Simulation(planned, OneOfMany(ranks)).run(), maxlen=0)
    return time.perf_counter() - start


def _rows() -> Iterator[list[Any]]:
    for count, rank_counts in ((10**8, (1, 100, 1000, 10_000)), (10**9, (1, 10_000))):
        planned = plan(example5(6, count))
        # In turns, and the best of each, since the machine's speed drifts.
        trials = [[seconds_by_phase(planned, ranks, count) for ranks in rank_counts] for _ in range(_ROUNDS)]
        best = [
            {phase: min(one[phase] for one in same) for phase in same[0]}
            for same in zip(*trials, strict=True)
        ]
        for ranks, seconds in zip(rank_counts, best, strict=True):
            total, network = sum(seconds.values()), seconds.get("network", 0.0)
            runs = range(_REAL_RUNS if total < _LONGEST_RUN else 0)
            real = min((_real_seconds(planned, ranks) for _ in runs), default="")
            efficiency = sum(best[0].values()) / (ranks * total)
            yield [f"{count:.0e}", ranks, total - network, real, network, f"{efficiency:.1%}"]


def main() -> None:
    head = ["M", "ranks", "work, s", "the same, run for real, s", "network, s", "efficiency"]
    print_table("Projected: Example 5 at m = 6", head, _rows())
