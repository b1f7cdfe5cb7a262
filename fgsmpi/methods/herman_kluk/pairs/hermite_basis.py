"""Packets in the Hermite functions |n⟩ of the ensemble's centre, where ⟨n|g⟩ = Π exp(−|α|²/2) αⁿ/√n!.

A packet's quanta follow Poisson's distribution with the mean |α|², on each axis and in total. So the part
of it that a basis leaves out is known. The product of two sums of packets lacks only the product of those
parts, since they are orthogonal to the basis.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.jit.code import Code, Memory
from fgsmpi.jit.elementary import cis, exp
from fgsmpi.jit.routine import COMPLEXES, FLOATS, Routine
from fgsmpi.jit.target import WIDTH, aligned_empty, round_up
from fgsmpi.jit.vectors import Complex, Int

MOST_AXES = 3
_TRUNCATION = 1e-13
"""A bound on what the basis leaves out of a mean, over the size of its terms."""
_MOST_CANCELLATION = 100
"""Of the packets' sizes in a sum. Rounding errors grow as its square."""
_FARTHEST = 32
"""The largest |α|. Not far beyond, exp(−|α|²/2) underflows."""
_BINS_IN_A_UNIT = 8
_EDGE = 4.0
"""The |α| of the outermost packets of an ensemble that has not spread."""
_NUMBERS_IN_CACHE = 2**16
_SIDE_BY_SIDE = 4 * WIDTH
"""Packets in the kernel, so that the processor need not wait for each one's recurrence."""


@functools.cache
def _left_out(farthest: int) -> Floats:
    """(bin of |α|, n): a bound on the norm of a packet's part that has n quanta or more."""
    mean = (np.arange(1, farthest * _BINS_IN_A_UNIT + 1)[:, None] / _BINS_IN_A_UNIT) ** 2
    quanta = np.arange((farthest + 10) ** 2)
    log_first = quanta * np.log(mean) - mean - np.cumsum(np.log(np.maximum(quanta, 1)))
    # The later terms fall faster than a geometric series.
    rest = np.maximum(1 - mean / (quanta + 1), 1e-300)
    return np.exp(np.clip(log_first - np.log(rest), -400, 0) / 2)


def quanta_needed(alpha: Complexes, size: Floats, degree: int) -> Floats:
    """The limits of a basis for polynomials of this degree: on each axis, and in total. They are infinite
    if none will do. `alpha` is (axis, packet), and `size` the packets' |w| for a ψ of unit norm."""
    squares, limits = alpha.real**2 + alpha.imag**2, np.full(len(alpha) + 1, math.inf)
    radii = np.sqrt([*squares, squares.sum(axis=0)])
    if not (farthest := radii[-1].max()) < _FARTHEST:
        return limits
    left_out = _left_out(round_up(int(farthest) + 1, 8))
    radius = np.arange(1, len(left_out) + 1) / _BINS_IN_A_UNIT
    bins = (radii * _BINS_IN_A_UNIT).astype(np.int64)
    # The polynomial's powers of α, shared between a bra and a ket.
    typical = max(radii[-1].mean(), 1)
    if not size @ (np.maximum(radius / typical, 1) ** (degree / 2))[bins[-1]] < _MOST_CANCELLATION * len(size):
        return limits
    size = size * (_EDGE ** (degree / 2) * np.maximum(radius / _EDGE, 1) ** degree)[bins[-1]]
    for index, each in enumerate(bins):
        is_enough = np.bincount(each, size, len(radius)) @ left_out <= _TRUNCATION**0.5 * len(size)
        if is_enough.any():
            limits[index] = max(is_enough.argmax(), 1) + degree
    return limits


def _emit_table(code: Code, _: None, count: Int, width: Int, *arrays: Memory) -> None:
    """⟨n|g⟩ on one axis, as (n, packet), with the phase of `NormalOrder.log_scale`."""
    table, parts, shift, inverse_roots = arrays
    interleaved = [lane + part for lane in range(WIDTH) for part in (0, WIDTH)]
    for first in code.range(0, width, _SIDE_BY_SIDE):
        vectors = []
        for packet in (first + lane for lane in range(0, _SIDE_BY_SIDE, WIDTH)):
            alpha = parts.complex(packet, width)
            height = exp(-0.5 * alpha.squared_modulus())
            value = code.variable(cis(-alpha.real * (alpha.imag + shift.scalar(0))) * height)
            vectors.append((packet, alpha, 1e-30 * height, value))
        for n in code.range(count):
            for packet, alpha, least, value in vectors:
                table[2 * (n * width + packet)] = value.value.real.shuffled(interleaved, value.value.imag)
                # A tail is cut off, since subnormal numbers are slow.
                counts = abs(value.value.real) + abs(value.value.imag) > least
                value.value *= alpha * counts.choose(inverse_roots.scalar(n), 0.0)


