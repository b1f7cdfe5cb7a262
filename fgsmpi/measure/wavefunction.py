"""ψ on a grid, replica by replica, and the observables made from it."""

from collections.abc import Sequence

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.extension.guards import call, finite, shaped
from fgsmpi.extension.observables import Field, is_quadratic
from fgsmpi.parallel.team import Team
from fgsmpi.sampling.shard import Shard

from .grid_sum import GridSum
from .statistics import jackknife_error, mean_and_error, pair_means
from .tracks import Track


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
                batch = shard.batch(rows, time)
                summed.add(batch.packets, batch.weight, derivative)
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
