"""Add weighted packets on a grid.

A packet is a product of one factor for each axis, and is negligible outside a window. Packets whose
windows nearly coincide are summed by one matrix product over the box that holds them all. The others
are added one by one, each over its own window. Both ways add the same terms.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fgsmpi import Grid, Packets, Setup
from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.jit.target import WIDTH, aligned_zeros, round_up

from . import grid_kernel

WINDOW = 8.0
"""Half a window, in packet widths: a packet has fallen to exp(−32) there."""
_NUMBERS_IN_CACHE = 2**15
_PACKETS_IN_A_PRODUCT = 256
# Costs, in units of one packet at one point of a matrix product: the same in a window of its own,
# adding one point of a product to the field, and starting a product.
_WINDOW_COST, _ADDING_COST, _STARTING_COST = 3.0, 12, 5e5


@dataclass(frozen=True)
class _Windows:
    """Packets on the grid's axes. All but the weight are (axis, packet)."""

    first: Indices
    end: Indices
    offset: Floats
    """From the packet's centre to its first point."""
    wavenumber: Floats
    weight: Complexes

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, chosen: slice | Indices) -> "_Windows":
        return _Windows(*(array[..., chosen] for array in vars(self).values()))

    def box(self) -> tuple[Indices, Indices]:
        return self.first.min(axis=1), self.end.max(axis=1)


def _outer(tables: Sequence[Complexes]) -> Complexes:
    """Each packet's outer product of these (packet, point) tables, flattened."""
    product = tables[0]
    for table in tables[1:]:
        product = (product[:, :, None] * table[:, None, :]).reshape(len(table), -1)
    return product


def _zeros(*shape: int) -> Complexes:
    """With room after them for the kernels' last vector."""
    size = math.prod(shape)
    return aligned_zeros(2 * (size + WIDTH)).view(complex)[:size].reshape(shape)


