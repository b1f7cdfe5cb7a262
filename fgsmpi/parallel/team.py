"""What the program asks of its ranks, as one process does it.

This imports no NumPy: the command line comes here before it has limited the BLAS threads.
"""

import contextlib
import socket
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

Value = TypeVar("Value")
Visit = Callable[[Any, bool, Callable[[], Any]], None]
"""visit(buffer, whether it is the last, a function to call now and then to keep transfers moving)."""
AbortStatus = Callable[[BaseException, float], int | None]
"""From a rank's error and the seconds that it has waited for the others: a status to abort with, or None."""
MOST_VOTES = 7


class Team:
    """Every method is collective, and belongs inside `together`."""

    rank = 0
    size = 1
    ranks_on_node = 1
    leads_node = True

    @property
    def label(self) -> str:
        return f"rank {self.rank} ({socket.gethostname()})"

    @property
    def leads(self) -> bool:
        return self.rank == 0

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """An exception on any rank in this block is raised on all of them. Blocks do not nest."""
        yield

    def sum(self, array: Any) -> Any:
        """A new array, added up over ranks."""
        return array.copy()

    def max(self, array: Any) -> Any:
        return array.copy()

    def collect(self, array: Any) -> Any:
        """The sum over ranks, on rank 0 alone. It may be the very array, so change neither."""
        return array

    def vote(self, numbers: Sequence[float]) -> list[float]:
        """The largest of each number over ranks, for up to MOST_VOTES. The cheapest exchange."""
        return [float(number) for number in numbers]

    def from_leader(self, compute: Callable[[], Value]) -> Value:
        """Compute on rank 0 alone, and give the outcome to all."""
        return compute()

    def first(self, message: str | None) -> str | None:
        """The message of the lowest rank that has one."""
        return message

    def ring(self, buffer: Any, group: range, visit: Visit) -> None:
        """Visit the buffer of each rank in this one's group. All have one shape, and may be overwritten."""
        visit(buffer, True, lambda: None)

    def close(self) -> None:
        pass
