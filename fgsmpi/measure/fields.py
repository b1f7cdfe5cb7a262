"""ψ on a grid, replica by replica, and the observables made from it."""

import math
from collections.abc import Sequence

import numpy as np

from fgsmpi.arrays import Complexes, Floats
from fgsmpi.ensemble.shard import Batch, Shard
from fgsmpi.extension.guards import call, finite, shaped
from fgsmpi.extension.observables import Field, Grid, is_quadratic
from fgsmpi.extension.setup import Setup
from fgsmpi.kernels import grids
from fgsmpi.kernels.target import WIDTH, aligned_zeros, round_up
from fgsmpi.parallel.team import Team

from .statistics import jackknife_error, mean_and_error, pair_means
from .tracks import Track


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

    def add(self, batch: Batch, derivative: int | None = None) -> None:
        q, p = (
            np.ascontiguousarray(z[:, self._order]) for z in (batch.packets.position, batch.packets.momentum)
        )
        axis = -1 if derivative is None else self._order.index(derivative)
        grids.add_packets(q, p, batch.weight, axis, self._mesh, self._planes)

    def take(self) -> Complexes:
        """The sum so far, which then starts again."""
        field = np.empty(self._grid.shape, dtype=complex)
        field.real, field.imag = self._planes.reshape(2, *self._padded)[..., :-WIDTH]
        self._planes.fill(0)
        field *= self._norm
        return field


def measure_grid(tracks: Sequence[Track], shard: Shard, time: float, plain: bool, team: Team) -> None:
    """Measure observables that share a grid. Only rank 0 holds every replica's field."""
    ensemble, setup = shard.ensemble, shard.ensemble.stepper.setup
    grid = tracks[0].observable.grid
    derivatives = [
        None,
        *(range(setup.dimension) if any(track.observable.uses_gradient for track in tracks) else ()),
    ]
    summed = GridSum(grid, setup)
    fields = np.empty((ensemble.replicas if team.leads else 0, len(derivatives), *grid.shape), dtype=complex)
    for replica in range(ensemble.replicas):
        for part, derivative in enumerate(derivatives):
            for rows in shard.chunks(shard.replica_rows(replica)):
                summed.add(shard.batch(rows, time), derivative)
            field = team.sum(summed.take())
            if team.leads:
                np.divide(field, ensemble.replica_size, out=fields[replica, part])
    for track in tracks:
        value, stderr = np.zeros(0), np.zeros(0)
        if team.leads:
            quadratic = is_quadratic(track.observable)
            value, stderr = _quadratic(track, fields, plain) if quadratic else mean_and_error(fields[:, 0])
        track.append(value[None], stderr[None], keep=team.leads)


def _quadratic(track: Track, fields: Complexes, plain: bool) -> tuple[Floats, Floats]:
    def form(*sides: Complexes) -> Floats:
        bra, ket = (Field(side[0], np.moveaxis(side[1:], 0, -1) if len(side) > 1 else None) for side in sides)
        returned = call(track.label, track.observable.form, bra, ket)
        return finite(track.label, shaped(track.label, returned, track.shape, real=True))

    total, cross = fields.sum(axis=0), np.empty((len(fields), *track.shape))
    for replica, field in enumerate(fields):
        others = total - field
        cross[replica] = form(field, others) + form(others, field)
    value, left_out = pair_means(cross, np.array([form(field, field) for field in fields]) if plain else None)
    return value, jackknife_error(left_out)
