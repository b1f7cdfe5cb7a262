"""Read V on a uniform grid, from a NumPy archive or from text."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fgsmpi.common.grid_files import MOST_DIMENSIONS, read_archive, read_once, require_even, rows_on_grid
from fgsmpi.states.file.columns import read_rows

_COLUMNS = "x1, … and V"
_FEWEST_POINTS = 7
_ROUGH, _NOISY = 0.5, 0.02
"""The sixth difference over the second. A wave has the first with seven points to its length. The second
holds where the differences grow with their order, as those of rounding do."""
_PLACES = {"x": 1, "x1": 1, "y": 2, "x2": 2, "z": 3, "x3": 3, "v": 4}
_UNIT = re.compile(r"\b(m?eV|cm|kcal|kJ|Å|angstroms?|nm|pm|deg(rees?)?)(?![a-z])", re.IGNORECASE)


class Table(NamedTuple):
    name: str
    values: Any
    low: Any
    high: Any
    warnings: list[str]


@read_once
def read_table(path: Path) -> Table:
    """Raises ValueError for whatever is wrong with the file."""
    archive = read_archive(path, "V")
    values, axes, warnings = (*archive, []) if archive else _from_text(path)
    if np.any(values.imag) or not np.isfinite(values).all():
        raise ValueError(f"V in {path.name} must be real and finite at every point.")
    for axis, x in enumerate(axes):
        if len(x) < _FEWEST_POINTS:
            raise ValueError(
                f"x{axis + 1} has {len(x)} point(s) in {path.name}, and a spline needs {_FEWEST_POINTS}."
            )
        require_even(path.name, axis + 1, x, "Give V at evenly spaced points, with enough digits.")
        second, fourth, sixth = (np.abs(np.diff(values, order, axis)).mean() for order in (2, 4, 6))
        if sixth > (_NOISY if sixth > 2 * fourth else _ROUGH) * second + 1e-12 * np.abs(values).max():
            warnings.append(
                f"V in {path.name} is not smooth from point to point along x{axis + 1}, so its derivatives "
                "are unreliable. Save it with more digits, smooth it, or use a finer grid."
            )
    low, high = np.transpose([x[[0, -1]] for x in axes])
    return Table(path.name, values.real, low, high, warnings)


def _from_text(path: Path) -> tuple[Any, list[Any], list[str]]:
    """The rows may come in any order, and so may columns that a heading names."""
    rows, titles, _ = read_rows(path, _COLUMNS)
    places = [_PLACES.get(name.lower()) for title in titles[-1:] for name in title][-rows.shape[1] :]
    if len(set(places) - {None}) == rows.shape[1]:
        rows = rows[:, np.argsort(np.array(places))]
    if not 2 <= rows.shape[1] <= MOST_DIMENSIONS + 1 or np.any(rows.imag):
        raise ValueError(
            f"{path.name} has {rows.shape[1]} column(s). Expected x1, up to x3, and then V, all real."
        )
    values, axes = rows_on_grid(path, rows.real[:, :-1], rows.real[:, -1], _COLUMNS)
    unit = _UNIT.search(" ".join(name for title in titles for name in title))
    warning = (
        f"{path.name} names the unit {unit and unit[0]}, but its numbers are taken to be in the job's own "
        "units. Convert them; or if those are the same, take the unit out of the file."
    )
    return values, axes, [warning] if unit else []
