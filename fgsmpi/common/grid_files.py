"""Read ψ or V on a grid, from a NumPy archive or from rows of numbers."""

import functools
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

Read = TypeVar("Read")
MOST_DIMENSIONS = 3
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


def read_archive(path: Path, key: str) -> tuple[Any, list[Any]] | None:
    """The complex array `key` of a .npz and its axes x1, x2, …, sorted. None if the file is not NumPy's."""
    with path.open("rb") as file:
        opening = file.read(6)
    if opening == b"\x93NUMPY":
        raise ValueError(f"{path.name} is one array, with no grid. Use numpy.savez(file, {key}=…, x1=…).")
    if not opening.startswith(b"PK\x03\x04"):
        return None
    try:
        with np.load(path, allow_pickle=False) as archive:
            values = np.asarray(archive.get(key, 0), complex)
            axes = [np.asarray(archive.get(f"x{axis + 1}", 0), float) for axis in range(values.ndim)]
            if 1 <= len(axes) <= MOST_DIMENSIONS and [x.shape for x in axes] == [(n,) for n in values.shape]:
                return values[np.ix_(*map(np.argsort, axes))], list(map(np.sort, axes))
            held = ", ".join(f"{name} {np.shape(archive[name])}" for name in archive.files[:8])
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path.name} is no archive of numbers from numpy.savez: {error}.") from None
    raise ValueError(
        f"{path.name} must hold {key}, of up to {MOST_DIMENSIONS} dimensions, and for each of them in order "
        f"a list of coordinates: x1, x2, …. It holds {held}. From a spreadsheet, save it as CSV."
    )


def rows_on_grid(path: Path, points: Any, values: Any, columns: str) -> tuple[Any, list[Any]]:
    """The array of `values` and its axes, from one row of `points` for each grid point, in any order."""
    distinct, counts = np.unique(points, axis=0, return_counts=True)
    if counts.max() > 1:
        raise ValueError(
            f"{path.name} has the point {distinct[np.argmax(counts)].tolist()} more than once. "
            "Keep one row for each point, and save the coordinates with enough digits."
        )
    axes, indices = zip(*(np.unique(x, return_inverse=True) for x in points.T), strict=True)
    shape = tuple(map(len, axes))
    if math.prod(shape) != len(points):
        raise ValueError(
            f"the grid of {path.name} has gaps: {' × '.join(map(str, shape))} different "
            f"coordinates, but {len(points)} rows. Give each point of the grid one row, "
            f"with only the columns {columns}."
        )
    array = np.empty(shape, values.dtype)
    array[indices] = values
    return array, list(axes)


def is_even(x: Any) -> bool:
    """Whether rising coordinates are evenly spaced, but for rounding."""
    even, spacing = np.linspace(x[0], x[-1], len(x), retstep=True)
    return bool(np.abs(x - even).max() < _UNEVENNESS * spacing)


def require_even(source: str, number: int, x: Any, remedy: str) -> None:
    """Refuse unevenly spaced coordinates `x` on the axis with this number."""
    if not is_even(x):
        steps = np.diff(x)
        worst = np.argmax(np.abs(steps - np.median(steps)))
        raise ValueError(
            f"the grid of {source} is uneven: x{number} steps by {steps[worst]:.4g} after {x[worst]:.6g}, "
            f"but typically by {np.median(steps):.4g}. {remedy}"
        )
