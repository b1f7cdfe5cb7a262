"""What the program asks of its ranks, as one process does it.

This imports no NumPy: the command line comes here before it has limited the BLAS threads.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

Value = TypeVar("Value")
Visit = Callable[[Any, int, Callable[[], Any]], None]
"""visit(buffer, the rank it came from, a function to call now and then to keep transfers moving)."""


class Team:
    """Every method is collective, and belongs inside `together`."""

    rank = 0
    size = 1
    ranks_on_node = 1

    @property
    def leads(self) -> bool:
        return self.rank == 0

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """An exception on any rank in this block is raised on all of them. Blocks do not nest."""
        yield

    def sum(self, array: Any) -> Any:
        """Add up a contiguous array over ranks, in place."""
        return array

    def max(self, array: Any) -> Any:
        return array

    def from_leader(self, compute: Callable[[], Value]) -> Value:
        """Compute on rank 0 alone, and give the outcome to all."""
        return compute()

    def first(self, message: str | None) -> str | None:
        """The message of the lowest rank that has one."""
        return message

    def ring(self, buffer: Any, visit: Visit) -> None:
        """Visit the buffers of the ranks r, r − 1, …, r + 1. All have one shape, and may be overwritten."""
        visit(buffer, 0, lambda: None)

    def close(self) -> None:
        pass
