"""The Hermite functions |n⟩ about the ensemble's centre, with the frozen Gaussians' own width."""

import functools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.engine.shard import pieces
from fgsmpi.jit import aligned_empty, aligned_zeros, round_up

from .hermite_kernel import AXES, COLUMNS, ENTRY, LANES, POINTS, ROWS, adding_routine, applying_routine
from .ordering import Powers

Operator = Mapping[tuple[Powers, Powers], complex]
"""Coefficients by the axes of the ā's and of the a's, in normal order."""
_PRODUCTS_IN_A_CALL = 2**24
_NUMBERS_IN_CACHE = 2**15


class HermiteBasis:
    """The functions with fewer quanta than the `limits`, on each axis and in total, and a few more that fill
    the kernel's tiles. They lie in *strips*: one n of the first axis, a few of the second, all of the third.

    Coefficients are (function, real or imaginary, replica), and end with a function that is always zero.
    """

    def __init__(self, limits: Sequence[int]) -> None:
        *box, total = limits
        self._missing, self._rows = AXES - len(box), ROWS if len(box) > 1 else 1
        box = [1] * self._missing + [min(limit, total) for limit in box]
        self._box = np.array([box[0], round_up(box[1], self._rows), round_up(box[2], COLUMNS)])
        first, second = np.mgrid[: box[0], : box[1] : self._rows].reshape(2, -1)
        length = -(-np.minimum(total - first - second, box[2]) // COLUMNS) * COLUMNS
        strips = np.column_stack([first, second, length])[length > 0]
        sizes = self._rows * strips[:, 2]
        self._strips = np.column_stack([strips, sizes.cumsum() - sizes])
        self.size, self.table_length = int(sizes.sum()), int(self._box.sum())

    def zeros(self, sums: int, replicas: int) -> Floats:
        return aligned_zeros(sums, self.size + 1, 2, round_up(replicas, LANES))

    def add(
        self, sums: Floats, first: int, replicas: int, packets: Complexes, limits: Indices, slope: Floats
    ) -> Iterator[None]:
        """Add Σ w ⟨n|g⟩ to the `sums`. `packets` is (α of each axis and then each sum's w, packet), of the
        replicas `first`, `first` + 1, …. Each counts up to its own limit on the total quanta, at least."""
        count, lanes = len(limits), sums.shape[-1]
        # Each replica's packets go in order of their limits. The one after the last fills the gaps.
        points = round_up(-(-(first + count) // replicas), POINTS)
        order, limits = np.full((lanes, points), count), np.append(limits, 0).astype(np.int16)
        numbers = np.arange(-first, points * replicas - first).reshape(points, replicas).T
        order[:replicas] = np.where((numbers >= 0) & (numbers < count), numbers, count)
        order = np.take_along_axis(order, np.argsort(limits[order], kind="stable"), axis=1).T.copy()
        parts = np.zeros((self._missing + len(packets), 2, count + 1))
        parts[self._missing :, 0, :-1], parts[self._missing :, 1, :-1] = packets.real, packets.imag
        chunk_limits = limits[order[POINTS - 1 :: POINTS]].max(axis=1).astype(np.int64)
        inverse_roots = np.arange(1, self._box.max()) ** -0.5
        fixed = self._strips, self._box, np.pad(slope, (self._missing, 0)), inverse_roots
        room = aligned_empty(self._rows + self.table_length, POINTS, ENTRY)
        at_once = max(_PRODUCTS_IN_A_CALL // (POINTS * sums.size // 2), 1)
        for some in pieces(slice(0, points // POINTS), at_once):
            chosen = parts.take(order[some.start * POINTS : some.stop * POINTS], axis=2)
            counts = *sums.shape[:2], lanes, some.stop - some.start, len(self._strips)
            adding_routine(self._rows)(*counts, sums, chosen, chunk_limits[some], *fixed, room)
            yield

    @functools.cached_property
    def _quanta(self) -> Indices:
        """(axis, function)."""
        first, second, _, start = self._strips.T.repeat(self._rows * self._strips[:, 2], axis=1)
        third, row = np.divmod(np.arange(self.size) - start, self._rows)
        return np.array([first, second + row, third])

    def multiply(self, ket: Floats, terms: Sequence[tuple[Floats, Operator, Floats]]) -> Iterator[None]:
        """For each (bra, operator, out), add Re ⟨bra|operator|ket⟩ to `out`, by their replicas."""
        lanes = ket.shape[-1]
        most = max((len(side) for _, operator, _ in terms for term in operator for side in term), default=0)
        # A box with a margin, so that no term reaches outside it.
        margin = most * (np.arange(AXES) >= self._missing)
        numbers = np.full(self._box + 2 * margin, self.size)
        strides = np.array(numbers.strides) // numbers.itemsize
        functions = np.column_stack([*self._quanta, strides @ self._quanta + strides @ margin])
        functions = np.ascontiguousarray(functions)
        numbers.reshape(-1)[functions[:, -1]] = np.arange(self.size)
        factors = _ladder_factors(most, int(self._box.max()))
        applied = aligned_empty(max(_NUMBERS_IN_CACHE // lanes, 1), 2, lanes)
        for bra, operator, out in terms:
            axes = range(-self._missing, AXES - self._missing)
            powers = np.array([[[side.count(axis) for axis in axes] for side in term] for term in operator])
            raised, lowered = powers[:, 0], powers[:, 1]
            starts = (raised * (most + 1) + lowered) * factors.shape[-1]
            table = np.column_stack([starts, (lowered - raised) @ strides])
            arguments = numbers, table, np.array(list(operator.values()), dtype=complex), factors
            at_once = min(len(applied), _PRODUCTS_IN_A_CALL // lanes // len(table) + 1)
            for some in pieces(slice(0, self.size), at_once):
                count = some.stop - some.start
                applying_routine()(count, lanes, len(table), applied, ket, functions[some], *arguments)
                product = bra[some].reshape(-1, lanes).T @ applied[:count].reshape(-1, lanes)
                out += product[: len(out), : len(out)]
                yield


def _ladder_factors(most: int, count: int) -> Floats:
    """(r, k, n): ⟨n|āʳaᵏ|n − r + k⟩."""
    power, n = np.arange(most + 1)[:, None], np.arange(count)
    steps = np.sqrt(np.maximum(n - power[:, None] + power, 0))
    steps[:, 0] = 1
    rising = steps.cumprod(axis=1)  # √((n − r + k)!/(n − r)!)
    return rising * (rising[power[:, 0], power[:, 0]] * (n >= power))[:, None]
