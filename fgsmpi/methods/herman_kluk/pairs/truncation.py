"""How many Hermite functions the packets need.

A packet's quanta follow Poisson's distribution with the mean |α|², on each axis and in total. So the norm
of its *tail*, the part with n quanta or more, is known. A tail is orthogonal to all that has fewer quanta:
leaving it out changes a product with ψ by at most its norm times that of ψ's own tail.
"""

import functools
import math

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.jit import round_up

TOLERANCE = 1e-12
"""A bound on what each limit leaves out of a mean, over the size of the operator's coefficients."""
_MOST_CANCELLATION = 100
"""Of the packets' sizes in a sum. Rounding errors grow as its square."""
_FARTHEST = 32
"""The largest |α|. Not far beyond, exp(−|α|²/2) underflows."""
_SPARE = 10
"""A packet has no tail to speak of from (|α| + _SPARE)² quanta on."""
MOST_QUANTA = (_FARTHEST + _SPARE) ** 2
_BINS_IN_A_UNIT = 8
_EDGE = 4.0
"""The |α| of the outer packets of an ensemble that has not spread."""


@functools.cache
def _tails(farthest: int) -> Floats:
    """(bin of |α|, n): a bound on the norm of a packet's tail."""
    mean = (np.arange(1, farthest * _BINS_IN_A_UNIT + 1)[:, None] / _BINS_IN_A_UNIT) ** 2
    quanta = np.arange((farthest + _SPARE) ** 2)
    log_first = quanta * np.log(mean) - mean - np.cumsum(np.log(np.maximum(quanta, 1)))
    # The later terms fall faster than a geometric series.
    rest = np.maximum(1 - mean / (quanta + 1), 1e-300)
    return np.exp(np.clip(log_first - np.log(rest), -400, 0) / 2)


def _tails_of(bins: Indices) -> Floats:
    last = int(bins.max())
    return _tails(round_up(last // _BINS_IN_A_UNIT + 1, 8))[: last + 1]


def _first(holds: np.ndarray) -> Floats:
    return np.where(holds.any(axis=-1), np.maximum(holds.argmax(axis=-1), 1), math.inf)


def unknown_tails(dimension: int) -> Floats:
    return np.full((dimension + 1, MOST_QUANTA), math.inf)


def tails_of_sum(alpha: Complexes, weights: Complexes, norm: float, degree: int) -> tuple[Floats, Indices]:
    """Bounds on the tails of the packets' mean, by the quanta on each axis and then in total; and each
    packet's bin of |α|. They allow for polynomials of this degree, and are infinite if no basis will do.

    `alpha` is (axis, packet). The first row of `weights` is that of ψ, whose squared norm is about `norm`.
    """
    squares, tails = alpha.real**2 + alpha.imag**2, unknown_tails(len(alpha))
    radii = np.sqrt([*squares, squares.sum(axis=0)])
    if not (radii[-1].max() < _FARTHEST and norm > 0 and np.isfinite(weights.sum())):
        return tails, np.zeros(len(radii[-1]), dtype=np.int64)
    bins, sizes = (radii * _BINS_IN_A_UNIT).astype(np.int64), np.abs(weights)
    totals = sizes.sum(axis=1, keepdims=True)
    # A packet counts by the largest share that it has in any row.
    size = (sizes / np.where(totals > 0, totals, 1)).max(axis=0) * (sizes[0].mean() / math.sqrt(norm))
    each = _tails_of(bins[-1])
    radius = np.arange(1, len(each) + 1) / _BINS_IN_A_UNIT
    # A polynomial's powers of α are shared between a bra and a ket.
    growth = np.maximum(radius / max(radii[-1].mean(), 1), 1) ** (degree / 2)
    if size @ growth[bins[-1]] < _MOST_CANCELLATION:
        size *= (_EDGE ** (degree / 2) * np.maximum(radius / _EDGE, 1) ** degree)[bins[-1]]
        tails[:, : each.shape[1]] = np.array([np.bincount(row, size, len(each)) for row in bins]) @ each
        tails[:, each.shape[1] :] = tails[:, each.shape[1] - 1, None]
    return tails, bins[-1]


def basis_limits(tails: Floats, degree: int) -> Floats:
    """The quanta from which no packet counts: on each axis, and in total."""
    return _first(tails <= math.sqrt(TOLERANCE)) + degree


def packet_limits(tails: Floats, bins: Indices, degree: int) -> Floats:
    """For each bin, the total quanta from which its packets do not count. Inner ones need far fewer."""
    each, total = _tails_of(bins), tails[-1]
    limits = _first(each * (2 * total[0] * total[: each.shape[1]]) <= TOLERANCE) + degree
    return np.minimum(limits, basis_limits(total, degree))


def typical_limit(tails: Floats, bins: Indices, degree: int) -> float:
    """The limit on the total quanta of a packet of the mean cost."""
    dimension = len(tails) - 1
    return float(np.mean((packet_limits(tails, bins, degree) ** dimension)[bins]) ** (1 / dimension))