class GridSum:
    """Σ w g on a grid, or one of its derivatives. Its cost follows the part that the packets reach."""

    def __init__(self, grid: Grid, setup: Setup) -> None:
        low, high, points = (np.array(column) for column in zip(*grid.spans, strict=True))
        self._axes, self._sliced = np.flatnonzero(points > 1), np.flatnonzero(points == 1)
        self._low, self._points = low.astype(float), points[self._axes]
        self._spacing = (high - low)[self._axes] / (self._points - 1)
        self._epsilon, self._curvature = setup.epsilon, setup.frozen_exponent / setup.epsilon
        self._log_norm = np.sum(np.log(self._curvature / math.pi)) / 4
        self._field = _zeros(*grid.shape)
        self._strides = np.array(self._field.strides) // self._field.itemsize
        self._reached = self._points, 0 * self._points

    def add(self, packets: Packets, weight: Complexes, derivative: int | None = None) -> None:
        windows = self._windows(packets, weight, derivative)
        if not len(windows):
            return
        first, end = windows.box()
        self._reached = np.minimum(self._reached[0], first), np.maximum(self._reached[1], end)
        if len(self._axes) == 1:
            self._add_factors(self._field, windows.first[0], windows, 0, derivative)
        else:
            self._add_cheapest_way(windows, derivative)

    def move_to(self, total: Complexes) -> None:
        """Add the sum so far to `total`, and start again. Only the part that was reached is touched."""
        box = tuple(map(slice, *self._reached))
        total[box] += self._field[box]
        self._field[box], self._reached = 0, (self._points, 0 * self._points)

    def take(self) -> Complexes:
        """The sum so far, which then starts again."""
        total = np.zeros(self._field.shape, dtype=complex)
        self.move_to(total)
        return total

    def _windows(self, packets: Packets, weight: Complexes, derivative: int | None) -> _Windows:
        """Of the packets that reach the grid. The sliced axes' factors go into the weights."""
        distance, wavenumber = (self._low - packets.position).T, packets.momentum.T / self._epsilon
        reach, spacing = WINDOW / np.sqrt(self._curvature[:, None]), self._spacing[:, None]
        first = np.maximum(np.ceil((-reach - distance)[self._axes] / spacing), 0)
        end = np.minimum(np.floor((reach - distance)[self._axes] / spacing) + 1, self._points[:, None])
        near = (first < end).all(axis=0) & (np.abs(distance[self._sliced]) <= reach[self._sliced]).all(axis=0)
        if not (near := near & (weight != 0)).all():
            first, end, distance, wavenumber, weight = (
                array[..., near] for array in (first, end, distance, wavenumber, weight)
            )
        if len(self._sliced):
            slope = 1j * wavenumber - self._curvature[:, None] * distance
            exponent = ((slope + 1j * wavenumber) * distance)[self._sliced].sum(axis=0) / 2
            weight = weight * np.exp(exponent + self._log_norm)
            if derivative in self._sliced:
                weight *= slope[derivative]
        else:
            weight = weight * np.exp(self._log_norm)
        offset = distance[self._axes] + first * spacing
        return _Windows(first.astype(np.int64), end.astype(np.int64), offset, wavenumber[self._axes], weight)

    def _add_cheapest_way(self, windows: _Windows, derivative: int | None) -> None:
        first, end = windows.box()
        size = (windows.end - windows.first).max(axis=1)
        box, window = np.prod(end - first, dtype=float), np.prod(size, dtype=float)

        def product_cost(points: float, packets: float) -> float:
            return points * (packets + _ADDING_COST) + _STARTING_COST

        whole, singly = product_cost(box, len(windows)), _WINDOW_COST * window * len(windows)
        # Halving the packets along an axis roughly halves the excess of their box over a window.
        excess = 1 - size / (end - first)
        halves = 2 * product_cost(box * (1 - excess.max() / 2), len(windows) / 2)
        # Packets far apart may need several halvings before a product pays, so count on four.
        later = 16 * product_cost(
            np.prod(size + (end - first - size) / 16 ** (1 / len(size))), len(windows) / 16
        )
        if min(halves, later) < min(whole, singly):
            axis = excess.argmax()
            for half in np.array_split(np.argsort(windows.first[axis] + windows.end[axis]), 2):
                self._add_cheapest_way(windows[half], derivative)
        elif whole < singly:
            for start in range(0, len(windows), _PACKETS_IN_A_PRODUCT):
                self._add_as_product(windows[start : start + _PACKETS_IN_A_PRODUCT], derivative)
        else:
            self._add_singly(windows, size, derivative)

    def _add_as_product(self, windows: _Windows, derivative: int | None) -> None:
        first, end = windows.box()
        tables = self._tables(windows, first[:, None], end - first, derivative)
        middle = (len(tables) + 1) // 2
        columns, box = _outer(tables[middle:]), self._field[tuple(map(slice, first, end))]
        # A slab of the box at a time keeps the operands and the result small.
        lines = math.prod(box.shape[1:middle])
        thickness = max(_PACKETS_IN_A_PRODUCT // lines, 1)
        for top in range(0, len(box), thickness):
            slab = box[top : top + thickness]
            rows = _outer([tables[0][:, top : top + thickness], *tables[1:middle]])
            slab += (rows.T @ columns).reshape(slab.shape)

    def _add_singly(self, windows: _Windows, size: Indices, derivative: int | None) -> None:
        """Every window is widened to `size`, within the grid."""
        offsets = self._strides[:-1] @ np.indices(size[:-1].tolist()).reshape(len(size) - 1, -1)
        lengths = np.append(size[:-1], round_up(size[-1]))
        at_once = max(_NUMBERS_IN_CACHE // (len(offsets) + size[-1]), 1)
        for start in range(0, len(windows), at_once):
            some = windows[start : start + at_once]
            corners = np.minimum(some.first, (self._points - size)[:, None])
            *leading, last = self._tables(some, corners, lengths, derivative)
            grid_kernel.add_products(self._field, self._strides @ corners, offsets, _outer(leading), last)

    def _tables(
        self, windows: _Windows, corners: Indices, lengths: Indices, derivative: int | None
    ) -> list[Complexes]:
        """For each axis, the factors (packet, point) from `corners` on. The first axis has the weights."""
        tables = [_zeros(len(windows), length) for length in lengths]
        starts = windows.first - corners + lengths[:, None] * np.arange(len(windows))
        for index, table in enumerate(tables):
            self._add_factors(table, starts[index], windows, index, derivative)
        return tables

    def _add_factors(
        self, target: Complexes, start: Indices, windows: _Windows, index: int, derivative: int | None
    ) -> None:
        axis = int(self._axes[index])
        grid_kernel.add_factors(
            target,
            start,
            windows.end[index] - windows.first[index],
            windows.offset[index],
            windows.wavenumber[index],
            np.ones(1) if index else windows.weight,
            self._spacing[index],
            self._curvature[axis],
            differentiate=axis == derivative,
        )
