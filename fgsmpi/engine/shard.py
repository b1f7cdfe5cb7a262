"""The trajectories that one rank holds in one round."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fgsmpi import Packets
from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.propagation.named_columns import Record

from .ensemble import ORIGIN, Ensemble
from .rounds import Round


@dataclass(frozen=True)
class Chunk:
    """Trajectories with consecutive numbers that have just been drawn, or have just taken some steps."""

    numbers: range
    state: Floats
    origin: Floats
    kept: Floats
    """The columns that this measurement keeps for each trajectory. It may write to them."""
    steps: range
    """From where they set out to where they are now, both included; just 0 once they are drawn."""
    times: Floats
    record: Record

    @property
    def step(self) -> int:
        return self.steps[-1]

    @property
    def probability(self) -> Floats:
        return self.origin["probability"]


class Shard:
    def __init__(
        self, ensemble: Ensemble, round_: Round, rank: int, kept_columns: int = 0, counted: int = 0
    ) -> None:
        self.starts_run = counted == round_.numbers.start == 0
        self.ensemble, self.round = ensemble, round_
        self.numbers, self.group = round_.held(rank), round_.group(rank)
        self.state = np.zeros((len(self.numbers), ensemble.stepper.columns.width))
        self.origin = np.zeros(len(self.numbers), ORIGIN)
        self.kept = np.zeros((len(self.numbers), kept_columns))
        self.pending = np.ones(len(self.numbers), dtype=bool)
        """Which trajectories the present stage of the loop has yet to deal with. That says how far it
        has come in a way that holds on any number of ranks."""

    @property
    def arrays(self) -> list[Floats]:
        """All that a checkpoint saves, with a row for each trajectory."""
        return [self.state, self.origin[:, None].view(float), self.kept, self.pending[:, None]]

    def all_numbers(self) -> Indices:
        return np.arange(self.numbers.start, self.numbers.stop)

    def pending_runs(self, split_at: int) -> Iterator[slice]:
        """Stretches of pending rows. None has numbers on both sides of `split_at`."""
        split = min(max(split_at - self.numbers.start, 0), len(self.numbers))
        for first, end in ((0, split), (split, len(self.numbers))):
            edges = first + np.flatnonzero(np.diff(self.pending[first:end], prepend=False, append=False))
            yield from map(slice, edges[::2].tolist(), edges[1::2].tolist())

    def pending_of(self, replica: int) -> Indices:
        """The pending rows of one replica."""
        count = self.ensemble.replicas
        first = (replica - self.numbers.start) % count
        return first + count * np.flatnonzero(self.pending[first::count])

    def packets(self, rows: slice | Indices, time: float) -> tuple[Packets, Complexes]:
        columns = self.ensemble.stepper.columns.recorded  # The rest may be far more
        return self.ensemble.packets(self.state[rows, :columns], self.origin[rows], time)


def pieces(rows: slice, length: int) -> Iterator[slice]:
    for start in range(rows.start, rows.stop, length):
        yield slice(start, min(start + length, rows.stop))
