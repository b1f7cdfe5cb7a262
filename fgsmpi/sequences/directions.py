"""Joe and Kuo's direction numbers for Sobol sequences, as SciPy has them.

Each coordinate but the first has a primitive polynomial over GF(2), written as the bits of an integer,
and as many odd starting numbers as its degree. A recurrence gives the rest.
"""

import functools
import importlib.resources
import itertools
import zipfile
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .uniforms import DIGITS

Seeds = tuple[NDArray[np.int64], NDArray[np.int64]]
"""Polynomials (coordinate), and starting numbers (coordinate, at least the degree)."""
SCIPY_TABLE = "stats/_sobol_direction_numbers.npz"


def _from_table(dimension: int) -> Seeds:
    """From a private file of SciPy's, since importing scipy.stats takes longer than a small job."""
    with (importlib.resources.files("scipy") / SCIPY_TABLE).open("rb") as file, np.load(file) as table:
        return table["poly"][:dimension].astype(np.int64), table["vinit"][:dimension].astype(np.int64)


def _degrees() -> Iterator[int]:
    """The table takes every primitive polynomial, by degree; of degree s there are φ(2^s − 1)/s."""
    for degree in itertools.count(1):
        coprime = np.count_nonzero(np.gcd(np.arange(1, 2**degree), 2**degree - 1) == 1)
        yield from [degree] * (coprime // degree)


def _from_public_points(dimension: int) -> Seeds:
    """The same numbers, worked out from the points of scipy.stats.qmc."""
    from scipy.stats import qmc

    degrees = np.array([0, *itertools.islice(_degrees(), dimension - 1)])
    engine, columns = qmc.Sobol(dimension, scramble=False), []
    for bit in range(degrees[-1] + 1):
        # Points come in Gray-code order, so point 2^(b+1) − 1 is direction b alone.
        point = engine.reset().fast_forward(2 ** (bit + 1) - 1).random(1)[0]
        columns.append(np.rint(point * 2 ** (bit + 1)).astype(np.int64))
    starts, rows = np.column_stack(columns), np.arange(dimension)
    # The recurrence's first result gives its coefficients away, lowest bit first, as all numbers are odd.
    rest, polynomials = starts[rows, degrees] ^ starts[:, 0], 1 << degrees
    for lag in range(1, degrees[-1] + 1):
        used = (rest >> lag & 1) * (lag <= degrees)
        rest ^= used * starts[rows, degrees - lag] << lag
        polynomials |= used << np.maximum(degrees - lag, 0)
    return polynomials, starts


@functools.cache
def sobol_directions(dimension: int) -> NDArray[np.uint64]:
    """(coordinate, bit of the index), as binary fractions of DIGITS digits."""
    try:
        polynomials, starts = _from_table(dimension)
    except (OSError, KeyError, ValueError, zipfile.BadZipFile):
        polynomials, starts = _from_public_points(dimension)
    degrees, rows = np.frexp(polynomials)[1] - 1, np.arange(dimension)
    lags = np.arange(1, degrees[-1] + 1)
    used = (polynomials[:, None] >> np.maximum(degrees[:, None] - lags, 0) & 1) * (lags <= degrees[:, None])
    numbers = np.ones((dimension, DIGITS), dtype=np.int64)
    for bit in range(1, DIGITS):
        lagged = np.bitwise_xor.reduce(used * numbers[:, bit - lags] << lags, 1)
        following = numbers[rows, bit - degrees] ^ lagged
        numbers[1:, bit] = np.where(bit < degrees, starts[:, min(bit, starts.shape[1] - 1)], following)[1:]
    return (numbers << np.arange(DIGITS - 1, -1, -1)).astype(np.uint64)
