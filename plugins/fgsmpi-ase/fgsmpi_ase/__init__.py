"""Molecular vibrations through ASE. ASE itself is imported only by the jobs that use it."""

from fgsmpi import hookimpl

from .options import MoleculeOptions

__all__ = ["MoleculeOptions"]


@hookimpl
def fgsmpi_potentials() -> dict[str, type]:
    return {"molecule": MoleculeOptions}
