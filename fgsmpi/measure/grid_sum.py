"""Add weighted packets on a grid."""

import math

import numpy as np

from fgsmpi.common.arrays import Complexes
from fgsmpi.extension.observables import Grid
from fgsmpi.extension.protocols import Packets
from fgsmpi.extension.setup import Setup
from fgsmpi.kernels import grids
from fgsmpi.kernels.target import WIDTH, aligned_zeros, round_up


class GridSum:
    """Σ w g on a grid, or one of its derivatives."""

    def __init__(self, grid: Grid, setup: Setup) -> None:
        # Slices go first, so that the kernel's innermost loop is a long one.
        self._order = sorted(range(setup.dimension), key=lambda axis: grid.spans[axis][2] > 1)
        low, high, points = (
            np.array(column) for column in zip(*(grid.spans[axis] for axis in self._order), strict=True)
        )
        exponent = setup.frozen_exponent[self._order]
        spacing = np.where(points > 1, (high - low) / np.maximum(points - 1, 1), setup.width[self._order])
        self._grid = grid
        self._padded = (*grid.shape[:-1], grid.shape[-1] + WIDTH)
        self._norm = np.prod((exponent / (math.pi * setup.epsilon)) ** 0.25)
        strides = np.cumprod([1, points[-1] + WIDTH, *points[-2:0:-1]])[: len(points)][::-1].copy()
        factors = aligned_zeros(len(points), 2, round_up(points.max()))
        window = np.zeros((3, len(points)), dtype=np.int64)
        self._mesh = grids.Mesh(
            low.astype(float), spacing, points, strides, exponent, setup.epsilon, factors, window
        )
        self._planes = np.zeros((2, math.prod(self._padded)))

    def add(self, packets: Packets, weight: Complexes, derivative: int | None = None) -> None:
        q, p = (np.ascontiguousarray(z[:, self._order]) for z in (packets.position, packets.momentum))
        axis = -1 if derivative is None else self._order.index(derivative)
        grids.add_packets(q, p, weight, axis, self._mesh, self._planes)

    def take(self) -> Complexes:
        """The sum so far, which then starts again."""
        field = np.empty(self._grid.shape, dtype=complex)
        field.real, field.imag = self._planes.reshape(2, *self._padded)[..., :-WIDTH]
        self._planes.fill(0)
        field *= self._norm
        return field