@functools.cache
def _table_routine() -> Routine:
    return Routine(_emit_table, None, [int, int, COMPLEXES, FLOATS, FLOATS, FLOATS])


class HermiteBasis:
    """The functions with fewer quanta than the `limits`: on each axis, and in total."""

    def __init__(self, limits: Sequence[int]) -> None:
        *self._box, self._total = limits
        self._inverse_roots = np.arange(1, max(limits) + 1) ** -0.5
        self._at_once = round_up(_NUMBERS_IN_CACHE // sum(self._box), _SIDE_BY_SIDE)
        # Each layer, of one n on the first of three axes, is one matrix product.
        layers = range(min(self._box[0], self._total) if len(self._box) == MOST_AXES else 1)
        self.layers = [[min(limit, self._total - n) for limit in [1, *self._box][-2:]] for n in layers]
        self.products = sum(map(math.prod, self.layers))
        """The multiplications that a packet takes."""
        self.table_length = sum(self._box) + sum(height for height, _ in self.layers)
        corners = (max(height + width - 1 - (self._total - n), 0) for n, (height, width) in enumerate(self.layers))
        self.size = self.products - sum(side * (side + 1) // 2 for side in corners)

    @functools.cached_property
    def _places(self) -> Indices:
        """Of the functions, in the flattened box."""
        return np.flatnonzero(sum(np.indices(self._box, sparse=True)) < self._total)

    @functools.cached_property
    def _tables(self) -> list[Complexes]:
        return [aligned_empty(2 * count * self._at_once).view(complex) for count in self._box]

    def _table(self, axis: int, alpha: Complexes, shift: Floats) -> Complexes:
        count, parts = self._box[axis], np.zeros((2, round_up(len(alpha), _SIDE_BY_SIDE)))
        parts[0, : len(alpha)], parts[1, : len(alpha)] = alpha.real, alpha.imag
        table = self._tables[axis][: count * parts.shape[1]].reshape(count, -1)
        _table_routine()(*table.shape, table, parts, shift[axis:], self._inverse_roots)
        return table[:, : len(alpha)]

    def expand(self, alpha: Complexes, shift: Floats, weights: Complexes, out: Complexes) -> Iterator[None]:
        """Write Σ w ⟨n|g⟩ to `out`, (sum, function), for each row of `weights`. `alpha` is (axis, packet)."""
        box = np.zeros((len(weights), *[1, 1, *self._box][-MOST_AXES:]), dtype=complex)
        turns = -(-alpha.shape[1] // self._at_once)
        for turn in range(turns):
            some = slice(turn * alpha.shape[1] // turns, (turn + 1) * alpha.shape[1] // turns)
            tables = [self._table(axis, each, shift) for axis, each in enumerate(alpha[:, some])]
            first, second, third = [np.ones((1, 1)), np.ones((1, 1)), *tables][-MOST_AXES:]
            for n, (height, width) in enumerate(self.layers):
                rows = (weights[:, some] * first[n])[:, None] * second[:height]
                product = rows.reshape(len(weights) * height, -1) @ third[:width].T
                box[:, n, :height, :width] += product.reshape(-1, height, width)
            yield
        out[:] = box.reshape(len(weights), -1).take(self._places, axis=1)

    @functools.cached_property
    def _ladders(self) -> list[tuple[Indices, Floats]]:
        """For each axis: the function with one more quantum, and √(n + 1), or 0 if there is none."""
        quanta, ladders = np.unravel_index(self._places, self._box), []
        total = sum(quanta)
        for axis, n in enumerate(quanta):
            above = np.searchsorted(self._places, self._places + math.prod(self._box[axis + 1 :]))
            exists = (n + 1 < self._box[axis]) & (total + 1 < self._total)
            ladders.append((above * exists, (np.sqrt(n + 1) * exists).repeat(2)))
        return ladders

    def lowered(self, coefficients: Complexes, axis: int) -> Complexes:
        """The operator a of this axis, applied to each row."""
        above, factor = self._ladders[axis]
        result = coefficients.take(above, axis=1)
        result.view(float)[:] *= factor
        return result
