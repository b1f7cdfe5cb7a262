"""What a potential's `prepare(self, work)` may ask for: help from other ranks, and files by the result."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any


class SharedWork:
    """This class itself works alone and keeps no files, so a test can call `prepare(SharedWork())`."""

    def map(self, method: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """`method(item)` for each item, in order, with the calls dealt out among the ranks.

        `method` belongs to the options, or to a copy of them. Items and outcomes must pickle.
        """
        return map(method, items)

    def save(self, name: str, text: str) -> Path | None:
        """Write a file beside the result, whole or not at all. Returns None if there is no result file.

        The name gains a digest of the potential's keys, files and code. So jobs with the same potential
        share the file, and no others see it.
        """
        return None

    def load(self, name: str) -> str | None:
        """What a job with the same potential has saved in this folder under `name`, if anything."""
        return None
