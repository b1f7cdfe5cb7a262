"""V from a file that holds it on a grid."""

from typing import TYPE_CHECKING, Self

from pydantic import Field, field_validator, model_validator

from fgsmpi import FilePath, Options, Potential, Setup, SystemDefaults

if TYPE_CHECKING:
    from .table_files import Table


class TableOptions(Options):
    """V on a grid in up to three dimensions, with a quintic spline between its points."""

    file: FilePath = Field(description="a .npz with V, x1, …; or columns x1, …, V")
    units: dict[str, str] | None = Field(
        None, description='those of the file, as in { length = "angstrom", energy = "eV" }'
    )

    @field_validator("units")
    @classmethod
    def _are_units(cls, units: dict[str, str] | None) -> dict[str, str] | None:
        from .table_units import unit_size

        for quantity, unit in (units or {}).items():
            if quantity not in ("length", "energy"):
                raise ValueError(f"{quantity[:60]} is not a known key. Expected length or energy.")
            unit_size(unit, quantity)
        return units or None

    def _table(self) -> "Table":
        from .table_files import read_table

        return read_table(self.file)

    @model_validator(mode="after")
    def _can_be_read(self) -> Self:
        self._table()
        return self

    def system_defaults(self) -> SystemDefaults:
        return SystemDefaults(dimension=self._table().values.ndim, units="atomic" if self.units else None)

    def build(self, setup: Setup) -> Potential:
        from .spline import Spline
        from .table_files import rough_axes
        from .table_units import in_job_units

        table = in_job_units(self._table(), self.units or {}, setup)
        setup.notes += table.notes
        setup.warnings += [
            f"V in {table.name} is not smooth from point to point along x{axis}, so its derivatives "
            "are unreliable. Save it with more digits, smooth it, or use a finer grid."
            for axis in rough_axes(table)
        ]
        return Spline(table)
