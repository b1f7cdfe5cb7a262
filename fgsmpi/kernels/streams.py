"""Independent replicas of a scrambled Sobol or a random sequence, with access by index."""

import functools
import importlib.resources

import numpy as np
from numpy.typing import NDArray

from .uniforms import DIGITS, fill_uniforms


@functools.cache
def sobol_directions(dimension: int) -> NDArray[np.uint64]:
    """Joe and Kuo's direction numbers, from the table that SciPy ships.

    scipy.stats.qmc cannot jump to an index, and importing it takes longer than a small job.
    """
    source = importlib.resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with source.open("rb") as file, np.load(file) as table:
        polynomials, starts = table["poly"][:dimension].tolist(), table["vinit"][:dimension].tolist()
    numbers = [[1] * DIGITS]
    for polynomial, start in zip(polynomials[1:], starts[1:], strict=True):
        degree = polynomial.bit_length() - 1
        row = start[:degree]
        while len(row) < DIGITS:
            following = row[-degree]
            for lag in range(1, degree + 1):
                if polynomial >> (degree - lag) & 1:
                    following ^= row[-lag] << lag
            row.append(following)
        numbers.append(row)
    return np.array(numbers, dtype=np.uint64) << np.arange(DIGITS - 1, -1, -1, dtype=np.uint64)


class Streams:
    """Point j of replica r depends on (seed, r, j) alone."""

    def __init__(self, seed: int, replicas: int, dimension: int, sobol: bool = True) -> None:
        seeds = np.random.SeedSequence(seed).spawn(replicas)
        self._keys = np.array([child.generate_state(dimension, np.uint64) for child in seeds])
        self._directions = sobol_directions(dimension) if sobol else np.empty((0, DIGITS), np.uint64)

    def points(self, replicas: NDArray[np.int64], indices: NDArray[np.int64]) -> NDArray[np.float64]:
        out = np.empty((len(indices), self._keys.shape[1]))
        fill_uniforms(
            np.ascontiguousarray(replicas), np.ascontiguousarray(indices), self._keys, self._directions, out
        )
        return out
