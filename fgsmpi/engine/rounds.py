"""Divide the trajectories into rounds, and a round among the ranks.

Point j of replica r is trajectory number j·R + r. So a number never depends on how many trajectories
there are, a batch is a range of numbers, and any long range has an even slice of every replica.
"""

from dataclasses import dataclass

_LEAST_BUSY_SHARE = 0.87
"""Of the ranks, in a round that takes all the batches that are left."""


def _part(numbers: range, index: int, parts: int) -> range:
    return numbers[len(numbers) * index // parts : len(numbers) * (index + 1) // parts]


@dataclass(frozen=True)
class Round:
    """The trajectories that are in memory at once. Each rank holds one range of them.

    With pair sums, a rank holds whole batches if there are enough. If not, each batch has a group of ranks.
    """

    numbers: range
    ranks: int
    batch: int | None = None
    """None if no pairs are summed."""
    largest_group: int = 1

    @property
    def batches(self) -> int:
        return -(-len(self.numbers) // self.batch) if self.batch else len(self.numbers)

    def _batch_of(self, rank: int) -> int:
        return ((rank + 1) * self.batches - 1) // self.ranks

    def group(self, rank: int) -> range:
        """The ranks that share a batch with this one, and form its ring."""
        if self.batch is None or self.batches >= self.ranks:
            return range(rank, rank + 1)
        members = _part(range(self.ranks), self._batch_of(rank), self.batches)[: self.largest_group]
        return members if rank in members else range(rank, rank + 1)

    def held(self, rank: int) -> range:
        if self.batch is None:
            return _part(self.numbers, rank, self.ranks)
        if self.batches >= self.ranks:
            mine = _part(range(self.batches), rank, self.ranks)
            return self.numbers[mine.start * self.batch : mine.stop * self.batch]
        index = self._batch_of(rank)
        members = _part(range(self.ranks), index, self.batches)[: self.largest_group]
        shared = self.numbers[index * self.batch : (index + 1) * self.batch]
        return _part(shared, rank - members.start, len(members)) if rank in members else shared[:0]

    @property
    def smallest_group(self) -> int:
        return 1 if self.batch is None else min(max(self.ranks // self.batches, 1), self.largest_group)

    @property
    def most_held(self) -> int:
        """An upper bound for any rank."""
        size = len(self.numbers)
        if self.batch is None:
            return -(-size // self.ranks)
        return -(-min(-(-self.batches // self.ranks) * self.batch, size) // self.smallest_group)


def next_round(left: range, ranks: int, each_rank: int, replicas: int, batch: int | None) -> range:
    """The start of `left` that keeps all ranks equally busy, with about `each_rank` trajectories at most."""
    if batch is None:
        return left[: max(each_rank * ranks // replicas, 1) * replicas]
    whole, rest = divmod(len(left), batch)
    if whole >= ranks and batch <= each_rank:
        return left[: min(whole // ranks, each_rank // batch) * ranks * batch]
    fitting, count = max(ranks // -(-batch // each_rank), 1), whole + bool(rest)
    group = ranks // count
    # In a small group, a short last batch would leave its ranks idle for long.
    if not whole or (
        count <= fitting and count * group >= _LEAST_BUSY_SHARE * ranks and (group > 6 or not rest)
    ):
        return left
    return left[: min(ranks // -(-ranks // whole), fitting) * batch]
