"""Estimate at which times a Hermite basis will serve, from how far a few trajectories spread."""

import time
from collections.abc import Iterator

import numpy as np

from fgsmpi.common.arrays import Complexes, Indices
from fgsmpi.engine.shard import Shard
from fgsmpi.propagation.schedule import Schedule

from . import truncation
from .hermite_sum import Choice, HermiteWay
from .ordering import NormalOrder

_TRAJECTORIES, _TIMES = 512, 12
_SECONDS = 1.0
"""For following them. The ring is assumed for the times that they do not reach."""


def _follow(sample: Shard, schedule: Schedule, steps: Indices) -> Iterator[tuple[Complexes, Complexes]]:
    """α and the weights at each step, while there is time."""
    ensemble, state = sample.ensemble, sample.state[:_TRAJECTORIES].copy()
    origin = sample.origin[:_TRAJECTORIES]
    step, deadline = 0, time.perf_counter() + _SECONDS
    for goal in steps.tolist():
        while step < goal:
            if time.perf_counter() > deadline:
                return
            start, step = step, min(2 * step + 1, goal)
            ensemble.stepper.advance(state, schedule.span(start, step), allow_nan=True)
        packets, weight = ensemble.packets(state, origin, schedule.time(step))
        q, p, left = packets.position, packets.momentum, weight != 0
        if not left.any():
            return
        order = NormalOrder(ensemble.setup, q[left].mean(axis=0), p[left].mean(axis=0))
        yield order.alpha(q, p).T * left, weight


def expected_choices(
    way: HermiteWay, sample: Shard, schedule: Schedule, pauses: Indices
) -> list[Choice | None]:
    """The basis expected at some evenly spaced pauses. None stands for the ring."""
    count, choices = min(len(pauses), _TIMES), []
    steps = pauses[(2 * np.arange(count) + 1) * len(pauses) // (2 * count)]
    norm = sample.origin["probability"].mean()
    with np.errstate(all="ignore"):
        for alpha, weight in _follow(sample, schedule, steps) if way.may_pay else ():
            tails, bins = truncation.tails_of_sum(alpha, weight[None], norm, way.degree)
            limits = truncation.basis_limits(tails, way.degree)
            typical = truncation.typical_limit(tails, bins, way.degree)
            choices.append(way.choose(limits, typical, way.batch, way.group))
    return choices + [None] * (count - len(choices))
