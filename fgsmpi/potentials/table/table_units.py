"""Convert a table from the units of its heading, or of the key `units`, to the job's."""

import math
from collections.abc import Mapping

from fgsmpi import JobError, Setup
from fgsmpi.common.headings import ANGLE, Column, is_atomic
from fgsmpi.units.quantities import DIMENSIONS, read_unit

from .table_files import Table

_ATOMIC = {"length": "bohr", "energy": "hartree"}


def unit_size(unit: str, quantity: str) -> float:
    """In atomic units. A coordinate may be an angle, which becomes radians."""
    size, dimension = read_unit(unit)
    if dimension not in (None, DIMENSIONS[quantity], *[(0, 0, 0)] * (quantity == "length")):
        raise ValueError(f"{unit[:60]!r} is not a unit of {quantity}.")
    return size


def in_job_units(table: Table, units: Mapping[str, str], setup: Setup) -> Table:
    """It notes the units that it took, and warns of any that it could not use."""
    named = [unit for _, unit in table.columns if unit and not is_atomic(unit)]
    if not setup._is_atomic or setup.epsilon != 1:
        if units:
            raise ValueError('units needs a job with system.units = "atomic", and so ε = 1.')
        if named := named + table.other_units:
            setup.warnings.append(
                f"{table.name} names the unit {named[0]}, but the job has no units, so the numbers are taken "
                'as they are. To have them converted, set system.units = "atomic".'
            )
        return table
    quantities = ["length"] * len(table.axes) + ["energy"]
    pairs = list(zip(table.columns, quantities, strict=True))
    sizes = [_column_size(table.name, column, quantity, units.get(quantity)) for column, quantity in pairs]
    taken = [(column.name, column.unit or units.get(quantity), quantity) for column, quantity in pairs]
    listed = ", ".join(f"{name} in {unit or _ATOMIC[quantity]}" for name, unit, quantity in taken)
    setup.notes.append(f"{table.name}: {listed}")
    unnamed = [name for name, unit, _ in taken if not unit]
    if unnamed and (mentioned := [*named, *table.other_units, *units.values()]):
        setup.warnings.append(
            f"{table.name} goes with the unit {mentioned[0]}, but none is given for {', '.join(unnamed)}, "
            'so that is taken to be in atomic units. State both, as in units = { length = "bohr", '
            'energy = "eV" }.'
        )
    axes = [x * size for x, size in zip(table.axes, sizes[:-1], strict=True)]
    return table._replace(values=table.values * sizes[-1], axes=axes)


def _column_size(source: str, column: Column, quantity: str, given: str | None) -> float:
    try:
        size = unit_size(column.unit or given or "a.u.", quantity)
    except (JobError, ValueError) as error:
        raise ValueError(f"in the heading of {source}, the unit of {column.name}: {error}") from None
    is_angle = read_unit(column.unit).dimension == (0, 0, 0) if column.unit else ANGLE.fullmatch(column.name)
    if given and is_angle and read_unit(given).dimension != (0, 0, 0):
        if not column.unit:
            raise ValueError(f"{column.name} in {source} is an angle. Head it {column.name} (deg) or (rad).")
    elif given and not math.isclose(size, unit_size(given, quantity)):
        raise ValueError(
            f"{source} has {column.name} in {column.unit}, but units.{quantity} is {given}. Remove one."
        )
    return size
