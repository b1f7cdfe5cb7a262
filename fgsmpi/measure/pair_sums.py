"""Pair sums round the ring.

The matrix is Hermitian, so only pairs of replicas r < s are formed, and r = s for the plain
estimator. One *turn* sends a range of kets of one replica round the ring, past the bras of the
replicas before it. All ranks then have equal work, buffers stay small, and the progress of a sum
is one trajectory number, which means the same on any number of ranks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.extension.protocols import Packets
from fgsmpi.parallel.team import Team
from fgsmpi.sampling.shard import Shard, pieces

from .ordering import NormalOrder
from .statistics import jackknife_error, pair_means
from .tiles import PairTiles
from .tracks import Track

_PAIRS_PER_TURN = 4e8
"""On each rank, for the cheapest observables: under a second."""


@dataclass
class PartialSum:
    next_ket: int
    sums: Floats
    """(cross or own, replica, output), as `pair_means` takes them. Ranks' parts add up."""


class PairSum:
    def __init__(
        self,
        tracks: Sequence[Track],
        shard: Shard,
        time: float,
        plain: bool,
        team: Team,
        resumed: PartialSum | None,
    ) -> None:
        self._tracks, self._shard, self._plain, self._team = tracks, shard, plain, team
        ensemble = self._ensemble = shard.ensemble
        probe = Packets(ensemble.probe.position, ensemble.probe.momentum, time)
        self._tiles = tiles = PairTiles(
            tracks, NormalOrder(ensemble.stepper.setup, *self._centre(time)), probe
        )
        self._rows = np.empty((len(shard.state), tiles.row_length), dtype=complex)
        self._bra_factors = np.empty((len(shard.state), tiles.mixed_count), dtype=complex)
        for chunk in shard.chunks():
            for rows in pieces(chunk, max(2**19 // tiles.row_length, 64)):
                batch = shard.batch(rows, time)
                self._rows[rows], self._bra_factors[rows] = tiles.rows(batch.packets, batch.weight)
        self._bras = [
            [
                (rows, tiles.pack_bras(self._rows[rows]))
                for rows in pieces(shard.replica_rows(replica), tiles.height)
            ]
            for replica in range(ensemble.replicas)
        ]
        self._first_ket = 0 if plain else ensemble.replica_size
        self.partial = resumed or PartialSum(
            self._first_ket, np.zeros((2, ensemble.replicas, tiles.output_count))
        )

    def _centre(self, time: float) -> tuple[Floats, Floats]:
        """Far from the origin, small ε would cancel the exponents' digits away."""
        total = np.zeros(2 * self._ensemble.stepper.setup.dimension + 1)
        for rows in self._shard.chunks():
            batch = self._shard.batch(rows, time)
            probability = self._shard.origin[rows, 2] * (batch.weight != 0)
            total += [
                *probability @ batch.packets.position,
                *probability @ batch.packets.momentum,
                probability.sum(),
            ]
        position, momentum = np.split(self._team.sum(total)[:-1] / (total[-1] or 1), 2)
        return position, momentum

    @property
    def fraction_done(self) -> float:
        return ((self.partial.next_ket - self._first_ket) / (self._ensemble.size - self._first_ket)) ** 2

    @property
    def done(self) -> bool:
        return self.partial.next_ket == self._ensemble.size

    def turn(self) -> None:
        shard, size, ranks = self._shard, self._ensemble.replica_size, self._team.size
        first = self.partial.next_ket
        replica = first // size
        kets = _PAIRS_PER_TURN / self._tiles.relative_cost * ranks / ((replica + self._plain) * size)
        each_rank = max(int(kets / ranks) // 64, 1) * 64
        end = min(first + each_rank * ranks, (replica + 1) * size)
        most_held = -(-(end - first) // ranks)

        # On many ranks each brings only a few kets, so they wait here until they fill a tile.
        waiting: list[Complexes] = []
        visits_to_a_tile = max(self._tiles.width // most_held, 1)

        def visit(buffer: Complexes, owner: int, keep_moving: Callable[[], Any]) -> None:
            held = shard.rows(first, end, owner)
            waiting.append(buffer[: held.stop - held.start].copy())
            if len(waiting) == visits_to_a_tile or owner == (shard.rank + 1) % ranks:
                self._add(np.concatenate(waiting), replica, keep_moving)
                waiting.clear()

        own = self._rows[shard.rows(first, end)]
        buffer = np.zeros((most_held, self._tiles.row_length), dtype=complex)
        buffer[: len(own)] = own
        self._team.ring(buffer, visit)
        self.partial.next_ket = end

    def _add(self, kets: Complexes, replica: int, keep_moving: Callable[[], Any]) -> None:
        tiles, (cross, own) = self._tiles, self.partial.sums
        for columns in pieces(slice(0, len(kets)), tiles.width):
            packed_kets = tiles.pack_kets(kets[columns])
            for other in range(replica + self._plain):
                for rows, packed in self._bras[other]:
                    sums = tiles.sum(
                        self._rows[rows], self._bra_factors[rows], packed, kets[columns], packed_kets
                    )
                    if other == replica:
                        own[replica] += sums
                    else:
                        cross[other] += 2 * sums
                        cross[replica] += 2 * sums
                keep_moving()

    def finish(self) -> tuple[float, float]:
        """Record the observables. Returns the norm and its error."""
        cross, own = self._team.sum(self.partial.sums) / float(self._ensemble.replica_size) ** 2
        mean, left_out = pair_means(cross, own if self._plain else None)
        for track in self._tracks:
            outputs = self._tiles.outputs[track.name]
            value, values = mean[outputs], left_out[:, outputs]
            with np.errstate(all="ignore"):
                if getattr(track.observable, "normalised", True) and not self._plain:
                    value, values = value / mean[0], values / left_out[:, :1]
                stderr = jackknife_error(values)
            track.append(
                value.reshape(1, *track.shape), stderr.reshape(1, *track.shape), keep=self._team.leads
            )
        return mean[0], float(jackknife_error(left_out[:, 0]))
