"""A projection to many ranks: one rank's work is run here for real, and the network is modelled."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from fgsmpi.measure.pair_sums import PairSum
from fgsmpi.parallel.team import Team, Visit
from fgsmpi.sampling.shard import Shard

from .driving import example5, plan
from .timing import best_seconds, print_table

LATENCY, BANDWIDTH = 2e-5, 1e9
"""Assumed, for one rank's message, with Python's share: seconds, and bytes a second."""


class OneOfMany(Team):
    """Rank 0, whose own kets stand in for those of the others."""

    def __init__(self, size: int) -> None:
        self.size, self.network_seconds, self.message_bytes = size, 0.0, 0

    def ring(self, buffer: Any, visit: Visit) -> None:
        for hop in range(self.size):
            visit(buffer, -hop % self.size, lambda: None)
        self.message_bytes = buffer.nbytes
        self.network_seconds = (self.size - 1) * (LATENCY + buffer.nbytes / BANDWIDTH)


def _row(trajectories: int, ranks: int) -> list[Any]:
    planned, team = plan(example5(6, trajectories)), OneOfMany(ranks)
    ensemble, shard = planned.ensemble, Shard(planned.ensemble, 0, ranks)
    shard.sample(planned.schedule)
    times = planned.schedule.span(0, planned.schedule.steps)
    (stepping,) = best_seconds(lambda: ensemble.stepper.advance(shard.state.copy(), times), rounds=3)

    # A turn's cost is linear in the replicas before its own, so the middle one's is the mean.
    summed, first, rates = PairSum(planned.tracks, shard, 0.0, False, team, None), ensemble.size // 2, []
    for _ in range(3):
        summed.partial.next_ket, start = first, time.perf_counter()
        summed.turn()
        turns = (ensemble.size - ensemble.replica_size) / (summed.partial.next_ket - first)
        rates.append((time.perf_counter() - start) * turns)
    return [
        f"{trajectories:.0e}",
        ranks,
        stepping,
        min(rates),
        team.message_bytes // 1000,
        team.network_seconds * turns,
    ]


def _rows() -> Iterator[list[Any]]:
    for trajectories, rank_counts in ((10**7, (100, 1000, 10_000)), (10**8, (1000, 10_000))):
        rows = [_row(trajectories, ranks) for ranks in rank_counts]
        core_seconds = np.array([row[1] * (row[2] + row[3] + row[5]) for row in rows])
        for row, efficiency in zip(rows, core_seconds[0] / core_seconds, strict=True):
            yield [*row[:3], f"{row[3]:.0f}", *row[4:], f"{efficiency:.0%}"]


def main() -> None:
    head = ["M", "ranks", "stepping, s", "pair sum, s", "message, kB", "network, s", "efficiency"]
    print_table("Projected: Example 5 at m = 6", head, _rows())
