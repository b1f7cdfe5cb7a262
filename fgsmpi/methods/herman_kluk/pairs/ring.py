"""One rank's part in a pair sum at one time.

The matrix is Hermitian, so only pairs of replicas r < s are formed, and r = s for the plain estimator.
In one *turn*, each rank sends some of its pending packets round its group's ring, as kets, past the bras
of the replicas before theirs. So buffers stay small, and the sum can be left after any turn.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.engine import Round, Shard, Team
from fgsmpi.engine.shard import pieces

from .tiles import Bras, PairTiles

_PAIRS_PER_TURN = 2e8
"""On each rank at most, for the cheapest observables: a third of a second."""
NUMBERS_PER_TURN = 2**21
"""In the kets that reach a rank."""
_KETS_AT_ONCE = 2**14
"""On many ranks each brings only a few kets of a replica, so they wait until there are this many in all."""
WHOLE, SHORT = 0, 1
"""Where the sums of whole batches go, and those of a short last one."""


def kind_of(batch: int, shard: Shard) -> int:
    """WHOLE or SHORT, for the batch with this number in the shard's round."""
    size = shard.ensemble.batch
    return WHOLE if size and batch < len(shard.round.numbers) // size else SHORT


def turn_sizes(round_: Round, tiles: PairTiles, replicas: int, plain: bool) -> tuple[int, int]:
    """The most turns that a sum takes, and the kets that a rank sends in each.

    A larger group brings more kets by as much as it has fewer bras, so the work of a turn is the same.
    """
    batch, group = min(round_.batch or 0, len(round_.numbers)), round_.smallest_group
    kets = max(round_.most_held - (0 if plain else round_.most_held // replicas), 1)
    most = min(_PAIRS_PER_TURN / tiles.relative_cost / batch, NUMBERS_PER_TURN / tiles.row_length / group)
    turns = -(-kets // max(int(most), 1))
    return turns, -(-kets // turns)


class RingSum:
    """Rows are in order of their label, batch·R + replica."""

    def __init__(self, shard: Shard, tiles: PairTiles, plain: bool, sums: Floats, columns: Indices) -> None:
        """Adds to `sums`, whose `columns` are the tiles' outputs."""
        self._shard, self._tiles, self._plain, self._sums, self._columns = shard, tiles, plain, sums, columns
        round_, self._replicas = shard.round, shard.ensemble.replicas
        assert round_.batch
        numbers = shard.all_numbers() - round_.numbers.start
        labels = numbers // round_.batch * self._replicas + numbers % self._replicas
        self._order = np.argsort(labels, kind="stable")
        self._labels = labels[self._order]
        # The first replica has no replica before it.
        self._waiting = np.flatnonzero(
            shard.pending[self._order] & ((self._labels % self._replicas > 0) | plain)
        )
        self._each_turn = turn_sizes(round_, tiles, self._replicas, plain)[1]
        self._rows = np.empty((len(labels), tiles.row_length), dtype=complex)
        self._factors = np.empty((len(labels), tiles.mixed_count), dtype=complex)
        self._last_bras: tuple[int, Bras] | None = None

    @property
    def turns_left(self) -> int:
        return -(-len(self._waiting) // self._each_turn)

    def prepare(self, time: float) -> Iterator[None]:
        ensemble = self._shard.ensemble
        length = min(ensemble.chunk_length, max(2**19 // self._tiles.row_length, 64))
        for rows in pieces(slice(0, len(self._rows)), length):
            with ensemble.stoppable():
                self._rows[rows], self._factors[rows] = self._tiles.rows(
                    *self._shard.packets(self._order[rows], time)
                )
            yield

    def _bras(self, batch: int) -> Bras:
        if not self._last_bras or self._last_bras[0] != batch:
            rows = slice(*np.searchsorted(self._labels, np.array([batch, batch + 1]) * self._replicas))
            replicas = self._labels[rows] % self._replicas
            self._last_bras = batch, self._tiles.bras(self._rows[rows], self._factors[rows], replicas)
        return self._last_bras[1]

    def turn(self, team: Team) -> None:
        mine, self._waiting = self._waiting[: self._each_turn], self._waiting[self._each_turn :]
        # The last column is the label, or −1 for no ket.
        buffer = np.full((self._each_turn, self._tiles.row_length + 1), -1, dtype=complex)
        buffer[: len(mine), :-1], buffer[: len(mine), -1] = self._rows[mine], self._labels[mine]
        arrived: list[Complexes] = []

        def visit(kets: Complexes, is_last: bool, keep_moving: Callable[[], Any]) -> None:
            arrived.append(kets[kets[:, -1].real >= 0])
            if is_last or len(arrived) * self._each_turn >= _KETS_AT_ONCE:
                self._add(np.concatenate(arrived), keep_moving)
                arrived.clear()

        team.ring(buffer, self._shard.group, visit)
        self._shard.pending[self._order[mine]] = False

    def _add(self, kets: Complexes, keep_moving: Callable[[], Any]) -> None:
        order = np.argsort(kets[:, -1].real, kind="stable")
        labels, starts = np.unique(kets[order, -1].real.astype(int), return_index=True)
        for label, chosen in zip(labels.tolist(), np.split(order, starts[1:]), strict=False):
            batch, replica = divmod(label, self._replicas)
            sums = self._tiles.sum_by_replica(self._bras(batch), kets[chosen, :-1], replica + self._plain)
            cross, own = self._sums[kind_of(batch, self._shard)]
            cross[:replica, self._columns] += 2 * sums[:replica]
            cross[replica, self._columns] += 2 * sums[:replica].sum(axis=0)
            own[replica, self._columns] += sums[replica:].sum(axis=0)
            keep_moving()
