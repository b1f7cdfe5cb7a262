"""Independent replicas of a scrambled Sobol or a random sequence, with access by index."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fgsmpi.common.arrays import Indices
from fgsmpi.jit import round_up

from .directions import sobol_directions
from .uniforms import LANES, uniforms

_TABLE_BITS = 6


@functools.cache
def _digit_table(dimension: int, lowest: int) -> NDArray[np.uint64]:
    """(value, coordinate): what the index's bits from `lowest` on add to a point's digits."""
    table = np.zeros((1, dimension), dtype=np.uint64)
    for direction in sobol_directions(dimension).T[lowest : lowest + _TABLE_BITS]:
        table = np.concatenate([table, table ^ direction])
    return table


def _sobol_digits(indices: Indices, dimension: int) -> NDArray[np.uint64]:
    # Consecutive trajectories are the same point of different replicas, and share its digits.
    starts = np.flatnonzero(np.diff(indices, prepend=-1))
    distinct, digits = indices[starts], np.zeros((len(starts), dimension), dtype=np.uint64)
    for lowest in range(0, int(distinct.max(initial=0)).bit_length(), _TABLE_BITS):
        digits ^= _digit_table(dimension, lowest).take(distinct >> lowest & 2**_TABLE_BITS - 1, axis=0)
    return digits.repeat(np.diff(starts, append=len(indices)), axis=0)


class Streams:
    """Point j of replica r depends on (seed, r, j) alone."""

    def __init__(self, seed: int | list[int], replicas: int, dimension: int, sobol: bool = True) -> None:
        seeds = np.random.SeedSequence(seed).spawn(replicas)
        self._keys = np.array([child.generate_state(dimension, np.uint64) for child in seeds], np.uint64)
        self._sobol = sobol

    def points(self, replicas: Indices, indices: Indices) -> NDArray[np.float64]:
        """(point, coordinate), in (0, 1). The index of a Sobol point has at most DIGITS bits."""
        count, dimension = len(indices), self._keys.shape[1]
        if spare := round_up(count, LANES // math.gcd(LANES, dimension)) - count:
            replicas, indices = (np.append(array, [0] * spare) for array in (replicas, indices))
        keys = self._keys.take(replicas, axis=0)
        if self._sobol:
            numbers = _sobol_digits(indices, dimension)
        else:
            numbers = indices.astype(np.uint64).repeat(dimension).reshape(keys.shape)
        uniforms(self._sobol)(keys, numbers, numbers.size)
        return numbers.view(np.float64)[:count]


class Keys(NamedTuple):
    """Whose random numbers to draw on the way. They depend on (seed, trajectory, step) alone."""

    seed: int
    numbers: Indices
    """Of the trajectories."""
    step: int
    """At the first of the times."""

    def uniforms(self, steps_on: int, count: int = 1) -> NDArray[np.float64]:
        """(trajectory, count), for the step that starts this many steps after the first of the times."""
        # SeedSequence pads its entropy with zeros, so the 1 keeps these apart from the points of any seed.
        streams = Streams([self.seed, self.step + steps_on, 1, 1], 1, count, sobol=False)
        return streams.points(np.zeros_like(self.numbers), self.numbers)
