"""V from a file that holds it on a uniform grid."""

from typing import TYPE_CHECKING, Self

from pydantic import Field, model_validator

from fgsmpi import FilePath, Options, Potential, Setup, SystemDefaults

if TYPE_CHECKING:
    from .table_files import Table


class TableOptions(Options):
    """V on a uniform grid in up to three dimensions, with a quintic spline between its points."""

    file: FilePath = Field(description="a .npz with V, x1, …; or columns x1, …, V")

    def _table(self) -> "Table":
        from .table_files import read_table

        return read_table(self.file)

    @model_validator(mode="after")
    def _can_be_read(self) -> Self:
        self._table()
        return self

    def system_defaults(self) -> SystemDefaults:
        return SystemDefaults(dimension=self._table().values.ndim)

    def build(self, setup: Setup) -> Potential:
        from .spline import Spline

        setup.warnings += self._table().warnings
        return Spline(self._table())
