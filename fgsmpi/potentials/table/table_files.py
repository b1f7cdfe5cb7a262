"""Read V on a grid, from a NumPy archive or from text, in the file's own units."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fgsmpi import read_text
from fgsmpi.common import memory
from fgsmpi.common.columns import read_rows
from fgsmpi.common.grid_files import MOST_DIMENSIONS, is_even, read_archive, read_once, rows_on_grid
from fgsmpi.common.headings import COORDINATE, Column, axis_order, find_heading, units_in

_COLUMNS = "x1, … and V"
_BYTES_A_POINT = 56
"""At the peak of judging a table and fitting its spline."""
_FEWEST_POINTS = 7
_ROUGH, _NOISY = 0.5, 0.02
"""The sixth difference over the second. A wave has the first with seven points to its length. The second
holds where the differences grow with their order, as those of rounding do."""
_ENERGY = re.compile(
    r"(?:(?:[Δ∆]|delta[ _]?)?[veu](?:\d|tot|pot|rel|scf|_\w+)?|f|values?|pe[sc]|pot|potential"
    r"|(?:(?:potential|total|relative|scf)[ _]?)?energ(?:y|ies?|ia)(?:_\w+)?)(?: ?\(.*\))?",
    re.IGNORECASE,
)


class Table(NamedTuple):
    name: str
    values: Any
    axes: list[Any]
    columns: list[Column]
    """Of each axis, and then of V."""
    other_units: list[str]
    """Those that the file mentions outside its heading."""
    notes: list[str]


@read_once
def read_table(path: Path) -> Table:
    """Raises ValueError for whatever is wrong with the file."""
    archive = read_archive(path, "V")
    table = Table(path.name, *archive, _unnamed(len(archive[1])), [], []) if archive else _from_text(path)
    wanted = memory.bytes_in_use() + _BYTES_A_POINT * table.values.size
    memory.require(wanted, f"the spline through {path.name}", "Use fewer points")
    if np.any(table.values.imag) or not np.isfinite(table.values).all():
        raise ValueError(f"V in {path.name} must be real and finite at every point.")
    for axis, x in enumerate(table.axes, 1):
        if len(x) < _FEWEST_POINTS:
            raise ValueError(
                f"x{axis} has {len(x)} point(s) in {path.name}, and a spline needs {_FEWEST_POINTS}."
            )
        if not (np.isfinite(x).all() and np.all(np.diff(x) > 0)):
            raise ValueError(f"x{axis} in {path.name} must be finite, with no point more than once.")
    values = table.values.real
    return table._replace(values=values, axes=[_unrounded(values, x, k) for k, x in enumerate(table.axes)])


def _difference(values: Any, x: Any, axis: int, order: int) -> float:
    """The mean size of V's differences of this order. Divided differences allow for uneven steps."""
    values = np.moveaxis(values, axis, -1)
    for k in range(1, order + 1):
        steps = (x[k:] - x[:-k]) / k
        values = np.diff(values) / steps
    # A scan's sparse far end would outweigh its middle.
    return float((np.mean if is_even(x) else np.median)(np.abs(values * steps**order)))


def _unrounded(values: Any, x: Any, axis: int) -> Any:
    """Nearly even coordinates were rounded when saved, unless V is smoother with them as they are."""
    even = np.linspace(x[0], x[-1], len(x))
    as_given = not is_even(x) or 2 * _difference(values, x, axis, 6) < _difference(values, even, axis, 6)
    return x if as_given else even


def rough_axes(table: Table) -> list[int]:
    """The axes, from 1, along which V is not smooth from point to point."""
    rough = []
    for axis, x in enumerate(table.axes):
        second, fourth, sixth = (_difference(table.values, x, axis, order) for order in (2, 4, 6))
        if sixth > (_NOISY if sixth > 2 * fourth else _ROUGH) * second + 1e-12 * np.abs(table.values).max():
            rough.append(axis + 1)
    return rough


def _unnamed(dimension: int) -> list[Column]:
    return [*(Column(f"x{axis + 1}") for axis in range(dimension)), Column("V")]


def _from_text(path: Path) -> Table:
    """The rows may come in any order, and so may columns that a heading names."""
    rows, titles, numbered = read_rows(path.name, read_text(path), _COLUMNS)
    if rows.shape[1] > 2 and len(rows) > 1 and np.all(np.diff(rows[:, 0]) == 1):
        rows, numbered = rows[:, 1:], numbered + 1  # No axis of a grid counts its rows.
    count = rows.shape[1]
    if not 2 <= count <= MOST_DIMENSIONS + 1 or np.any(rows.imag):
        raise ValueError(f"{path.name} has {count} column(s). Expected x1, up to x3, and then V, all real.")
    rows = rows.real
    heading, others = find_heading(titles, count, numbered, COORDINATE.fullmatch)
    notes, columns = [], _unnamed(count - 1)
    if _is_rkr(rows) and len({unit for _, unit in heading[-2:]}) < 2:
        rows = np.vstack([rows[:, [-2, -3]], rows[:, [-1, -3]]])
        columns = [heading[-1], heading[-3]] if heading else _unnamed(1)
        notes = [f"{path.name} is read as an RKR curve: each row has a level and its two turning points"]
    elif heading:
        order = _column_order(path.name, heading)
        rows, columns = rows[:, order], [heading[place] for place in order]
    elif count > 2:
        axis_order(path.name, [], titles)
    elif not (_is_monotonic(rows[:, 0]) or is_even(np.sort(rows[:, 0]))) and _is_monotonic(rows[:, 1]):
        raise ValueError(
            f"the second column of {path.name} is in order, and the first is not. "
            'Head the columns "V x" or "x V", to say which is which.'
        )
    values, axes = rows_on_grid(path, rows[:, :-1], rows[:, -1], _COLUMNS)
    return Table(path.name, values, axes, columns, units_in(others), notes)


def _is_monotonic(x: Any) -> bool:
    return bool(np.all(np.diff(x) >= 0) or np.all(np.diff(x) <= 0))


def _is_rkr(rows: Any) -> bool:
    """Whether the rows end with an energy and two turning points, which move apart as it rises."""
    if rows.shape[1] < 3:
        return False
    energy, inner, outer = rows[np.argsort(rows[:, -3]), -3:].T
    return bool(np.all(np.diff([energy, -inner, outer]) > 0) and inner[0] < outer[0])


def _column_order(source: str, heading: list[Column]) -> list[int]:
    """The places of x1, … and V."""
    names = [column.name for column in heading]
    energies = [place for place, name in enumerate(names) if _ENERGY.fullmatch(name)]
    if not energies and sorted(map(str.lower, names)) == list("xyz"[: len(names)]):
        return axis_order(source, names, [])  # A plot's names, of which the last is its height.
    # A name such as CCSD(T) is understood by its unit, which is checked where it is converted.
    if not energies and (units_in([unit := heading[-1].unit]) or unit.lower() in ("hartree", "ha")):
        energies = [len(names) - 1] * (not COORDINATE.fullmatch(names[-1]))
    if len(energies) != 1:
        raise ValueError(
            f"the columns of {source} are headed {', '.join(names)}, which does not show one of them to be "
            "V. Name that one V or energy, and keep only the coordinates beside it."
        )
    places = [place for place in range(len(names)) if place not in energies]
    return [places[axis] for axis in axis_order(source, [names[place] for place in places], [])] + energies
