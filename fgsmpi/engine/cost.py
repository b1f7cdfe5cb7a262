"""The time that a run will take on some ranks, from timing a few of its trajectories here.

The network is not measured but assumed, and nothing is taken to overlap with it.
"""

import collections
import math
from collections.abc import Iterator

import numpy as np

from fgsmpi.common.timing import best_seconds
from fgsmpi.parallel.team import Team
from fgsmpi.sequences.streams import Keys

from .pacing import LONGEST_LEG, Pacer, clock
from .plan import Plan
from .round_run import Place, RoundRun
from .rounds import Round
from .shard import Shard

LATENCY, BANDWIDTH = 2e-5, 1e9
"""Of a message, with Python's share: seconds, and bytes a second. A collective is log₂ N messages."""
_COLLECTIVES_AT_THE_END = 5
"""Of a round: a sum and a maximum, each after a roll call, and a vote."""
_DISK_BYTES_A_SECOND = 5e8
_SLOW_STEP, _TIMED_SECONDS = 0.02, 0.5
"""Seconds: for one step of the trajectories that are timed, and for all their steps."""


def _rounds(plan: Plan, ranks: int, count: int) -> Iterator[tuple[Round, int]]:
    """Each size of round, and how many there are of it."""
    left = range(count)
    while left:
        round_ = plan.next_round(left, ranks)
        # All but the last few are alike.
        repeats = max(len(left) // len(round_.numbers) - 1, 1)
        yield round_, repeats
        left = left[repeats * len(round_.numbers) :]


def _leg_seconds(plan: Plan, round_run: RoundRun, start: int, end: int) -> float:
    """For the round_run's trajectories, with all that is measured on the way. They are left at `start`."""
    shard, state = round_run.shard, round_run.shard.state.copy()

    def leg() -> None:
        round_run.place, shard.pending[:] = Place(start, end), True
        shard.state[:] = state
        round_run.start(keeps_sums=False)
        collections.deque(round_run.advance(), maxlen=0)

    seconds = best_seconds(leg)
    if end:
        shard.state[:] = state
    return seconds


def _affordable(plan: Plan) -> tuple[int, int]:
    """How many trajectories to time, and for how many steps, whatever the potential costs."""
    ensemble, step = plan.ensemble, plan.schedule.span(0, min(plan.schedule.steps, 1))
    few, count, most = ensemble.draw(np.arange(2))[0], 2, min(ensemble.size, ensemble.chunk_length, 2048)
    while True:
        began = clock()
        ensemble.stepper.advance(
            np.resize(few, (count, few.shape[1])), step, None, True, Keys(0, np.arange(count), 0)
        )
        seconds = max(clock() - began, 1e-9)
        if count == most or seconds > _SLOW_STEP:
            return count, min(plan.schedule.steps, max(int(_TIMED_SECONDS / seconds), 2), 32)
        count = min(8 * count, most)


def _sample(plan: Plan) -> tuple[Shard, float, float]:
    """Some trajectories at their start; and the seconds to draw one, and to take it through all steps."""
    (count, leg), team = _affordable(plan), Team()
    # Far from the first trajectories, some of which do extra work.
    round_run = RoundRun(plan, Round(range(2**20, 2**20 + count), 1), 0, team, Pacer(team), keeps_sums=False)
    drawing = _leg_seconds(plan, round_run, 0, 0)
    advancing = _leg_seconds(plan, round_run, 0, leg) * plan.schedule.steps / leg if leg else 0.0
    return round_run.shard, drawing / count, advancing / count


def seconds_by_phase(plan: Plan, ranks: int, count: int) -> dict[str, float]:
    """For `count` trajectories, on the busiest rank, after start-up."""
    sample, drawing, advancing = _sample(plan)
    seconds: dict[str, float] = collections.defaultdict(float)
    legs, depth = len(plan.pauses) + plan.schedule.steps / LONGEST_LEG, math.ceil(math.log2(ranks))
    # A leg has a vote, and an exchange for each measurement that collects after it.
    each_leg = 1 + 2 * sum(bool(len(m.recorded)) for m in plan.exchanging)
    collectives = legs * each_leg + _COLLECTIVES_AT_THE_END
    # The first legs are short, and grow fourfold.
    short_legs = math.log(min(plan.schedule.steps, LONGEST_LEG) or 1, 4)
    if ranks > 1:
        seconds["network"] = short_legs * each_leg * depth * LATENCY
    finishing = 0.0
    for round_, repeats in _rounds(plan, ranks, count):
        seconds["sample"] += repeats * round_.most_held * drawing
        seconds["advance"] += repeats * round_.most_held * advancing
        costs = [(m, m.cost(sample, round_)) for m in plan.exchanging]
        for measurement, cost in costs:
            seconds[measurement.phase] += repeats * cost.seconds
        if ranks > 1:
            messages = depth * (collectives + sum(cost.collectives for _, cost in costs))
            messages += sum(cost.messages for _, cost in costs)
            sent = sum(cost.bytes_sent for _, cost in costs)
            seconds["network"] += repeats * (messages * LATENCY + sent / BANDWIDTH)
        finishing = sum(cost.finishing_seconds for _, cost in costs)
    stored = plan.value_bytes + plan.sum_bytes * plan.result_has_sums
    seconds["finish"] = finishing + stored / _DISK_BYTES_A_SECOND
    return dict(seconds)
