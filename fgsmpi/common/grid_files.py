"""What the files of ψ and of V on a uniform grid have in common."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

Read = TypeVar("Read")
_UNEVENNESS = 0.05
"""Of a spacing: room for coordinates that were rounded when they were saved."""


def read_once(reader: Callable[..., Read]) -> Callable[..., Read]:
    """Keeps what `reader(path, …)` gave until the file changes. An unreadable file is a ValueError."""
    cached = functools.lru_cache(maxsize=2)(lambda version, *arguments: reader(*arguments))

    @functools.wraps(reader)
    def read(path: Path, *arguments: Any) -> Read:
        try:
            status = path.stat()
            return cached((status.st_ino, status.st_mtime_ns, status.st_size), path, *arguments)
        except OSError as error:
            raise ValueError(f"cannot read {path.name}: {error.strerror or error}.") from None

    return read


def require_even(source: str, number: int, x: Any, remedy: str) -> None:
    """`x` holds the coordinates of the axis with this number."""
    even, spacing = np.linspace(x[0], x[-1], len(x), retstep=True)
    if not np.abs(x - even).max() < _UNEVENNESS * spacing:
        steps = np.diff(x)
        worst = np.argmax(np.abs(steps - np.median(steps)))
        raise ValueError(
            f"the grid of {source} is uneven: x{number} steps by {steps[worst]:.4g} after {x[worst]:.6g}, "
            f"but typically by {np.median(steps):.4g}. {remedy}"
        )
